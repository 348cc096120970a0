"""Small products against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from homjax.linalg.products import adjoint, matmul, squared_norm


@pytest.mark.parametrize("inner", [0, 1, 3, 6, 20])
def test_matmul_matches_numpy_and_broadcasts(inner):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, 1, 4, inner)), (1 + 2j) * rng.normal(size=(3, inner, 2))
    np.testing.assert_allclose(jax.jit(matmul)(A, B), A @ B, atol=1e-13)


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
