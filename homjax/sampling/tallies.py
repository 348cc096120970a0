"""What the loop counts: totals over a draw, the draw's statistics, and counts over the run.

Each is a named record, which the loop carries as one array with a last axis for its fields. Totals
and statistics go on with those that the move declares. No other module knows those layouts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from homjax.backend import namespace, pack, unpack
from homjax.sampling.moves.base import Move, Report


class Statistics(NamedTuple):
    """Of a draw, under ArviZ's names."""

    lp: Array
    acceptance_rate: Array
    step_size: Array
    n_steps: Array
    diverging: Array
    energy: Array
    energy_error: Array


class Counts(NamedTuple):
    """Of a chain. The gradients are of the whole run, and the rest of this window or the draws."""

    warmup: Array
    sampling: Array
    divergences: Array  # draws that had any
    outside: Array  # draws whose divergences all only left the support
    retried: Array  # transitions
    at_full_depth: Array  # transitions


class _Totals(NamedTuple):
    """Over the transitions of a draw, so that thinning hides no divergence."""

    step_size: Array  # These three are the latest, and the rest are sums.
    energy: Array
    energy_error: Array
    acceptance_rate: Array
    steps: Array
    divergent: Array
    outside: Array
    retried: Array
    at_full_depth: Array
    gradients: Array


_LATEST = "step_size", "energy", "energy_error"


def names(move: Move) -> tuple[str, ...]:
    """Of all the statistics of a run."""
    return *Statistics._fields, *move.statistics


def blank(move: Move, num_chains: int) -> Array:
    """The totals of no transition."""
    return jnp.zeros((num_chains, len(_Totals._fields) + len(move.statistics)))


def add(totals: Array, report: Report, move: Move) -> Array:
    """With one more transition."""
    trajectories = report.trajectories
    assert trajectories is not None
    info = trajectories.info
    new = _Totals(
        step_size=trajectories.step_size,
        energy=info.energy,
        energy_error=info.energy_error,
        acceptance_rate=info.acceptance_rate,
        steps=info.num_integration_steps,
        divergent=info.is_divergent,
        outside=info.is_outside,
        retried=trajectories.retried,
        at_full_depth=trajectories.at_full_depth,
        gradients=report.gradients,
    )
    declared = [report.statistics[name] for name in move.statistics]
    is_sum = np.array([name not in _LATEST for name in (*_Totals._fields, *move.statistics)])
    return jnp.where(is_sum, totals, 0) + pack((*new, *declared), totals.dtype)


def statistics(totals: Array, lp: Array, num_transitions: Array) -> Array:
    """Those of a draw, packed."""
    own, declared = _unpacked(totals)
    usual = Statistics(
        lp=lp,
        acceptance_rate=own.acceptance_rate / num_transitions,
        step_size=own.step_size,
        n_steps=own.steps,
        diverging=own.divergent,
        energy=own.energy,
        energy_error=own.energy_error,
    )
    return pack((*usual, *(total / num_transitions for total in declared)), totals.dtype)


def columns(statistics: Array, move: Move) -> dict[str, Array]:
    """Packed statistics by name. In NumPy these are views, which can be written to."""
    return {name: statistics[..., i] for i, name in enumerate(names(move))}


def by_name(statistics: Array, move: Move) -> dict[str, Array]:
    """Packed statistics as a result has them."""
    found = columns(statistics, move)
    return found | {
        "n_steps": found["n_steps"].astype(np.int32),
        "diverging": found["diverging"] > 0,
    }


def counted(totals: Array, in_warm_up: ArrayLike) -> Array:
    """What a draw adds to the packed counts."""
    own, _ = _unpacked(totals)
    diverging = own.divergent > 0
    counts = Counts(
        warmup=jnp.where(in_warm_up, own.gradients, 0),
        sampling=jnp.where(in_warm_up, 0, own.gradients),
        divergences=diverging,
        outside=diverging & (own.outside == own.divergent),
        retried=own.retried,
        at_full_depth=own.at_full_depth,
    )
    return pack(counts, np.int32)


def first_counts(warmup: Array, sampling: ArrayLike = 0, outside: ArrayLike = 0) -> Array:
    """Packed counts with little but the gradients so far, as at the start of a window."""
    zeros = namespace(warmup).zeros_like(warmup)
    return pack(Counts(warmup, zeros + sampling, zeros, zeros + outside, zeros, zeros), np.int32)


def counts_of(packed: Array) -> Counts:
    return unpack(Counts, packed)


def _unpacked(totals: Array) -> tuple[_Totals, list[Array]]:
    size = len(_Totals._fields)
    return unpack(_Totals, totals[..., :size]), list(totals.T[size:])
