"""Results for each factor of a space: a pytree like the space, with a `Power`'s copies in front."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from homjax.spaces.base import Space
from homjax.spaces.power import Power
from homjax.spaces.product import Product


def map_factors(function: Callable[..., Any], space: Space, *trees: Any) -> Any:
    """`function(factor, *parts)` for each factor. The parts keep the axes of any `Power`."""
    if isinstance(space, Power):
        return map_factors(function, space.space, *trees)
    if isinstance(space, Product):
        parts = zip(space.factors, *map(space.tree.flatten_up_to, trees), strict=True)
        return space.tree.unflatten(map_factors(function, *part) for part in parts)
    return function(space, *trees)


def coordinate_indices(space: Space) -> Any:
    """Where each factor lies in `space.log`: integer arrays of shape (*copies, factor.dim).

    The covariance of a factor is `C[i[..., :, None], i[..., None, :]]`.
    """
    if isinstance(space, Power):
        starts = space.space.dim * np.arange(math.prod(space.shape)).reshape(space.shape)
        return jax.tree.map(lambda i: np.add.outer(starts, i), coordinate_indices(space.space))
    if isinstance(space, Product):
        starts = np.cumsum([0] + [factor.dim for factor in space.factors[:-1]])
        return space.tree.unflatten(
            jax.tree.map(functools.partial(np.add, start), coordinate_indices(factor))
            for start, factor in zip(starts, space.factors, strict=True)
        )
    return np.arange(space.dim)
