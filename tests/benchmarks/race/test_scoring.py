import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.race.scoring import cold_start, score

REFERENCE = {"mean": [0.0, 0.0], "error": [0.0, 0.0]}


@pytest.fixture
def values():
    return np.random.default_rng(0).normal(size=(4, 1000, 2))


def test_the_slowest_function_sets_the_ess(values):
    values[..., 1] = lfilter([1], [1, -0.5], values[..., 1])
    result = score(values, REFERENCE)
    assert result.mixed and result.agrees
    assert result.ess == pytest.approx(4000 * (1 - 0.5) / (1 + 0.5), rel=0.2)


def test_a_bias_is_rejected_unless_the_reference_is_as_unsure(values):
    values[..., 1] += 0.15
    assert score(values, REFERENCE).mixed and not score(values, REFERENCE).agrees
    assert score(values, REFERENCE | {"error": [0.0, 0.1]}).agrees


def test_a_stray_chain_is_rejected(values):
    values[0, :, 1] += 0.5
    assert not score(values, REFERENCE).mixed


def test_nan_is_rejected(values):
    values[0, 0, 1] = np.nan
    assert not score(values, REFERENCE).mixed and not score(values, REFERENCE).agrees


def test_cold_start_pays_for_just_the_draws_needed():
    # 3 s before sampling, then 1,000 draws in 2 s.
    assert cold_start(5.0, 0.002, ess_a_draw=1.6, made=1000) == pytest.approx(3.5)
    assert cold_start(5.0, 0.002, ess_a_draw=0.2, made=1000) == pytest.approx(7.0)
