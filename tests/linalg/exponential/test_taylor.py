"""The paper's CharPoly, ExpPoly, bounds and binary powering."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import matrix_power

from benchmarks.exponentials import NORMS, errors, hard_matrices
from homjax.linalg.exponential import METHODS, expm
from homjax.linalg.exponential.scaling_squaring import binary_power
from homjax.linalg.exponential.taylor import char_poly, exp_poly, radius

PAPER = {"terms": 10, "tolerance": 1e-6, "alpha": 0.9}


def test_char_poly_has_the_eigenvalues_as_roots():
    A = hard_matrices("general", 6)[0]
    traces = [np.trace(matrix_power(A, k)) for k in range(1, 7)]
    np.testing.assert_allclose(char_poly(traces)[::-1], np.poly(A), atol=1e-13)


@pytest.mark.parametrize(("n", "terms"), [(1, 5), (4, 3), (4, 4), (4, 5), (12, 20)])
def test_exp_poly_is_the_truncated_series(n, terms):
    A = np.random.default_rng(0).normal(size=(n, n)) / np.sqrt(n)
    expected = sum(matrix_power(A, j) / math.factorial(j) for j in range(terms))
    np.testing.assert_allclose(jax.jit(exp_poly, static_argnums=1)(A, terms), expected, atol=1e-14)


def test_radius_takes_the_smaller_of_its_two_bounds():
    assert radius(**PAPER) == pytest.approx(0.9036, abs=5e-5)
    assert radius(10, 1e-6, 0.01) == pytest.approx(0.1)


def test_taylor_meets_its_tolerance_up_to_the_radius_and_refuses_beyond():
    A = hard_matrices("so", 3)  # the bound on the norm is attained on so(3)
    error = np.linalg.norm(
        expm(0.903 * A, "taylor", **PAPER) - scipy.linalg.expm(0.903 * A), 2, (1, 2)
    )
    assert np.all((error > 1e-8) & (error < 1e-6))
    with pytest.raises(ValueError, match="raise terms or tolerance"):
        expm(0.904 * A, "taylor", **PAPER)


@pytest.mark.parametrize("bits", [32, 64])
def test_taylor_is_accurate_by_default_or_else_nan(bits):
    _, scaled = errors(jax.jit(METHODS["taylor"].function), "general", 5, bits)
    assert np.all(scaled[: NORMS.index(0.3) + 1] < 5)
    assert np.isnan(scaled[NORMS.index(10) :]).all()


def test_scaling_meets_a_loose_tolerance_at_every_norm():
    error, _ = errors(lambda A: expm(A, "scaling_squaring", **PAPER), "so", 5, 64)
    assert 1e-9 < error.max() < 1e-6


def test_binary_power_matches_numpy():
    X, k = np.array([[1.0, 1], [1, 0]]), np.arange(35)
    result = jax.jit(binary_power)(np.tile(X, (len(k), 1, 1)), k)
    np.testing.assert_array_equal(result, [matrix_power(X, i) for i in k])
