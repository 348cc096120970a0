"""Draws parted into modes that lie well apart, by a method that can be traced.

k-means cuts them into more cells than there are modes. Two cells then join unless their draws leave
a gap along the line between their means. One component serves modes that overlap.
"""

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import product

NUM_CELLS = 16

_CANDIDATES = 256  # draws, from which the first centres are picked
_ITERATIONS = 8
# In sums of two cells' deviations. Halves of a normal law lie 1.3 apart, and of a uniform one 1.7.
_GAP = 2.5
_LEAST_MEMBERS = 12  # Fewer may be one excursion into a tail.


def partition(features: Array) -> Array:
    """For draws (draw, feature), the number of each one's mode, largest first, or else −1."""
    deviations = jnp.std(features, axis=0)
    X = (features - jnp.mean(features, axis=0)) / jnp.where(deviations > 0, deviations, 1)
    cells = jax.lax.fori_loop(
        0,
        _ITERATIONS,
        lambda _, cells: _nearest(X, _means(X, cells)),
        _nearest(X, _first_centres(X)),
    )
    groups = _joined(X, cells)[cells]
    sizes = jnp.bincount(groups, length=NUM_CELLS)
    ranks = jnp.argsort(jnp.argsort(-sizes)).astype(jnp.int32)
    return jnp.where((sizes >= _LEAST_MEMBERS) | (ranks == 0), ranks, -1)[groups]


def _squared_distances(X: Array, Y: Array) -> Array:
    return jnp.sum(X**2, axis=1)[:, None] - 2 * product(X, Y.T) + jnp.sum(Y**2, axis=1)


def _nearest(X: Array, centres: Array) -> Array:
    """An empty cell has a centre of NaN, and stays empty."""
    return jnp.nanargmin(_squared_distances(X, centres), axis=1)


def _means(X: Array, cells: Array) -> Array:
    members = jax.nn.one_hot(cells, NUM_CELLS, dtype=X.dtype)
    return product(members.T, X) / jnp.sum(members, axis=0)[:, None]


def _first_centres(X: Array) -> Array:
    """Each is the draw that most lessens the sum of squared distances to the nearest centre."""
    X = X[:: max(len(X) // _CANDIDATES, 1)]
    distances = _squared_distances(X, X)

    def pick(nearest: Array, _: None) -> tuple[Array, Array]:
        options = jnp.minimum(distances, nearest)
        best = jnp.argmin(jnp.sum(options, axis=1))
        return options[best], X[best]

    return jax.lax.scan(pick, jnp.max(distances, axis=0), length=NUM_CELLS)[1]


def _joined(X: Array, cells: Array) -> Array:
    """For each cell, the first of those that it is linked to by any path."""
    means = _means(X, cells)
    along = product(X - means[cells], jnp.nan_to_num(means).T)
    towards = along - jnp.take_along_axis(along, cells[:, None], axis=1)
    # Both of these are (cell, other cell), and are multiplied by the distance between the two.
    spreads = jnp.sqrt(_means(towards**2, cells))
    gaps = jnp.sum((means[:, None] - means) ** 2, axis=-1)
    linked = (gaps < _GAP * (spreads + spreads.T)) | jnp.eye(NUM_CELLS, dtype=bool)
    for _ in range(NUM_CELLS.bit_length()):
        linked = jnp.any(linked[:, :, None] & linked[None], axis=1)
    return jnp.argmax(linked, axis=1)
