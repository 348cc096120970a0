"""Restarting the chains that have stalled where there is next to no mass."""

import jax
import numpy as np
from jax import Array

from homjax.adaptation.options import Settings
from homjax.backend import namespace, row
from homjax.dynamics.hamiltonian import Evaluation

_LEAST_GAP = 50  # in the log density, besides what is negligible in each dimension
_STALLED = 20  # deviations of a chain's own log density, that the gap must exceed


def restart(
    settings: Settings, at: Evaluation, wander: Array, due: Array
) -> tuple[Evaluation, Array]:
    """Move each such chain onto the highest, if it is `due`. Also returns how many were moved.

    Chains whose log density has a large deviation, their `wander`, are left alone, as they may be
    bound for another mode. Arrays have leading axes (ensemble, chain).
    """
    xp, gap = namespace(at), at.value.max() - at.value
    negligible = gap > settings.options.negligible * settings.space.dim + _LEAST_GAP
    lost = due & negligible & (gap > _STALLED * wander)
    source = xp.where(lost.ravel(), at.value.argmax(), np.arange(gap.size))

    def restarted(leaf: Array) -> Array:
        return row(leaf.reshape(gap.size, *leaf.shape[2:]), source).reshape(leaf.shape)

    return jax.tree.map(restarted, at), xp.sum(lost)
