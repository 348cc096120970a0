"""The modes that the draws fall into, and their shares."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from homjax.backend import PyTree
from homjax.diagnostics import convergence
from homjax.diagnostics.clusters import cluster
from homjax.diagnostics.columns import columns_of
from homjax.diagnostics.regions import aligned, weights_of
from homjax.diagnostics.variables import pooled
from homjax.runtime.guard import guarded_jit
from homjax.spaces.base import Space
from homjax.spaces.separation import separation

_MOST_DRAWS = 40_000  # More are thinned.
_MOST_VALUES = 2**24


class Mode(NamedTuple):
    """A cluster of draws that a region of low density sets apart from the others.

    Attributes:
        share: Its share of the draws.
        error: The Monte Carlo standard error of that share.
        mean: What `Summary.mean` would be for its draws alone.
    """

    share: float
    error: float
    mean: PyTree


def find_modes(space: Space | None, draws: PyTree, mean: Callable[[PyTree], PyTree]) -> list[Mode]:
    """The modes, largest first. `mean` takes pooled draws."""
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    width = max(sum(leaf[0, 0].size for leaf in jax.tree.leaves(draws)), 1)
    stride = math.ceil(chains * length / min(_MOST_DRAWS, max(_MOST_VALUES // width, 1000)))
    draws = pooled(jax.tree.map(lambda leaf: leaf[:, ::stride], draws))
    clusters = _clusters(space, draws)
    if space is not None and space.aligns and len(clusters) > 1:
        draws = _reunited(
            space, draws, clusters, [mean(_rows(draws, members)) for members in clusters]
        )
        clusters = _clusters(space, draws)

    def mode(members: np.ndarray) -> Mode:
        error = 0.0 if members.all() else float(convergence.mcse(members.reshape(chains, -1)))
        return Mode(float(members.mean()), error, mean(_rows(draws, members)))

    return list(map(mode, clusters))


def _clusters(space: Space | None, draws: PyTree) -> list[np.ndarray]:
    """For each cluster, which draws belong to it."""
    parts = []
    for _, quantity, (x,) in columns_of(space, jax.tree.map(lambda leaf: leaf[None], draws), 1):
        parts += [np.cos(x), np.sin(x)] if quantity.circular else [x]
    # The coarsest precision among the parts decides what counts as constant.
    dtype = np.float32 if any(x.dtype == np.float32 for x in parts) else np.float64
    with np.errstate(all="ignore"):
        labels = cluster(np.concatenate(parts, axis=-1, dtype=dtype))
    return [labels == label for label in range(labels.max() + 1)]


def _reunited(
    space: Space, draws: PyTree, clusters: list[np.ndarray], centres: list[PyTree]
) -> PyTree:
    """The draws, with each cluster moved to its copy nearest to a larger one.

    Aligning to the highest mode splits any other that lies equally far from two of its copies.
    """
    weights = weights_of(space, centres[0], _rows(draws, clusters[0]))
    for j in range(1, len(clusters)):
        gaps = [_separation(space, centres[j], larger, weights) for larger in centres[:j]]
        nearest = centres[np.argmin(gaps)]
        centres[j] = _rows(aligned(space, _rows(centres[j], None), nearest, weights), 0)
        moved = aligned(space, draws, centres[j], weights)
        draws = jax.tree.map(
            lambda new, old, j=j: np.where(clusters[j], new.T, old.T).T, moved, draws
        )
    return draws


_separation = guarded_jit(separation, static_argnums=(0,))


def _rows(draws: PyTree, index: np.ndarray | int | None) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], draws)
