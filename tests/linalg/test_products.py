"""Small products against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from homjax.linalg.products import adjoint, matmul, squared_norm


@pytest.mark.parametrize("inner", [0, 1, 3, 6, 20])
def test_matmul_matches_numpy_and_broadcasts(inner):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, 1, 4, inner)), (1 + 2j) * rng.normal(size=(3, inner, 2))
    np.testing.assert_allclose(jax.jit(matmul)(A, B), A @ B, atol=1e-13)


@pytest.mark.parametrize(("rows", "kind"), [(3, 1), (20, 1 + 2j)])
def test_derivatives_of_a_broadcast_product(rows, kind):
    rng = np.random.default_rng(0)
    A, B = kind * rng.normal(size=(rows, 3)), rng.normal(size=(2, 3, 4))
    check_grads(matmul, (A, B), order=2, modes=("fwd", "rev"))


@pytest.mark.parametrize("axes", [(0, None), (None, 2), (3, 1)])
def test_vmap_of_a_product_and_of_its_gradient(axes):
    rng = np.random.default_rng(0)
    shapes = [
        shape if axis is None else np.insert(shape, axis, 5)
        for shape, axis in zip([(6, 4, 3), (3, 2)], axes, strict=True)
    ]
    A, B = (rng.normal(size=shape) for shape in shapes)

    def outputs(product):
        both = jax.value_and_grad(lambda A, B: jnp.sum(product(A, B) ** 3), (0, 1))
        return jax.tree.leaves(jax.jit(jax.vmap(both, axes))(A, B))

    for ours, theirs in zip(outputs(matmul), outputs(jnp.matmul), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_gradient_under_shard_map_with_one_factor_shared():
    rng, spec = np.random.default_rng(0), jax.sharding.PartitionSpec
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(4, 3, 3))
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("x",))
    product = jax.shard_map(matmul, mesh=mesh, in_specs=(spec(), spec("x")), out_specs=spec("x"))
    gradient = jax.jit(jax.grad(lambda A: jnp.sum(product(A, B) ** 2)))(A)
    np.testing.assert_allclose(gradient, np.sum(2 * A @ B @ B.swapaxes(1, 2), 0), rtol=1e-10)


def test_tiny_products_are_unrolled_and_large_ones_keep_full_precision():
    def lowered(n):
        return jax.jit(matmul).lower(np.eye(n), np.eye(n)).as_text()

    assert "dot_general" not in lowered(3)
    assert "HIGHEST" in lowered(20)


def test_adjoint_conjugates_and_transposes_each_matrix():
    np.testing.assert_array_equal(adjoint(np.array([[[1j, 2]]])), [[[-1j], [2]]])


def test_squared_norm_is_real_and_smooth_at_zero():
    np.testing.assert_array_equal(squared_norm(jnp.array([[3, 4j], [0, 1]]), axis=1), [25, 1])
    np.testing.assert_array_equal(jax.jit(jax.hessian(squared_norm))(np.zeros(2)), 2 * np.eye(2))
