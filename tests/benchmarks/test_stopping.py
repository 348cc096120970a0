import pytest

from benchmarks.stopping import MODELS, stopped
from tests.cases import as_users, exhaustive

pytestmark = pytest.mark.optimised
RUNS = 150


def marked(name):
    return pytest.param(name, marks=as_users if name.startswith("Gamma") else exhaustive)


@pytest.mark.parametrize("name", [marked(name) for name in MODELS])
def test_stopping_biases_neither_the_means_nor_their_errors(name):
    """It would notice a bias of a third of one run's error, or errors a third too small."""
    model = MODELS[name]
    runs = stopped(model, RUNS)
    bias, error = runs.bias
    assert abs(bias) < 3.5 * error < 0.35 * runs.errors.std()
    assert runs.coverage > 0.89 > runs._replace(z=1.5 * runs.z).coverage
