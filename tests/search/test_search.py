"""The search before warm-up finds where the mass is, whatever the units and the false modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import homjax as hj
from homjax.diagnostics.convergence import ess_bulk
from homjax.sampling.job import prepare
from homjax.search import climb
from homjax.search.stage import may_matter
from tests import truths
from tests.cases import exhaustive
from tests.families import PLANE, SPHERE, on_plane, on_sphere, said
from tests.search.searching import searched
from tests.truths import Z_LIMIT

UP, EAST = np.eye(3)[2], np.eye(3)[0]
UNITS = {
    "1e6": ((3e6, -5e6), [[1e5, 0], [0, 1e6]]),
    "1e-6": ((3e-6, -5e-6), [[1e-7, 0], [0, 1e-6]]),
    "both, correlated": ((-6e6, 2e-6), [[1e5, 0], [0.99e-7, 0.1e-7]]),
}


def assert_normal(draws, centre, root):
    z = (np.asarray(draws, float) - centre) @ np.linalg.inv(root).T
    assert truths.z_score(z, 0) < Z_LIMIT
    assert truths.z_score(z[..., None] * z[..., None, :], np.eye(2)) < Z_LIMIT
    assert np.min(ess_bulk(np.moveaxis(z, -1, 0))) > 1000


def assert_von_mises_fisher(draws, mean, kappa):
    distance = np.sum((np.asarray(draws, float) - mean) ** 2, axis=-1) / 2
    assert truths.z_score(kappa * distance, 1) < Z_LIMIT
    assert kappa * distance.max() < 25


@pytest.mark.parametrize("units", UNITS)
def test_units_do_not_matter(units, precision):
    centre, root = UNITS[units]
    plain = said(on_plane(curvature=1), PLANE)[0]
    for seed in range(3):
        result, text = said(on_plane(curvature=1, centre=centre, root=root), PLANE, seed=seed)
        assert not text
        assert_normal(result.draws, centre, root)
        assert result.num_gradients["sampling"].sum() < 2 * plain.num_gradients["sampling"].sum()


def needle_in_haystack(kappa=5000, basin=0.01):
    """One mode with nearly all the mass, and eleven wider ones that catch most climbs."""
    means = truths.haar(np.random.default_rng(0), 12, 3, 1)[..., 0]
    density = on_sphere((1, means[0], kappa), *((1e-6, mean, 100) for mean in means[1:]))
    uniform = truths.haar(np.random.default_rng(1), 10_000, 3, 1)[..., 0]
    pull = np.array([kappa] + [100] * 11) * (uniform @ means.T - 1) + np.log(
        [1e4 * kappa] + [1] * 11
    )
    assert np.mean(pull.argmax(axis=1) == 0) < basin
    return density, means[0]


def test_a_narrow_mode_is_found_among_false_ones(precision):
    density, mean = needle_in_haystack()
    for seed in range(10):
        assert_von_mises_fisher(said(density, SPHERE, seed=seed)[0].draws, mean, 5000)


def test_a_quick_search_is_small_unless_the_density_proves_rugged():
    def gradients(density, quick):
        return np.median([found.gradients for found in searched(density, SPHERE, 5, quick=quick)])

    means = truths.haar(np.random.default_rng(0), 12, 3, 1)[..., 0]
    smooth = on_sphere((1, UP, 50))
    rugged = on_sphere(*((0.1**rank, mean, 100) for rank, mean in enumerate(means)))
    least = gradients(smooth, quick=True)
    assert 5 * least < gradients(smooth, quick=False)
    assert 3 * least < gradients(rugged, quick=True)


def test_a_heavy_mode_is_preferred_to_a_higher_light_one(precision):
    density = on_sphere((1, UP, 300), (1e-3, EAST, 1e6))
    assert density(EAST) > density(UP) + 1
    for seed in range(5):
        result, text = said(density, SPHERE, seed=seed)
        assert not text
        assert_von_mises_fisher(result.draws, UP, 300)


@pytest.mark.parametrize("init", [EAST, [0.8, 0.6, 0]], ids=["at the mode", "far down its slope"])
def test_init_keeps_its_mode(init):
    result, _ = said(on_sphere((1, UP, 1000), (1e-4, EAST, 1000)), SPHERE, init=init)
    assert_von_mises_fisher(result.draws, EAST, 1000)


def test_a_support_that_is_only_near_the_origin_is_found(precision):
    for seed in range(3):
        result, _ = said(on_plane(curvature=1, radius=0.01), PLANE, seed=seed, num_samples=2000)
        assert truths.z_score(np.sum((result.draws / 0.01) ** 2, axis=-1), 0.5) < Z_LIMIT


def test_one_chain_is_warned_of_a_second_mode():
    for seed in range(5):
        two = on_sphere((0.7, UP, 300), (0.3, EAST, 1000))
        assert "tempering=True" in said(two, SPHERE, num_chains=1, seed=seed)[1]
        assert not said(on_sphere((0.7, UP, 300)), SPHERE, num_chains=1, seed=seed)[1]


@jax.custom_vjp
def reverse_only(x):
    """Like `odeint`, it has no forward mode."""
    return x


reverse_only.defvjp(lambda x: (reverse_only(x), None), lambda _, cotangent: (cotangent,))


@jax.custom_jvp
def outside_jax(x):
    return x


outside_jax.defjvps(
    lambda dx, _, x: jax.pure_callback(np.ones_like, x, x, vmap_method="broadcast_all") * dx
)


@pytest.mark.parametrize(
    ("function", "has_hessian"), [(jnp.sinh, True), (reverse_only, False), (outside_jax, False)]
)
def test_a_missing_second_derivative_is_noticed(function, has_hessian):
    sizes = {"num_chains": 1, "num_warmup": 1, "num_samples": 1}
    space = hj.Euclidean(3000)  # A small Hessian comes from differences of forces.
    job = prepare(jax.random.key(0), lambda x: -jnp.sum(function(x) ** 2), space, **sizes)
    assert (job.sparsity is not None) == has_hessian


def test_a_density_with_no_second_derivative_is_sampled():
    centre, root = UNITS["both, correlated"]
    normal = on_plane(curvature=1, centre=centre, root=root)
    result, text = said(lambda x: normal(reverse_only(x)), PLANE)
    assert result.state.hessian is None and not text
    assert_normal(result.draws, centre, root)


@pytest.mark.parametrize("init", [np.array([70.0, -500]), np.array([60.0, 0])])
def test_a_start_whose_force_nearly_overflows_is_left(init):
    """The logarithms of two Gamma(3) variables."""
    with jax.enable_x64(False):
        for seed in range(4):
            result, _ = said(lambda x: jnp.sum(3 * x - jnp.exp(x)), PLANE, init=init, seed=seed)
            assert truths.z_score(result.draws, special.digamma(3)) < Z_LIMIT


@pytest.mark.parametrize("narrow", [np.full(6, 0.15), np.r_[1e-4, np.ones(39)]], ids=["all", "one"])
def test_starts_that_are_exactly_at_their_modes_are_weighed(narrow, monkeypatch):
    """The modes have equal masses, and the second is narrow along all of its axes, or one."""
    dim = len(narrow)
    centres, widths = np.outer([0.0, 50.0], np.ones(dim)), np.stack([np.ones(dim), narrow])

    def two_modes(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, centres, widths).sum(axis=1))

    def num_modes():
        (found,) = searched(two_modes, hj.Euclidean(dim), 1, np.tile(centres, (2, 1)))
        return found.num_modes

    assert num_modes() == 2
    monkeypatch.setattr(climb, "_is_too_wide", lambda *_: False)
    assert num_modes() == 1


def test_a_climb_turns_back_from_the_neck_of_a_funnel(monkeypatch):
    def funnel(x):
        """Its peak has x[0] = −10, where the mass has x[0] = 0 ± 1."""
        return -(x[0] ** 2 + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) + 20 * x[0]) / 2

    def starts():
        return [found.starts[0, 0] for found in searched(funnel, hj.Euclidean(21), 5, np.ones(21))]

    assert np.min(starts()) > -5
    monkeypatch.setattr(climb, "_FALLS", np.inf)
    assert np.min(starts()) < -9


def test_the_scale_on_a_simplex_is_not_misled_by_the_direction_that_moves_nothing():
    found = searched(lambda x: jnp.sum(np.array([30, 10]) * jnp.log(x)), hj.Simplex(2), 20)
    deviation = np.sqrt(1 / 30 + 1 / 10)  # of the log odds
    assert max(each.modes.scale[0].max() for each in found) < 3 * deviation


@exhaustive
def test_the_search_runs_under_jit_and_vmap_in_float32():
    (needle, mean), (centre, root) = needle_in_haystack(300, 0.15), UNITS["1e6"]
    turns = truths.haar(np.random.default_rng(0), 3, 3)
    normal = on_plane(curvature=1, centre=centre, root=root)

    def run(key, turn):
        return hj.sample(key, lambda x: needle(turn @ x[0]) + normal(x[1]), (SPHERE, PLANE)).draws

    with jax.enable_x64(False):
        directions, points = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3), turns)
    for turn, direction, point in zip(turns, np.array(directions), np.array(points), strict=True):
        assert_von_mises_fisher(direction, turn.T @ mean, 300)
        assert_normal(point, centre, root)


def test_an_unfinished_climb_gets_the_benefit_of_the_doubt_in_many_dimensions():
    masses, converged = np.array([0, -2, -10, -10, -50.0]), np.array([1, 1, 1, 0, 0], bool)
    assert may_matter(masses, converged, 100).tolist() == [True, True, False, True, False]
    assert may_matter(masses, converged, 3).tolist() == [True, True, False, False, False]


def test_chains_that_agree_on_one_of_countless_modes_are_not_passed_as_healthy():
    tilts = 2 * np.random.default_rng(0).normal(size=100)

    def wells(x):
        return jnp.sum(tilts * x - 15 * (x**2 - 1) ** 2)

    for seed in range(4):
        assert "tempering=True" in said(wells, hj.Euclidean(100), seed=seed, num_samples=200)[1]
