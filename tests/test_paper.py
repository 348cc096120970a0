"""What each figure of Barp, Kennedy and Girolami claims. The notebooks draw the figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import homjax as hj
from tests.cases import exhaustive

SPHERE, ORIGIN = hj.Sphere(2), np.array([1.0, 0.0, 0.0])

POTENTIALS = {
    3: lambda x, y, z: y * z**2 * jnp.exp(x**2),
    4: lambda x, y, z: y**3 * jnp.exp(z**2 + x**2),
    5: lambda x, y, z: y + z**2 + jnp.exp(x**2),
    6: lambda x, y, z: y * jnp.exp(z**2 + 2 * x**2),
}
# log Z, E[y], E[x²] and E[z²], from a separate quadrature on 200 × 400 nodes.
TABULATED = {
    3: (0.018577, -0.077564, 0.330084, 0.336900),
    4: (0.118589, -0.266359, 0.312357, 0.312357),
    5: (-1.495274, -0.408375, 0.229117, 0.273731),
    6: (0.717337, -0.467879, 0.386953, 0.261872),
}


def ridge(x, y, z):
    return (y**2 + 4) * z**2 * jnp.exp(x**3)


def slope(x, y):
    return np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0]


def z_score(values, truth):
    """Of the mean of `values`, whose first axis runs over independent chains."""
    means = np.mean(values, axis=1)
    return (means.mean(axis=0) - truth) / (means.std(axis=0, ddof=1) / np.sqrt(len(means)))


def run_chains(kernel, starts, length):
    """The points and δH of each chain, without the first fifth."""

    def chain(start, key):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state.position, info.energy_error)

        return jax.lax.scan(step, kernel.init(start), jax.random.split(key, length))[1]

    points, errors = jax.vmap(chain)(starts, jax.random.split(jax.random.key(0), len(starts)))
    return points[:, length // 5 :], errors[:, length // 5 :]


@jax.jit
def sphere_chains(figure, tau, num_steps):
    def logdensity(q):
        return -jnp.stack([V(*q) for V in POTENTIALS.values()])[figure - 3]

    kernel = hj.hmc(logdensity, SPHERE, tau / num_steps, num_steps, jitter=0)
    return run_chains(kernel, np.tile(ORIGIN, (64, 1)), 250)


def monomials(q):
    return np.stack([q[..., 1], q[..., 0] ** 2, q[..., 2] ** 2], axis=-1)


def quadrature(V, order=60):
    """log Z, and the means of the monomials."""
    z, weights = np.polynomial.legendre.leggauss(order)
    angle, ring = np.arange(2 * order)[:, None] * np.pi / order, np.sqrt(1 - z**2)
    grid = np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), z)
    mass = np.asarray(weights * np.exp(-V(*grid))) / (4 * order)
    return np.log(mass.sum()), np.tensordot(mass, monomials(np.stack(grid, -1)), 2) / mass.sum()


@exhaustive
def test_figure_1_draws_fall_on_land_as_often_as_they_should():
    from global_land_mask import globe

    latitude, longitude = np.linspace(-90, 90, 181), np.linspace(-180, 180, 361)
    land = globe.is_land(latitude[:, None], longitude[None, :]).astype(float)

    def landness(x):
        north, east = jnp.arctan2(x[2], jnp.hypot(x[0], x[1])), jnp.arctan2(x[1], x[0])
        cell = jnp.degrees(north) + 90, jnp.degrees(east) + 180
        return jax.scipy.ndimage.map_coordinates(land, cell, order=1, mode="nearest")

    uniform = np.random.default_rng(0).normal(size=(3, 1_000_000))
    uniform /= np.linalg.norm(uniform, axis=0)
    kernel = hj.hmc(lambda x: 2 * landness(x), SPHERE, 0.01, 100, jitter=0)
    points = jax.jit(lambda: run_chains(kernel, uniform.T[:64], 150)[0])()
    drawn = jax.jit(landness)(np.moveaxis(points, -1, 0))
    everywhere = np.asarray(jax.jit(landness)(uniform))
    assert abs(z_score(drawn, np.average(everywhere, weights=np.exp(2 * everywhere)))) < 4
    assert abs(z_score(drawn, np.average(everywhere, weights=np.exp(everywhere)))) > 8


def test_figure_2_free_trajectories_are_great_circles():
    v = np.array([0.0, 0.6, 0.8])
    start = hj.PhasePoint(ORIGIN, 1.3 * v)
    path = hj.trajectory(lambda x: 0 * x[0], SPHERE, start, 0.1, 100, path=True)
    angle = 0.13 * np.arange(101)[:, None]
    assert_allclose(path.Q, np.cos(angle) * ORIGIN + np.sin(angle) * v, atol=1e-12)
    assert_allclose(path.energy_error, 0, atol=1e-12)


@pytest.mark.parametrize("figure", POTENTIALS)
def test_quadrature_matches_the_table(figure):
    assert_allclose(np.hstack(quadrature(POTENTIALS[figure])), TABULATED[figure], atol=1e-6)


@pytest.mark.parametrize("figure", POTENTIALS)
def test_moments_match_quadrature(figure):
    V, drawn = POTENTIALS[figure], monomials(np.asarray(sphere_chains(figure, 2.0, 20)[0]))
    assert np.abs(z_score(drawn, quadrature(V)[1])).max() < 4
    assert np.abs(z_score(drawn, quadrature(lambda *q: V(*q) / 2)[1])).max() > 5


@pytest.mark.parametrize("figure", [3, 4])
def test_figures_3_and_4_conserve_energy_while_the_potential_swings(figure):
    points, errors = sphere_chains(figure, 2.0, 20)
    swings = np.diff(POTENTIALS[figure](*points.T), axis=0)
    assert 0 < np.std(errors) < 0.05 * np.std(swings)


STEPS = np.array([4, 8, 16, 32])


def ends(V, space, start, integrator):
    """The ends of trajectories of length 0.25, in each number of STEPS."""

    def end(n):
        path = hj.trajectory(
            lambda q: -V(q), space, start, 0.25 / n, STEPS[-1], integrator=integrator, path=True
        )
        return jax.tree.map(lambda leaf: leaf[n], path)

    return jax.jit(jax.vmap(end))(STEPS)


def newton(V, eta, start):
    """(Q, P) at time 0.25 on the surface qᵀηq = 1, from Newton's law with a force of constraint."""
    gradient = jax.jit(jax.grad(V))

    def rate(time, state):
        q, v, g = state[:3], state[3:], np.asarray(gradient(state[:3]))
        return np.r_[v, -eta * g + q * (q @ g - v @ (eta * v))]

    first = np.r_[start.Q, eta * start.P]
    end = solve_ivp(rate, (0, 0.25), first, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return np.r_[end[:3], eta * end[3:]]


@pytest.mark.parametrize(("integrator", "order"), [(hj.leapfrog, 2), (hj.campostrini, 4)])
@pytest.mark.parametrize(
    ("space", "eta", "xyz", "Q", "P"),
    [
        (SPHERE, [1, 1, 1], [0, 1, 2], [0.6, 0, 0.8], [0.8, 1, -0.6]),
        (hj.DeSitter(2), [-1, 1, 1], [1, 2, 0], [0, 1.0, 0], [0.5, 0, 1]),
    ],
    ids=["sphere", "one-sheeted"],
)
def test_figures_5_and_7_errors_fall_at_the_order(space, eta, xyz, Q, P, integrator, order):
    def V(q):
        return POTENTIALS[5](*(q[i] for i in xyz))

    start = hj.PhasePoint(np.array(Q), np.array(P))
    end, truth = ends(V, space, start, integrator), newton(V, np.array(eta), start)
    distances = np.linalg.norm(np.hstack([end.Q, end.P]) - truth, axis=1)
    assert slope(1 / STEPS, end.energy_error) == pytest.approx(order, abs=0.15)
    assert slope(1 / STEPS, distances) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("integrator", "expm", "order"),
    [(hj.force_gradient, None, 4), (hj.force_gradient, "cayley", 2), (hj.campostrini, "cayley", 4)],
)
def test_only_campostrini_keeps_its_order_with_an_approximate_drift(integrator, expm, order):
    start = hj.PhasePoint(np.eye(3), np.array([1.0, -2.0, 1.5]))
    end = ends(lambda R: POTENTIALS[5](*R[:, 0]), hj.SO(3, expm=expm), start, integrator)
    assert slope(1 / STEPS, end.energy_error) == pytest.approx(order, abs=0.15)


