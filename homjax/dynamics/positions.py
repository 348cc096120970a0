"""Positions as rows of real numbers, so that code above the geometry needs no pytrees."""

import functools
from typing import Any

import jax
import numpy as np

from homjax.backend import namespace
from homjax.spaces.base import Position, Space


def position_template(space: Space) -> Any:
    """The shape and dtype of Q."""
    return _forms(space, jax.dtypes.canonicalize_dtype(float))[0]


def num_features(space: Space) -> int:
    return _forms(space, jax.dtypes.canonicalize_dtype(float))[1].size


@functools.lru_cache(maxsize=256)
def _forms(space: Space, precision: Any) -> Any:
    return jax.eval_shape(lambda x: (Q := space.lift(x), space.features(Q)), space.template)


def position_size(space: Space) -> int:
    """The length of a row."""
    likes = jax.tree.leaves(position_template(space))
    return sum(like.size * (2 if like.dtype.kind == "c" else 1) for like in likes)


def to_rows(space: Space, Q: Position) -> Any:
    """The real entries of positions, or of gradients, after any leading axes."""
    parts = []
    likes = jax.tree.leaves(position_template(space))
    for leaf, like in zip(jax.tree.leaves(Q), likes, strict=True):
        flat = leaf.reshape(*leaf.shape[: leaf.ndim - like.ndim], like.size)
        parts += [flat.real, flat.imag] if like.dtype.kind == "c" else [flat]
    return namespace(parts).concatenate(parts, axis=-1)


def from_rows(space: Space, rows: Any) -> Position:
    """The inverse of `to_rows`."""
    likes, tree = jax.tree.flatten(position_template(space))
    leaves = []
    for like in likes:
        leaf, rows = rows[..., : like.size], rows[..., like.size :]
        if like.dtype.kind == "c":
            imaginary, rows = rows[..., : like.size], rows[..., like.size :]
            traced = namespace(leaf) is not np
            leaf = jax.lax.complex(leaf, imaginary) if traced else leaf + 1j * imaginary
        leaves.append(leaf.reshape((*leaf.shape[:-1], *like.shape)).astype(like.dtype))
    return jax.tree.unflatten(tree, leaves)


def conjugate_rows(space: Space, rows: Any) -> Any:
    """The rows of the complex conjugates. Times a gradient's, a step's give the change of value."""
    return to_rows(space, jax.tree.map(lambda leaf: leaf.conj(), from_rows(space, rows)))
