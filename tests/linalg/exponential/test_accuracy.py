"""Values against mpmath, for norms from 0 to 1000 and repeated or close eigenvalues."""

import jax
import numpy as np
import pytest
import scipy.linalg

from benchmarks.exponentials import CASES, NORMS, condition, errors, exact, hard_matrices, rounded
from homjax.linalg.exponential import METHODS, expm
from tests.cases import sample_of

# Roundings times the condition number. The methods that work with A² lose another factor ‖A‖.
BOUNDS = {
    "auto": 5,
    "scaling_squaring": 6,
    "rodrigues": 5,
    "su2": 5,
    "su3": 8,
    "diagonalize": 20,
    "schur": 40,
    "so5": 5 + 3 * np.array(NORMS)[:, None],
    "projectors": 10 + 3 * np.array(NORMS)[:, None],
}


def relative_error(X, truth):
    return np.linalg.norm(X - truth) / np.linalg.norm(truth)


@sample_of(
    ("name", "bits"),
    [(name, 32) for name in BOUNDS],
    *((name, 64) for name in BOUNDS),
    ("auto", 32),
)
def test_error_is_a_few_roundings_times_the_condition_number(name, bits):
    _, kinds, n = CASES[name]
    for kind in kinds:
        _, scaled = errors(lambda A: expm(A, name), kind, n, bits)
        assert np.all(scaled <= BOUNDS[name]), (kind, scaled.max())


def test_the_condition_number_is_scipys():
    A = 10 * hard_matrices("general", 3)[0] * (1 + 1j)
    assert condition(A) == pytest.approx(scipy.linalg.expm_cond(A))


def test_the_bound_rejects_an_approximation():
    _, scaled = errors(lambda A: expm(A, "pade"), "so", 5, 64)
    assert scaled[NORMS.index(0.1)].min() > BOUNDS["schur"]


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    "A",
    [
        [[1, 1000], [0, -1]],  # needless squarings would wipe out the diagonal
        [[-49, 24], [-64, 31]],  # Moler and Van Loan's hump
        [[-1000, 0], [0, 0]],  # shifting by the trace would overflow
        [[-60, 1], [0, -60]],  # tiny, yet wanted to relative accuracy
        [[80, 1], [0, 79]],  # nearly overflows float32
        [[500, -500], [500, -500]],  # nilpotent by cancellation
    ],
)
def test_default_on_classic_traps(A, bits):
    A = np.array(A, float)
    X = np.asarray(expm(rounded(A, bits)), float)
    rounding = np.finfo(f"float{bits}").eps / 2
    assert relative_error(X, exact(A)) < 5 * rounding * scipy.linalg.expm_cond(A)


@pytest.mark.parametrize(("bits", "norm"), [(32, 300), (64, 1000)])
def test_default_is_stable_on_a_null_rotation_where_plain_squaring_is_not(bits, norm):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A = rounded(norm * Q @ np.eye(3, k=1) @ Q.T, bits)
    bound = 5 * np.finfo(A.dtype).eps / 2 * condition(rounded(A, 64))
    assert relative_error(expm(A), exact(A)) < bound
    if bits == 64:  # in float32 the condition number leaves no digits at a norm that would show it
        plain = np.linalg.matrix_power(exact(A / 1024), 1024)
        assert relative_error(plain, exact(A)) > bound


@pytest.mark.parametrize(
    ("name", "n"),
    [("auto", 1), ("auto", 40), ("rodrigues", 2), ("so5", 4), ("projectors", 40), ("schur", 1)],
)
def test_other_sizes_match_scipy(name, n):
    A = 3 * hard_matrices("so", n) if n > 1 else np.array([[[-2.5]]])
    np.testing.assert_allclose(expm(A, name), scipy.linalg.expm(A), atol=2e-14)


def test_schur_gathers_interleaved_clusters():
    diagonal = [1, -2, 1 + 1e-9, 3j, -2, 1, 3j + 1e-4, -2.05, 4]
    T = np.diag(diagonal) + np.triu(np.random.default_rng(0).normal(size=(9, 9)), 1)
    assert relative_error(expm(T, "schur"), exact(T)) < 1e-14


def test_schur_on_the_papers_example():
    cosh, sinh = np.cosh(2), np.sinh(2)
    expected = np.e * np.array([[cosh, sinh / 2], [2 * sinh, cosh]])
    np.testing.assert_allclose(expm([[1, 1], [4, 1]], "schur"), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "options", "order"),
    [("cayley", {}, 3), ("pade", {"order": 2}, 5), ("pade", {}, 7), ("splitting", {}, 3)],
)
def test_approximations_have_their_order(name, options, order):
    A = np.array([0.2, 0.1])[:, None, None] * hard_matrices("general", 3)[0]
    error = np.linalg.norm(expm(A, name, **options) - scipy.linalg.expm(A), axis=(1, 2))
    assert np.log2(error[0] / error[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name", ["auto", "scaling_squaring"])
def test_a_matrix_is_unharmed_by_its_batch(name):
    A = hard_matrices("so", 3)[0]
    batch = np.stack([0.1 * A, 500 * A, 1e20 * A, np.nan * A])
    X = jax.jit(jax.vmap(METHODS[name].function, in_axes=2))(np.moveaxis(batch, 0, 2))
    assert relative_error(X[0], exact(batch[0])) < 3e-16
    assert relative_error(X[1], exact(batch[1])) < 3e-13
    assert np.isnan(X[2:]).all()  # no digit of a rotation by 1e20 is known
