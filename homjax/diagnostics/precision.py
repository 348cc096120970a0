"""Coordinates that never move, and floating point that is too coarse for them or the density."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from homjax.diagnostics.columns import Columns, columns_of
from homjax.diagnostics.problem import Kind, Problem, and_others
from homjax.diagnostics.wording import words
from homjax.spaces.base import Space
from homjax.spaces.power import Power
from homjax.spaces.product import Product

ENOUGH_TO_MOVE = 30  # With fewer draws than this, a sound chain may well reject them all.

_COARSEST_ENERGY = 0.1
_LEAST_SPREAD = 2  # A deviation of fewer epsilons than this is not resolved.
_GLANCE = 16  # draws a chain
_ROUNDING = 64  # epsilons


def finer(dtype: Any) -> str:
    """The cure for too coarse a precision."""
    if dtype != np.float32:
        return "Rescale the problem, or sample the offset from a nearby value."
    return (
        'Switch to float64: run jax.config.update("jax_enable_x64", True) before making any array.'
    )


def coarse_density(lp: np.ndarray, sensitivity: float) -> Iterator[Problem]:
    """`sensitivity` is how far the log density moves when a point is rounded, over ε."""
    size = np.fmax(np.max(np.abs(lp), initial=0, where=np.isfinite(lp)), sensitivity)
    error = size * np.finfo(lp.dtype).eps
    if error > _COARSEST_ENERGY:
        yield Problem(
            Kind.PRECISION,
            f"{lp.dtype} is too coarse for this density: its value or its concentration reaches "
            f"{size:.1g}, so rounding moves it by about {error:.1g}, which biases the draws. "
            f"{finer(lp.dtype)}",
        )


def coarse_hessian(health: dict, said: set[Kind]) -> Iterator[Problem]:
    """That float32 may be why a graph mixes slowly, if it is `said` to.

    The curvature of a long track's slowest bend is below the rounding of its stiffest edge's.
    """
    if Kind.MIXING in said and health.get("graph", False) and health["mean"].dtype == np.float32:
        yield Problem(
            Kind.PRECISION,
            "This model's mass comes from its Hessian, whose slowest directions float32 is likely "
            f"to have lost. {finer(np.float32)}",
        )


def frozen_entries(space: Space, variables: list[Columns], moved: np.ndarray) -> Iterator[Problem]:
    """The entries of points that are frozen or unresolved in a chain that `moved`."""
    found = []
    for index, columns in enumerate(variables):
        x = columns.values
        if x.dtype.kind != "f" or x.shape[1] < ENOUGH_TO_MOVE:
            continue
        glance = x[:, np.linspace(0, x.shape[1] - 1, _GLANCE).astype(int)]
        rounding = _ROUNDING * np.finfo(x.dtype).eps * np.abs(glance[:, 0])
        suspects = np.flatnonzero(np.any((np.ptp(glance, axis=1) <= rounding)[moved], axis=0))
        if not suspects.size:
            continue
        offsets = x[..., suspects] - x[:, :1, suspects]
        mean, sd = x[:, 0, suspects] + np.mean(offsets, axis=1), np.std(offsets, axis=1)
        faulty = _faulty(
            mean[moved],
            sd[moved],
            _constrained_at(space, columns.quantity.path),
            functools.partial(_example_entries, space, index, suspects),
        )
        found += [(columns.label, suspects[j], mean[moved, j], sd[moved, j]) for j in faulty]
    yield from _described(found)


def frozen_features(space: Space, health: dict, moved: np.ndarray) -> Iterator[Problem]:
    """As `frozen_entries`, from each chain's moments, for a run that did not keep its points."""
    mean, sd = health["mean"][moved, :-1], np.sqrt(health["variance"][moved, :-1])
    if _unresolved(mean, sd).any():
        faulty = _faulty(mean, sd, _constrained_features(space), lambda: _examples(space)[1])
        label = "coordinate {} of the point".format
        yield from _described([(label, j, mean[:, j], sd[:, j]) for j in faulty])


