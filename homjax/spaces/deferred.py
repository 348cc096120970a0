"""Checks of data that are constant, but that tracing has hidden.

Inside a density, even `data[i]` of a constant JAX array is traced. So while homjax traces a user's
function, a check of a traced value leaves a mark in the program. `runtime/constants.py` makes the
checks whose values turn out not to depend on the point, and removes every mark.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from homjax.arguments import is_traced
from homjax.backend import PyTree

Check: TypeAlias = Callable[[PyTree], object]  # It raises or warns. Leading axes are a batch.

_MARKING = contextvars.ContextVar("marking", default=False)

# It has no results. It needs every rule, since JAX's cache of a user's `jit` may keep it.
MARK = Primitive("deferred_check")
MARK.multiple_results = True
MARK.def_impl(lambda *leaves, check: [])
MARK.def_abstract_eval(lambda *leaves, check: [])
mlir.register_lowering(MARK, lambda context, *leaves, check: [])


@contextlib.contextmanager
def marking() -> Iterator[None]:
    """While it lasts, `check_when_known` leaves its marks."""
    token = _MARKING.set(True)
    try:
        yield
    finally:
        _MARKING.reset(token)


def check_when_known(check: Check, value: PyTree) -> None:
    """Check a concrete value now, and a traced one later if it proves to be constant."""
    if not is_traced(value):
        check(value)
    elif _MARKING.get():
        leaves, tree = jax.tree.flatten(value)
        MARK.bind(*leaves, check=lambda leaves: check(jax.tree.unflatten(tree, leaves)))


@dataclasses.dataclass(frozen=True)
class Lebesgue:
    """The check of a point that a law takes to be under Lebesgue measure. Any constant passes."""

    law: str

    def __call__(self, leaves: list[Array]) -> None:
        pass


def mark_lebesgue(law: str, x: Array) -> None:
    """Leave a mark for `runtime/measures.py`. A user's `jit` may keep any trace, so all get it."""
    if is_traced(x):
        MARK.bind(x, check=Lebesgue(law))


def _mark_primals(primals: list[Array], tangents: list[Array], check: Check) -> tuple[list, list]:
    return MARK.bind(*primals, check=check), []


def _mark_batch(leaves: list[Array], axes: list[int | None], check: Check) -> tuple[list, list]:
    in_front = jax.vmap(lambda *leaves: leaves, in_axes=tuple(axes))(*leaves)
    return MARK.bind(*in_front, check=check), []


ad.primitive_jvps[MARK] = _mark_primals
batching.primitive_batchers[MARK] = _mark_batch
