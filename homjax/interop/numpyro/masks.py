"""Which entries of an observed site count, where a model masks some out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
)


class Mask(NamedTuple):
    """True where there is an observation."""

    terms: Array  # of the log likelihood, in the law's batch shape
    entries: Array  # of the value. After `to_event`, a term that counts may have some that do not.


def mask_of(law: Distribution) -> Mask | None:
    """None if nothing masks the law."""
    entries, shape, inner = None, law.shape(), law
    while isinstance(inner, ExpandedDistribution | Independent | MaskedDistribution):
        if isinstance(inner, MaskedDistribution):
            own = jnp.asarray(inner._mask, bool)[(..., *[None] * len(inner.event_shape))]
            entries = jnp.broadcast_to(own, shape) & (True if entries is None else entries)
        inner = inner.base_dist
    if entries is None:
        return None
    return Mask(entries.any(axis=tuple(range(len(law.batch_shape), len(shape)))), entries)


def without_fillers(value: Array, mask: Mask | None) -> Array | np.ndarray:
    """The observations, with NaN for any filler that dropping the masked terms would leave."""
    if mask is None:
        return value
    if mask.entries[mask.terms].all():
        return np.broadcast_to(value, mask.entries.shape)
    return np.where(mask.entries, value, np.nan)
