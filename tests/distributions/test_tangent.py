"""`TangentNormal` against SciPy's exponential, differentiated numerically, and its own draws."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import homjax as hj
from homjax.distributions import HyperbolicWrappedNormal, TangentNormal
from homjax.spaces.parts.spectral import log_sinh_ratios
from tests.cases import exhaustive
from tests.truths import Z_LIMIT, z_score

KEY, EYE = jax.random.key(0), np.eye(3)
ROTATIONS = {2: 2 * np.pi, 3: 8 * np.pi**2, 4: 16 * np.pi**4}  # the volumes of SO(n)


def covariance(space, scale):
    A = np.random.default_rng(0).normal(size=(space.dim, 3 * space.dim))
    return scale**2 * np.corrcoef(A).reshape(space.dim, space.dim)


def generator(space, v):
    n, count = space.n, space.n * (space.n - 1) // 2
    W = np.zeros(space.template.shape)
    W[np.tril_indices(n, -1)] = v[:count] if n != 3 else [v[2], -v[1], v[0]]
    W = W - W.T
    if isinstance(space, hj.SE):
        W[:n, n] = v[count:]
    return W


def slopes(function, v):
    return np.stack([function(v + h) - function(v - h) for h in 1e-5 * np.eye(len(v))]) / 2e-5


def group_density(space, C, v):
    """Of exp(v): the sum over the vectors that lead there, each over its own volume factor."""

    def exp(v):
        return linalg.expm(generator(space, v))

    n, total, count = space.n, 0, space.n * (space.n - 1) // 2
    basis = np.stack([generator(space, e).ravel() for e in np.eye(space.dim)], axis=1)
    for turns in range(-3, 4) if n <= 3 else [0]:
        other = w = v[:count] * (1 + 2 * np.pi * turns / np.linalg.norm(v[:count]))
        if isinstance(space, hj.SE):
            shifts = np.stack([exp(np.r_[w, e])[:n, n] for e in np.eye(n)], axis=1)
            other = np.r_[w, np.linalg.solve(shifts, exp(v)[:n, n])]
        body = (np.linalg.inv(exp(v)) @ slopes(exp, other)).reshape(space.dim, -1)
        volume = abs(np.linalg.det(np.linalg.pinv(basis) @ body.T))
        total += stats.multivariate_normal(cov=C).pdf(other) / volume
    return total * ROTATIONS[n]


@pytest.mark.parametrize(
    ("space", "scale"),
    [
        (hj.SO(2), 3.0),
        (hj.SO(3), 2.0),
        (hj.SE(2), 2.0),
        (hj.SE(3), 2.0),
        pytest.param(hj.SE(4), 0.4, marks=exhaustive),
        pytest.param(hj.SO(4), 0.4, marks=exhaustive),
    ],
    ids=repr,
)
def test_density_on_a_group_sums_over_every_way_to_the_point(space, scale):
    C, rng = covariance(space, scale), np.random.default_rng(1)
    mean, v = (
        linalg.expm(generator(space, rng.normal(size=space.dim))),
        rng.normal(size=(6, space.dim)),
    )
    v *= (
        np.c_[[0.2, 0.5, 1, 2, 3, 3.1]]
        / np.linalg.norm(v[:, : space.n * (space.n - 1) // 2], axis=1)[:, None]
    )
    x = mean @ linalg.expm(np.stack([generator(space, row) for row in v]))
    truth = np.log([group_density(space, C, row) for row in v])
    assert_allclose(TangentNormal(space, mean, C).log_prob(x), truth, atol=1e-4)


@pytest.mark.parametrize(("space", "scale"), [(hj.SE(3), 1.5), (hj.Sphere(2), 2.0)], ids=repr)
def test_wide_draws_weighted_by_their_density_give_another_laws_mass(space, scale):
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        law = TangentNormal(space, space.origin, covariance(space, scale))
        x = law.sample(KEY, 100_000)
        x, log_p = np.asarray(x, float), np.asarray(law.log_prob(x), float)
    log_q = -np.log(4 * np.pi) if space.compact else stats.norm(0, 0.5).logpdf(x[:, :3, 3]).sum(1)
    ratios = np.exp(log_q - log_p)[None]
    assert z_score(ratios, 1.0) < Z_LIMIT < z_score(ratios, 1.1)


@exhaustive
@pytest.mark.parametrize("measure", ["lebesgue", "invariant"])
def test_density_of_covariances_is_in_the_measure_of_the_space(measure):
    space, mean, C = hj.SPD(2, measure=measure), np.array([[4, 1], [1, 0.5]]), 0.3 * EYE
    L, v = np.linalg.cholesky(mean), np.array([0.3, -0.9, 0.5])

    def exp(v):
        return L @ linalg.expm(np.array([[v[0], v[1] / 2**0.5], [v[1] / 2**0.5, v[2]]])) @ L.T

    volume = abs(np.linalg.det(slopes(lambda v: exp(v)[np.tril_indices(2)], v)))
    volume /= np.linalg.det(exp(v)) ** 1.5 if measure == "invariant" else 1
    truth = stats.multivariate_normal(cov=C).logpdf(v) - np.log(volume)
    assert TangentNormal(space, mean, C).log_prob(exp(v)) == pytest.approx(truth)


def test_a_wide_law_of_covariances_is_right_in_float32():
    logs = np.array([[0, 0, 0], [0, 1e-3, 2], [-5, 0.5, 4.5], [-30, 0, 30]])
    turns = np.stack([*stats.special_ortho_group.rvs(3, 3, 0), EYE])
    h = (logs[:, [1, 2, 2]] - logs[:, [0, 0, 1]]) / 2
    stretch = np.log(np.sinh(h + 1e-9) / (h + 1e-9)).sum(1)
    truth = -(logs**2).sum(1) / 8 - 3 * np.log(8 * np.pi) - stretch + 1.5 * np.log(2)
    with jax.enable_x64(False):
        law = TangentNormal(hj.SPD(3, "invariant"), EYE, 4 * np.eye(6))
        found = law.log_prob(turns * np.exp(logs)[:, None] @ turns.mT)
    assert_allclose(found, truth, atol=0.01)


@pytest.mark.parametrize("values", [[0, 0, 0], [1, 1, -2], [1, 1 + 1e-7, 0.9], [-9, 0.3, 5]])
def test_the_volume_of_covariances_is_smooth_where_eigenvalues_repeat(values):
    def exact(S):
        h = np.diff(np.linalg.eigvalsh(S)[[[0, 1], [0, 2], [1, 2]]]) / 2 + 1e-30
        return np.log(np.sinh(h) / h).sum()

    V, E = stats.special_ortho_group.rvs(3, random_state=0), covariance(hj.SO(3), 1)
    S, t = V * values @ V.T, 1e-3
    behind, here, ahead = exact(S - t * E), exact(S), exact(S + t * E)
    wanted = here, (ahead - behind) / (2 * t), (ahead + behind - 2 * here) / t**2
    assert_allclose(along_a_line(0.0, S, E), wanted, atol=1e-6)


@jax.jit
def along_a_line(t, S, E):
    def value(t):
        return log_sinh_ratios(S + t * E)

    return value(t), jax.grad(value)(t), jax.grad(jax.grad(value))(t)


def test_a_diagonal_covariance_on_hyperbolic_space_is_the_wrapped_normal():
    mean, x, scale = [3.0, 2, 2], [1.5, -1, 0.5], np.array([0.5, 2.0])
    ours = TangentNormal(hj.Hyperbolic(2), mean, np.diag(scale**2)).log_prob(x)
    assert ours == pytest.approx(HyperbolicWrappedNormal(mean, scale).log_prob(x))


def test_at_the_mean_a_batch_has_the_normals_height_and_curvature_or_else_nan():
    space, C = hj.SE(2), covariance(hj.SE(2), 0.1)
    along = np.array([0.5, 1.0, -2.0])
    step, inverse = generator(space, along), np.linalg.inv(C)

    @jax.value_and_grad
    def log_prob(t, C):
        return TangentNormal(space, EYE + t * step + t**2 / 2 * step @ step, C).log_prob(EYE)

    at_zero = jax.jit(jax.vmap(lambda C: jax.jvp(log_prob, (0.0, C), (1.0, 0 * C))))
    (value, _), (_, curvature) = at_zero(np.stack([C, 1e4 * C, -C]))
    assert value[0] == pytest.approx(stats.multivariate_normal(cov=C).logpdf(0) + np.log(2 * np.pi))
    assert curvature[0] == pytest.approx(along[0] ** 2 / 6 - along @ inverse @ along)
    assert np.isnan(value[1:]).all()


def test_a_unit_covariance_has_no_pole_at_its_mean():
    space = hj.SE(3)
    x = linalg.expm(
        np.stack([generator(space, t * np.eye(6)[0]) for t in np.geomspace(1e-7, 1, 6)])
    )
    assert np.all(np.diff(TangentNormal(space, np.eye(4), np.eye(6)).log_prob(x)) < 0)


@pytest.mark.parametrize(
    ("space", "mean", "C", "message"),
    [
        (hj.Torus(3), EYE[0], EYE, "space must be SE(n)"),
        (hj.SE(3), EYE, np.eye(6), "mean has shape (3, 3)"),
        (hj.SE(2), EYE + np.eye(3, k=-2), EYE, "homjax.SE(2).project"),
        (hj.SO(2), np.diag([1, -1]), [[1]], "mean must be a point of SO(2)"),
        (hj.SO(3), EYE, np.ones(3), "np.diag(variances)"),
        (hj.SO(3), EYE, np.ones((3, 3)) - EYE / 2, "positive definite"),
        (hj.SO(3), EYE, np.triu(np.ones((3, 3))), "positive definite"),
        (hj.SO(3), EYE, 16 * EYE, "wraps round SO(3)"),
        (hj.SO(4), np.eye(4), np.eye(6), "below 0.57"),
    ],
)
def test_a_mistake_is_named(space, mean, C, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        TangentNormal(space, mean, C)


def test_only_angles_can_be_too_wide():
    law = TangentNormal(hj.SE(4), np.eye(5), np.diag([0.57**2] * 6 + [1e12] * 4))
    assert law.batch_shape == () and law.event_shape == (5, 5)
