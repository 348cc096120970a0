"""A run with a `target_ess` ends once it has that much, or once it is clear that it never will."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.diagnostics.convergence import ess_bulk
from homjax.diagnostics.mixing import LeastESS
from homjax.sampling import stopping
from homjax.sampling.stopping import Goal, Look
from tests import truths
from tests.families import PLANE, SPHERE, on_plane, on_sphere, said
from tests.sampling.long_runs import KAPPA, assert_identical, assert_resumes, logdensity, run

UP = np.eye(3)[2]
MEAN_HEIGHT = 1 / np.tanh(KAPPA) - 1 / KAPPA


def aimed(target_ess=400, **options):
    return run(**{"num_warmup": 1000, "num_samples": None} | options, target_ess=target_ess)


def least_ess(draws):
    return ess_bulk(np.moveaxis(np.asarray(draws, float), -1, 0)).min()


def gradients(result):
    return sum(int(np.sum(count)) for count in result.num_gradients.values())


def test_a_run_ends_soon_after_its_target(precision):
    usual = gradients(run(num_warmup=1000, num_samples=None))
    for seed in range(4):
        result = aimed(seed=seed, search="quick")
        assert 400 <= least_ess(result.draws) < 1200
        assert truths.z_score(result.draws[..., 2], MEAN_HEIGHT) < truths.Z_LIMIT
        assert result.converged and gradients(result) < usual / 4
        assert result.stats["lp"].shape == result.draws.shape[:2]


def test_a_quick_search_is_the_same_under_jit_and_vmap():
    def quick(key):
        return hj.sample(key, logdensity, hj.Sphere(2), search="quick")

    keys = jax.random.split(jax.random.key(0), 2)
    batch = jax.jit(jax.vmap(quick))(keys)
    assert batch.converged.all()
    assert truths.z_score(batch.draws[1, ..., 2], MEAN_HEIGHT) < truths.Z_LIMIT
    warm_up = batch.num_gradients["warmup"][1].sum()
    np.testing.assert_allclose(warm_up, quick(keys[1]).num_gradients["warmup"].sum(), rtol=0.2)


def test_a_run_goes_on_past_the_usual_length_which_is_unchanged():
    result = aimed(10_000)
    assert result.draws.shape[1] > 1000 and least_ess(result.draws) >= 10_000
    assert hj.sample(jax.random.key(0), logdensity, hj.Sphere(2)).draws.shape == (4, 1000, 3)


def test_a_key_fixes_the_draws_and_a_higher_target_adds_to_them():
    short, long = aimed(), aimed(2000)
    assert_identical(aimed(), short)
    np.testing.assert_array_equal(long.draws[:, : short.draws.shape[1]], short.draws)


@pytest.mark.parametrize(
    ("options", "draws", "cure"),
    [
        ({"target_ess": 1e9}, 1000, "Lower target_ess"),
        ({"target_ess": 4000, "num_samples": 150}, 150, "Raise num_samples"),
    ],
)
def test_a_target_out_of_reach_ends_soon_with_its_cure(options, draws, cure, tmp_path):
    with pytest.warns(hj.SamplingWarning, match=f"short of target_ess.*{cure}"):
        result = aimed(**options, checkpoint=tmp_path)
    assert result.draws.shape[1] == draws and not result.converged
    assert hj.load(tmp_path).warnings == result.warnings


def test_a_run_whose_warm_up_met_trouble_does_not_end_early():
    """Otherwise those that had yet to visit the neck would end first, which biases the means."""
    for funnel, is_short in (0, True), (2, False):
        result, _ = said(on_plane(curvature=1, funnel=funnel), PLANE, target_ess=400)
        assert (result.draws.shape[1] < 1000) == is_short


def test_chains_in_different_modes_end_soon_with_a_warning():
    result, text = said(on_sphere((1, UP, 200), (1, -UP, 200)), SPHERE, target_ess=400)
    assert result.draws.shape[1] <= 1000
    assert "short of target_ess" in text and "different modes" in text


@pytest.mark.optimised
def test_with_tempering_a_run_ends_with_the_modes_weighed():
    density = on_sphere((0.7, UP, 200), (0.3, -UP, 200))
    result, text = said(density, SPHERE, target_ess=400, tempering=True, num_warmup=300)
    assert not text and least_ess(result.draws) >= 400
    assert truths.z_score(np.asarray(result.draws[..., 2] > 0, float), 0.7) < truths.Z_LIMIT


def test_the_target_holds_for_what_is_kept():
    """Successive draws fall on opposite sides, so a square mixes more slowly than an entry."""
    result = aimed(1000, keep=lambda x: x[:1] ** 2)
    assert result.draws.shape[2:] == (1,) and least_ess(result.draws) >= 1000


def test_a_run_that_is_cut_anywhere_ends_at_the_same_draw(tmp_path, monkeypatch):
    cuts = assert_resumes(lambda **options: aimed(1500, **options), tmp_path, monkeypatch, 100)
    assert cuts[0] < 1000 < cuts[-1]


def test_a_checkpoint_serves_a_higher_target_and_a_lower_one(tmp_path):
    for target in 400, 3000, 800:
        assert_identical(aimed(target, checkpoint=tmp_path), aimed(target))
    with pytest.raises(ValueError, match="target_ess"):
        aimed(None, checkpoint=tmp_path)


def test_a_run_from_a_state_reaches_its_target():
    result = aimed(1000, init=aimed().state, num_warmup=0)
    assert least_ess(result.draws) >= 1000 and result.converged


def test_expectation_holds_its_function_to_the_target():
    def estimate(weight):
        options = {"target_ess": 2000, "details": True}
        density = lambda x: weight * x[2]  # noqa: E731
        return hj.expectation(jax.random.key(0), lambda x: x[2], density, hj.Sphere(2), **options)

    found = estimate(KAPPA)
    assert found.standard_error < 1.3 / KAPPA / 2000**0.5
    assert abs(found.value - MEAN_HEIGHT) < truths.Z_LIMIT * found.standard_error
    slope = jax.grad(lambda weight: estimate(weight).value)(KAPPA)
    assert slope == pytest.approx(1 / KAPPA**2, rel=0.25)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_transformation_is_refused_with_the_cure(transform):
    def call(weight):
        return aimed(density=lambda x: jnp.sum(weight * x[2]))

    with pytest.raises(TypeError, match=r"target_ess.*shapes are fixed.*num_samples"):
        transform(call)(jnp.ones(2))


@pytest.mark.parametrize("target", [0, -1, np.nan, np.inf, True, "400", np.ones(2)])
def test_a_bad_target_is_named(target):
    with pytest.raises((TypeError, ValueError), match="target_ess must be"):
        aimed(target)


@pytest.mark.parametrize(
    ("draws", "bulk", "tail", "expected"),
    [
        (100, 450, 300, 100),
        (100, 399, 300, 125),  # Looks are far apart, however near the target is.
        (100, 220, 300, 200),
        (100, 50, 300, 250),  # An early estimate is too rough to leap on.
        (100, 900, 110, 200),  # The tails have been seen too seldom.
        (50, 900, 900, 110),  # Antithetic draws promise more than there are.
        (600, 6, 300, 600),  # The chains disagree.
    ],
)
def test_when_the_next_look_comes(draws, bulk, tail, expected):
    look = Look(draws, 4 * draws, LeastESS(bulk, tail), None)
    assert stopping.length_for_ess(Goal(400), look, 10**6) == pytest.approx(expected, abs=1)