def test_figure_6_mean_square_energy_error_falls_as_the_fourth_power():
    steps = np.array([10, 20, 40, 80])
    squares = [np.mean(sphere_chains(6, 1.0, int(n))[1] ** 2) for n in steps]
    assert slope(1 / steps, squares) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("num_steps", [3, 10])
def test_figure_6_mean_of_exp_minus_energy_error_is_one(num_steps):
    assert abs(z_score(np.exp(-sphere_chains(6, 1.0, num_steps)[1]), 1)) < 4


def test_figure_6_would_notice_an_energy_of_half_the_size():
    assert z_score(np.exp(-sphere_chains(6, 1.0, 3)[1] / 2), 1) < -4


def ridge_quadrature(power):
    """Z and E[x] for the measure dy dz / x^power. The hyperboloid's area has power 1."""
    y, u = np.meshgrid(np.linspace(-4, 4, 401), np.linspace(-7, 7, 401))
    # The ridge is too narrow for a plain grid, so z is measured in its width at each y.
    width = np.exp(-((1 + y**2) ** 1.5) / 2) / np.sqrt(y**2 + 4)
    z = u * width
    x = np.sqrt(1 + y**2 + z**2)
    mass = np.exp(-ridge(x, y, z)) * width / x**power * (8 / 400) * (14 / 400)
    return mass.sum(), np.average(x, weights=mass)


def test_figure_8_quadrature_matches_the_table():
    assert_allclose(ridge_quadrature(1), (0.75589, 1.16340), atol=1e-5)


def test_figure_8_draws_on_the_two_sheeted_hyperboloid_match_quadrature():
    # The figure's step of 0.1 is unstable beyond x = 1.5, where some of the mass lies.
    kernel = hj.hmc(lambda q: -ridge(*q), hj.Hyperbolic(2), 0.005, 200)
    points = np.asarray(jax.jit(lambda: run_chains(kernel, np.tile(ORIGIN, (64, 1)), 400)[0])())
    assert_allclose(points**2 @ [1, -1, -1], 1, atol=1e-12)
    assert abs(z_score(points[..., 0], ridge_quadrature(1)[1])) < 4
    assert abs(z_score(points[..., 0], ridge_quadrature(0)[1])) > 8
