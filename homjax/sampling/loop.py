"""The compiled loop: some iterations of a sampler, and what is recorded of them.

Warm-up and sampling are one loop, since compiling is most of the wait on a small model. Every
random number depends on the chain and the iteration alone, so a run can be cut anywhere.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from homjax.adaptation import policy
from homjax.adaptation.moments import Moments
from homjax.adaptation.policy import Progress
from homjax.adaptation.schedule import Segment
from homjax.backend import TRACING, PyTree, T, pack, unpack
from homjax.dynamics.hamiltonian import Evaluation
from homjax.runtime import products
from homjax.sampling import tallies
from homjax.sampling.moves.base import Conditions
from homjax.sampling.plan import Sampler
from homjax.sampling.target import Target
from homjax.search.landscape import plain_hamiltonian
from homjax.spaces.base import Position, Space
from homjax.spaces.separation import Weights

BY_ENSEMBLE = PartitionSpec("ensembles")

_SPACING = 2**26 + 1  # between the counters of an iteration's repeats; it may wrap round


class Shared(NamedTuple):
    """What all ensembles have in common. It changes only at the end of a window."""

    progress: Progress
    tuning: PyTree  # the move's
    anchor: Position | None  # that draws are aligned to, on a `Quotient`
    anchor_weights: Weights = None


class Ensemble(NamedTuple):
    """Chains that move in step. Outside the loop, arrays have a leading ensemble axis."""

    at: Evaluation  # (chain, ...)
    carry: PyTree  # the move's
    age: Array  # the transitions since the window or the draws began
    moments: Moments  # (chain, feature + 1): of the features and the log density, since then
    seeds: Array  # (chain, 2)
    counts: Array  # (chain, count): `tallies.Counts`, packed
    history: Array | None  # the ring of `adaptation/history.py`
    lp_before: Array  # (chain,): the log density when the latest segment began
    rest: Array  # (chain, row): where each stood when the latest window ended
    still: Array  # (chain,): the transitions for which it had stood there


class Output(NamedTuple):
    """Of some draws, with leading axes (chain, draw), after any for the ensemble."""

    kept: PyTree
    statistics: Array  # as `tallies.statistics` packs them


class _Draw(NamedTuple):
    """What the transitions of one draw carry."""

    ensemble: Ensemble  # without its history, which would be copied at each
    totals: Array
    entry: Array | None  # for the history, of the latest


def output_template(sampler: Sampler, target: Target) -> Output:
    """The shapes and dtypes of one draw of one chain."""
    shape, real = (len(tallies.names(sampler.move)),), jax.dtypes.canonicalize_dtype(float)
    kept = target.kept_template(sampler.settings.space)
    return Output(kept, jax.ShapeDtypeStruct(shape, real))  # type: ignore[arg-type]


def packed_segment(segment: Segment) -> Array:
    """As `advance` takes it. The host pays for each array that it passes."""
    return pack(segment, np.int32)


def logdensity_at(space: Space, target: Target, at: Evaluation) -> Array:
    """The user's, at chains on one leading axis."""
    return jax.vmap(plain_hamiltonian(space, target.logdensity).logdensity_at)(at)


def advance(
    sampler: Sampler,
    capacity: int,
    mesh: Mesh | None,
    target: Target,
    shared: Shared,
    segment: Array,
    ensembles: Ensemble,
) -> tuple[Ensemble, Output]:
    """Run a `packed_segment` of each ensemble. The output has room for `capacity` draws."""

    def run(
        target: Target, shared: Shared, packed: Array, ensembles: Ensemble
    ) -> tuple[Ensemble, Output]:
        segment = unpack(Segment, packed)
        flags = {name: getattr(segment, name) > 0 for name in ("tunes", "tunes_length", "final")}
        one = functools.partial(_run, sampler, capacity, target, shared, segment._replace(**flags))
        return TRACING.each(one, ensembles)

    run = products.REWRITER.function(run)
    if mesh is not None:
        whole = PartitionSpec()
        specs = whole, whole, whole, BY_ENSEMBLE
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=BY_ENSEMBLE, check_vma=False)
    return run(target, shared, segment, ensembles)


def _run(
    sampler: Sampler,
    capacity: int,
    target: Target,
    shared: Shared,
    segment: Segment,
    ensemble: Ensemble,
) -> tuple[Ensemble, Output]:
    """A segment of one ensemble."""
    settings, space, move = sampler.settings, sampler.settings.space, sampler.move
    num_chains = len(ensemble.seeds)
    repeats = policy.transitions(settings.options, shared.progress, segment.tunes)
    num_transitions = segment.thin * repeats

    def transition(first: Array, number: Array, draw: _Draw) -> _Draw:
        old, repeat = draw.ensemble, number % repeats
        counter = first + number // repeats + repeat * _SPACING
        conditions = Conditions(old.seeds, counter, repeat, old.age, segment, shared.progress)
        at, carry, report = move.step(target, shared.tuning, old.carry, old.at, conditions)
        assert report.trajectories is not None
        seen = jnp.concatenate([jax.vmap(space.features)(at.Q), at.value[:, None]], axis=1)
        moments = old.moments.update(seen, old.age + 1.0)
        entry = None
        if draw.entry is not None:
            entry = report.trajectories.entry[..., : draw.entry.shape[-2], :]
        return _Draw(
            ensemble=old._replace(at=at, carry=carry, age=old.age + 1, moments=moments),
            totals=tallies.add(draw.totals, report, move),
            entry=entry,
        )

    def kept(Q: Position) -> PyTree:
        x = space.point(Q)
        if space.aligns:
            x = space.align(x, space.point(shared.anchor), shared.anchor_weights)
        return x if target.keep is None else target.keep(x)

    def iterate(index: Array, state: tuple[Ensemble, Output]) -> tuple[Ensemble, Output]:
        ensemble, output = state
        first, ring = segment.first + index * segment.thin, ensemble.history
        draw = _Draw(
            ensemble=ensemble._replace(history=None),
            totals=tallies.blank(move, num_chains),
            entry=None if ring is None else jnp.zeros_like(ring[0]),
        )
        draw = jax.lax.fori_loop(0, num_transitions, functools.partial(transition, first), draw)

        at = draw.ensemble.at
        lp = logdensity_at(space, target, at)
        one = Output(jax.vmap(kept)(at.Q), tallies.statistics(draw.totals, lp, num_transitions))
        ensemble = draw.ensemble._replace(
            counts=ensemble.counts + tallies.counted(draw.totals, segment.tunes),
            history=None if ring is None else _write(ring, draw.entry, first % len(ring), 0),
        )
        return ensemble, _write(output, one, index % capacity, 1)

    ensemble = ensemble._replace(lp_before=logdensity_at(space, target, ensemble.at))
    output = jax.tree.map(
        lambda like: jnp.zeros((num_chains, capacity, *like.shape), like.dtype),
        output_template(sampler, target),
    )
    return jax.lax.fori_loop(0, segment.draws, iterate, (ensemble, output))


def _write(buffers: T, values: PyTree, index: Array, axis: int) -> T:
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda buffer, value: write(buffer, value, index, axis), buffers, values)
