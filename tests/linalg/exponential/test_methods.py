"""Whatever `check_drift` allows stays on its group and is undone by −A."""

import numpy as np
import pytest

from benchmarks.exponentials import CASES, NORMS, hard_matrices
from homjax.linalg.exponential import METHODS, check_drift, expm


def allowed(name, n, algebra):
    try:
        check_drift(name, n, algebra)
    except ValueError:
        return False
    return True


def generators(algebra, n):
    """Generators, and the form J that their group keeps: X† J X = J."""
    if algebra in ("so", "su", "symmetric"):
        return hard_matrices(algebra, n), None if algebra == "symmetric" else np.eye(n)
    if algebra == "u":
        return hard_matrices("su", n) + 0.3j * np.eye(n), np.eye(n)
    J = np.diag([-1.0] + [1] * (n - 1) if algebra == "so(p,q)" else np.arange(1.0, n + 1))
    return np.linalg.solve(J, hard_matrices("so", n)), J


def defect(name, algebra, n):
    A, J = generators(algebra, n)
    # The shape of the accuracy tests' batch, so that its compiled code serves here too.
    A = np.concatenate([size * A for size in np.linspace(0, 1.5, len(NORMS))])
    X, back = np.asarray(expm(A, name)), np.asarray(expm(-A, name))
    defects = [X @ back - np.eye(n), X - X.mT if J is None else X.conj().mT @ J @ X - J]
    if algebra in ("so", "su"):
        defects.append(np.linalg.det(X) - 1)
    return max(np.abs(d).max() for d in defects)


@pytest.mark.parametrize("name", [name for name in METHODS if METHODS[name].drifts])
def test_an_allowed_drift_is_reversible_and_on_the_group(name):
    n = CASES[name][2]
    algebras = ("so", "u", "su", "symmetric", "so(p,q)", "general")
    assert max(defect(name, a, n) for a in algebras if allowed(name, n, a)) < 1e-13


@pytest.mark.parametrize(
    ("name", "algebra", "reason"),
    [
        ("cayley", "su", "determinant 1"),
        ("pade", "su", "determinant 1"),
        ("splitting", "general", "leave the algebra"),
    ],
)
def test_a_refused_drift_does_leave_the_group(name, algebra, reason):
    assert defect(name, algebra, 5) > 1e-6
    with pytest.raises(ValueError, match=f"{reason}.*Choose from 'auto'"):
        check_drift(name, 5, algebra)


def test_cayley_keeps_the_determinant_on_su2():
    check_drift("cayley", 2, "su")
    assert defect("cayley", "su", 2) < 1e-14


@pytest.mark.parametrize(
    ("name", "n", "algebra", "message"),
    [
        ("taylor", 3, "so", "truncated series"),
        ("rodrigues", 4, "so", "not 4 × 4.*'so5'"),
        ("su3", 3, "u", "traceless"),
        ("diagonalize", 4, "general", "normal"),
        ("caley", 3, "so", "expm='caley'.*'cayley'"),
        ("auto", 3, "sp", "algebra='sp'"),
    ],
)
def test_check_drift_says_why_not(name, n, algebra, message):
    with pytest.raises(ValueError, match=message):
        check_drift(name, n, algebra)
