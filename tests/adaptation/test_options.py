"""Each of warm-up's own choices earns its place: a case is worse without it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.adaptation import measures
from homjax.adaptation.mass_fit import widened
from homjax.adaptation.options import Options
from homjax.diagnostics.convergence import ess_bulk
from homjax.kernels.noise import as_seed
from homjax.sampling import job
from homjax.sampling.engine import host_for
from homjax.sampling.run import begin, ending
from tests import truths
from tests.families import PLANE, SPHERE, on_plane, on_sphere, said
from tests.truths import Z_LIMIT

FUNNEL = on_plane(curvature=1, funnel=2)


@pytest.fixture
def change(monkeypatch):
    """Sets options for the runs that follow."""
    accept = job.accept_settings

    def change(**options):
        def changed(*arguments):
            return dataclasses.replace(accept(*arguments), options=Options(**options))

        monkeypatch.setattr(job, "accept_settings", changed)

    return change


def runs(*arguments, count=4, **options):
    return [said(*arguments, seed=seed, **options)[0] for seed in range(count)]


def total(results, read):
    return sum(np.sum(read(result)) for result in results)


def test_an_easy_warm_up_ends_early(change):
    def cost():
        return total(runs(on_plane(curvature=1), PLANE, init=np.zeros(2)), warm_up_gradients)

    def warm_up_gradients(result):
        return result.num_gradients["warmup"]

    early = cost()
    change(settled_esjd=np.inf)
    assert cost() > 2 * early


def test_penalties_keep_the_step_stable(change):
    def retries():
        results = runs(on_plane(curvature=1, funnel=1), PLANE, count=8)
        return total(results, lambda result: result._health.retried)

    penalised = retries()
    change(divergence_penalty=0.0, retry_penalty=0.0)
    assert retries() > 1.5 * penalised


def test_retries_cure_many_of_a_funnels_divergences(change):
    tuned = said(FUNNEL, PLANE)[0].state._replace(step_size=1.0, repeats=np.int32(1))

    def divergences():
        results = runs(FUNNEL, PLANE, init=tuned, num_warmup=0, count=8)
        return total(results, lambda result: result.stats["diverging"])

    retried = divergences()
    change(retries=False)
    assert divergences() > 1.5 * retried


def test_repeats_make_a_funnel_mix(change):
    def funnel(x):
        return -(x[0] ** 2 + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) + 30 * x[0]) / 2

    def ess(most_repeats):
        change(joint_move=False, most_repeats=most_repeats)
        return np.median([ess_bulk(run.draws[..., 0]) for run in runs(funnel, hj.Euclidean(31))])

    assert ess(16) > 2 * ess(1)


def test_repeats_keep_within_the_cap_on_steps():
    settings = job.accept_settings(PLANE, "nuts", None, "auto", 1023, False, False)
    assert [int(measures.most_repeats(settings, steps)) for steps in (1, 100, 300)] == [16, 3, 1]


def test_a_draw_of_several_transitions_is_outside_only_once():
    result, _ = said(on_plane(curvature=1, radius=1), PLANE, thin=5)
    assert 0 < result._health.outside == result.stats["diverging"].sum()


def test_the_mass_shrinks_to_a_support_that_no_force_shows():
    for result in runs(on_plane(curvature=1, radius=1e-4), PLANE, init=np.zeros(2)):
        assert truths.z_score(np.sum((result.draws / 1e-4) ** 2, axis=-1), 0.5) < Z_LIMIT
        assert np.min(ess_bulk(np.moveaxis(result.draws, -1, 0))) > 200


def test_a_chain_in_a_negligible_mode_would_stay_there(change):
    logdensity = on_sphere((1, (0, 0, 1), 1000), (1e-200, (0, 0, -1), 1000))
    change(negligible=np.inf)
    result, _ = said(logdensity, SPHERE, init=[[0, 0, 1]] * 3 + [[0, 0, -1]])
    assert result.draws[3, :, 2].max() < -0.9


@pytest.mark.parametrize(("coupling", "in_use"), [(0.02, False), (100.0, True)])
def test_the_hessian_is_the_mass_only_if_it_beats_a_diagonal(coupling, in_use):
    def logdensity(x):
        return -jnp.sum(x**2) / 2 - coupling * jnp.sum(jnp.diff(x) ** 2)

    sizes = {"num_chains": 4, "num_warmup": 1000, "num_samples": 1}
    work = job.prepare(jax.random.key(0), logdensity, hj.Euclidean(136), **sizes)
    with np.errstate(all="ignore"):
        begun = begin(host_for(work), work, np.array(as_seed(work.key)))
    assert ending(work.sampler, begun, 4).state.hessian.in_use == in_use


def test_the_hottest_temperature_takes_the_references_draws():
    """The reference's own modes are too far apart for HMC, so only its draws join them."""
    centres = np.array([[-50.0, 0], [50, 0]])

    def mixture(weights):
        squares = lambda x: jnp.sum((x - centres) ** 2, axis=1) / 2 + np.log(2 * np.pi)  # noqa: E731
        return lambda x: jax.nn.logsumexp(np.log(weights) - squares(x))

    def draw(key):
        side, noise = jax.random.split(key)
        return jax.random.choice(side, centres) + jax.random.normal(noise, (2,))

    options = {"tempering": 4, "reference": (draw, mixture([0.5, 0.5])), "init": centres[0]}
    result, _ = said(mixture([0.2, 0.8]), PLANE, **options)
    assert truths.z_score(result.draws[..., 0] > 0, 0.8) < Z_LIMIT


def test_a_divergence_stands_unless_its_retry_is_accepted():
    def infos(retry):
        kernel = hj.hmc(FUNNEL, PLANE, step_size=1.0, num_steps=4, retry=retry)
        step = lambda key, x: kernel.step(key, kernel.init(x))[1]  # noqa: E731
        necks = np.c_[np.linspace(-9, 0, 500), np.zeros(500)]
        return jax.jit(jax.vmap(step))(jax.random.split(jax.random.key(0), 500), necks)

    diverged, retried = np.asarray(infos(False).is_divergent), infos(True)
    assert 0 < np.mean(retried.is_accepted[diverged]) < 1
    np.testing.assert_array_equal(retried.is_divergent, diverged & ~retried.is_accepted)


def test_repeats_of_several_lengths_cross_the_mouth_of_a_funnel(change):
    """Tuned in the neck, one length hardly moves a chain in the mouth."""
    tuned = said(FUNNEL, PLANE)[0].state._replace(step_size=1.0, length=1.0)
    tuned = tuned._replace(mass=widened(tuned.mass, 0.01), repeats=np.int32(16))

    def jump():
        result, _ = said(FUNNEL, PLANE, init=tuned, num_warmup=0, num_samples=100)
        return np.mean(np.diff(result.draws[..., 0]) ** 2)

    varied = jump()
    change(longest_repeat=1)
    assert jump() < varied / 10
