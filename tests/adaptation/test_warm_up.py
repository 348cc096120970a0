import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.adaptation import history
from homjax.adaptation.mass_fit import first_mass, fit_mass, widened
from homjax.adaptation.schedule import Schedule
from homjax.diagnostics.convergence import ess_bulk
from homjax.dynamics.hamiltonian import Evaluation
from homjax.runtime.compiler import Host
from homjax.sampling.job import prepare
from homjax.spaces.product import as_space
from tests import targets as t
from tests import truths
from tests.cases import exhaustive, sample_of
from tests.families import PLANE, SPHERE, on_plane, on_sphere, said
from tests.truths import Z_LIMIT

HOST = Host(None, 0)


def fitted(space, structure, Q, gradient, frame=(), previous=None):
    """The mass for paths with axes (chain, time)."""
    space, (chains, length) = as_space(space), jax.tree.leaves(Q)[0].shape[:2]
    if previous is None:
        previous = first_mass(structure, np.ones(space.num_generators))
    before, after = (
        Evaluation(*jax.tree.map(lambda a, s=s: np.asarray(a)[:, s], (Q, None, gradient)))
        for s in np.s_[:-1, 1:]
    )
    entries = history.pack(space, before, after, *np.zeros((2, chains, length - 1)))
    pairs = jax.tree.map(np.asarray, pairs_of(space, False, frame, entries))
    with np.errstate(all="ignore"):
        return fit_mass(HOST, space, structure, previous, pairs, np.ones(length - 1, bool))


def fit(space, *arguments):
    return np.asarray(jax.vmap(fitted(space, *arguments).velocity)(jnp.eye(space.num_generators)))


pairs_of = jax.jit(history.pairs, static_argnums=(0, 1))


def walk(n, rng):
    """Chains far apart that have hardly moved."""
    return 100 * rng.normal(size=(4, 1, n)) + 0.01 * rng.normal(size=(4, 129, n)).cumsum(1)


def test_dense_mass_is_the_hessian_before_chains_mix():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    hessian, Q = axes * np.geomspace(1, 1e4, 8) @ axes.T, walk(8, rng)
    whitened = np.linalg.eigvals(fit(hj.Euclidean(8), "dense", Q, -Q @ hessian) @ hessian).real
    np.testing.assert_allclose(whitened, 1, atol=0.15)


def test_low_rank_mass_finds_the_stiff_direction():
    rng = np.random.default_rng(0)
    hessian, Q = np.eye(200) + 100 * np.ones((200, 200)) / 200, walk(200, rng)
    whitened = np.linalg.eigvals(fit(hj.Euclidean(200), "low_rank", Q, -Q @ hessian) @ hessian).real
    assert whitened.max() / whitened.min() < 4


def test_a_few_outsize_pairs_do_not_set_the_mass(monkeypatch):
    Q = np.random.default_rng(0).normal(size=(4, 129, 3))
    gradient = -Q * np.where(np.arange(129) == 50, 1e4, 1)[:, None]
    assert np.diag(fit(hj.Euclidean(3), "diagonal", Q, gradient)).min() > 0.5
    monkeypatch.setattr("homjax.adaptation.mass_fit._OUTSIZE", 1e9)
    assert np.diag(fit(hj.Euclidean(3), "diagonal", Q, gradient)).max() < 0.01


def test_noise_alone_adds_next_to_no_correlation():
    Q, gradient = np.random.default_rng(0).normal(size=(2, 4, 129, 20))
    inverse = fit(hj.Euclidean(20), "dense", Q, gradient)
    assert np.abs(inverse - np.diag(np.diag(inverse))).max() < 0.08


@pytest.mark.parametrize("structure", ["dense", "low_rank", "diagonal"])
def test_a_moving_frame_gets_one_mass_whatever_came_before(structure):
    space, rng = hj.Sphere(2), np.random.default_rng(0)
    Q = space.project(rng.normal(size=(4, 50, 3)))
    unequal = first_mass(structure, np.array([1, 0.1, 0.01]))
    inverse = fit(
        space, structure, Q, -Q * np.array([0, 1, 9]), space.frame(Q[0, 0], False), unequal
    )
    np.testing.assert_allclose(inverse / inverse[0, 0], np.eye(3), atol=1e-12)


@pytest.mark.parametrize("structure", ["dense", "low_rank"])
def test_momenta_are_drawn_for_the_mass_that_moves_them_beside_a_moving_frame(structure):
    with jax.enable_x64(False):
        space = as_space((hj.Euclidean(4), hj.Sphere(9), hj.Euclidean(4)))
        frame, eye = space.frame(space.origin, False), jnp.eye(space.num_generators)

        def product(*path):
            mass = jax.tree.map(jnp.asarray, fitted(space, structure, *path, frame))
            root = jax.vmap(mass.momentum)(eye)
            return jax.vmap(mass.velocity)(root) @ root.T

        for rng in map(np.random.default_rng, range(20)):
            axes = np.linalg.qr(rng.normal(size=(8, 8)))[0]
            x, y = truths.haar(rng, 4 * 129, 10, 1).reshape(4, 129, 10), walk(8, rng) % 1
            force = -y @ (axes * np.geomspace(1, 100, 8) @ axes.T)
            found = product(*((a[..., :4], b, a[..., 4:]) for a, b in ((y, x), (force, 0 * x))))
            np.testing.assert_allclose(found, eye, atol=1e-4)


def test_too_few_pairs_leave_learnt_correlations_in_place():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(100, 100)))[0]
    hessian, space = axes * np.geomspace(1, 1e3, 100) @ axes.T, hj.Euclidean(100)
    Q = rng.multivariate_normal(np.zeros(100), np.linalg.inv(hessian), (4, 129))
    learnt = fitted(space, "dense", Q, -Q @ hessian)
    again = fit(space, "dense", Q[:, :14], -Q[:, :14] @ hessian, (), learnt)
    np.testing.assert_allclose(np.linalg.eigvals(again @ hessian).real, 1, atol=0.3)


