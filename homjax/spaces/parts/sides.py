"""The two sides on which a rotation or a pose can move: Q exp(W), or exp(W) Q.

The slow motions of a graph turn whole parts of it together. Such a motion has the same coordinates
at every point only on one side, and a mass can follow it only there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.spaces.base import Frame


class Side(NamedTuple):
    """A frame: the world's generators if `world`, else the body's, as with no such frame."""

    world: Array


def converted(frame: Frame, convert: Callable[[Array], Array], W: Array) -> Array:
    """W, converted if the frame is the world's."""
    return jnp.where(frame.world, convert(W), W) if isinstance(frame, Side) else W


def with_sides_of(old: Frame, new: Frame) -> Frame:
    """A new frame, whose poses move on the sides that they did in the old."""

    def is_side(node: Any) -> bool:
        return isinstance(node, Side)

    return jax.tree.map(lambda a, b: a if is_side(a) else b, old, new, is_leaf=is_side)
