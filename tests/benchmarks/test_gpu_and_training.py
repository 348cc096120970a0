import re

import jax
import numpy as np
import pytest

from benchmarks import gpu, training
from tests.cases import exhaustive
from tests.closed_forms import rotation_fisher_log_z


def test_the_grid_integrates_a_matrix_fisher_density():
    pulls = np.array([3.0, 2.0, 1.0])
    values = np.exp(np.diagonal(training.spiral(4096), axis1=1, axis2=2) @ pulls)
    assert np.log(values.mean()) == pytest.approx(rotation_fisher_log_z(pulls), abs=0.01)


@exhaustive
def test_every_way_of_training_finds_the_gradient_of_a_wide_density():
    with jax.enable_x64(False):
        runs = training.measure(4, finest=2**16)
    assert len(runs) == 4 and all(run["wide"]["error"] < 0.3 for run in runs)


@exhaustive
@pytest.mark.parametrize(("race", "size"), [(gpu.many_chains, 256), (gpu.many_problems, 4)])
def test_the_rivals_on_a_device_agree(race, size):
    with jax.enable_x64(False):
        gaps = re.findall(r"([\d.]+) \|$", race(size, 300), re.M)
    assert len(gaps) == 2 and 0 < float(gaps[1]) < 0.3
