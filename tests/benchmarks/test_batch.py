import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks import batch


def test_the_covariances_have_inverse_wishart_posteriors():
    family = batch.FAMILIES["SPD(3)"]
    scatter, *points = family.simulate(np.random.default_rng(0), 3)
    law, logdensity = stats.invwishart(batch.OBSERVATIONS + 5, scatter), jax.jit(family.logdensity)
    first, second = (law.logpdf(S) - logdensity(scatter, S) for S in points)
    assert first == pytest.approx(second)


def test_the_table_states_losses_and_a_hopeless_problem_that_does_harm():
    each = {"compiling": 2.0, "ess": 100.0, "mixed": 9, "converged": 9}
    harm = {"hopeless_seconds": [3.0], "hopeless_flagged": True, "others_unchanged": False}
    run = {"target": "SO(3)", "problems": 10, "agree": 10, "setting": "a machine"}
    run |= {"loop": each | {"seconds": [4.0]}, "peer": each | {"seconds": [0.5]}}
    table = batch.table([run | {"batch": each | harm | {"seconds": [1.0]}}])
    for cell in "100", "4.00×", "1,000", "**0.500× (loss)**", "3.00×, **others changed**":
        assert f"| {cell} |" in table