def test_refits_in_a_fixed_frame_do_not_lose_a_direction():
    for seed in range(12):
        result, _ = said(on_sphere(linear=10), SPHERE, seed=seed)
        assert np.min(ess_bulk(np.moveaxis(result.draws, -1, 0))) > 1500


@pytest.mark.parametrize("scale", [1e-15, 1e12])
def test_warm_up_recovers_from_an_absurd_first_mass(scale, precision):
    normal = on_plane(curvature=1, centre=(5, 5))
    state = said(normal, PLANE)[0].state
    result, text = said(normal, PLANE, init=state._replace(mass=widened(state.mass, scale)))
    assert not text and truths.z_score((result.draws - 5) ** 2, 1) < Z_LIMIT
    assert result.stats["n_steps"].mean() < 3


@pytest.mark.parametrize("num_warmup", [0, 1, 13, 14, 100, 1000, 10_000])
def test_windows_cover_warm_up_exactly(num_warmup):
    parts = Schedule(num_warmup, 1, 1, 1023, 4).windows
    assert sum(part.stop - part.start for part in parts) == num_warmup
    assert all(a.stop == b.start for a, b in itertools.pairwise(parts))
    assert not parts or not parts[-1].refits


@exhaustive
def test_a_stiff_target_costs_a_few_gradients_a_draw_from_a_random_start():
    target = t.bingham(0, *np.geomspace(20, 2e5, 9))
    for seed in range(5):
        result = hj.sample(jax.random.key(seed), target.logdensity, target.space)
        gradients = sum(count.sum() for count in result.num_gradients.values())
        assert result.summary()["ess_bulk"].min() / gradients > 0.06


@exhaustive
def test_a_length_learnt_under_a_poor_mass_is_dropped_with_it():
    """Some starts take half of warm-up to reach the mode, where one step a trajectory is enough."""
    target = t.bingham(0, *np.geomspace(20, 2e5, 9))
    for seed in range(30):
        result = hj.sample(jax.random.key(seed), target.logdensity, target.space)
        assert result.stats["n_steps"].mean() < 1.5


def test_the_length_grows_to_suit_what_the_mass_cannot_mend():
    """Under one scale, the slow direction needs a quarter period of about 1.6 × 30 fast units."""
    target = t.normal(1, 30)
    result = hj.sample(jax.random.key(0), target.logdensity, target.space, mass="isotropic")
    distance = result.state.length * np.sqrt(result.state.mass.inverse[0])
    assert 30 < distance < 70
    assert len(set(result.stats["n_steps"][:, -1].tolist())) == 1


def test_a_thousand_chains_all_reach_a_sharp_mode():
    target = t.von_mises_fisher(4, 1e6)
    result = hj.sample(
        jax.random.key(0), target.logdensity, target.space, num_chains=1000, num_samples=40
    )
    assert result.stats["lp"].min() > 1e6 - 25
    assert t.z_of(target, result.draws) < Z_LIMIT


def test_a_chain_in_a_negligible_mode_joins_the_others():
    logdensity = on_sphere((1, (0, 0, 1), 1000), (1e-200, (0, 0, -1), 1000))
    result, _ = said(logdensity, SPHERE, init=[[0, 0, 1]] * 3 + [[0, 0, -1]])
    assert result.draws[..., 2].min() > 0.9 and result._health.rescued == 1


def test_a_mild_funnel_is_sampled_down_to_its_neck(precision):
    result, _ = said(on_plane(curvature=1, funnel=2), PLANE, num_samples=20_000)
    level, width = np.moveaxis(np.asarray(result.draws), -1, 0)
    assert result._health.retried > 0
    for z in level, width * np.exp(-level):
        assert truths.z_score(np.stack([z, z**2, z < -2], -1), [0, 1, 0.02275]) < Z_LIMIT


def test_a_given_mass_may_call_for_tiny_steps():
    for seed in range(4):
        result, text = said(
            on_plane(curvature=1, root=1e-6 * np.eye(2)), PLANE, mass=1.0, seed=seed
        )
        assert not text and result.stats["n_steps"].mean() < 3
        assert truths.z_score((result.draws / 1e-6) ** 2, 1) < Z_LIMIT


@sample_of("form", ["number", "diagonal", "matrix"], "matrix")
def test_a_given_mass_is_used_as_it_is(form):
    """With the precision as its mass, a stiff normal law is as easy as a standard one."""
    root = {"number": np.eye(2) / 100, "diagonal": np.diag([1, 1e3])}.get(form, [[1, 0], [9e2, 1]])
    M = np.linalg.inv(root @ np.transpose(root))
    mass = {"number": M[0, 0], "diagonal": np.diag(M), "matrix": M}[form]
    result, text = said(on_plane(curvature=1, root=root), PLANE, mass=mass, integrator=hj.leapfrog)
    np.testing.assert_allclose(jax.vmap(result.state.mass.velocity)(M), np.eye(2), atol=1e-6)
    assert not text and result.stats["n_steps"].mean() < 5
    with pytest.raises(ValueError, match="another space, num_chains or mass"):
        said(on_plane(), PLANE, mass=2 * mass, init=result.state)
    sizes = {"num_chains": 4, "num_warmup": 0, "num_samples": 1}
    assert prepare(jax.random.key(0), on_plane(), PLANE, mass=mass, init=result.state, **sizes).init
    z = result.draws @ np.linalg.inv(root).T
    assert truths.z_score(z[..., None] * z[..., None, :], np.eye(2)) < Z_LIMIT
