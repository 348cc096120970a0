"""What both runners do round the loop: begin a run, end a window, and assemble the result."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history
from homjax.adaptation.schedule import Window
from homjax.adaptation.state import ChainState
from homjax.adaptation.verdicts import MANY_CHAINS, SUPERCHAINS
from homjax.backend import Backend, namespace, repeated, row, select
from homjax.diagnostics.failure import Failure
from homjax.dynamics.hamiltonian import Evaluation, LogDensity
from homjax.dynamics.mass import Dense
from homjax.dynamics.positions import from_rows, num_features, to_rows
from homjax.kernels.noise import GENERATOR, counted_bits, fixed_normal
from homjax.sampling.chain import Status, by_chain
from homjax.sampling.job import Job
from homjax.sampling.loop import COUNTS, Ensemble, stat_names
from homjax.sampling.result import Result
from homjax.search.effort import effort_for
from homjax.search.landscape import Landscape
from homjax.search.stage import Search, landscape, search
from homjax.spaces.base import Space

_OVERDISPERSION = 1.5
_RELABELLINGS = 12
_ENOUGH_TO_MOVE = 30  # With fewer transitions than this, a sound chain may well reject them all.


class Run(NamedTuple):
    """A run between two segments. Ensembles are on a leading axis."""

    tuning: Any
    ensembles: Ensemble
    anchor: Any  # the position that draws are aligned to
    rest: Any  # the rows where chains stood when the latest window ended
    still: Any  # the transitions for which each had stood there
    notes: dict[str, Any]  # for the health check, from before warm-up


def begin(backend: Backend, job: Job, seed: Any, state: ChainState | None = None) -> Run:
    """The start of a run: from a `state` or the job's own, or else from a search."""
    space, xp, shape, notes = job.settings.space, backend.xp, job.layout[:2], dict[str, Any]()
    state = job.init if state is None and isinstance(job.init, ChainState) else state
    given, total = job.init is not None, math.prod(shape)
    land = landscape(backend, space, job.target.logdensity, job.sparsity, given)
    seeds, spent = counted_bits(seed, 0, total + 1).reshape(2, -1).T, 0
    if state is None:
        warming, thorough = job.schedule.num_warmup, job.settings.tempered
        found = search(
            land, seeds[-1], job.init, effort_for(space, land.sparsity, given, warming, thorough)
        )
        Q, notes, spent = _starts(land, job, found)
        state = job.sampler.untuned(land, job.target, found, Q)
        state = state._replace(
            anchor=from_rows(space, found.modes.place.Q[0]) if space.aligns else None
        )

    Q = to_rows(space, state.Q)
    chosen = np.arange(total).reshape(shape) % len(Q)
    seen = row(land.visit(Q, np.zeros(land.size)), chosen)
    at = Evaluation(
        from_rows(space, seen.place.Q), seen.place.value, from_rows(space, seen.gradient)
    )
    faults = [~xp.isfinite(part).all() for part in (seen.place.Q, at.value, seen.gradient)]
    faults.append(np.False_)
    if space.ambiguity:
        check = backend.program(_is_ambiguous, (space,), job.target.logdensity)
        faults[-1] = check(seen.place.Q[0, 0], xp.abs(seen.gradient[0, 0]).sum())
    failure = xp.select(faults, list(map(int, Failure))[1:], 0).astype(np.int32)

    tuning, chains, entry = job.sampler.start(backend, state, at)
    tuning = job.sampler.with_status(
        tuning, xp.where(failure > 0, Status.FAILED, 0).astype(np.int32)
    )
    ring = None
    if job.schedule.num_warmup or not job.traced:
        depth, remembered = history.shape(space, *shape[::-1])
        depth = max(depth // 4, 2) if job.settings.tempered else depth
        ring = xp.swapaxes(repeated(entry[..., :remembered, :], depth), 0, 1)
    # The search is charged to the first chain, which is never a spare one.
    counts = spent * (np.arange(total * len(COUNTS)) == 0).reshape(*shape, -1)
    seeds, zeros = seeds[:-1].reshape(*shape, 2), np.zeros(shape, np.int32)
    ensembles = Ensemble(chains, seeds, counts.astype(np.int32), ring, at.value)
    still = zeros if state.still is None else row(state.still, chosen % len(state.still))
    anchor = state.anchor if state.anchor is not None or not space.aligns else row(state.Q, 0)
    return Run(tuning, ensembles, anchor, seen.place.Q, still, notes | {"failure": failure})


def _starts(land: Landscape, job: Job, found: Search) -> tuple[Any, dict[str, Any], Any]:
    """Rows to start from in turn, notes for the health check, and the gradients so far.

    Chains start at different modes if several have a real share. Should nothing join those modes,
    the chains then disagree, and the health check sees it. Many chains may be too short for that,
    so they start in overdispersed superchains, as nested R-hat needs.
    """
    notes, Q = found.findings._asdict(), found.starts
    if job.init is not None:
        return Q, notes, found.gradients
    modes = row(found.modes, np.arange(SUPERCHAINS) % found.num_modes)
    if job.num_chains < MANY_CHAINS:
        return row(Q, np.arange(job.num_chains) % found.num_modes), notes, found.gradients
    draws = fixed_normal(SUPERCHAINS // 2, land.size) * modes.scale[0]
    if found.hessian is not None:
        draws = select(found.hessian.agreement.hessian > 0.5, found.hessian.fit.draws, draws)
    W = _OVERDISPERSION * land.xp.concatenate([draws, -draws])
    spread = land.on_side(found.world).visit(modes.place.Q, W).place
    usual = land.is_finite(spread) & (
        abs(modes.place.value - spread.value) < 4 * land.space.dim + 20
    )
    notes["superchains"] = np.arange(job.num_chains, dtype=np.int32) % SUPERCHAINS
    return select(usual, spread.Q, modes.place.Q), notes, found.gradients + SUPERCHAINS


def _is_ambiguous(space: Space, logdensity: LogDensity, start: Array, slope: Array) -> Array:
    """Whether the density tells apart two arrays for one point, at or away from the start."""

    def values(i: Array, key: Array) -> Array:
        point_key, label_key = jax.random.split(key)
        x = select(i % 3 == 0, space.point(from_rows(space, start)), space.random(point_key))
        both = jax.tree.map(lambda *two: jnp.stack(two), x, space.relabel(label_key, x))
        return jax.vmap(logdensity)(both).astype(float)

    keys = jax.random.split(jax.random.key(0, impl=GENERATOR), _RELABELLINGS)
    pairs = jax.lax.map(lambda item: values(*item), (jnp.arange(_RELABELLINGS), keys))
    # Rounding in the density grows with the terms that it adds up, for which these stand in.
    sizes = jnp.max(jnp.where(jnp.isfinite(pairs), jnp.abs(pairs), 0), axis=1)
    rounding = (
        300 * jnp.finfo(pairs.dtype).eps * (1 + slope + jnp.maximum(sizes, jnp.median(sizes)))
    )
    return jnp.any(jnp.abs(pairs[:, 0] - pairs[:, 1]) > rounding)


def status(job: Job, run: Run) -> Any:
    return job.sampler.drawn(run.tuning, run.ensembles.chains)[0].status


def takes(job: Job, run: Run, window: Window) -> Any:
    """Whether a run takes a window of warm-up."""
    return (window.needed & (status(job, run) != Status.FAILED)) | (
        status(job, run) < Status.SETTLED
    )


def end_window(backend: Backend, job: Job, run: Run, window: Window) -> Run:
    """The run after the sampler has learnt from a window."""
    ensembles, space = run.ensembles, job.settings.space
    tuning, chains = job.sampler.end_window(
        backend, job.target, run.tuning, ensembles.chains, ensembles.history, window
    )
    counts = ensembles.counts * (np.arange(len(COUNTS)) < 2)
    still = _still(job, run)
    rest = to_rows(space, job.sampler.drawn(tuning, chains)[1].at.Q)
    ensembles = ensembles._replace(chains=chains, counts=counts)
    return run._replace(tuning=tuning, ensembles=ensembles, rest=rest, still=still)


def _still(job: Job, run: Run) -> Any:
    """The transitions for which each chain has not moved, counted in whole windows or runs."""
    chains = job.sampler.drawn(run.tuning, run.ensembles.chains)[1]
    moved = (to_rows(job.settings.space, chains.at.Q) != run.rest).any(axis=-1)
    return select(moved, np.int32(0), run.still + chains.age[:, None])


def assemble(job: Job, run: Run, kept: Any, columns: Any) -> Result:
    """The result, from what was `kept` and the `columns` of the statistics, as (chain, draw)."""
    xp, count, space = namespace(columns), job.num_chains, job.settings.space
    stats = {name: columns[..., i] for i, name in enumerate(stat_names(job.sampler))}
    stats["n_steps"], stats["diverging"] = stats["n_steps"].astype(np.int32), stats["diverging"] > 0

    tuning, chains = job.sampler.drawn(run.tuning, run.ensembles.chains)
    at, moments, counts, still, before = by_chain(
        (
            chains.at,
            chains.moments,
            run.ensembles.counts,
            _still(job, run),
            run.ensembles.lp_before,
        ),
        count,
    )
    counts, age = dict(zip(COUNTS, counts.T, strict=True)), xp.maximum(chains.age[0], 1)
    state = job.sampler.state(run.tuning, run.ensembles.chains, count)
    # The slow direction, which may come between them, is no feature of the space.
    mean, variance = (xp.concatenate([a[:, : num_features(space)], a[:, -1:]], 1) for a in moments)
    Q, gradient = to_rows(space, at.Q), to_rows(space, at.gradient)
    health = {
        "moved": still < _ENOUGH_TO_MOVE,
        "gave_up": tuning.status == Status.GAVE_UP,
        "outside": xp.sum(counts["outside"], dtype=np.int32),
        "capped": state.length / state.step_size > 0.9 * job.schedule.max_steps,
        "mean": mean,
        "variance": variance,
        "retried": (xp.mean(counts["retried"]) / age).astype(mean.dtype),
        "rescued": tuning.restarts,
        # How far the log density moves when each entry of a point is rounded, over ε.
        "sensitivity": xp.sqrt(xp.sum((Q * gradient) ** 2) / count),
        **job.sampler.health(job.target, run.tuning, run.ensembles.chains, count),
        **run.notes,
    }
    if columns.shape[1] == 1 and not job.settings.tempered:
        health["lp_before"] = before
    state = state._replace(still=still, anchor=run.anchor)
    if isinstance(job.init, ChainState):
        state = _in_form_of(job.init, state)._replace(joint=state.joint)
    gradients = {phase: counts[phase] for phase in COUNTS[:2]}
    return Result(kept, stats, gradients, state, health, space, job.target.keep is not None)


def _in_form_of(old: ChainState, new: ChainState) -> ChainState:
    """Without the fields that an earlier release's state lacked, so that a loop can carry it."""
    if isinstance(old.mass, Dense) and old.mass.inverse_root is None:
        new = new._replace(mass=new.mass._replace(inverse_root=None))  # type: ignore[call-arg]
    if old.replicas and new.replicas:
        states = _in_form_of(old.replicas.states, new.replicas.states)
        new = new._replace(replicas=new.replicas._replace(states=states))
    return ChainState._make(None if was is None else now for was, now in zip(old, new, strict=True))
