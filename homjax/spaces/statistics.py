"""What can be averaged on each space: quantities that are well defined there, and a mean.

Draws are NumPy arrays with one leading axis, then the axes of any `Power`, then those of a point.
`quantities` takes traced arrays too.
A new space needs nothing here, unless it wants better than the defaults.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from homjax.arguments import is_traced
from homjax.spaces.base import Point, Space
from homjax.spaces.correlation import Correlation
from homjax.spaces.flat import Euclidean, Positive, Simplex, Torus
from homjax.spaces.hyperbolic import Hyperbolic
from homjax.spaces.interval import Interval
from homjax.spaces.ordered import Ordered
from homjax.spaces.power import Power
from homjax.spaces.product import Product, factors_of
from homjax.spaces.rigid import SE
from homjax.spaces.spd import SPD
from homjax.spaces.sphere import ComplexProjective, RealProjective
from homjax.spaces.stiefel import Grassmann

_WHOLE_PROJECTOR = 12  # Above this many rows, a projector is watched on two diagonals only.
_DENSE_MEAN = 256  # Above this many rows, the mean projector is never formed.
_MOST_PASSES = 20
_BLOCK = 2**21  # entries of a temporary array


class Quantity(NamedTuple):
    """Real functions of a point, at each draw.

    Attributes:
        path: The key path of the factor that they belong to.
        values: An array whose first axis runs over draws.
        derived: What they are entries of, if not of the point itself.
        part: `"re"` or `"im"` for the parts of complex entries.
        entries: If the last axis picks entries of a matrix, their rows and columns.
        circular: Whether they are angles.
    """

    path: tuple
    values: np.ndarray
    derived: str = ""
    part: str = ""
    entries: tuple[np.ndarray, np.ndarray] | None = None
    circular: bool = False

    def subscripts(self, column: int) -> tuple[int, ...]:
        """The subscripts of one column of the flattened values."""
        index = np.unravel_index(column, self.values.shape[1:])
        if self.entries is not None:
            index = (*index[:-1], *(axis[index[-1]] for axis in self.entries))
        return tuple(map(int, index))


def entries_of(tree: Any) -> list[Quantity]:
    """The entries of every leaf, with complex ones in two parts."""
    found = []
    for path, x in jax.tree.leaves_with_path(tree):
        if x.dtype.kind == "c":
            found += [Quantity(path, x.real, part="re"), Quantity(path, x.imag, part="im")]
        else:
            found.append(Quantity(path, x))
    return found


def average(x: np.ndarray) -> np.ndarray:
    """The mean over draws, summed in double precision."""
    return np.mean(x, axis=0, dtype=np.result_type(x, np.float64))


@functools.singledispatch
def quantities(space: Space, draws: Point) -> list[Quantity]:
    """By default the entries, or the space's `features` if a point has several arrays."""
    if space.ambiguity is None:
        return entries_of(draws)
    return [Quantity((), _features(space, draws), "feature")]


@functools.singledispatch
def mean(space: Space, draws: Point) -> Point:
    """A point that stands for finite draws. By default, the one nearest to their average.

    If a point has several arrays, it is the draw whose `features` are nearest to their average.
    """
    if space.ambiguity is None:
        nearest = _project(space, jax.tree.map(average, draws))
        return jax.tree.map(np.asarray, nearest)
    features = _features(space, draws)
    best = np.argmin(np.sum((features - average(features)) ** 2, axis=-1), axis=0)
    return jax.tree.map(lambda x: x[best, *np.indices(best.shape)], draws)


@functools.partial(jax.jit, static_argnums=0)
def _project(space: Space, x: Point) -> Point:
    return space.project(x)


def _features(space: Space, draws: Point) -> Any:
    def features(x: Point) -> Any:
        return space.features(space.lift(x))

    for _ in space.batch_shape(draws):
        features = jax.vmap(features)
    values = jax.jit(features)(draws)
    return values if is_traced(values) else np.asarray(values)


# Products


@quantities.register
def _(space: Product, draws: Point) -> list[Quantity]:
    return [
        quantity._replace(path=path + quantity.path)
        for path, factor, part in factors_of(space, draws)
        for quantity in quantities(factor, part)
    ]


@mean.register
def _(space: Product, draws: Point) -> Point:
    return space.tree.unflatten(mean(factor, x) for _, factor, x in factors_of(space, draws))


@quantities.register
def _(space: Power, draws: Point) -> list[Quantity]:
    return quantities(space.space, draws)


@mean.register
def _(space: Power, draws: Point) -> Point:
    return mean(space.space, draws)


# Convex sets and hyperboloids


@mean.register
def _(
    space: Euclidean | Positive | Simplex | Ordered | SPD | Correlation, draws: np.ndarray
) -> np.ndarray:
    return average(draws)


@mean.register
def _(space: Interval, draws: np.ndarray) -> np.ndarray:
    return np.clip(average(draws), space.low, space.high)


@quantities.register
def _(space: SPD | Correlation, draws: np.ndarray) -> list[Quantity]:
    i, j = np.tril_indices(space.n, -isinstance(space, Correlation))
    return [Quantity((), draws[..., i, j], entries=(i, j))]


