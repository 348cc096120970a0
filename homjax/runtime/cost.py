"""What an evaluation of a user's function costs, judged from its program and never from a clock.

The unit of *work* is one number that an elementwise operation reads.
"""

import math
import os
from collections.abc import Container

import jax
from jax.extend.core import JaxprEqn

from homjax.runtime.jaxprs import Program, equations, inner_programs, source_files
from homjax.runtime.tracing import Traced

# With more work than this, a thorough search takes longer than a tenth of the compiling.
_CHEAP_WORK = 50_000
_MULTIPLICATIONS_A_READ = 8  # that a product of matrices makes in the time of one unit of work
_FACTORISATIONS = "cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve"
_OF_UNKNOWN_LENGTH = "while", "pure_callback", "io_callback", "debug_callback", "ffi_call"
_JAX = os.path.join(os.path.dirname(jax.__file__), "_src", "")
MATHEMATICS = tuple(
    os.path.join(os.path.dirname(os.path.dirname(__file__)), layer, "")
    for layer in ("distributions", "spaces", "linalg")
)


def work(function: Traced, only: Container[str] | None = None) -> int:
    """That of all the operations, or `only` of some. A loop of unknown length counts once."""
    return _work(function.code.jaxpr, only)


def is_unbounded(function: Traced) -> bool:
    """Whether it may take any time, as a solver with adaptive steps does at extreme parameters."""
    steps = equations(function.code.jaxpr)
    return any(step.primitive.name in _OF_UNKNOWN_LENGTH and not _is_ours(step) for step in steps)


def is_costly(function: Traced) -> bool:
    """Whether a user would notice some ten thousand gradients of it."""
    return work(function) > _CHEAP_WORK or is_unbounded(function)


def _is_ours(equation: JaxprEqn) -> bool:
    """The loops of homjax's own distributions and spaces all end within a few steps."""
    callers = [file for file in source_files(equation) if not file.startswith(_JAX)]
    # JAX's own reverse pass and factorisations make loops that have no caller.
    return not callers or callers[0].startswith(MATHEMATICS)


def _work(jaxpr: Program, only: Container[str] | None) -> int:
    total = 0
    for equation in jaxpr.eqns:
        if inner := list(inner_programs(equation)):
            total += sum(_work(part, only) for part in inner) * equation.params.get("length", 1)
        elif only is None or equation.primitive.name in only:
            total += _own_work(equation)
    return total


def _own_work(equation: JaxprEqn) -> int:
    shapes = [getattr(var.aval, "shape", ()) for var in equation.invars]
    reads = max(map(math.prod, shapes), default=0)
    multiplications = 0
    if equation.primitive.name in _FACTORISATIONS:
        multiplications = reads * min(shapes[0][-2:])
    elif equation.primitive.name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(shapes[0][axis] for axis in summed)
        multiplications = terms * math.prod(getattr(equation.outvars[0].aval, "shape", ()))
    return max(reads, multiplications // _MULTIPLICATIONS_A_READ)
