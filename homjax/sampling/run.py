"""A run between two calls of the loop: how it begins, ends a window, and ends.

Every way in drives these same functions, in NumPy or traced.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.adaptation import history, policy
from homjax.adaptation.moments import Moments
from homjax.adaptation.policy import Evidence, Stage
from homjax.adaptation.restart import restart
from homjax.adaptation.schedule import Window
from homjax.adaptation.state import ChainState
from homjax.backend import Backend, namespace, repeated, row, select
from homjax.diagnostics.failure import Failure
from homjax.diagnostics.health import Health
from homjax.diagnostics.precision import ENOUGH_TO_MOVE
from homjax.dynamics.hamiltonian import Evaluation
from homjax.dynamics.positions import from_rows, to_rows
from homjax.kernels.noise import counted_bits
from homjax.sampling import starts, tallies
from homjax.sampling.job import Job
from homjax.sampling.layout import by_chain
from homjax.sampling.loop import Ensemble, Shared
from homjax.sampling.moves.base import Review
from homjax.sampling.plan import Sampler
from homjax.sampling.starts import Start
from homjax.sampling.target import Target
from homjax.search.landscape import Landscape
from homjax.search.stage import landscape
from homjax.spaces.base import Space

_SHALLOWER_IF_TEMPERED = 4  # Each temperature has a history of its own.
_NEARLY = 0.9  # of `max_steps`
_OFTEN = 0.3  # of the transitions


class Run(NamedTuple):
    shared: Shared
    ensembles: Ensemble
    notes: Health  # what the start tells the health check


class Ending(NamedTuple):
    """What a run has to show besides its draws."""

    state: ChainState
    health: Health
    num_gradients: dict[str, Array]  # of each chain, in "warmup" and in "sampling"


def begin(backend: Backend, job: Job, seed: Array, state: ChainState | None = None) -> Run:
    """The start of a job: from a `state` or the job's own, or else from a search."""
    space, shape = job.settings.space, job.layout.shape
    given = job.init is not None
    land = landscape(backend, space, job.target.logdensity, job.sparsity, given, job.quick)
    seeds = counted_bits(seed, 0, math.prod(shape) + 1).reshape(2, -1).T
    if state is not None:
        start = Start(state)
    elif job.state is not None:
        start = starts.from_state(land, job.state, seeds[-1])
    else:
        start = starts.from_search(land, job, seeds[-1])
    run = from_start(land, job.sampler, job.target, start, seeds[:-1].reshape(*shape, 2))
    # On the host, runs with and without a warm-up then share one compiled loop.
    if job.schedule.num_warmup or not job.traced:
        run = run._replace(ensembles=_with_history(job.sampler, run.ensembles))
    return run


def from_start(
    land: Landscape, sampler: Sampler, target: Target, start: Start, seeds: Array
) -> Run:
    """A run with no history, whose chains have `seeds` (ensemble, chain, 2)."""
    xp, space, state, shape = land.xp, land.space, start.state, seeds.shape[:2]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    rows = to_rows(space, state.Q)
    seen = row(land.at(rows), numbers % len(rows))
    at = Evaluation(
        from_rows(space, seen.place.Q), seen.place.value, from_rows(space, seen.gradient)
    )
    failure = starts.failure(land, seen.place, seen.gradient)

    tuning, carry = sampler.move.init(land.backend, target, state, at)
    anchor = row(state.Q, 0) if space.aligns and state.anchor is None else state.anchor
    progress = policy.first_progress(failure != Failure.NONE, state.repeats, state.cautious)
    shared = Shared(progress, tuning, anchor, state.anchor_weights)

    zeros, still = xp.zeros((*shape, land.num_features + 1)), xp.zeros(shape, np.int32)
    ensembles = Ensemble(
        at=at,
        carry=carry,
        age=xp.zeros(len(seeds), np.int32),
        moments=Moments(zeros, zeros),
        seeds=seeds,
        # The search is charged to the first chain, which is never a spare one.
        counts=tallies.first_counts(warmup=xp.where(numbers == 0, start.gradients, 0)),
        history=None,
        lp_before=at.value,
        rest=seen.place.Q,
        still=still if state.still is None else row(state.still, numbers % len(state.still)),
    )
    aim = xp.asarray(target.acceptance.usual, float)
    return Run(shared, ensembles, start.notes._replace(failure=failure, target_acceptance=aim))


