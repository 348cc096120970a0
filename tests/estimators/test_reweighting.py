"""Derivatives over exact, independent points: their bias, and the warning of a moving jump."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import homjax as hj
from homjax.estimators.jumps import watch_jumps
from homjax.estimators.reweighting import average, unbiased_weights
from homjax.runtime import alarm
from homjax.runtime.tracing import trace
from tests.cases import EXHAUSTIVE
from tests.truths import Z_LIMIT

POINTS = np.random.default_rng(0).uniform(0.3, 1.5, (400, 2))


def warns(function, name="f", transform=jax.jit):
    """Whether the derivative in t of a mean of function(x, t, c) warns. c is not differentiated."""

    def mean(t, c):
        points = jnp.asarray(POINTS, float)
        traced = trace(lambda x: function(x, t, c), hj.Euclidean(2), name)
        return watch_jumps(traced, points, name)

    with warnings.catch_warnings(record=True) as caught, jax.enable_x64(False):
        warnings.simplefilter("always")
        jax.block_until_ready(transform(jax.grad(mean))(0.3, 0.8))
        jax.effects_barrier()
    return any(w.category is hj.SamplingWarning and "gradient" in str(w.message) for w in caught)


def huber(r):
    return jnp.where(jnp.abs(r) < 0.5, r**2 / 2, 0.5 * jnp.abs(r) - 0.125)


def counted(x, t, c):
    return jax.lax.scan(lambda total, x: (total + 1.0 * (x > 3 * t), None), 0.0, x)[0]


MOVING = {
    "among kinks": ("f", lambda x, t, c: huber(x[0] - t) + 0.05 * ((x[0] > 3 * t) & (x[1] > 1.2))),
    "edge": ("logdensity", lambda x, t, c: stats.expon.logpdf(x[0], loc=t)),
    "bins": ("f", lambda x, t, c: jnp.searchsorted(t * jnp.arange(6), x[0])),
}
if EXHAUSTIVE:
    MOVING |= {
        "argmax": ("f", lambda x, t, c: jnp.argmax(x * jnp.array([1, 3 * t]))),
        "at zero": ("f", lambda x, t, c: 1e4 * (x[0] - 1) > t - 0.3),
        "floor": ("f", lambda x, t, c: jnp.floor(x[0] / t)),
        "round": ("f", lambda x, t, c: jnp.round(x[0] + t)),
        "index": ("f", lambda x, t, c: jnp.arange(9.0)[(x[0] / t).astype(int)]),
        "modulo": ("f", lambda x, t, c: (x[0] + t) % 1),
        "sign": ("f", lambda x, t, c: jnp.sign(x[0] - 3 * t)),
        "argsort": ("f", lambda x, t, c: jnp.argsort(x * jnp.array([1, 3 * t]))[0]),
        "cond": ("f", lambda x, t, c: jax.lax.cond(x[0] > 3 * t, lambda: x[1], lambda: -x[1])),
        "step": ("logdensity", lambda x, t, c: -1e3 - x @ x + jnp.log(1.0 + (x[0] > 3 * t))),
        "uniform": ("logdensity", lambda x, t, c: stats.uniform.logpdf(x[0], 0, 5 * t)),
    }


@pytest.mark.parametrize("case", MOVING)
def test_a_moving_jump_warns(case):
    name, function = MOVING[case]
    assert warns(function, name)


def test_a_moving_jump_warns_inside_a_scan_and_under_vmap():
    def batched(slope):
        return lambda t, c: jax.jit(jax.vmap(slope, (0, None)))(jnp.array([t, 9.0]), c)

    assert warns(counted, transform=batched)


def kinks(x, t, c):
    r = x[0] - 3 * t
    smooth = jax.nn.softplus(r) + jnp.logaddexp(r, 0) + jax.nn.sigmoid(1e3 * r)
    kinked = jax.nn.relu(r) + jnp.abs(r) + jnp.maximum(r, 0) + jax.nn.leaky_relu(r) + huber(r)
    kinked += jnp.interp(r, jnp.linspace(-1, 1, 4), jnp.array([0.0, 1, -1, 2]))
    return smooth + kinked + r * jnp.sign(r) + jnp.cos((x[1] + t) % 1 * 2 * jnp.pi)


def fixed_jumps(x, t, c):
    still = jax.lax.stop_gradient(t)
    return (
        t * (x[0] > c) + (t * (x[0] - 1) > 0) + jnp.argmax(t * x) + (x[1] > 3 * still) + (t > 0.31)
    )


def guards(x, t, c):
    scales = stats.gamma.logpdf(x[0], 1 + t, scale=t) + stats.expon.logpdf(x[1], scale=t)
    shapes = stats.beta.logpdf(x[0] / 2, t, 2) + stats.norm.logcdf(20 * (x[0] - 3 * t))
    return scales + shapes + stats.gamma.logpdf(x[1], 2, loc=t) + stats.laplace.logpdf(x[0], 3 * t)


@pytest.mark.parametrize(
    ("name", "function"), [("f", kinks), ("f", fixed_jumps), ("logdensity", guards)]
)
def test_kinks_fixed_jumps_and_guards_are_quiet(name, function):
    assert not warns(function, name)


def test_a_smooth_function_pays_nothing():
    def mean(t):
        f = trace(lambda x: jnp.sin(t * x[0]) * (x[1] > 1), hj.Euclidean(2), "f")
        return watch_jumps(f, POINTS, "f")

    assert "top_k" not in str(jax.make_jaxpr(jax.grad(mean))(0.3))


def slopes(function):
    """Of the mean of a function of two parameters, for a batch of the first."""

    def mean(t):
        f = trace(lambda x: function(x, t, 1.0), hj.Euclidean(2), "f")
        return average(f, jnp.asarray(POINTS), jnp.full(len(POINTS), 1 / len(POINTS)))

    return jax.jit(jax.grad(lambda batch: jax.vmap(jax.jit(mean))(batch).sum()))


def leaky(x, t, c):
    return jax.nn.leaky_relu(x[0] - 3 * t)


def step(x, t, c):
    return x[0] > 3 * t


def test_a_batch_calls_python_once_and_only_if_there_is_a_jump(monkeypatch):
    calls, warn = [], alarm._warn
    monkeypatch.setattr(alarm, "_warn", lambda *a, **k: calls.append(a) or warn(*a, **k))
    thresholds = jnp.array([0.3, 0.4, 9.0])
    assert slopes(leaky).lower(thresholds).as_text().count("callback") == 1
    assert np.isfinite(slopes(leaky)(thresholds)).all() and not calls
    with pytest.warns(hj.SamplingWarning, match="moves a jump"):
        assert np.isfinite(slopes(step)(thresholds)).all()
    assert len(calls) == 1


def test_an_exported_gradient_cannot_warn_and_so_is_nan_where_it_is_wrong():
    thresholds = jnp.array([0.3, 9.0])
    exported = jax.export.export(slopes(step), platforms=["cpu", "cuda"])(thresholds)
    assert "callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(thresholds), [np.nan, 0])


def test_a_kink_in_a_steep_density_is_quiet():
    """Across the range that is tried, the density grows past the largest number."""

    def steep(x, t, c):
        return 2e4 * t * x[1] + jax.nn.leaky_relu(x[0] - 3 * t)

    assert not warns(steep, "logdensity")


def test_a_second_derivative_alone_warns_too():
    assert warns(step, transform=lambda slope: jax.jit(jax.grad(slope)))


@pytest.mark.parametrize(("chains", "repeats"), [(1, 1), (4, 1), (3, 5)])
def test_the_covariance_has_no_bias_even_in_a_few_correlated_draws(chains, repeats):
    """Under exp(θx − x²/2), the slope of E[x] is 1."""
    x = np.random.default_rng(0).normal(size=(20_000, chains, 2)).repeat(repeats, axis=-1)

    def slope(x):
        return jax.grad(lambda theta: unbiased_weights(theta * x) @ x.ravel())(0.0)

    slopes = np.asarray(jax.jit(jax.vmap(slope))(x))
    error = slopes.std() / np.sqrt(len(x))
    assert abs(slopes.mean() - 1) < Z_LIMIT * error < 1 - x.var(axis=(1, 2)).mean()
