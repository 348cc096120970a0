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


def test_the_table_counts_compiling_in_the_wait_and_states_a_loss():
    def way(compiling, seconds):
        times = {"compiling": [compiling], "seconds": [seconds, 0.1, 99.0]}
        return times | {"ess": 100.0, "mixed": 9, "converged": 9}

    run = {"target": "SO(3)", "problems": 10, "agree": 10, "setting": "a machine"}
    run |= {"batch": way(9.0, 1.0), "loop": way(8.0, 2.0), "peer": way(1.0, 4.0)}
    table = batch.table([run])
    for cell in "3", "9.00 + 1.00", "1.00 + 4.00", "**0.500× (loss)**", "4.00×":
        assert f"| {cell} |" in table
