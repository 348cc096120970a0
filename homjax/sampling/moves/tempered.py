"""Parallel tempering: a move at each temperature, and swaps between neighbours.

A *rung* is one temperature of the ladder. The coldest comes first, and has the run's own chains.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history, ladder, policy
from homjax.adaptation.history import Recent
from homjax.adaptation.ladder import Ladder, Record, Reference, RoundTrips
from homjax.adaptation.mass_fit import first_mass
from homjax.adaptation.options import Settings
from homjax.adaptation.policy import Evidence, Progress
from homjax.adaptation.state import ChainState, Replicas
from homjax.backend import TRACING, Backend, PyTree, T, namespace, repeated, row, select
from homjax.diagnostics.health import Health
from homjax.dynamics.hamiltonian import Evaluation
from homjax.dynamics.positions import from_rows, to_rows
from homjax.kernels.noise import counted_bits, counted_noise, fixed_normal
from homjax.kernels.swap import Path, swap, swap_probabilities
from homjax.sampling.layout import by_chain
from homjax.sampling.moves.base import Conditions, Move, Report, Review, StateFields
from homjax.sampling.target import Target
from homjax.search.landscape import Landscape, plain_hamiltonian
from homjax.search.stage import Search
from homjax.spaces.base import Position

_LAST_RESPACING = 450  # The last masses are then fitted to the final ladder.
_FIRST_CLOUD = 8  # points round the heaviest mode, to which the first reference is fitted
_COOLEST_START = 0.05  # the most that the last β above 0 starts from
_GRADIENTS_A_SWAP = 2  # Each rung also evaluates its start, and the ratio for a swap.


class LadderTuning(NamedTuple):
    rungs: PyTree  # the inner move's, on a leading axis
    progress: Progress  # of each rung, which tunes itself as a run of its own would
    ladder: Ladder
    modes: Array  # (mode, row), which the law at the hot end must reach


class LadderCarry(NamedTuple):
    """Of one ensemble, its arrays have a leading axis for the rung."""

    Q: Position  # (rung, chain, ...)
    rungs: PyTree  # the inner move's
    record: Record
    trips: RoundTrips


@dataclasses.dataclass(frozen=True)
class Tempered(Move[LadderTuning, LadderCarry]):
    """One of its transitions is a *sweep*: the `inner` move at each rung, and then swaps."""

    settings: Settings
    inner: Move

    @property
    def statistics(self) -> tuple[str, ...]:
        return *self.inner.statistics, "log_normalizer"

    def guess(self, land: Landscape, target: Target, found: Search, Q: Array) -> StateFields:
        space, xp, least = self.settings.space, land.xp, land.least_mass
        fields = self.inner.guess(land, target, found, Q)
        modes, scale = found.modes.place.Q, land.tie(found.modes.scale[0])
        cloud = land.visit(modes[0], fixed_normal(_FIRST_CLOUD, land.size) * scale).place.Q
        law = land.backend.program(ladder.fit_law, (space,))(cloud, modes)
        # A compact direction with scale s spreads over the whole space at a β of about s².
        coolest = xp.fmin(xp.min(xp.where(least > 0, scale**2 * least, 1)), _COOLEST_START)
        first_ladder = ladder.init(self.settings.num_temperatures, coolest, law)

        def heated(beta: Array) -> ChainState:
            wider = xp.minimum(scale / xp.sqrt(beta), np.maximum(least, 1e-30) ** -0.5)
            mass = first_mass(self.settings.structure, land.tie(xp.where(least > 0, wider, scale)))
            return ChainState(Q=from_rows(space, Q), **fields)._replace(mass=mass)

        states = land.backend.each(heated, first_ladder.betas)
        return fields | {
            "replicas": Replicas(states, first_ladder, from_rows(space, modes)),
            "repeats": ladder.sweeps_per_draw(space, found.num_modes > 1),
        }

    def init(
        self, backend: Backend, target: Target, state: ChainState, at: Evaluation
    ) -> tuple[LadderTuning, LadderCarry]:
        assert state.replicas is not None
        xp, num_rungs = backend.xp, self.settings.num_temperatures
        num_ensembles, num_chains = at.value.shape
        numbers = np.arange(num_ensembles * num_chains).reshape(at.value.shape)

        def at_rung(own: ChainState) -> tuple[Position, PyTree, PyTree]:
            Q = row(own.Q, numbers % len(jax.tree.leaves(own.Q)[0]))
            return Q, *self.inner.init(backend, target, own, at._replace(Q=Q))

        Q, tunings, carries = backend.each(at_rung, state.replicas.states)
        tuning = LadderTuning(
            rungs=tunings,
            progress=repeated(policy.first_progress(failed=xp.asarray(False)), num_rungs),
            ladder=state.replicas.ladder,
            modes=to_rows(self.settings.space, state.replicas.modes),
        )
        by_pair = xp.zeros((num_ensembles, num_rungs - 1, num_chains))
        by_rung = xp.zeros((num_ensembles, num_rungs, num_chains), np.int32)
        record, trips = Record(by_pair, by_pair, by_pair), RoundTrips(by_rung, by_rung)
        return tuning, LadderCarry(_exchanged(Q), _exchanged(carries), record, trips)

    def step(
        self,
        target: Target,
        tuning: LadderTuning,
        carry: LadderCarry,
        at: Evaluation,
        conditions: Conditions,
    ) -> tuple[Evaluation, LadderCarry, Report]:
        space, path = self.settings.space, self._path(target, tuning)
        betas, seeds, counter = tuning.ladder.betas, conditions.seeds, conditions.counter
        stopped = policy.has_stopped(conditions.progress)

        def at_rung(
            beta: Array, number: Array, own: PyTree, progress: Progress, Q: Position, inner: PyTree
        ) -> tuple[Position, PyTree, Report]:
            heated = target._replace(logdensity=functools.partial(path.logdensity, beta))  # type: ignore[arg-type]
            # The positions may have come from another rung.
            start = jax.vmap(plain_hamiltonian(space, heated.logdensity).evaluate)(Q)
            progress = select(stopped, conditions.progress, progress)
            its_own = conditions._replace(seeds=seeds + number, progress=progress)
            end, inner, report = self.inner.step(heated, own, inner, start, its_own)
            return end.Q, inner, report._replace(statistics=dict(report.statistics))

        numbers = np.arange(1, len(betas) + 1, dtype=np.uint32)
        Q = _with_rung(carry.Q, 0, at.Q)
        Q, rungs, reports = TRACING.each(
            at_rung, betas, numbers, tuning.rungs, tuning.progress, Q, carry.rungs
        )
        if (draw := target.draw) is not None:
            fresh = jax.vmap(lambda seed: space.lift(draw(counted_bits(~seed, counter, 1))))(seeds)
            Q = _with_rung(Q, -1, fresh)

        slopes = TRACING.each(jax.vmap(lambda Q: path.slope(space.point(Q))), Q)
        chances = jax.vmap(swap_probabilities, (None, 1), 1)(betas, slopes)
        count = conditions.age + 1.0
        record, log_z = ladder.observe(tuning.ladder, carry.record, slopes, chances, count)
        uniforms = jax.vmap(lambda seed: counted_noise(seed, counter, 0, len(chances))[1])(seeds)
        swap_each_chain = jax.vmap(swap, (1, 1, 0, None), 1)
        Q, trips = swap_each_chain((Q, carry.trips), chances, uniforms, conditions.age + 1)

        end = jax.vmap(plain_hamiltonian(space, target.logdensity).evaluate)(row(Q, 0))
        carry = LadderCarry(Q, rungs, record, ladder.travel(trips))
        return end, carry, _of_sweep(reports, log_z)

    def _path(self, target: Target, tuning: LadderTuning) -> Path:
        if target.reference is not None or self.settings.space.compact:
            return Path(target.logdensity, target.reference)
        return Path(target.logdensity, Reference(self.settings.space, tuning.ladder.law))

    def adapt(
        self,
        backend: Backend,
        target: Target,
        tuning: LadderTuning,
        carry: LadderCarry,
        review: Review,
    ) -> tuple[LadderTuning, LadderCarry, Evidence]:
        """End the window at each rung, respace the ladder, and refit the law at its hot end."""
        xp, window = backend.xp, review.window

        def at_rung(
            own: PyTree, inner: PyTree, progress: Progress, entries: Array
        ) -> tuple[PyTree, PyTree, Progress]:
            its_own = review._replace(
                progress=progress, recent=Recent(entries, review.recent.counted)
            )
            own, inner, evidence = self.inner.adapt(backend, target, own, inner, its_own)
            num_chains = math.prod(review.shape)
            return (
                own,
                inner,
                policy.next_progress(self.settings, progress, evidence, window, num_chains),
            )

        tunings, carries, progress = backend.each(
            at_rung, tuning.rungs, _exchanged(carry.rungs), tuning.progress, review.recent.entries
        )
        new_ladder = self._refitted(backend, tuning, carry.record, review)
        carry = carry._replace(
            rungs=_exchanged(carries),
            record=jax.tree.map(xp.zeros_like, carry.record),
            trips=carry.trips._replace(completed=xp.zeros_like(carry.trips.completed)),
        )
        # The run gives up when the coldest rung does, and keeps its number of sweeps.
        coldest = row(progress, 0)
        evidence = review.evidence._replace(
            collapse=coldest.collapse,
            narrowed=~policy.has_stopped(coldest),
            wanted_repeats=review.progress.repeats,
            most_repeats=review.progress.repeats,
        )
        return LadderTuning(tunings, progress, new_ladder, tuning.modes), carry, evidence

    def _refitted(
        self, backend: Backend, tuning: LadderTuning, records: Record, review: Review
    ) -> Ladder:
        space, old, record = self.settings.space, tuning.ladder, _pooled(records)
        cloud = history.unpack(space, review.recent.entries[0]).end
        fit_law = backend.program(ladder.fit_law, (space,))
        law = fit_law(cloud.reshape(-1, cloud.shape[-1]), tuning.modes)
        respaces = review.window.refits & (review.window.stop < _LAST_RESPACING)
        return Ladder(
            betas=select(respaces, ladder.respace(old.betas, record), old.betas),
            log_ratios=backend.xp.nan_to_num(ladder.log_ratios(old, record), neginf=0),
            law=select(respaces, law, old.law),
        )

    def store(self, tuning: LadderTuning, carry: LadderCarry, num_chains: int) -> StateFields:
        # With the rung's axis after the ensemble's, the inner move stores all rungs at once.
        fields = self.inner.store(tuning.rungs, carry.rungs, num_chains)
        states = ChainState(Q=_pooled(carry.Q, num_chains), **fields)
        modes = from_rows(self.settings.space, tuning.modes)
        return row(fields, 0) | {"replicas": Replicas(states, tuning.ladder, modes)}

    def health(
        self, tuning: LadderTuning, carry: LadderCarry, age: Array, num_chains: int
    ) -> Health:
        xp, record = namespace(carry), _pooled(carry.record, num_chains)
        swaps = xp.mean(record.supported - record.rejections, axis=1)
        is_known = self.settings.space.has_coordinates or self.settings.has_reference
        log_normalizer = xp.sum(ladder.log_ratios(tuning.ladder, record))
        return Health(
            betas=tuning.ladder.betas,
            round_trips=_pooled(carry.trips.completed, num_chains).T,
            swap_rates=swaps / xp.maximum(age, 1).astype(swaps.dtype),
            log_normalizer=log_normalizer * (1 if is_known else xp.nan),
        )


def _of_sweep(reports: Report, log_z: Array) -> Report:
    """The coldest rung's report, with the cost and the history of all."""
    coldest = row(reports, 0)
    assert coldest.trajectories is not None and reports.trajectories is not None
    return coldest._replace(
        gradients=jnp.sum(reports.gradients + _GRADIENTS_A_SWAP, axis=0, dtype=jnp.int32),
        trajectories=coldest.trajectories._replace(entry=reports.trajectories.entry),
        statistics={**coldest.statistics, "log_normalizer": log_z},
    )


def _with_rung(Q: Position, rung: int, new: Position) -> Position:
    return jax.tree.map(lambda every, one: every.at[rung].set(one), Q, new)


def _exchanged(tree: T) -> T:
    """With the axes of the ensemble and of the rung exchanged."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def _pooled(tree: T, num_chains: int | None = None) -> T:
    """From axes (ensemble, rung, chain) to (rung, chain)."""
    return _exchanged(by_chain(jax.tree.map(lambda leaf: leaf.swapaxes(1, 2), tree), num_chains))
