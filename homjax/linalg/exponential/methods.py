"""The table of methods: what each accepts, and which drifts it suits."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from homjax.linalg.exponential.default import default
from homjax.linalg.exponential.domains import ANY, NORMAL, SO, SU, Domain
from homjax.linalg.exponential.normal import diagonalize, splitting
from homjax.linalg.exponential.projectors import projectors, so5
from homjax.linalg.exponential.rational import CAYLEY_REGULAR, PADE_REGULAR, cayley, pade
from homjax.linalg.exponential.rodrigues import rodrigues, su2
from homjax.linalg.exponential.scaling_squaring import scaling_squaring
from homjax.linalg.exponential.schur import schur
from homjax.linalg.exponential.su3 import su3
from homjax.linalg.exponential.taylor import SMALL, taylor

ALGEBRAS = ("so", "u", "su", "symmetric", "so(p,q)", "general")


class Method(NamedTuple):
    """One way to exponentiate. `function(A, **options)` takes a floating array, unchecked."""

    function: Callable[..., Array]
    domain: Domain = ANY
    sizes: tuple[int, ...] | None = None  # the n it is for, or None for every n
    algebras: tuple[str, ...] = ALGEBRAS  # where it stays on the group and is undone by −A
    limitation: str = ""  # why not on the others, if the domain does not say

    @property
    def drifts(self) -> bool:
        """Whether there is an algebra on which a space may drift with it."""
        return bool(self.algebras)


def _rational(function: Callable[..., Array], domain: Domain) -> Method:
    return Method(
        function,
        domain,
        algebras=tuple(algebra for algebra in ALGEBRAS if algebra != "su"),
        limitation="its result is unitary, but for n > 2 not of determinant 1",
    )


METHODS: dict[str, Method] = {
    "auto": Method(default),
    "taylor": Method(
        taylor,
        SMALL,
        algebras=(),
        limitation="a truncated series leaves the group and is not undone by −A",
    ),
    "scaling_squaring": Method(scaling_squaring),
    "rodrigues": Method(rodrigues, SO, sizes=(2, 3), algebras=("so",)),
    "so5": Method(so5, SO, sizes=(4, 5), algebras=("so",)),
    "projectors": Method(projectors, SO, algebras=("so",)),
    "su2": Method(su2, SU, sizes=(2,), algebras=("so", "su")),
    "su3": Method(su3, SU, sizes=(3,), algebras=("so", "su")),
    "diagonalize": Method(diagonalize, NORMAL, algebras=("so", "u", "su", "symmetric")),
    "schur": Method(schur),
    "splitting": Method(
        splitting,
        algebras=("so", "u", "su", "symmetric", "so(p,q)"),
        limitation="the Hermitian and anti-Hermitian parts of a generator may leave the algebra",
    ),
    "cayley": _rational(cayley, CAYLEY_REGULAR),
    "pade": _rational(pade, PADE_REGULAR),
}


def lookup(name: str, argument: str) -> Method:
    """The method of that name, or an error that blames `argument`."""
    if not isinstance(name, str) or name not in METHODS:
        choices = ", ".join(map(repr, METHODS))
        raise ValueError(f"{argument}={name!r} is not a known exponential. Choose from {choices}.")
    return METHODS[name]


def size_objection(method: Method, n: int) -> str | None:
    """Why the method cannot take an n × n matrix, if it cannot."""
    if method.sizes is None or n in method.sizes:
        return None
    sizes = " or ".join(f"{size} × {size}" for size in method.sizes)
    return f"it is for {sizes} matrices, not {n} × {n}"


def _drift_objection(method: Method, n: int, algebra: str) -> str | None:
    # The eigenvalues of su(2) are opposite, so f(−A) = f(A)⁻¹ already gives determinant 1.
    if algebra in method.algebras or (algebra == "su" and n <= 2 and "u" in method.algebras):
        return size_objection(method, n)
    return method.limitation or f"it needs {method.domain.description}"


def check_drift(name: str, n: int, algebra: str) -> None:
    """Raise a ValueError unless a space may drift with this method on n × n generators.

    `algebra` is "so", "u", "su", "symmetric", "so(p,q)", or "general" for matrices that need be
    neither normal nor in an algebra closed under the adjoint.
    """
    if algebra not in ALGEBRAS:
        raise ValueError(f"algebra={algebra!r} is not one of {', '.join(map(repr, ALGEBRAS))}.")
    if objection := _drift_objection(lookup(name, "expm"), n, algebra):
        suited = (key for key, other in METHODS.items() if not _drift_objection(other, n, algebra))
        generators = f"{algebra}({n})" if algebra in ("so", "u", "su") else f"{algebra} generators"
        raise ValueError(
            f"expm={name!r} cannot drift on {generators}: {objection}. "
            f"Choose from {', '.join(map(repr, suited))}."
        )
