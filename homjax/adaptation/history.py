"""The latest transitions of some chains, from which the end of a window learns.

It is one array, a ring with axes (time, chain, entry), so that the loop writes it in one go.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation.schedule import Window
from homjax.backend import namespace, row
from homjax.dynamics.hamiltonian import Evaluation
from homjax.dynamics.positions import from_rows, position_size, to_rows
from homjax.kernels.noise import fixed_normal
from homjax.spaces.base import Frame, Space
from homjax.spaces.parts.sides import with_sides_of

_LEAST_DEPTH = 8


class Pairs(NamedTuple):
    """Transitions in the coordinates of a frame, with axes (chain, time)."""

    frame: Frame
    displacement: Array
    change: Array  # of force, negated
    moved: Array  # False across a rejection, where rounding may still leave a displacement
    ties: tuple[Array, Array]  # the frame's `tie` of a generic vector
    features: Array  # before and after, on a leading axis


def shape(space: Space, num_chains: int, num_ensembles: int) -> tuple[int, int]:
    """The depth of one ensemble's ring and its number of chains. Large spaces keep fewer."""
    wanted = max(np.clip(32 * space.num_generators, 256, 512), num_chains * num_ensembles)
    pairs = max(min(wanted, 2**20 // space.num_generators), 32) // num_ensembles
    chains = max(min(num_chains, pairs // _LEAST_DEPTH), 1)
    return max(math.ceil(pairs / chains), 2), int(chains)


def entry(space: Space, before: Evaluation, after: Evaluation, error: Any, steps: Any) -> Any:
    """What is kept of each chain's transition."""
    ends = [to_rows(space, part) for at in (before, after) for part in (at.Q, at.gradient)]
    xp = namespace(ends)
    return xp.concatenate([*ends, xp.stack([error, steps.astype(error.dtype)], -1)], axis=-1)


def errors_and_steps(entries: Any) -> tuple[Any, Any]:
    return entries[..., -2], entries[..., -1]


def positions(space: Space, entries: Any) -> Any:
    """Where the transitions ended, as rows."""
    return entries[..., 2 * position_size(space) : 3 * position_size(space)]


def recent(rings: Any, window: Window) -> tuple[Any, Any]:
    """The later half of warm-up from every ensemble's ring, as (chain, time), and which are new.

    It is repeated to fill the ring.
    """
    xp, depth = namespace(rings), rings.shape[1]
    span = xp.where(window.refits, window.stop // 2 + 1, window.stop - window.start)
    span, age = xp.clip(span, 1, depth), np.arange(depth - 1, -1, -1)
    entries = row(xp.swapaxes(rings, 0, 1), (window.stop - 1 - age % span) % depth)
    return xp.swapaxes(entries.reshape(depth, -1, entries.shape[-1]), 0, 1), age < span


def pairs(space: Space, refits_frame: bool, frame: Frame, entries: Array) -> Pairs:
    """The transitions in the frame that suits them, if `refits_frame`, or else in the given one."""
    n = position_size(space)
    Q0, gradient0, Q, gradient = (from_rows(space, entries[..., i * n :]) for i in range(4))
    if refits_frame:
        frame = with_sides_of(frame, space.fit_frame(Q, gradient))

    def each(function: Any) -> Any:
        return jax.vmap(jax.vmap(function))

    both = jax.tree.map(lambda *two: jnp.stack(two), (Q0, gradient0), (Q, gradient))
    forces = jax.vmap(each(lambda *at: space.force(frame, *at)))(*both)
    return Pairs(
        frame,
        each(lambda *ends: space.chord(frame, *ends))(Q, Q0),
        forces[0] - forces[1],
        jnp.any(entries[..., :n] != positions(space, entries), axis=-1),
        space.tie(frame, jnp.asarray(fixed_normal(space.num_generators), float)),
        jax.vmap(each(space.features))(both[0]),
    )
