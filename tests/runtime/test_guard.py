"""Sums that jaxlib 0.10.2 gets wrong come out right, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.diagnostics.health import Health, Outcome
from homjax.diagnostics.summary import summarise
from homjax.estimators.expectation import _estimate
from homjax.runtime.guard import guarded_jit
from homjax.runtime.tracing import trace


def projected(y, g):
    return g - y * (g * y).sum(-1, keepdims=True)


def squares(y, g):
    return (((g[:, None] * g) @ y.T) ** 2).sum(0)


def close(found, truth):
    return np.max(np.abs(found - truth)) < 1e-4 * np.max(np.abs(truth))


def arrays(shape, dtype):
    rng = np.random.default_rng(0)
    return rng.normal(size=shape).astype(dtype), rng.normal(size=shape[1]).astype(dtype)


@pytest.mark.parametrize(
    ("function", "shape", "dtype"),
    [(projected, (500, 101), np.float32), (squares, (40_000, 3), np.float64)],
)
def test_sums_are_right_alone_and_inside_other_programs(function, shape, dtype):
    y, g = arrays(shape, dtype)
    truth, batched = function(y, g), jax.vmap(function, (0, None))
    if jax.__version_info__ == (0, 10, 2):
        assert not close(jax.jit(batched)(y, g), truth)
    looped = guarded_jit(lambda y, g: jax.lax.map(lambda g: batched(y, g), g[None].repeat(2, 0))[1])
    assert close(guarded_jit(batched)(y, g), truth)
    assert close(jax.jit(looped)(y, g), truth)
    assert close(jax.vmap(guarded_jit(function), (0, None))(y, g), truth)


def test_the_sums_of_reverse_mode_are_right():
    y, g = arrays((500, 101), np.float32)

    def program(jit):
        def scaled(y, g):
            return y * jax.grad(lambda s: jnp.sum(g * jit(jnp.multiply)(s, y)))(y[0])

        return jax.jit(jax.vmap(scaled, (0, None)))(y, g)

    if jax.__version_info__ == (0, 10, 2):
        assert not close(program(jax.jit), y * (y @ g)[:, None])
    assert close(program(guarded_jit), y * (y @ g)[:, None])


def test_expectations_and_summaries_are_guarded():
    y, g = arrays((2000, 101), np.float32)
    y = (y / np.linalg.norm(y, axis=1, keepdims=True)).reshape(4, 500, 101)

    def radial(x):
        return (projected(x, g) @ x) ** 2

    with jax.enable_x64(False):
        space = hj.Sphere(100)
        functions = trace(radial, space, "f"), trace(lambda x: x[0], space, "logdensity")
        assert _estimate(None, *functions, y, None, True) < 1e-8
        assert jax.jit(_estimate, static_argnums=0)(None, *functions, y, None, True) < 1e-8
        stats = {"diverging": np.zeros((4, 500), bool)}
        assert summarise(Outcome(space, y, stats, Health(), False), radial, 20).mean < 1e-8
