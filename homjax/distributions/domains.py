"""What a parameter or a point may be. A value off its domain is an error, or NaN if it is traced.

The tests use only operators, so they run in NumPy on values that can be read, and compile nothing.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.data import unwrapped
from homjax.linalg.orthonormal import polish
from homjax.spaces.correlation import standardise
from homjax.spaces.deferred import check_when_known
from homjax.spaces.flat import IN_DEGREES, is_far_round
from homjax.spaces.operands import FORGIVEN

_COARSEST_VIEW = 2e-3  # It moves a log density by about 0.01, at three standard deviations.


class Domain(NamedTuple):
    """A set of arrays. Axes before the last `ndim` are a batch."""

    ndim: int
    description: str
    cure: str
    contains: Callable[[Any], Any] = lambda x: abs(x) < np.inf
    restore: Callable[[Array], Array] = lambda x: x  # Smoothly undoes rounding, in one value.
    size: int | None = None  # Of each axis, if it is fixed.
    least_size: int = 1
    in_radians: bool = False
    is_square: bool = True

    def check(self, name: str, value: Any) -> Array:
        """`value` as an array of the default float type, after the checks that can be made now."""
        value = unwrapped(name, value, matrices=self.ndim == 2)
        traced = is_traced(value)
        try:
            array = jnp.asarray(value) if traced else np.asarray(value)
            real = jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"
        except (TypeError, ValueError):
            real = False
        if not real:
            raise TypeError(f"{name} is not an array of real numbers. Pass {self.description}.")
        sizes = set(array.shape[array.ndim - self.ndim :])
        wrong = (self.is_square and len(sizes) > 1) or any(
            n < self.least_size or self.size not in (None, n) for n in sizes
        )
        if array.ndim < self.ndim or wrong:
            raise ValueError(
                f"{name} has shape {array.shape}. Pass {self.description}, or a batch of them on "
                "leading axes."
            )
        if not traced:
            self._refuse_outsiders(name, np.asarray(array, np.result_type(array, np.float32)))
        if self.in_radians:
            check_when_known(functools.partial(_doubt_radians, name), array)
        return jnp.asarray(value if isinstance(value, Array) else array, float)

    def accept(self, value: Array) -> Array:
        """One value, restored; or NaN, with NaN derivatives, if it is outside."""
        return self.restore(value) * jnp.where(jnp.all(self.contains(value)), 1.0, jnp.nan)

    def _refuse_outsiders(self, name: str, array: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            inside = np.asarray(self.contains(array))
        if inside.all():
            return
        index = np.unravel_index(np.argmin(inside), inside.shape)[: array.ndim - self.ndim]
        where = f"{name}[{', '.join(map(str, index))}]" if index else name
        shown = np.array2string(array[index], precision=4, threshold=9).replace("\n", "")
        cure = self.cure if np.isfinite(array[index]).all() else "Pass finite numbers."
        raise ValueError(f"{where} must be {self.description}, but it is {shown}. {cure}")


def _doubt_radians(name: str, angles: Any) -> None:
    if is_far_round(jax.device_get(angles)):
        warnings.warn(f"{name} {IN_DEGREES}", stacklevel=2)


def is_scalar(value: Any) -> bool:
    """Whether a parameter, which is yet to be checked, has no axes."""
    return not isinstance(value, list | tuple) and not getattr(value, "shape", ())


def is_unit(squared_length: Any) -> Any:
    """Whether a vector of this squared length passes as a unit vector."""
    return abs(squared_length - 1) <= 2 * FORGIVEN


def _is_orthogonal(R: Any) -> Any:
    gram = (R[..., :, :, None] * R[..., :, None, :]).sum(-3)
    identity = np.broadcast_to(np.eye(R.shape[-1], dtype=R.dtype), gram.shape)
    return (abs(gram - identity) <= FORGIVEN).all((-1, -2))


def _is_rotation(R: Any) -> Any:
    if R.shape[-1] != 3:
        return _is_orthogonal(R) & (R.__array_namespace__().linalg.det(R) > 0)
    determinant = sum(
        R[..., 0, i] * (R[..., 1, j] * R[..., 2, k] - R[..., 1, k] * R[..., 2, j])
        for i, j, k in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
    )
    return _is_orthogonal(R) & (determinant > 0)


def _is_pose(x: Any) -> Any:
    last = (abs(x[..., -1, :-1]) <= FORGIVEN).all(-1) & (abs(x[..., -1, -1] - 1) <= FORGIVEN)
    return _is_rotation(x[..., :-1, :-1]) & last & (abs(x[..., -1]) < np.inf).all(-1)


def _restore_pose(x: Array) -> Array:
    return jnp.block([[polish(polish(x[:-1, :-1])), x[:-1, -1:]], [x[-1:]]])


def _is_positive_definite(S: Any) -> Any:
    scale = S.diagonal(0, -1, -2) ** 0.5
    C = S / scale[..., None] / scale[..., None, :]
    symmetric = (abs(C - C.swapaxes(-1, -2)) <= FORGIVEN).all((-1, -2))
    if is_traced(S):
        return symmetric  # Its Cholesky factor is NaN if it is not definite.
    return symmetric & (np.linalg.eigvalsh(np.nan_to_num(C, posinf=0, neginf=0))[..., 0] > 0)


def _is_correlation(C: Any) -> Any:
    return _is_positive_definite(C) & (abs(C.diagonal(0, -1, -2) - 1) <= FORGIVEN).all(-1)


def _height(x: Any) -> Any:
    return (1 + (x[..., 1:] ** 2).sum(-1)) ** 0.5


_FINITE = "Pass finite numbers."

real = Domain(0, "a real number", _FINITE)
vector = Domain(1, "a vector of two or more numbers", _FINITE, least_size=2)
square = Domain(2, "a square matrix, 2 × 2 or larger", _FINITE, least_size=2)
three_by_three = Domain(2, "a 3 × 3 matrix", _FINITE, size=3)
angle = Domain(0, "an angle", _FINITE, in_radians=True)
angles = angle._replace(ndim=1, description="a vector of angles")
two_angles = angles._replace(description="a pair of angles", size=2)
nonnegative = Domain(
    0,
    "a number of 0 or more",
    "To fit it without a bound, fit its logarithm.",
    lambda x: (x >= 0) & (x < np.inf),
)
two_nonnegative = nonnegative._replace(ndim=1, description="a pair of numbers of 0 or more", size=2)
positive = Domain(
    0,
    "a positive number",
    "To fit it without a bound, fit its logarithm.",
    lambda x: (x > 0) & (x < np.inf),
)
scales = positive._replace(ndim=1, description="a vector of positive numbers")
unit_vector = Domain(
    1,
    "a unit vector of two or more numbers",
    "Divide it by its length.",
    lambda x: is_unit((x * x).sum(-1)),
    lambda x: x / jnp.sqrt(jnp.sum(x * x)),
    least_size=2,
)
orthogonal = Domain(
    2,
    "a 3 × 3 matrix with orthonormal columns",
    "scipy.linalg.polar(matrix)[0] is the nearest one.",
    _is_orthogonal,
    lambda R: polish(polish(R)),
    size=3,
)
rotation = orthogonal._replace(
    description="a 3 × 3 rotation matrix",
    cure="homjax.SO(3).project gives the nearest one.",
    contains=_is_rotation,
)
frame = orthogonal._replace(
    description="a matrix with orthonormal columns",
    cure="homjax.Stiefel(n, k).project gives the nearest one.",
    size=None,
    is_square=False,
)
pose = Domain(2, "a pose", "", _is_pose, _restore_pose)
positive_definite = Domain(
    2,
    "a positive definite matrix",
    "If it is singular, add a small variance to its diagonal.",
    _is_positive_definite,
)
correlation = Domain(
    2,
    "a correlation matrix",
    "Pass the matrix itself and not its Cholesky factor, with ones on its diagonal.",
    _is_correlation,
    standardise,
    least_size=2,
)
hyperboloid = Domain(
    1,
    "a vector with x[0] == sqrt(1 + sum(x[1:]**2))",
    "homjax.Hyperbolic(n).project sets x[0] so.",
    lambda x: abs(x[..., 0] / _height(x) - 1) <= FORGIVEN,
    lambda x: jnp.concatenate([_height(x)[None], x[1:]]),
    least_size=2,
)


def hyperbolic_mean(points: Domain = hyperboloid) -> Domain:
    """The points round which the working precision can still resolve a law.

    Seen from a mean at a distance r, another point is known to a relative error of ε cosh r.
    """
    precision = jnp.finfo(jnp.result_type(float))
    highest = _COARSEST_VIEW / float(precision.eps)
    finer = ", or switch to float64" if precision.bits == 32 else ""
    return points._replace(
        description=f"{points.description}, within {np.arccosh(highest):.1f} of the origin",
        cure=f"{points.cure} Beyond that {precision.dtype} is too coarse: recentre{finer}.",
        contains=lambda x: points.contains(x) & (x[..., 0] <= highest),
    )
