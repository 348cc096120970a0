"""Coordinates that never move, and floating point that is too coarse for them or the density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from homjax.arguments import is_traced, untraced
from homjax.diagnostics.columns import Columns, columns_of
from homjax.diagnostics.examination import Examination
from homjax.diagnostics.factors import factor_at, feature_owners
from homjax.diagnostics.problem import and_others
from homjax.diagnostics.variables import library
from homjax.dynamics.positions import num_features
from homjax.spaces import chart
from homjax.spaces.base import Point, Space
from homjax.spaces.homogeneous import Homogeneous

ENOUGH_TO_MOVE = 30  # With fewer transitions than this, a sound chain may well reject them all.
COARSEST_ENERGY = 0.1  # the most that rounding may move a log density by

_LEAST_SPREAD = 2  # A deviation of fewer epsilons than this is not resolved.
_GLANCE = 16  # draws a chain
_ROUNDING = 64  # epsilons
_NUM_EXAMPLES = 4


class Frozen(NamedTuple):
    """A coordinate that some chain does not resolve. Arrays have an entry for each chain."""

    label: str
    mean: np.ndarray
    sd: np.ndarray

    @property
    def everywhere(self) -> bool:
        """Where some chain resolves it with ease, precision is not what stops the others."""
        rounding = _ROUNDING * np.finfo(self.mean.dtype).eps * np.max(np.abs(self.mean))
        return max(np.max(self.sd), np.ptp(self.mean)) < rounding


class _Coordinates(NamedTuple):
    label: Callable[[int], str]
    mean: Array  # (chain, coordinate)
    sd: Array
    faulty: Array  # (coordinate,)


def finer(dtype: DTypeLike) -> str:
    """The cure for too coarse a precision."""
    if dtype != np.float32:
        return "Rescale the problem, or sample the offset from a nearby value."
    return (
        'Switch to float64: run jax.config.update("jax_enable_x64", True) before making any array.'
    )


def is_coarse(run: Examination) -> Array | bool:
    """Whether rounding moves the log density enough to bias the Metropolis test."""
    return "lp" in run.stats and _size(run) * np.finfo(run.stats["lp"].dtype).eps > COARSEST_ENERGY


def coarse(run: Examination) -> str:
    number = np.finfo(run.stats["lp"].dtype)
    size = min(float(_size(run)), float(number.max))
    error = size * number.eps
    return (
        f"The log density or its concentration reaches {size:.1g}, so rounding moves it by "
        f"about {error:.1g}, which biases the draws."
    )


def has_frozen(run: Examination) -> Array | bool:
    faulty = [coordinates.faulty.any() for coordinates in _coordinates(run)]
    return bool(faulty) and run.xp.stack(faulty).any()


def frozen(run: Examination) -> str:
    first, *others = frozen_coordinates(run)
    names = and_others(first.label, 1 + len(others))
    if first.everywhere:
        return f"The draws of {names} {'hardly' if first.sd.any() else 'never'} move."
    count = np.sum(_unresolved(first.mean, first.sd))
    return f"The draws of {names} never move in {count} of the chains."


def frozen_coordinates(run: Examination) -> list[Frozen]:
    return [
        Frozen(found.label(j), np.asarray(found.mean[:, j]), np.asarray(found.sd[:, j]))
        for found in _coordinates(run)
        for j in np.flatnonzero(found.faulty).tolist()
    ]


def _size(run: Examination) -> Array:
    xp, lp = run.xp, run.stats["lp"]
    largest = xp.max(xp.where(xp.isfinite(lp), abs(lp), 0))
    return largest if run.health.sensitivity is None else xp.fmax(largest, run.health.sensitivity)


def _coordinates(run: Examination) -> list[_Coordinates]:
    """The entries of the points, or else their features, if the run kept only their moments."""
    if run.num_draws < ENOUGH_TO_MOVE or run.health.mapped is not None:
        return []
    if not run.derived:
        numbered = enumerate(run.variables)
        return [_entries(run.space, *pair) for pair in numbered if _may_be_frozen(pair[1].values)]
    if run.health.mean is None or run.health.variance is None:
        return []
    return [_features(run.space, run.health.mean[:, :-1], run.health.variance[:, :-1] ** 0.5)]


def _may_be_frozen(x: np.ndarray) -> bool:
    """A few draws of each chain clear most variables."""
    if x.dtype.kind != "f" or is_traced(x):
        return x.dtype.kind == "f"
    glance = x[:, np.linspace(0, x.shape[1] - 1, _GLANCE).astype(int)]
    rounding = _ROUNDING * np.finfo(x.dtype).eps * np.abs(glance[:, 0])
    return bool(np.any(np.ptp(glance, axis=1) <= rounding))


def _entries(space: Space, index: int, columns: Columns) -> _Coordinates:
    def examples() -> np.ndarray:
        return columns_of(space, _examples(space).points, 1)[index].values[0]

    xp, first = library(columns.values), columns.values[:, 0]
    offsets = columns.values - first[:, None]
    mean, sd = first + xp.mean(offsets, axis=1), xp.std(offsets, axis=1)
    constrained = _is_constrained(factor_at(space, columns.quantity.path))
    return _Coordinates(columns.label, mean, sd, _faulty(space, mean, sd, constrained, examples))


def _features(space: Space, mean: Array, sd: Array) -> _Coordinates:
    factors, owners = feature_owners(space)
    spaces = [factor.space for factor in factors]
    constrained = np.array([_is_constrained(s) or num_features(s) > s.dim for s in spaces])[owners]
    faulty = _faulty(space, mean, sd, constrained, lambda: _examples(space).features)
    return _Coordinates(lambda j: f"a coordinate of {factors[owners[j]].name}", mean, sd, faulty)


def _unresolved(mean: Array | np.ndarray, sd: Array | np.ndarray) -> Array:
    return library(mean).asarray(sd <= _LEAST_SPREAD * np.finfo(mean.dtype).eps * abs(mean))


def _faulty(
    space: Space,
    mean: Array,
    sd: Array,
    constrained: bool | np.ndarray,
    examples: Callable[[], np.ndarray],
) -> Array:
    """The coordinates that hardly vary, less those that follow from the others by a constraint.

    Such a one has an extreme at ±1, as a cosine has, or is the same at every point. In the spaces
    whose equations we wrote, it is then 0 or 1. In others, some random points show it.
    """
    rounding, size = _ROUNDING * np.finfo(mean.dtype).eps, abs(mean)
    zero_or_one = ((size <= rounding) | (abs(size - 1) <= rounding)).all(axis=0)
    faulty = _unresolved(mean, sd).any(axis=0) & ~(zero_or_one & constrained)
    if _has_own_equations(space) and np.any(constrained) and (is_traced(faulty) or faulty.any()):
        values = examples()
        faulty &= np.ptp(values, axis=0) > rounding * np.max(np.abs(values), axis=0)
    return faulty


def _is_constrained(space: Space) -> bool:
    """Whether a point has more entries than freedoms, or is a square matrix and so may have."""
    leaves = jax.tree.leaves(space.template)
    size = sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in leaves)
    square = leaves[0].ndim > 1 and leaves[0].shape[-1] == leaves[0].shape[-2] > 1
    return size > space.dim or square


def _has_own_equations(space: Space) -> bool:
    """Whether the user defined some factor."""
    general = any(isinstance(factor, Homogeneous) for factor, _ in chart.factors(space))
    return general or not chart.is_built_in(space)


class _Examples(NamedTuple):
    points: Point  # as one chain
    features: np.ndarray  # (point, feature)


@functools.lru_cache(maxsize=8)
def _examples(space: Space) -> _Examples:
    """A few random points. Only here does a check in NumPy compile anything."""

    def example(key: Array) -> tuple[Point, Array]:
        x = space.random(key)
        return x, space.features(space.lift(x))

    draw = jax.jit(lambda: jax.vmap(example)(jax.random.split(jax.random.key(0), _NUM_EXAMPLES)))
    with untraced():
        points, features = jax.device_get(draw())
    return _Examples(jax.tree.map(lambda leaf: leaf[None], points), features)
