"""Every distribution against quadrature of its density, and its sampler against both."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax import distributions as hd
from tests.cases import EXHAUSTIVE, exhaustive
from tests.truths import Z_LIMIT, z_against_sample

PRECISIONS = [False, True] if EXHAUSTIVE else [False]
KEY, DRAWS = jax.random.key(0), 20_000
U, V = Rotation.random(2, rng=0).as_matrix()


def turned(*diagonals):
    return U * np.array(diagonals, float)[:, None] @ U.T


def lifted(spatial):
    return np.concatenate([np.sqrt(1 + np.sum(spatial**2, -1, keepdims=True)), spatial], -1)


# Batches of four. Quadrature resolves the first three of each, and the last is very sharp.
KAPPAS = [0, 0.7, 12, 1e5]
LAWS = {
    "von Mises-Fisher": (hd.VonMisesFisher, [U[0], -np.eye(3)[0], U[1], U[2]], KAPPAS),
    "von Mises": (hd.VonMisesFisher, [0.6, -0.8], KAPPAS),
    "Watson": (hd.Watson, U[0], [0, -9, 9, 1e5]),
    "Bingham": (hd.Bingham, turned([0, 0, 0], [3, 3, -4], [9, 0, -5], [1e5, 0, -1e4])),
    "Fisher-Bingham": (
        hd.FisherBingham,
        [[0, 0, 0], [3, -1, 2], 12 * U[:, 0], 1e5 * U[:, 0]],
        turned([0, 0, 0], [4, 0, -3], [-12, 0, 0], [0, 1e5, -1e5]),
    ),
    "Kent": (hd.Kent, U, [0, 10, 10, 1e5], [0, 3, 12, 5e4]),
    "matrix Fisher": (hd.MatrixFisher, turned([0, 0, 0], [2, 2, -2], [4, 2, 1], [1e5] * 3) @ V),
    "isotropic": (hd.IsotropicGaussian, U, [1.0, 0.99, 0.4, 3e-3]),
    "wrapped": (hd.WrappedNormal, [3.1, -1], [[2, 4], [1.99, 1], [0.3, 0.6], [3e-3, 3e-2]]),
    "sine": (hd.SineVonMises, [3.1, -1], [[0, 0], [1, 2], [9, 5], [1e5, 3e4]], [0, -4, 3, 4e4]),
    "angular": (hd.AngularGaussian, turned([1, 1, 1], [2, 1, 1.5], [4, 2, 1], [1e3, 2, 1])),
    "hyperbolic": (
        hd.HyperbolicWrappedNormal,
        lifted(np.array([[0, 0], [0.5, -0.3], [-0.2, 0.7], [3, 2]])),
        [[0.5, 0.5], [0.6, 0.3], [0.3, 0.5], [3e-3, 3e-2]],
    ),
}
USUAL = ["von Mises-Fisher", "Kent", "matrix Fisher", "isotropic", "wrapped", "hyperbolic"]
USUAL += ["sine", "angular"]


def cases(usual):
    names = [pytest.param(name, marks=() if name in usual else exhaustive) for name in LAWS]
    return pytest.mark.parametrize("name", names)


def build(name):
    family, *parameters = LAWS[name]
    return family(*parameters)


def gauss(count, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (1 + nodes) / 2, weights * (high - low) / 2


def product(*rules):
    nodes, weights = zip(*rules, strict=True)
    weights = functools.reduce(np.multiply.outer, weights).ravel()
    return *(x.ravel() for x in np.meshgrid(*nodes, indexing="ij")), weights


def quadrature(space):
    """Points and weights, for the measure that the manual states."""
    turn = (np.arange(48) + 0.5) * np.pi / 24 - np.pi, np.full(48, np.pi / 24)
    if space == hj.Sphere(1):
        return np.c_[np.cos(turn[0]), np.sin(turn[0])], turn[1]
    if space == hj.Sphere(2):
        z, a, weights = product(gauss(40, -1, 1), turn)
        return np.c_[z, np.sqrt(1 - z**2) * np.cos(a), np.sqrt(1 - z**2) * np.sin(a)], weights
    if space == hj.SO(3):
        half = turn[0][::2], 2 * turn[1][::2]
        a, z, c, weights = product(half, gauss(20, -1, 1), half)
        R = Rotation.from_euler("ZYZ", np.c_[a, np.arccos(z), c]).as_matrix()
        return R, weights / (8 * np.pi**2)
    if space == hj.Torus(2):
        a, b, weights = product(turn, turn)
        return np.c_[a, b], weights
    r, a, weights = product(gauss(50, 0, 5), turn)
    return lifted(np.sinh(r)[:, None] * np.c_[np.cos(a), np.sin(a)]), weights * np.sinh(r)


def features(space, x):
    """Bounded functions of the points along the first axis, and their products in pairs."""
    x = np.asarray(x, float).reshape(len(x), -1)
    if isinstance(space, hj.Torus):
        x = np.c_[np.cos(x), np.sin(x)]
    if isinstance(space, hj.Hyperbolic):
        x = x[:, 1:] / (1 + x[:, :1])
    i, j = np.triu_indices(x.shape[1])
    return np.c_[x, x[:, i] * x[:, j]]


def z_of(values, truth):
    values = np.asarray(values, float)
    return np.max(np.abs(values.mean(0) - truth) / (values.std(0) / len(values) ** 0.5 + 1e-6))


def log_prob(law, x):
    """At any number of points, with one compiled program."""
    padded = np.resize(np.broadcast_to(x, (len(x), 4, *law.event_shape)), (DRAWS, 4, *x.shape[2:]))
    return np.asarray(law.log_prob(padded), float)[: len(x)]


@functools.cache
def draws(name, x64):
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        return np.asarray(build(name).sample(KEY, (DRAWS,)))


@cases(USUAL)
@pytest.mark.parametrize("x64", PRECISIONS)
def test_density_integrates_to_one_and_draws_follow_it(name, x64):
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        law, x = build(name), draws(name, x64)
        points, weights = quadrature(law.space)
        on_grid, at_draws = log_prob(law, points[:, None])[:, :3], log_prob(law, x)
        entropy = None if name == "hyperbolic" else np.asarray(law.entropy())
    assert x.shape == (DRAWS, 4, *law.event_shape) and x.dtype == (
        np.float64 if x64 else np.float32
    )
    mass = weights[:, None] * np.exp(on_grid)
    assert_allclose(mass.sum(0), 1, atol=1e-7 if x64 else 5e-6)
    moments = mass.T @ features(law.space, points)
    for i in range(3):
        assert z_of(features(law.space, x[:, i]), moments[i]) < Z_LIMIT
    assert z_of(at_draws[:, :3], np.sum(mass * on_grid, 0)) < Z_LIMIT
    sharper = mass[:, 2] * np.exp(0.15 * on_grid[:, 2])
    assert z_of(at_draws[:, 2], np.average(on_grid[:, 2], weights=sharper)) > 2 * Z_LIMIT
    if entropy is not None:
        assert_allclose(entropy[:3], -np.sum(mass * on_grid, 0), atol=1e-6 if x64 else 2e-5)
        assert z_of(-at_draws[:, 3], entropy[3]) < Z_LIMIT


@cases(["von Mises-Fisher", "Kent"])
def test_float32_keeps_sharp_densities_and_no_draw_beats_the_mode(name):
    law, x = build(name), draws(name, False)
    with jax.enable_x64(False):
        single = build(name)
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            coarse, mode = log_prob(single, x), np.asarray(single.mode)
    fine = log_prob(jax.tree.map(lambda leaf: np.asarray(leaf, float), single), x)
    # Subtracting log Z from the exponent would err by 1e5 ε = 0.01 at most points. The balance of
    # the two modes of the Fisher-Bingham law does move that much when b is rounded.
    tolerance = np.array([1e-5, 1e-5, 1e-5, 1e-2 if name == "Fisher-Bingham" else 3e-4])
    assert np.all(np.abs(coarse - fine).mean(0) < tolerance)
    assert np.all(log_prob(law, mode[None]) > fine.max(0) - tolerance)


@cases(["Bingham"])
def test_two_derivatives_match_differences_at_the_mode_and_opposite(name):
    """These points and the zero concentrations are where formulas divide by zero."""
    law, rng = build(name), np.random.default_rng(0)
    law = jax.tree.map(lambda a: a[np.array([0, 1, 2, 2])] if len(a) == 4 else a, law)
    mode = np.asarray(law.mode)
    far = {hj.Sphere: -mode, hj.Torus: mode + np.pi}.get(type(law.space), mode)
    if law.space == hj.SO(3):
        far = mode @ np.diag([1, -1, -1])
    at = law, np.stack([mode, far, np.broadcast_to(quadrature(law.space)[0][20], mode.shape)])
    # One-sided, and upwards, since a concentration cannot fall below zero.
    along = jax.tree.map(lambda leaf: rng.uniform(0.1, 1, leaf.shape), at)

    @jax.jit
    def derivatives(at):
        first = jax.value_and_grad(lambda at: at[0].log_prob(at[1]).sum())
        return jax.jvp(first, (at,), (along,))

    def flat(tree):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    h = 1e-5
    shifted = [
        jax.tree.map(lambda a, v, t=t: np.asarray(a) + t * v, at, along) for t in (0, h, 2 * h)
    ]
    (here, exact), (near, _), (beyond, _) = (map(flat, derivatives(each)) for each in shifted)
    assert np.isfinite(exact).all()
    assert_allclose(exact, (4 * near - beyond - 3 * here) / (2 * h), rtol=1e-5, atol=1e-6)


@exhaustive
def test_exact_draws_agree_with_hamiltonian_monte_carlo():
    laws = {n: jax.tree.map(lambda a: a[1] if len(a) == 4 else a, build(n)) for n in LAWS}
    result = hj.sample(
        KEY,
        lambda x: sum(law.log_prob(x[name]) for name, law in laws.items()),
        {name: law.space for name, law in laws.items()},
        num_chains=2,
        num_warmup=300,
        num_samples=1000,
    )
    for name, law in laws.items():
        chains = np.stack([features(law.space, chain) for chain in result.draws[name]])
        exact, other = (features(law.space, draws(name, False)[:, i]) for i in (1, 2))
        assert z_against_sample(chains, exact) < Z_LIMIT < z_against_sample(chains, other)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("von Mises-Fisher", lambda x: stats.vonmises_fisher(U[1], 12).logpdf(x)),
        ("Watson", lambda x: 9 * (x @ U[0]) ** 2),
        ("Bingham", lambda x: (x @ U) ** 2 @ [9, 0, -5]),
        ("Fisher-Bingham", lambda x: 12 * x @ U[:, 0] - 12 * (x @ U[:, 0]) ** 2),
        ("Kent", lambda x: 10 * x @ U[:, 0] + (x @ U) ** 2 @ [0, 12, -12]),
        ("matrix Fisher", lambda R: np.sum(turned([4, 2, 1]) @ V * R, (1, 2))),
        ("isotropic", lambda R: heat_kernel(0.4**2, Rotation.from_matrix(U.T @ R).magnitude())),
        ("sine", lambda x: np.cos(x - [3.1, -1]) @ [9, 5] + 3 * np.sin(x - [3.1, -1]).prod(1)),
        ("angular", lambda x: -1.5 * np.log((x @ U) ** 2 @ [1 / 4, 1 / 2, 1])),
        ("wrapped", lambda x: np.log(images(x - [3.1, -1], [0.3, 0.6])).sum(1)),
    ],
)
def test_density_is_the_formula_of_its_docstring(name, formula):
    if not EXHAUSTIVE and name not in USUAL:
        pytest.skip("Set HOMJAX_EXHAUSTIVE=1.")
    x = np.asarray(draws(name, False)[:50, 2], float)
    with jax.enable_x64(False):
        assert np.ptp(log_prob(build(name), x[:, None])[:, 2] - formula(x)) < 2e-5


def heat_kernel(t, angle):
    l = np.arange(100)[:, None]
    terms = (2 * l + 1) * np.exp(-l * (l + 1) * t / 2) * np.sin((l + 0.5) * angle)
    return np.log(terms.sum(0) / np.sin(angle / 2))


def images(angles, scales):
    return sum(stats.norm.pdf(angles + 2 * np.pi * k, scale=scales) for k in range(-3, 4))
