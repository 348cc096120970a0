"""Parallel tempering: a plain sampler at each temperature, and swaps between neighbours."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history, ladder
from homjax.adaptation.ladder import Journey, Ladder, Record, Reference
from homjax.adaptation.mass_fit import first_mass
from homjax.adaptation.options import Settings, Target
from homjax.adaptation.schedule import Segment, Window
from homjax.adaptation.state import ChainState, Replicas
from homjax.backend import TRACING, Backend, namespace, repeated, row, select
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian
from homjax.dynamics.positions import from_rows, to_rows
from homjax.kernels.noise import counted_bits, counted_noise, fixed_normal
from homjax.kernels.swap import Path, swap, swap_probabilities
from homjax.sampling.chain import Chains, Report, Sampler, Status, Tuning, by_chain
from homjax.search.landscape import Landscape
from homjax.search.stage import Search

_SWEEPS_IN_WARM_UP = 4  # an iteration
_LAST_RESPACING = 450  # The last masses are then fitted to the final ladder.


class LadderTuning(NamedTuple):
    rungs: Tuning  # of each temperature
    ladder: Ladder
    modes: Array  # rows, which the law at the hot end must reach
    repeats: Array  # sweeps in a draw


class LadderChains(NamedTuple):
    rungs: Chains  # of each temperature
    record: Record
    journey: Journey


@dataclasses.dataclass(frozen=True)
class Tempered:
    """A sampler with the methods of the `Sampler` that it wraps."""

    settings: Settings

    extra_stats = ("log_normalizer",)

    @property
    def inner(self) -> Sampler:
        return Sampler(self.settings, multimodal=True)

    def step(
        self,
        target: Target,
        tuning: LadderTuning,
        chains: LadderChains,
        seeds: Array,
        iteration: Array,
        segment: Segment,
    ) -> tuple[LadderChains, Report]:
        """A transition at each temperature, and then swaps."""
        space, path, betas = self.settings.space, self._path(target, tuning), tuning.ladder.betas

        def at_temperature(beta: Array, own: Tuning, chains: Chains, number: Array) -> tuple:
            heated = target._replace(logdensity=functools.partial(path.logdensity, beta))
            # The positions may have come from another temperature.
            at = jax.vmap(Hamiltonian(heated.logdensity, space, *own.metric).evaluate)(chains.at.Q)
            chains = chains._replace(at=at)
            return self.inner.step(heated, own, chains, seeds + number, iteration, segment)

        numbers = np.arange(1, len(betas) + 1, dtype=np.uint32)
        rungs, reports = TRACING.each(at_temperature, betas, tuning.rungs, chains.rungs, numbers)
        Q, age = rungs.at.Q, rungs.age[0]
        if target.draw is not None:
            words = jax.vmap(lambda seed: counted_bits(~seed, iteration, 1))(seeds)
            fresh = jax.vmap(lambda words: space.lift(target.draw(words)))(words)  # type: ignore[misc]
            Q = jax.tree.map(lambda old, new: old.at[-1].set(new), Q, fresh)

        slopes = TRACING.each(jax.vmap(lambda Q: path.slope(space.point(Q))), Q)
        chances = jax.vmap(swap_probabilities, (None, 1), 1)(betas, slopes)
        record, log_z = ladder.observe(tuning.ladder, chains.record, slopes, chances, age + 0.0)
        uniforms = jax.vmap(lambda seed: counted_noise(seed, iteration, 0, len(chances))[1])(seeds)
        Q, journey = jax.vmap(swap, (1, 1, 0, None), 1)((Q, chains.journey), chances, uniforms, age)
        rungs = rungs._replace(at=rungs.at._replace(Q=Q))
        # Each temperature also evaluates its start, and the ratio for a swap.
        gradients = jnp.sum(reports.gradients + 2, axis=0, dtype=jnp.int32)
        report = row(reports, 0)._replace(gradients=gradients, entry=reports.entry, extra=(log_z,))
        return LadderChains(rungs, record, ladder.travel(journey)), report

    def _path(self, target: Target, tuning: LadderTuning) -> Path:
        if target.reference is not None or self.settings.space.compact:
            return Path(target.logdensity, target.reference)
        return Path(target.logdensity, Reference(self.settings.space, tuning.ladder.law))

    def repeats(self, tuning: LadderTuning, tunes: Array) -> Array:
        sweeps = jnp.where(tunes, _SWEEPS_IN_WARM_UP, tuning.repeats)
        return jnp.where(tuning.rungs.status[0] < Status.GAVE_UP, sweeps, 1)

    def logdensity(self, target: Target, tuning: LadderTuning, chains: LadderChains) -> Array:
        points = jax.vmap(self.settings.space.point)(row(chains.rungs.at.Q, 0))
        return jax.vmap(target.logdensity)(points).astype(float)

    def drawn(self, tuning: LadderTuning, chains: LadderChains) -> tuple[Tuning, Chains]:
        coldest = np.s_[(slice(None),) * (chains.rungs.age.ndim - 1) + (0,)]
        return row(tuning.rungs, 0), row(chains.rungs, coldest)

    def with_status(self, tuning: LadderTuning, status: Any) -> LadderTuning:
        statuses = repeated(status, self.settings.num_temperatures)
        return tuning._replace(rungs=tuning.rungs._replace(status=statuses))

    def for_loop(self, tuning: LadderTuning) -> LadderTuning:
        return tuning

    def pairs_program(self, backend: Backend) -> Any:
        return self.inner.pairs_program(backend)

    def untuned(self, land: Landscape, target: Target, found: Search, Q: Any) -> ChainState:
        space, xp, least = self.settings.space, land.xp, land.least_mass
        state, scale = self.inner.untuned(land, target, found, Q), land.tie(found.modes.scale[0])
        modes = found.modes.place.Q
        cloud = land.visit(modes[0], fixed_normal(8, land.size) * scale).place.Q
        law = land.backend.program(ladder.fit_law, (space,))(cloud, modes)
        # A compact direction with scale s spreads over the whole space at a β of about s².
        narrowest = xp.fmin(xp.min(xp.where(least > 0, scale**2 * least, 1)), 0.05)
        rungs = ladder.init(self.settings.num_temperatures, narrowest, law)

        def heated(beta: Any) -> ChainState:
            wider = xp.minimum(scale / xp.sqrt(beta), np.maximum(least, 1e-30) ** -0.5)
            mass = first_mass(self.settings.structure, land.tie(xp.where(least > 0, wider, scale)))
            return state._replace(mass=mass)

        replicas = Replicas(land.backend.each(heated, rungs.betas), rungs, from_rows(space, modes))
        sweeps = ladder.sweeps_per_draw(space, found.num_modes > 1).astype(np.int32)
        return state._replace(replicas=replicas, repeats=sweeps)

    def start(self, backend: Backend, state: Any, at: Evaluation) -> tuple[Any, Any, Any]:
        (states, rungs, modes), (count, size) = state.replicas, at.value.shape

        def at_temperature(own: ChainState) -> tuple:
            Q = row(
                own.Q, np.arange(count * size).reshape(count, size) % len(jax.tree.leaves(own.Q)[0])
            )
            return self.inner.start(backend, own, at._replace(Q=Q))

        tunings, *rest = backend.each(at_temperature, states._replace(repeats=None))
        chains, entries = _swapped(rest)
        zeros = backend.xp.zeros((count, len(rungs.betas), size))
        journey = Journey(*[zeros.astype(np.int32)] * 2)
        tuning = LadderTuning(tunings, rungs, to_rows(self.settings.space, modes), state.repeats)
        return tuning, LadderChains(chains, Record(*[zeros[:, 1:]] * 3), journey), entries

    def state(self, tuning: LadderTuning, chains: LadderChains, count: int) -> ChainState:
        xp, rungs = namespace(chains), _swapped(chains.rungs)
        Q = jax.tree.map(lambda a: a.reshape(len(a), -1, *a.shape[3:])[:, :count], rungs.at.Q)
        logs = rungs.tuner.step.log, rungs.tuner.length.time.log
        step, time = (xp.exp(log[:, 0]) for log in logs)
        states = ChainState(Q, step, time, *tuning.rungs.metric)
        replicas = Replicas(states, tuning.ladder, from_rows(self.settings.space, tuning.modes))
        return row(states, 0)._replace(replicas=replicas, repeats=tuning.repeats)

    def health(self, target: Target, tuning: Any, chains: Any, count: int) -> dict[str, Any]:
        xp, (record, journey) = namespace(chains), _joined(chains[1:], count)
        known = self.settings.space.has_coordinates or target.reference is not None
        swaps = xp.mean(record.supported - record.rejections, axis=1)
        log_normalizer = xp.sum(ladder.log_ratios(tuning.ladder, record))
        return {
            "betas": tuning.ladder.betas,
            "round_trips": journey.round_trips.T,
            "swap_rates": swaps / xp.maximum(chains.rungs.age[0, 0], 1).astype(swaps.dtype),
            "log_normalizer": log_normalizer * (1 if known else xp.nan),
        }

    def end_window(
        self, backend: Backend, target: Target, tuning: Any, chains: Any, rings: Any, window: Window
    ) -> tuple[LadderTuning, LadderChains]:
        """End it at each temperature, respace the ladder, and refit the law at its hot end."""
        xp, space, old = backend.xp, self.settings.space, tuning.ladder
        rings = xp.moveaxis(rings, 2, 0)
        tunings, rungs = backend.each(
            functools.partial(self.inner.end_window, backend, target, window=window),
            *(tuning.rungs, _swapped(chains.rungs), rings),
        )
        record = _joined(chains.record, None)
        cloud = history.positions(space, history.recent(rings[0], window)[0])
        law = backend.program(ladder.fit_law, (space,))(
            cloud.reshape(-1, cloud.shape[-1]), tuning.modes
        )
        respaces = window.refits & (window.stop < _LAST_RESPACING)
        betas, law = select(
            respaces, (ladder.respace(old.betas, record), law), (old.betas, old.law)
        )
        new = Ladder(betas, xp.nan_to_num(ladder.log_ratios(old, record), neginf=0), law)
        record, trips = jax.tree.map(xp.zeros_like, (chains.record, chains.journey.round_trips))
        chains = LadderChains(_swapped(rungs), record, chains.journey._replace(round_trips=trips))
        return tuning._replace(rungs=tunings, ladder=new), chains


def _swapped(tree: Any) -> Any:
    """With the axes of the ensembles and of the temperatures exchanged."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def _joined(tree: Any, count: int | None) -> Any:
    """From axes (ensemble, temperature, chain) to (temperature, chain)."""
    return _swapped(by_chain(jax.tree.map(lambda leaf: leaf.swapaxes(1, 2), tree), count))  # type: ignore[arg-type]
