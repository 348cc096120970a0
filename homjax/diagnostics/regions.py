"""How far the draws lie from their mean, in the normal coordinates of each factor."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from homjax.backend import row
from homjax.diagnostics.page import number
from homjax.diagnostics.variables import names_of, precision_of
from homjax.runtime.guard import guarded_jit
from homjax.spaces.base import Point, Space
from homjax.spaces.factors import map_factors
from homjax.spaces.flat import Euclidean
from homjax.spaces.geometry import unchecked_log
from homjax.spaces.groups import SO
from homjax.spaces.product import as_space
from homjax.spaces.rigid import SE
from homjax.spaces.separation import Weights, weights_round
from homjax.spaces.sphere import ComplexProjective, RealProjective, Sphere

_BLOCK = 2**22  # entries of a temporary array
_ALIGNED_AT_ONCE = 64
_CLOUD = 64  # draws
_ANGULAR = Sphere | RealProjective | ComplexProjective | SO


@dataclasses.dataclass(frozen=True, eq=False)
class Regions:
    """Nothing is compiled or computed until it is asked for.

    Attributes:
        space: The space of `mean`. A batch of problems is a `Power`.
        draws: Points of it, on one leading axis.
    """

    space: Space
    mean: Point
    draws: Point
    prob: float

    def radius(self) -> Any:
        radius = functools.partial(_radius, self.prob)
        return map_factors(radius, self.space, self.mean, self._nearest_copies)

    def covariance(self) -> Any:
        return map_factors(covariance, self.space, self.mean, self._nearest_copies)

    def lines(self, max_rows: int) -> list[str]:
        """A line for each direction, rotation or pose, or one for all copies if they are many."""
        factors = map_factors(lambda factor: factor, self.space)
        tree: Any
        paths, tree = jax.tree.flatten_with_path(factors)
        names, lines = names_of((path for path, _ in paths), "x"), []
        for i, (path, factor) in enumerate(paths):
            if isinstance(factor, _ANGULAR | SE):
                mean, draws = (tree.flatten_up_to(x)[i] for x in (self.mean, self._nearest_copies))
                lines += self._sentences(names[path], self._sizes(factor, mean, draws), max_rows)
        return lines

    @functools.cached_property
    def _nearest_copies(self) -> Point:
        if not self.space.aligns:
            return self.draws
        weights = weights_of(self.space, self.mean, self.draws)
        return aligned(self.space, self.draws, self.mean, weights)

    def _sizes(self, factor: Space, mean: Any, draws: Any) -> list[tuple[str, np.ndarray]]:
        """Radii, each after a phrase with a place for it."""
        if not isinstance(factor, SE):
            return [("{}° of the mean", np.degrees(_radius(self.prob, factor, mean, draws)))]
        angle = _radius(self.prob, SO(factor.n), mean[..., :-1, :-1], draws[..., :-1, :-1])
        shifts = np.linalg.norm(draws[..., :-1, -1] - mean[..., :-1, -1], axis=-1)
        return [
            ("{}° of the mean rotation", np.degrees(angle)),
            ("{} of the mean translation", np.quantile(shifts, self.prob, axis=0)),
        ]

    def _sentences(self, name: str, sizes: list[tuple[str, np.ndarray]], most: int) -> list[str]:
        def sentence(label: str, figure: Callable[[np.ndarray], str]) -> str:
            parts = (f"{100 * self.prob:g}% within {text.format(figure(r))}" for text, r in sizes)
            return f"{label}: {', and '.join(parts)}."

        known = np.isfinite(sizes[0][1])
        if np.sum(known) > most:
            return [
                sentence(
                    f"Each of {np.sum(known):,} in {name}",
                    lambda r: f"{number(r[known].min(), 2)} to {number(r[known].max(), 2)}",
                )
            ]
        return [
            sentence(f"{name}{list(i) if i else ''}", lambda r, i=i: number(r[i], 2))  # type: ignore[misc]
            for i in np.ndindex(known.shape)
            if known[i]
        ]


def flat(mean: Any, draws: Any, batch: tuple[int, ...], prob: float) -> Regions:
    """The regions of arrays that are no points. Each is one factor, with real coordinates."""

    def real(x: np.ndarray, axes: int) -> np.ndarray:
        shape = x.shape[:axes]
        x = x.reshape(*shape, -1) if x.size else np.zeros((*shape, 1))  # No space is empty.
        return np.concatenate([x.real, x.imag], axis=-1) if np.iscomplexobj(x) else x

    mean = jax.tree.map(lambda x: real(x, len(batch)), mean)
    draws = jax.tree.map(lambda x: real(x, 1 + len(batch)), draws)
    space = as_space(jax.tree.map(lambda x: Euclidean(x.shape[-1]), mean))
    return Regions(space, mean, draws, prob)


def weights_of(space: Space, centre: Point, draws: Point) -> Weights:
    """Those by which some draws lie one unit from their centre."""
    some = np.arange(_CLOUD) * len(jax.tree.leaves(draws)[0]) // _CLOUD
    with precision_of(draws):
        return jax.device_get(_weights_round(space, centre, row(draws, some)))


_weights_round = guarded_jit(weights_round, static_argnums=(0,))


def aligned(space: Space, draws: Point, near: Point, weights: Weights) -> Point:
    """Each of the draws as its copy nearest to one point."""
    with precision_of(draws):
        return jax.device_get(_align(space, draws, near, weights))


@functools.partial(guarded_jit, static_argnums=(0,))
def _align(space: Space, draws: Point, near: Point, weights: Weights) -> Point:
    return jax.lax.map(lambda x: space.align(x, near, weights), draws, batch_size=_ALIGNED_AT_ONCE)


def covariance(factor: Space, mean: Point, draws: Point) -> np.ndarray:
    """That of `log(mean, draw)`, for each copy of a factor."""

    def moments(v: np.ndarray) -> np.ndarray:
        v = np.moveaxis(v - v.mean(axis=0), 0, 1)
        return v.mT @ v / (v.shape[1] - 1 or math.nan)

    return _of_logs(moments, factor, mean, draws)


def _radius(prob: float, factor: Space, mean: Point, draws: Point) -> np.ndarray:
    def quantile(v: np.ndarray) -> np.ndarray:
        return np.quantile(np.linalg.norm(v, axis=-1), prob, axis=0)

    return _of_logs(quantile, factor, mean, draws)


def _of_logs(reduce: Callable, factor: Space, mean: Point, draws: Point) -> np.ndarray:
    """`reduce` takes coordinates (draw, copy, dim) to a result for each copy."""
    shape, leaves = factor.batch_shape(mean), jax.tree.leaves(draws)
    copies = math.prod(shape)
    blocks = min(math.ceil(sum(leaf.size for leaf in leaves) / _BLOCK), copies)

    def results() -> Iterator[np.ndarray]:
        # The last block is padded, so that all are one program.
        for block in np.arange(math.ceil(copies / blocks) * blocks).reshape(blocks, -1) % copies:
            i = np.unravel_index(block, shape) if shape else (None,)
            base = jax.tree.map(lambda leaf, i=i: leaf[i], mean)
            points = jax.tree.map(lambda leaf, i=i: leaf[:, *i], draws)
            yield reduce(np.asarray(_log(factor, base, points), np.float64))

    with precision_of(draws), np.errstate(invalid="ignore"):
        found = np.concatenate(list(results()))[:copies]
    return found.reshape(shape + found.shape[1:])


_log = guarded_jit(unchecked_log, static_argnums=(0,))