def _unresolved(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.any(sd <= _LEAST_SPREAD * np.finfo(mean.dtype).eps * np.abs(mean), axis=0)


def _faulty(
    mean: np.ndarray, sd: np.ndarray, constrained: Any, examples: Callable[[], np.ndarray]
) -> np.ndarray:
    """The columns that hardly vary, less those that follow from the others by a constraint.

    Such an entry is the same at every point, or has an extreme at ±1, as a cosine has.
    """
    rounding, size = _ROUNDING * np.finfo(mean.dtype).eps, np.abs(mean)
    plain = np.all((size <= rounding) | (np.abs(size - 1) <= rounding), axis=0)
    faulty = _unresolved(mean, sd) & ~(constrained & plain)
    if np.any(faulty & constrained):
        values = examples()
        faulty &= np.ptp(values, axis=0) > rounding * np.max(np.abs(values), axis=0)
    return np.flatnonzero(faulty)


def _described(found: list[tuple]) -> Iterator[Problem]:
    """Entries as (labeller, column, each chain's mean, each chain's deviation)."""
    # Where some chain resolves an entry with ease, precision is not what stops the others.
    stopped: list[tuple] = []
    coarse: list[tuple] = []
    for entry in found:
        *_, mean, sd = entry
        rounding = _ROUNDING * np.finfo(mean.dtype).eps * np.max(np.abs(mean))
        (coarse if max(np.max(sd), np.ptp(mean)) < rounding else stopped).append(entry)
    if coarse:
        label, column, mean, sd = coarse[0]
        yield Problem(
            Kind.PRECISION,
            f"The draws of {and_others(label(column), len(coarse))} "
            f"{'hardly' if sd.any() else 'never'} move. {too_coarse_at(mean[0])}",
        )
    if stopped:
        label, column, mean, sd = stopped[0]
        count = np.sum(_unresolved(mean[None], sd[None]))
        yield Problem(
            Kind.FROZEN,
            f"The draws of {and_others(label(column), len(stopped))} never move in {count} of the "
            "chains, so they are not from the density. Warm-up was probably misled by a start far "
            "from the mass, or by a gradient that is huge there: pass a plausible point as "
            f"{words().init}. If that fails, {mean.dtype} may be too coarse. {finer(mean.dtype)}",
        )


def too_coarse_at(value: Any) -> str:
    """That the precision may not resolve a coordinate near `value`, and the cure."""
    return (
        f"Near {value:.7g}, {value.dtype} numbers are {np.spacing(abs(value)):.2g} apart, which is "
        f"too coarse if the density is about as narrow. {finer(value.dtype)} If it should be "
        f"wider, pass a plausible point as {words().init}."
    )


def _constrained(space: Space) -> bool:
    """Whether a point has more entries than freedoms, or is a square matrix and so may have."""
    leaves = jax.tree.leaves(space.template)
    size = sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in leaves)
    square = leaves[0].ndim > 1 and leaves[0].shape[-1] == leaves[0].shape[-2] > 1
    return size > space.dim or square


def _constrained_at(space: Space, path: tuple) -> bool:
    if isinstance(space, Power):
        return _constrained_at(space.space, path)
    if isinstance(space, Product):
        for start, factor in zip(space.paths, space.factors, strict=True):
            if path[: len(start)] == start:
                return _constrained_at(factor, path[len(start) :])
    return _constrained(space)


@functools.lru_cache(maxsize=32)
def _constrained_features(space: Space) -> np.ndarray:
    if isinstance(space, Power):
        return np.tile(_constrained_features(space.space), math.prod(space.shape))
    if isinstance(space, Product):
        return np.concatenate([_constrained_features(factor) for factor in space.factors])
    size = jax.eval_shape(lambda x: space.features(space.lift(x)), space.template).size
    return np.full(size, size > space.dim or _constrained(space))


def _example_entries(space: Space, index: int, chosen: np.ndarray) -> np.ndarray:
    return columns_of(space, _examples(space)[0], 1)[index].values[0][:, chosen]


@functools.lru_cache(maxsize=8)
def _examples(space: Space) -> tuple[Any, np.ndarray]:
    """A few random points as one chain, and their features. Only here does a check compile."""

    def example(key: jax.Array) -> tuple[Any, jax.Array]:
        x = space.random(key)
        return x, space.features(space.lift(x))

    draw = jax.jit(lambda: jax.vmap(example)(jax.random.split(jax.random.key(0), 4)))
    points, features = jax.device_get(draw())
    return jax.tree.map(lambda leaf: leaf[None], points), features
