"""Many small complex matrices take another route to the same exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from homjax.linalg import planes
from homjax.linalg.exponential.default import default
from homjax.linalg.exponential.su3 import quickest_su3


def traceless_skew(n):
    """On axes (size, copy), with sizes from those that need no squaring to those that need many."""
    A = np.random.default_rng(0).normal(size=(8, 4, n, n, 2)) @ [1, 1j]
    A = A - A.conj().mT
    A -= np.trace(A, axis1=-2, axis2=-1)[..., None, None] * np.eye(n) / n
    return A * np.geomspace(1e-4, 10, 8)[:, None, None, None]


@pytest.mark.parametrize(("function", "n"), [(default, 2), (quickest_su3, 3)])
def test_the_values_are_scipys(function, n, precision):
    A = traceless_skew(n)
    assert planes.suits(A) and not planes.suits(A[0])
    found = jax.jit(function)(jnp.asarray(A))
    np.testing.assert_allclose(found, linalg.expm(A), atol=100 * np.finfo(precision).eps)


def test_the_derivatives_are_scipys_and_a_nan_stays_in_its_own_matrix():
    A = traceless_skew(2)
    E, spoilt = A[::-1] / 10, A.copy()
    spoilt[0, 0] = np.nan
    _, found = jax.jit(lambda A, E: jax.jvp(default, (A,), (E,)))(spoilt, E)
    expected = [linalg.expm_frechet(a, e)[1] for a, e in zip(A[:, 1], E[:, 1], strict=True)]
    np.testing.assert_allclose(found[:, 1], expected, atol=1e-11)
    assert np.isnan(found).any(axis=(-2, -1)).sum() == 1
