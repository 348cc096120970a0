"""Which factor of a space a reported quantity or a feature belongs to."""

import functools
import math
from typing import NamedTuple

import numpy as np

from homjax.diagnostics.variables import names_of
from homjax.dynamics.positions import num_features
from homjax.spaces.base import Space
from homjax.spaces.flat import Euclidean
from homjax.spaces.orbits import Orbits
from homjax.spaces.power import Power
from homjax.spaces.product import Product

_SHARED = -1  # the owner of a feature that a quotient adds after those of its factors


class Factor(NamedTuple):
    name: str
    space: Space  # neither a product nor a power


def factor_at(space: Space, path: tuple) -> Space:
    """The factor with this key path."""
    if isinstance(space, Power):
        return factor_at(space.space, path)
    if isinstance(space, Product):
        for start, factor in zip(space.paths, space.factors, strict=True):
            if path[: len(start)] == start:
                return factor_at(factor, path[len(start) :])
    return space


@functools.lru_cache(maxsize=32)
def feature_owners(space: Space) -> tuple[list[Factor], np.ndarray]:
    """The factors, and for each of `space.features` the index of the one that it is of."""
    paths, owners = _owners(space)
    names = names_of(paths, "x")
    factors = [Factor(names[path], factor_at(space, path)) for path in paths]
    if np.any(owners == _SHARED):
        factors.append(Factor("the components", Euclidean()))
    return factors, np.where(owners == _SHARED, len(paths), owners)


def _owners(space: Space) -> tuple[list[tuple], np.ndarray]:
    if isinstance(space, Power):
        paths, owners = _owners(space.space)
        return paths, np.tile(owners, math.prod(space.shape))
    if not isinstance(space, Product):
        return [()], np.zeros(num_features(space), int)
    paths, parts = [], []
    for start, factor in zip(space.paths, space.factors, strict=True):
        own_paths, owners = _owners(factor)
        parts.append(np.where(owners == _SHARED, _SHARED, owners + len(paths)))
        paths += [start + path for path in own_paths]
    if isinstance(space, Orbits):
        parts.append(np.full(num_features(space) - sum(map(len, parts)), _SHARED))
    return paths, np.concatenate(parts)
