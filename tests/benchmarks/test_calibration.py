import pytest

from benchmarks.calibration import MODELS, calibrator, p_values
from tests.cases import as_users, exhaustive

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=as_users if n == "sphere" else exhaustive) for n in MODELS]
)
def test_ranks_are_uniform_unless_the_posterior_is_wrong(name):
    """A sound sampler fails the first check for one key in twenty, over all quantities together."""
    replicate = calibrator(MODELS[name](), num_warmup=150)
    right = p_values(replicate(200)[0])
    assert right.min() > 0.05 / len(right)
    assert p_values(replicate(100, power=3.0)[0]).min() < 1e-6
