import pytest

from benchmarks.calibration import MODELS, calibrator, p_values


@pytest.mark.parametrize("name", MODELS)
def test_ranks_are_uniform_unless_the_posterior_is_wrong(name):
    replicate = calibrator(MODELS[name](), num_warmup=150)
    assert p_values(replicate(200)[0]).min() > 1e-4
    assert p_values(replicate(100, power=3.0)[0]).min() < 1e-6