def _with_history(sampler: Sampler, ensembles: Ensemble) -> Ensemble:
    """One in which the chains have stood still."""
    settings, at = sampler.settings, ensembles.at
    xp, (depth, num_chains) = namespace(at), history.size(settings.space, *at.value.shape)
    zeros = xp.zeros_like(at.value)
    entries = history.pack(settings.space, at, at, zeros, zeros)[:, :num_chains]
    axes: tuple[int, ...] = (depth,)
    if settings.tempered:
        axes = max(depth // _SHALLOWER_IF_TEMPERED, 2), settings.num_temperatures
    return ensembles._replace(history=xp.moveaxis(repeated(entries, *axes), len(axes), 0))


def end_window(backend: Backend, sampler: Sampler, target: Target, run: Run, window: Window) -> Run:
    """Let the move learn from a window, restart chains that are lost, and consult the policy."""
    xp, settings, ensembles = backend.xp, sampler.settings, run.ensembles
    progress, shape = run.shared.progress, (len(ensembles.seeds), ensembles.seeds.shape[1])
    assert ensembles.history is not None
    review = Review(window, progress, history.recent(ensembles.history, window), Evidence(), shape)
    tuning, carry, evidence = sampler.move.adapt(
        backend, target, run.shared.tuning, ensembles.carry, review
    )

    wander = xp.sqrt(ensembles.moments.variance[..., -1])
    at, restarts = restart(
        settings, ensembles.at, wander, policy.may_restart(settings, progress, window)
    )
    counts = tallies.counts_of(ensembles.counts)
    transitions = (window.stop - window.start) * policy.transitions(
        settings.options, progress, True
    )
    unstable = (
        xp.mean(xp.maximum(counts.retried, counts.divergences - counts.outside)) / transitions
    )
    evidence = evidence._replace(restarts=restarts, unstable=unstable)
    progress = policy.next_progress(settings, progress, evidence, window, math.prod(shape))

    ensembles = ensembles._replace(
        at=at,
        carry=carry,
        age=ensembles.age * policy.keeps_averages(settings, progress, window),
        counts=tallies.first_counts(counts.warmup, counts.sampling),
        rest=to_rows(settings.space, at.Q),
        still=_still(settings.space, ensembles),
    )
    return Run(run.shared._replace(progress=progress, tuning=tuning), ensembles, run.notes)


def ending(sampler: Sampler, run: Run, num_chains: int) -> Ending:
    """Of the first `num_chains`, as they are now."""
    settings, ensembles, progress = sampler.settings, run.ensembles, run.shared.progress
    xp, space, move = namespace(ensembles.at), settings.space, sampler.move
    at, moments = by_chain((ensembles.at, ensembles.moments), num_chains)
    counts = tallies.counts_of(by_chain(ensembles.counts, num_chains))
    still = by_chain(_still(space, ensembles), num_chains)
    gave_up = progress.stage == Stage.GAVE_UP

    fields = move.store(run.shared.tuning, ensembles.carry, num_chains)
    state = ChainState(
        at.Q,
        repeats=progress.repeats,
        cautious=policy.is_cautious(progress),
        still=still,
        anchor=run.shared.anchor,
        anchor_weights=run.shared.anchor_weights,
        **fields,
    )
    # A run that carries on from one that gave up must be as cheap.
    short = xp.minimum(state.length, state.step_size * settings.options.steps_when_collapsed)
    state = state._replace(length=xp.where(gave_up, short, state.length))

    age = ensembles.age[0]
    transitions = xp.maximum(age, 1)
    terms = to_rows(space, at.Q) * to_rows(space, at.gradient)
    health = Health(
        moved=still < ENOUGH_TO_MOVE,
        settled=policy.has_settled(progress),
        gave_up=gave_up,
        collapse=progress.collapse,
        rescued=progress.restarts,
        max_steps=xp.int32(settings.max_steps),
        capped=state.length / state.step_size > _NEARLY * settings.max_steps,
        at_full_depth=xp.mean(counts.at_full_depth) > _OFTEN * transitions,
        outside=xp.sum(counts.outside, dtype=np.int32),
        retried=(xp.mean(counts.retried) / transitions).astype(moments.mean.dtype),
        sensitivity=xp.sqrt(xp.sum(terms**2) / num_chains),
        mean=moments.mean,
        variance=moments.variance,
    )
    health = health.updated(move.health(run.shared.tuning, ensembles.carry, age, num_chains))
    num_gradients = {"warmup": counts.warmup, "sampling": counts.sampling}
    return Ending(state, health.updated(run.notes), num_gradients)


def _still(space: Space, ensembles: Ensemble) -> Array:
    """The transitions for which each chain has not moved, counted in whole windows or runs."""
    moved = (to_rows(space, ensembles.at.Q) != ensembles.rest).any(axis=-1)
    return select(~moved, ensembles.still + ensembles.age[:, None], np.int32(0))
