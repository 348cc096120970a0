"""The pattern of a Hessian is read from the program, and holds wherever the density is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import homjax as hj
from homjax.runtime.tracing import trace_logdensity
from homjax.sampling import sparsity
from homjax.sampling.sparsity import find_field, hessian_pattern, plan_hessian
from homjax.spaces.product import as_space
from tests.cases import sample_of

N = 24
STEPS = 50 + np.arange(N - 1.0)  # so long that every loss below is flat near the origin
DIFFERENCES = np.diff(np.eye(N), axis=0)
ADJACENT = np.eye(N, k=1)
CHAIN = np.abs(np.subtract.outer(*2 * [np.arange(N)])) <= 1


def residuals(x):
    return jnp.diff(x) - STEPS


def huber(r):
    return optax.huber_loss(r, delta=1.0).sum()


def by_branches(r):
    return jax.lax.cond(abs(r) < 1, lambda: r * r / 2, lambda: abs(r) - 0.5)


def by_counter(x):
    return jax.lax.fori_loop(0, N - 1, lambda i, s: s + by_branches(x[i + 1] - x[i] - 50), 0.0)


def by_carry(x):
    return jax.lax.scan(lambda last, now: (now, huber(now - last - 50)), x[0], x[1:])[1].sum()


def by_solving(x):
    scales = (2 + jnp.sin(x[1:]))[:, None, None] * jnp.eye(4)
    return huber(jnp.linalg.solve(scales, residuals(x)[:, None, None] * jnp.ones((4, 1))))


def by_best_match(x):
    candidates = jnp.stack([residuals(x), residuals(x) - 9], axis=1)
    best = jnp.argmin(abs(candidates), axis=1, keepdims=True)
    return huber(jnp.take_along_axis(candidates, best, axis=1))


LOSSES = {
    "huber": lambda x: huber(residuals(x)),
    "tukey": lambda x: -jnp.sum((1 - jnp.minimum(residuals(x) ** 2, 1)) ** 3),
    "indicator": lambda x: jnp.sum((abs(residuals(x)) < 1) * residuals(x) ** 2),
    "outliers": lambda x: -jnp.logaddexp(norm.logpdf(residuals(x)), -5.0).sum(),
    "underflow": lambda x: -jnp.log(0.9 * norm.pdf(residuals(x)) + 0.01).sum(),
    "matrix": lambda x: huber(DIFFERENCES @ x - STEPS),
    "weights": lambda x: jnp.sum(ADJACENT * optax.huber_loss(x - x[:, None] - 50)),
    "mask": lambda x: jnp.where(ADJACENT > 0, optax.huber_loss(x - x[:, None] - 50), 0).sum(),
    "counter": by_counter,
    "carry": by_carry,
    "solving": by_solving,
    "best match": by_best_match,
}


def pattern_of(logdensity, space, certain=True):
    space = as_space(space)
    pattern = hessian_pattern(space, trace_logdensity(logdensity, space), certain)
    return None if pattern is None else pattern.toarray()


@pytest.mark.parametrize("name", LOSSES)
def test_links_are_found_where_the_loss_is_flat(name):
    np.testing.assert_array_equal(pattern_of(LOSSES[name], hj.Euclidean(N)), CHAIN)


def test_those_losses_do_hide_their_links_from_a_hessian():
    hessian = jax.jit(jax.hessian(LOSSES["outliers"]))
    assert not hessian(np.zeros(N)).any()
    assert np.array_equal(hessian(np.append(0, STEPS.cumsum())) != 0, CHAIN)


def test_an_index_that_varies_links_all_that_it_may_pick():
    assert pattern_of(lambda x: jnp.sum(jnp.diff(jnp.sort(x)) ** 2), hj.Euclidean(N)) is None


def test_zeros_that_only_numbers_show_are_used_but_are_not_certain():
    def loss(x):
        return jnp.exp(jnp.where(ADJACENT > 0, 0, -jnp.inf) + x * x[:, None]).sum()

    assert pattern_of(loss, hj.Euclidean(N)) is None
    np.testing.assert_array_equal(pattern_of(loss, hj.Euclidean(N), certain=False), CHAIN)


@sample_of(
    "factor",
    [hj.SO(3), hj.SE(3), hj.SU(3), hj.SPD(2, "invariant"), hj.Sphere(2), hj.Grassmann(3, 2)],
    hj.Sphere(2),
)
def test_a_truncated_distance_links_neighbours_alone(factor):
    def loss(x):
        return jnp.minimum(factor.distance(x[1:], x[:-1]) ** 2, 1e-9).sum()

    size = factor.num_generators
    found = pattern_of(loss, hj.Power(factor, N)).reshape(N, size, N, size)
    np.testing.assert_array_equal(found.any(axis=(1, 3)), CHAIN)


def test_the_field_of_a_robust_track_keeps_its_links():
    def logdensity(p):
        return -huber(residuals(p["x"]) / p["scale"]) - N * jnp.log(p["scale"])

    space = as_space({"scale": hj.Positive(), "x": hj.Euclidean(N)})
    field = find_field(space, trace_logdensity(logdensity, space))
    assert field.shared.tolist() == [0] and field.plan.pairs.shape[1] == CHAIN.sum()


def test_no_pattern_is_sought_on_one_large_frame_since_its_hessian_is_full(monkeypatch):
    space = hj.Stiefel(180, 3)
    density = trace_logdensity(lambda U: jnp.sum(U**4), space)
    assert hessian_pattern(space, density, certain=False) is None
    monkeypatch.setattr(sparsity, "_pattern", lambda *_: pytest.fail("sought"))
    assert plan_hessian(space, density).is_dense
