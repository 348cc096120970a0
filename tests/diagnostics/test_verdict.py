"""`converged` and the warnings of a batch."""

import jax
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from homjax.diagnostics.checks import CHECKS, problems
from homjax.diagnostics.problem import Symptom
from homjax.sampling.result import outcome_of
from tests.diagnostics.runs import chains, result_of, stacked

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SPACE = {"angle": hj.Torus(1), "axis": hj.RealProjective(1), "x": hj.Euclidean()}
traced = jax.jit(jax.vmap(lambda result: result.converged))


def run(rng, x=None, shape=(4, 400), time=2, **changes):
    """Angles lie across the cut, and each chain has its own sign of the axis."""
    angle, tilt = 0.3 * chains(rng, time, (*shape, 1)), 0.3 * chains(rng, 2, shape)
    signs = (-1) ** np.arange(shape[0])[:, None, None]
    draws = {
        "angle": angle % (2 * np.pi) - np.pi,
        "axis": signs * np.stack([np.cos(tilt), np.sin(tilt)], axis=-1),
        "x": chains(rng, 2, shape) if x is None else x,
    }
    return result_of(rng, SPACE, draws, **changes)


def test_the_verdict_is_that_of_the_warnings_traced_or_not(rng):
    x = chains(rng, 1, (4, 400))
    faulty = [
        run(rng, x + np.array([[3], [0], [0], [0]])),
        run(rng, x * np.array([[4], [1], [1], [1]])),
        run(rng, np.where(x > 3, np.nan, x)),
        run(rng, lp=chains(rng, 60, x.shape)),
        run(rng, diverging=x == x.max()),
        run(rng, failure=2),
        run(rng, moved=np.arange(4) > 0),
        run(rng, gave_up=True),
        run(rng, retried=0.3),
    ]
    near_the_limit = [run(rng, time=time) for time in np.geomspace(2, 40, 40)]
    batch = stacked(faulty + near_the_limit)
    quiet = [not result.warnings for result in faulty + near_the_limit]
    assert not any(quiet[:9]) and all(quiet[9:15]) and not any(quiet[-5:])
    assert list(batch.converged) == list(traced(batch)) == quiet


def test_the_verdict_on_many_short_chains_is_that_of_the_warnings(rng):
    shape, labels = (128, 3), np.arange(128) % 16
    x = chains(rng, 3, shape)
    columns = x, x + labels[:, None] / 4, x + np.arange(3), x + 20 * (np.arange(128) < 48)[:, None]
    runs = [run(rng, column, shape, superchains=labels) for column in columns]
    quiet = [not result.warnings for result in runs]
    batch = jax.tree.map(lambda a: a.astype("f4") if a.dtype == float else a, stacked(runs))
    with jax.enable_x64(False):
        assert list(batch.converged) == list(traced(batch)) == quiet == [True, False, False, False]


def test_the_nan_that_marks_a_stuck_run_under_jit_earns_no_further_warning(rng):
    nan = np.full((4, 400), np.nan)
    (warning,) = run(rng, nan, lp=nan, diverging=np.isnan(nan), moved=np.arange(4) > 0).warnings
    assert "1 of 4 chains are stuck" in warning


def test_a_batch_names_its_problems_by_index_and_kind(rng):
    runs, apart = [run(rng) for _ in range(6)], 9 * np.eye(4, 1)
    assert stacked(runs).warnings == []
    runs[1], runs[4] = (run(rng, chains(rng, 1, (4, 400)) + apart) for _ in range(2))
    runs[2], runs[5] = run(rng, failure=2), run(rng, failure=3)
    no_density, no_gradient, modes = stacked(runs).warnings
    assert no_density == f"Problem 2 of the batch: {runs[2].warnings[0]}"
    assert no_gradient.startswith("Problem 5 ") and "gradient" in no_gradient
    assert modes.startswith("Problems 1, 4 ") and modes.endswith(runs[1].warnings[0])
    grid = stacked([stacked(runs[:3]), stacked(runs[3:])])
    assert grid.warnings[-1].startswith("Problems (0, 1), (1, 1) ")
    assert grid.converged.tolist() == [[True, False, False]] * 2


def sound_health():
    """With every field that a check reads, so that runs which differ in one can be stacked."""
    features = np.zeros((4, 7))
    return {
        "energy": np.random.default_rng(1).normal(size=(4, 400)),
        "step_size": np.ones((4, 400)),
        "outside": 0,
        "capped": False,
        "sensitivity": 1.0,
        "unsure_search": False,
        "mean": features,
        "variance": features + 1,
        "mode_features": np.array([[0.0], [0.0]]) * np.ones(6),
        "mode_scales": np.ones((2, 6)),
        "mode_shares": np.array([0.6, 0.4]),
        "swap_rates": np.full(7, 0.5),
        "round_trips": np.full((4, 8), 12),
        "jump_shares": np.array([0.6, 0.4]),
        "crossings": np.full(4, 100),
        "still_finding": False,
        "target_ess": 400.0,
        "reached_ess": 500.0,
    }


def test_every_check_gives_both_a_warning_and_the_verdict_traced_or_not(rng):
    x = chains(rng, 1, (4, 400))
    with_tails = stats.cauchy.ppf(stats.norm.cdf(x))
    with_tails[:2, 200:209] = 9000 * np.array([[1], [-1]]) + x[:2, :9]
    faults = {
        Symptom.FAILURE: {"failure": 2},
        Symptom.COARSE_DENSITY: {"sensitivity": 1e17},
        Symptom.STUCK: {"moved": np.arange(4) > 0},
        Symptom.GAVE_UP: {"gave_up": True},
        Symptom.STEP_SIZE: {"step_size": np.full(x.shape, 1e-5)},
        Symptom.CAPPED: {"capped": True},
        Symptom.FROZEN: {"x": np.full(x.shape, 0.3)},
        Symptom.OUTSIDE: {"diverging": x == x.max(), "outside": 1},
        Symptom.DIVERGENCES: {"diverging": x == x.max()},
        Symptom.RETRIES: {"retried": 0.3},
        Symptom.ENERGY: {"energy": chains(rng, 40, x.shape)},
        Symptom.SWAPS: {"swap_rates": np.r_[0.01, [0.5] * 6]},
        Symptom.ROUND_TRIPS: {"round_trips": np.zeros((4, 8), int)},
        Symptom.STUCK_REPLICA: {"round_trips": 12 * (np.arange(32) > 0).reshape(4, 8)},
        Symptom.CROSSINGS: {"crossings": np.ones(4, int)},
        Symptom.NOT_FINITE: {"x": np.where(x > 3, np.nan, x)},
        Symptom.MIXING: {"x": chains(rng, 60, x.shape)},
        Symptom.SHORT_OF_TARGET: {"reached_ess": 300.0},
        Symptom.TAILS: {"x": with_tails},
        Symptom.MISSED_MODES: {"mode_features": np.array([[0.0], [50.0]]) * np.ones(6)},
        Symptom.STILL_FINDING: {"still_finding": True},
        Symptom.RUGGED: {"unsure_search": True},
    }
    # Many short chains have other shapes, and a test of their own.
    assert {check.symptom for check in CHECKS} - faults.keys() == {Symptom.NO_EQUILIBRIUM}
    runs = [run(rng, **sound_health() | changes) for changes in [{}, *faults.values()]]
    found = [[problem.symptoms for problem in problems(outcome_of(result))] for result in runs]
    assert found == [[], *([(symptom,)] for symptom in faults)]
    batch = stacked(runs)
    assert list(batch.converged) == list(traced(batch)) == [True] + [False] * len(faults)
