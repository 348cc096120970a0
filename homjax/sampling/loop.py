"""The compiled loop: some iterations of a sampler, and what is recorded of them.

Warm-up and sampling are one loop, since compiling is most of the wait on a small model. Every
random number depends on the chain and the iteration alone, so a run can be cut anywhere.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from homjax.adaptation.options import Target
from homjax.adaptation.schedule import Segment
from homjax.backend import TRACING
from homjax.runtime import products
from homjax.sampling.chain import Report
from homjax.spaces.base import Position, Space

BY_ENSEMBLE = PartitionSpec("ensembles")
# Each chain's totals. All but the first two start again at the end of a window.
COUNTS = "warmup", "sampling", "divergences", "outside", "retried"

_STATS = ("lp", "acceptance_rate", "step_size", "n_steps", "diverging", "energy", "energy_error")
_SPACING = 2**26 + 1  # between the counters of an iteration's repeats; it may wrap round


class Ensemble(NamedTuple):
    """Chains that move in step."""

    chains: Any  # the sampler's
    seeds: Array
    counts: Any  # (chain, count)
    history: Array | None
    lp_before: Array  # the log density when the latest segment began


def stat_names(sampler: Any) -> tuple[str, ...]:
    """The columns of the statistics that `advance` returns."""
    return *_STATS, *sampler.extra_stats


def kept_template(space: Space, target: Any) -> Any:
    """The shape and dtype of what is stored of each draw."""
    return space.template if target.keep is None else target.keep.code.output


def advance(
    sampler: Any, capacity: int, mesh: Mesh | None, target: Target, fixed: tuple, ensembles: Any
) -> tuple[Ensemble, Any, Array]:
    """Run a segment of each ensemble. Also returns what is kept, and the statistics.

    `fixed` is the tuning, the position to align draws to, and the `Segment` in one array. Results
    have axes (ensemble, chain, `capacity`).
    """

    def run(target: Target, fixed: tuple, ensembles: Ensemble) -> tuple:
        tuning, anchor, numbers = fixed
        segment = Segment(*numbers[:4], *(numbers[4:] > 0))
        one = functools.partial(_run, sampler, capacity, target, tuning, anchor, segment)
        return TRACING.each(one, ensembles)

    run = products.REWRITER.function(run)
    if mesh is not None:
        specs = PartitionSpec(), PartitionSpec(), BY_ENSEMBLE
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=BY_ENSEMBLE, check_vma=False)
    return run(target, fixed, ensembles)


def _run(
    sampler: Any,
    capacity: int,
    target: Target,
    tuning: Any,
    anchor: Position | None,
    segment: Segment,
    ensemble: Ensemble,
) -> tuple[Ensemble, Any, Array]:
    space, num_chains = sampler.settings.space, len(ensemble.seeds)
    repeats = sampler.repeats(tuning, segment.tunes)
    transitions = segment.thin * repeats

    def kept(Q: Position) -> Any:
        x = space.point(Q)
        x = x if anchor is None else space.align(x, space.point(anchor))
        return x if target.keep is None else target.keep(x)

    def draw(i: Array, carry: tuple) -> tuple:
        (chains, seeds, counts, ring, before), buffers = carry
        first = segment.first + i * segment.thin

        def transition(j: Array, carry: tuple) -> tuple:
            iteration = first + j // repeats + j % repeats * _SPACING
            now = segment._replace(repeat=j % repeats)
            chains, report = sampler.step(target, tuning, carry[0], seeds, iteration, now)
            entry = None if ring is None else report.entry[..., : ring.shape[-2], :]
            return chains, _tallied(carry[1], report), entry

        tally = jnp.zeros((num_chains, 8 + len(sampler.extra_stats)))
        entry = None if ring is None else jnp.zeros_like(ring[0])
        chains, tally, entry = jax.lax.fori_loop(0, transitions, transition, (chains, tally, entry))

        energy, error, acceptance, steps, divergent, outside, retried, gradients, *extra = tally.T
        # A draw is one divergence, however many it took, and is outside only if they all were.
        diverging, cold = divergent > 0, sampler.drawn(tuning, chains)[1]
        warmup = gradients * segment.tunes
        news = [warmup, gradients - warmup, diverging, diverging & (outside == divergent), retried]
        counts += jnp.stack(news, axis=1).astype(jnp.int32)
        step = jnp.broadcast_to(jnp.exp(cold.tuner.step.log), steps.shape)
        lp = sampler.logdensity(target, tuning, chains)
        columns = [lp, acceptance / transitions, step, steps, divergent, energy, error]
        stats = jnp.stack([*columns, *(total / transitions for total in extra)], axis=1)
        buffers = _write(buffers, (jax.vmap(kept)(cold.at.Q), stats), i % capacity, 1)
        ring = None if ring is None else _write(ring, entry, first % len(ring), 0)
        return Ensemble(chains, seeds, counts, ring, before), buffers

    if not sampler.extra_stats:
        ensemble = ensemble._replace(lp_before=sampler.logdensity(target, tuning, ensemble.chains))
    like = kept_template(space, target), jnp.zeros(len(stat_names(sampler)))
    buffers = jax.tree.map(lambda a: jnp.zeros((num_chains, capacity, *a.shape), a.dtype), like)
    ensemble, (draws, stats) = jax.lax.fori_loop(0, segment.draws, draw, (ensemble, buffers))
    return ensemble, draws, stats


def _tallied(tally: Array, report: Report) -> Array:
    """The latest energy and its error, and sums of all else. Thinning hides no divergence."""
    info = report.info
    sums = info.acceptance_rate, info.num_integration_steps, info.is_divergent, info.is_outside
    columns = info.energy, info.energy_error, *sums, report.trajectories > 1, report.gradients
    new = jnp.stack([*columns, *report.extra], axis=1, dtype=tally.dtype)
    return jnp.where(jnp.arange(tally.shape[1]) < 2, 0, tally) + new


def _write(buffers: Any, values: Any, index: Array, axis: int) -> Any:
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda buffer, value: write(buffer, value, index, axis), buffers, values)
