"""What `expm` accepts, and what it says or gives when it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.exponentials import CASES, NORMS, hard_matrices
from homjax.linalg.exponential import METHODS, expm

SHEAR = np.array([[0.0, 1], [0, 0]])


def test_lists_integers_and_half_precision_are_promoted():
    np.testing.assert_array_equal(expm([[0, 1], [0, 0]]), [[1, 1], [0, 1]])
    assert expm([[0, 1], [0, 0]]).dtype == np.float64
    assert expm(jnp.asarray(SHEAR, jnp.bfloat16)).dtype == np.float32


@pytest.mark.parametrize("shape", [(0, 0), (0, 3, 3), (2, 1, 2, 2)])
def test_shape_is_kept(shape):
    np.testing.assert_array_equal(expm(np.zeros(shape)), np.broadcast_to(np.eye(shape[-1]), shape))


@pytest.mark.parametrize(
    ("A", "method", "options", "error", "message"),
    [
        (np.ones((2, 3)), "auto", {}, ValueError, r"square.*\(2, 3\)"),
        (1.0, "auto", {}, ValueError, "square"),
        ([[1, 2], [3]], "auto", {}, TypeError, "array of numbers"),
        (SHEAR, "rodriguez", {}, ValueError, "method='rodriguez'.*'rodrigues'"),
        (SHEAR, "su3", {}, ValueError, "3 × 3 matrices, not 2 × 2"),
        (SHEAR, "rodrigues", {}, ValueError, "real antisymmetric"),
        (1j * np.eye(2), "rodrigues", {}, ValueError, "real antisymmetric"),
        (np.stack([0 * SHEAR, 1j * np.eye(2)]), "su2", {}, ValueError, r"A\[1\].*traceless"),
        (SHEAR, "diagonalize", {}, ValueError, "normal"),
        (2 * np.eye(2), "cayley", {}, ValueError, "eigenvalue 2"),
        (SHEAR, "auto", {"order": 2}, TypeError, "no option 'order'"),
        (SHEAR, "pade", {"terms": 2}, TypeError, "options are order"),
        (SHEAR, "pade", {"order": 0}, ValueError, "order must"),
        (SHEAR, "pade", {"order": [2]}, TypeError, "Python number"),
        (SHEAR, "taylor", {"terms": 2.5}, ValueError, "terms must"),
        (SHEAR, "scaling_squaring", {"tolerance": 0}, ValueError, "tolerance must"),
        (SHEAR, "scaling_squaring", {"alpha": 1}, ValueError, "alpha must"),
    ],
)
def test_bad_input_is_named(A, method, options, error, message):
    with pytest.raises(error, match=message):
        expm(A, method, **options)


def test_under_jit_a_matrix_outside_the_domain_has_nan_value_and_gradient():
    corner = jax.jit(jax.vmap(jax.value_and_grad(lambda A: expm(A, "rodrigues")[0, 1])))
    value, gradient = corner(np.stack([SHEAR - SHEAR.T, SHEAR]))
    assert value[0] == pytest.approx(np.sin(1))
    assert np.isfinite(gradient[0]).all()
    assert np.isnan(value[1]) and np.isnan(gradient[1]).all()


@pytest.mark.parametrize("name", METHODS)
def test_a_matrix_that_is_not_finite_gives_nan_and_spares_its_batch(name):
    _, (kind, *_), n = CASES[name]
    A = np.tile(0.1 * hard_matrices(kind, n), (len(NORMS), 1, 1))
    A[0, 0, 1], A[1, 1, 1] = np.nan, -np.inf
    X = np.asarray(expm(A, name))
    assert np.isnan(X[:2]).all() and np.isfinite(X[2:]).all()
