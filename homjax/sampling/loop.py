"""The compiled loop: some iterations of a sampler, and what is recorded of them.

On a CPU, warm-up and sampling are one loop, since compiling is most of the wait on a small model.
Every random number depends on the chain and the iteration alone, so a run can be cut anywhere.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from homjax.adaptation import policy
from homjax.adaptation.moments import Moments
from homjax.adaptation.policy import Progress
from homjax.adaptation.schedule import Segment
from homjax.backend import TRACING, PyTree, T, least_in_batch, pack, unpack, where_in_batch
from homjax.dynamics.hamiltonian import Evaluation
from homjax.platforms import on_accelerator, specialised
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


class _Record(NamedTuple):
    """What the draws of a segment carry."""

    ensemble: Ensemble
    output: Output


class _Turn(NamedTuple):
    """What one loop over all the transitions carries: a record, and the rest of a `_Draw`."""

    record: _Record
    totals: Array
    entry: Array | None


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


@functools.partial(specialised, static_argnums=(0, 1, 2))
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
        segment = segment._replace(**flags)
        repeats = policy.transitions(sampler.settings.options, shared.progress, segment.tunes)
        iterations = _Iterations(
            sampler, capacity, target, shared, segment, repeats, segment.thin * repeats
        )
        record = TRACING.each(iterations.run, ensembles)
        return record.ensemble, record.output

    run = products.for_cpu(run)
    if mesh is not None:
        whole = PartitionSpec()
        specs = whole, whole, whole, BY_ENSEMBLE
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=BY_ENSEMBLE, check_vma=False)
    return run(target, shared, segment, ensembles)


@dataclasses.dataclass(frozen=True)
class _Iterations:
    """Those of one segment, for one ensemble."""

    sampler: Sampler
    capacity: int
    target: Target
    shared: Shared
    segment: Segment
    repeats: Array  # transitions in an iteration
    num_transitions: Array  # in a draw

    def run(self, ensemble: Ensemble) -> _Record:
        space = self.sampler.settings.space
        ensemble = ensemble._replace(lp_before=logdensity_at(space, self.target, ensemble.at))
        output = jax.tree.map(
            lambda like: jnp.zeros((len(ensemble.seeds), self.capacity, *like.shape), like.dtype),
            output_template(self.sampler, self.target),
        )
        start = _Record(ensemble, output)
        if not on_accelerator():
            return self._in_two_loops(start)
        if ensemble.history is None:
            return self._drawing(start)
        return jax.lax.cond(self.segment.tunes, self._tuning, self._drawing, start)

    def _tuning(self, start: _Record) -> _Record:
        """A loop that only tunes. A GPU would else pay in each phase for the other's launches."""
        tuning = dataclasses.replace(self, segment=self.segment._replace(tunes=np.True_))
        return start._replace(ensemble=tuning._in_one_loop(start).ensemble)

    def _drawing(self, start: _Record) -> _Record:
        drawing = dataclasses.replace(self, segment=self.segment._replace(tunes=np.False_))
        end = drawing._in_one_loop(start._replace(ensemble=start.ensemble._replace(history=None)))
        return end._replace(ensemble=end.ensemble._replace(history=start.ensemble.history))

    def _in_two_loops(self, start: _Record) -> _Record:
        """One over the draws, and one over the transitions of each."""

        def iterate(index: Array, old: _Record) -> _Record:
            draw = self._opening(old.ensemble)
            transition = functools.partial(self._transition, index)
            draw = jax.lax.fori_loop(0, self.num_transitions, transition, draw)
            return self._recorded(old, index, draw, self._kept(draw), ends=True)

        return jax.lax.fori_loop(0, self.segment.draws, iterate, start)

    def _in_one_loop(self, start: _Record) -> _Record:
        """The same, with less for a GPU's host to attend to: each transition rewrites its draw.

        In a batch, a problem that needs fewer transitions than another stands still for the rest.
        """
        own, most = self.num_transitions, -least_in_batch(-self.num_transitions)
        first_age = start.ensemble.age

        def turn(count: Array, state: _Turn) -> _Turn:
            index, number = jnp.divmod(count, most)
            # To carry the age would take a launch.
            ensemble = state.record.ensemble._replace(
                age=first_age + index * own + number, history=None
            )
            before = _Draw(ensemble, jnp.where(number == 0, 0, state.totals), state.entry)
            draw = where_in_batch(number < own, self._transition(index, number, before), before)
            ends = number + 1 == most
            record = self._recorded(state.record, index, draw, self._kept_if(ends, draw), ends)
            return _Turn(record, draw.totals, draw.entry)

        opening = self._opening(start.ensemble)
        state = _Turn(start, opening.totals, opening.entry)
        end = jax.lax.fori_loop(0, self.segment.draws * most, turn, state).record
        return end._replace(
            ensemble=end.ensemble._replace(age=first_age + self.segment.draws * own)
        )

    def _opening(self, ensemble: Ensemble) -> _Draw:
        ring = ensemble.history
        return _Draw(
            ensemble=ensemble._replace(history=None),
            totals=tallies.blank(self.sampler.move, len(ensemble.seeds)),
            entry=None if ring is None else jnp.zeros_like(ring[0]),
        )

    def _iteration(self, index: Array) -> Array:
        """The first of a draw, counted over the whole run."""
        return self.segment.first + index * self.segment.thin

    def _transition(self, index: Array, number: Array, draw: _Draw) -> _Draw:
        """The `number`-th of a draw."""
        space, move, shared = self.sampler.settings.space, self.sampler.move, self.shared
        old, repeat = draw.ensemble, number % self.repeats
        counter = self._iteration(index) + number // self.repeats + repeat * _SPACING
        conditions = Conditions(old.seeds, counter, repeat, old.age, self.segment, shared.progress)
        at, carry, report = move.step(self.target, shared.tuning, old.carry, old.at, conditions)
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

    def _kept(self, draw: _Draw) -> PyTree:
        space, shared, keep = self.sampler.settings.space, self.shared, self.target.keep

        def of_chain(Q: Position) -> PyTree:
            x = space.point(Q)
            if space.aligns:
                x = space.align(x, space.point(shared.anchor), shared.anchor_weights)
            return x if keep is None else keep(x)

        return jax.vmap(of_chain)(draw.ensemble.at.Q)

    def _kept_if(self, wanted: Array, draw: _Draw) -> PyTree:
        """What may be costly is found only if it is wanted."""
        if self.target.keep is None and not self.sampler.settings.space.aligns:
            return self._kept(draw)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._kept, draw))
        return jax.lax.cond(wanted, self._kept, lambda _: blank, draw)

    def _recorded(
        self, old: _Record, index: Array, draw: _Draw, kept: PyTree, ends: ArrayLike
    ) -> _Record:
        """With a draw written as it stands, and counted if it `ends` here."""
        lp = logdensity_at(self.sampler.settings.space, self.target, draw.ensemble.at)
        one = Output(kept, tallies.statistics(draw.totals, lp, self.num_transitions))
        counts = jnp.where(ends, tallies.counted(draw.totals, self.segment.tunes), 0)
        ring = old.ensemble.history
        if ring is not None:
            ring = _write(ring, draw.entry, self._iteration(index) % len(ring), 0)
        ensemble = draw.ensemble._replace(counts=old.ensemble.counts + counts, history=ring)
        return _Record(ensemble, _write(old.output, one, index % self.capacity, 1))


def _write(buffers: T, values: PyTree, index: Array, axis: int) -> T:
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda buffer, value: write(buffer, value, index, axis), buffers, values)