@mean.register
def _(space: Hyperbolic, draws: np.ndarray) -> np.ndarray:
    """The average, scaled onto the sheet. Unlike `project`, that commutes with boosts."""
    spatial = average(draws)[..., 1:]
    # Far out, the rounding of the stored x[0] would swamp the Minkowski norm.
    time = _average_of(lambda x: _height(x[..., 1:].astype(np.float64)), draws)
    spatial = spatial / np.sqrt(np.maximum(time**2 - _height(spatial) ** 2 + 1, 1))
    return np.concatenate([_height(spatial), spatial], axis=-1)


def _height(spatial: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + np.sum(spatial**2, axis=-1, keepdims=True))


# Poses


@quantities.register
def _(space: SE, draws: np.ndarray) -> list[Quantity]:
    return [Quantity((), draws[..., :-1, :])]


# Angles


@quantities.register
def _(space: Torus, draws: np.ndarray) -> list[Quantity]:
    return [Quantity((), draws, circular=True)]


@mean.register
def _(space: Torus, draws: np.ndarray) -> np.ndarray:
    angle = np.arctan2(_average_of(np.sin, draws), _average_of(np.cos, draws))
    edge = np.nextafter(np.array(math.pi, draws.dtype), 0)
    return np.clip(angle, -edge, edge)


# Axes and subspaces, through the projector X Xᴴ


@quantities.register
def _(space: RealProjective | ComplexProjective, draws: np.ndarray) -> list[Quantity]:
    return _projector_entries(draws[..., None])


@mean.register
def _(space: RealProjective | ComplexProjective, draws: np.ndarray) -> np.ndarray:
    return _principal_subspace(draws[..., None])[..., 0]


@quantities.register
def _(space: Grassmann, draws: np.ndarray) -> list[Quantity]:
    return _projector_entries(draws)


@mean.register
def _(space: Grassmann, draws: np.ndarray) -> np.ndarray:
    return _principal_subspace(draws)


def _projector_entries(X: np.ndarray) -> list[Quantity]:
    """The lower triangle of X Xᴴ, or just its first two diagonals if it is large."""
    n, xp = X.shape[-2], X.__array_namespace__()
    offsets = range(n if n <= _WHOLE_PROJECTOR else 2)
    i = np.concatenate([np.arange(offset, n) for offset in offsets])
    j = np.concatenate([np.arange(n - offset) for offset in offsets])
    diagonals = [
        xp.einsum("...k,...k->...", X[..., offset:, :], X[..., : n - offset, :].conj())
        for offset in offsets
    ]
    P = xp.concatenate(diagonals, axis=-1)
    if P.dtype.kind != "c":
        return [Quantity((), P, "projector", entries=(i, j))]
    return [
        Quantity((), P.real, "projector", "re", (i, j)),
        Quantity((), P.imag[..., n:], "projector", "im", (i[n:], j[n:])),
    ]


def _principal_subspace(X: np.ndarray) -> np.ndarray:
    """The leading k eigenvectors of the mean of X Xᴴ, each with its largest entry positive."""
    n, k = X.shape[-2:]
    if n <= _DENSE_MEAN:
        total = sum(Z @ _adjoint(Z) for Z in _side_by_side(X))
        V = np.linalg.eigh(total)[1][..., : -k - 1 : -1]
    else:
        V = _subspace_iteration(X)
    largest = np.take_along_axis(V, np.argmax(np.abs(V), axis=-2, keepdims=True), axis=-2)
    return V * np.abs(largest) / largest


def _subspace_iteration(X: np.ndarray) -> np.ndarray:
    """It converges slowly only where the draws single out no subspace, so passes are capped."""
    k = X.shape[-1]
    # Spare columns, from draws all along the run, keep it from settling on a minor mode.
    spread = np.linspace(0, len(X) - 1, 2 + 8 // k).astype(int)
    image = np.concatenate(X[spread], axis=-1)
    before: np.ndarray = np.zeros(())
    for _ in range(_MOST_PASSES):
        V = np.linalg.qr(image.astype(np.result_type(X, np.float64)))[0]
        rounded = V.astype(X.dtype)
        image = np.asarray(sum(Z @ (_adjoint(Z) @ rounded) for Z in _side_by_side(X))) / len(X)
        values, vectors = np.linalg.eigh(_adjoint(V) @ image)
        captured = np.sum(values[..., -k:], axis=-1)
        if np.all(captured - before < 1e-2 * captured / len(X)):
            break
        before = captured
    return np.linalg.qr(image @ vectors[..., : -k - 1 : -1])[0]


def _side_by_side(X: np.ndarray) -> Iterator[np.ndarray]:
    """Blocks of draws, each as the columns of one wide matrix."""
    for block in _blocks(X):
        yield np.moveaxis(block, 0, -2).reshape(*X.shape[1:-1], -1)


def _adjoint(A: np.ndarray) -> np.ndarray:
    return A.mT.conj()


def _average_of(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> Any:
    return sum(np.sum(function(block), axis=0, dtype=np.float64) for block in _blocks(x)) / len(x)


def _blocks(x: np.ndarray) -> list[np.ndarray]:
    return np.array_split(x, min(len(x), math.ceil(x.size / _BLOCK)))
