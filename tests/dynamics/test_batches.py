"""Large batches take other code paths in XLA, one of which is wrong in jaxlib 0.10."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.runtime.guard import FAULTY
from tests.cases import EXHAUSTIVE


@pytest.mark.skipif(not (FAULTY or EXHAUSTIVE), reason="this jaxlib has no such fault")
@pytest.mark.parametrize(
    "space",
    [
        hj.Sphere(20),
        hj.ComplexProjective(20),
        hj.Hyperbolic(20),
        hj.DeSitter(20),
        hj.Simplex(21),
        hj.Stiefel(21, 1),
        hj.Stiefel(12, 2),
    ],
    ids=repr,
)
def test_a_large_float32_batch_moves_as_a_small_one_does(space):
    with jax.enable_x64(False):
        # Linear, so that the gradient is one array that all chains share.
        F = np.random.default_rng(0).normal(size=space.template.shape)

        @jax.jit
        @jax.vmap
        def end(start):
            return hj.trajectory(lambda x: jnp.sum(F * x).real, space, start, 0.02, 3).P

        keys = jax.random.split(jax.random.key(0), 16)
        few = jax.jit(jax.vmap(lambda key: hj.PhasePoint.random(key, space)))(keys)
        many = jax.tree.map(lambda leaf: np.concatenate([leaf] * 272), few)
        np.testing.assert_allclose(end(many), np.concatenate([end(few)] * 272), atol=1e-4)
