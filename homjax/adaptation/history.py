"""The latest transitions of some chains, from which the end of a window learns.

Each is one *entry*, a vector that `pack` makes of a `Transition`. An ensemble keeps them in one
array, a ring with axes (time, chain, entry), so that the loop writes it in one go. Under tempering,
an axis for the temperature comes before the chain's.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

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

# The transitions that a run remembers: so many for each generator, within bounds.
_PER_GENERATOR, _USUAL_BOUNDS = 32, (256, 512)
_MOST_NUMBERS = 2**20  # transitions times generators
_FEWEST = 32
_LEAST_DEPTH = 8


class Transition(NamedTuple):
    """Positions and gradients are rows. All fields share any leading axes."""

    start: Array
    start_gradient: Array
    end: Array
    end_gradient: Array
    energy_error: Array
    steps: Array


class Recent(NamedTuple):
    """The later half of warm-up, repeated to fill the ring."""

    entries: Array  # (chain, time, entry), after any axis for the temperature
    counted: Array  # (time,): false for the repetitions


class Pairs(NamedTuple):
    """Transitions in the coordinates of a frame, with leading axes (chain, time)."""

    frame: Frame
    displacement: Array  # (..., generator)
    change: Array  # (..., generator): of force, negated
    moved: Array  # False across a rejection, where rounding may still leave a displacement
    averaged: Array  # (generator,): a generic vector after the frame's `tie`
    tied: Array  # (generator,): which that averages
    before: Array  # (..., feature)
    after: Array


class Size(NamedTuple):
    """Of one ensemble's ring."""

    depth: int
    num_chains: int


def size(space: Space, num_ensembles: int, ensemble_size: int) -> Size:
    """Large spaces keep fewer."""
    usual = int(np.clip(_PER_GENERATOR * space.num_generators, *_USUAL_BOUNDS))
    wanted = max(usual, ensemble_size * num_ensembles)
    total = max(min(wanted, _MOST_NUMBERS // space.num_generators), _FEWEST) // num_ensembles
    num_chains = max(min(ensemble_size, total // _LEAST_DEPTH), 1)
    return Size(max(math.ceil(total / num_chains), 2), num_chains)


def pack(space: Space, start: Evaluation, end: Evaluation, error: Array, steps: Array) -> Array:
    """The entries of transitions, on any leading axes."""
    rows = [to_rows(space, part) for part in (start.Q, start.gradient, end.Q, end.gradient)]
    numbers = [error[..., None], steps.astype(error.dtype)[..., None]]
    return namespace(rows).concatenate(rows + numbers, axis=-1)


def unpack(space: Space, entries: Array) -> Transition:
    edges = range(0, 5 * position_size(space), position_size(space))
    start, start_gradient, end, end_gradient = (
        entries[..., first:stop] for first, stop in itertools.pairwise(edges)
    )
    return Transition(start, start_gradient, end, end_gradient, entries[..., -2], entries[..., -1])


def recent(rings: Array, window: Window) -> Recent:
    """From every ensemble's ring, on a leading axis. Under the last mass, only this window."""
    xp, depth = namespace(rings), rings.shape[1]
    span = xp.where(window.refits, window.stop // 2 + 1, window.stop - window.start)
    span = xp.clip(span, 1, depth)
    age = np.arange(depth - 1, -1, -1)
    by_time = row(xp.swapaxes(rings, 0, 1), (window.stop - 1 - age % span) % depth)
    entries = xp.moveaxis(by_time, (0, 1), (-2, -4))  # (..., ensemble, chain, time, entry)
    return Recent(entries.reshape(*entries.shape[:-4], -1, *entries.shape[-2:]), age < span)


def pairs(space: Space, refits_frame: bool, frame: Frame, entries: Array) -> Pairs:
    """The transitions in the frame that suits them, if `refits_frame`, or else in the given one."""
    seen = unpack(space, entries)
    start, end = from_rows(space, seen.start), from_rows(space, seen.end)
    if refits_frame:
        frame = with_sides_of(frame, space.fit_frame(end, from_rows(space, seen.end_gradient)))

    def each(function: Callable) -> Callable:
        return jax.vmap(jax.vmap(function))

    # Both ends are on one more axis, so that each function is compiled once.
    ends = from_rows(space, jnp.stack([seen.start, seen.end]))
    gradients = from_rows(space, jnp.stack([seen.start_gradient, seen.end_gradient]))
    force_at_start, force_at_end = jax.vmap(each(lambda *at: space.force(frame, *at)))(
        ends, gradients
    )
    before, after = jax.vmap(each(space.features))(ends)
    averaged, tied = space.tie(frame, jnp.asarray(fixed_normal(space.num_generators), float))
    return Pairs(
        frame=frame,
        displacement=each(lambda Q, origin: space.chord(frame, Q, origin))(end, start),
        change=force_at_start - force_at_end,
        moved=jnp.any(seen.start != seen.end, axis=-1),
        averaged=averaged,
        tied=tied,
        before=before,
        after=after,
    )
