"""The state that NumPyro carries from one transition to the next, and the loop that moves it.

Vectorised chains are one ensemble. Chains that NumPyro runs *apart*, one by one or on devices of
their own, are an ensemble each, and every array of their state has a leading axis to be dealt out.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation.options import Settings, Target
from homjax.adaptation.schedule import Schedule
from homjax.adaptation.state import ChainState
from homjax.arguments import is_traced
from homjax.backend import TRACING, Backend, namespace, repeated, row
from homjax.kernels.noise import as_seed
from homjax.runtime.compiler import working
from homjax.runtime.guard import guarded_jit
from homjax.sampling import loop, stages
from homjax.sampling.chain import Status
from homjax.sampling.engine import host_for
from homjax.sampling.job import Job
from homjax.sampling.layout import Layout
from homjax.sampling.result import Result
from homjax.spaces.base import Point


class AdaptState(NamedTuple):
    step_size: Array
    trajectory_length: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Warm:
    """What a warm-up leaves behind besides the tuning. None of it changes afterwards."""

    settings: Settings = dataclasses.field(metadata={"static": True})
    target: Target  # without the model's functions, which are traced anew for every run
    num_warmup: Array
    health: dict[str, Array]
    log_area: Array  # what to add to log Z for it to refer to NumPyro's measure


class State(NamedTuple):
    """Fields have the names and meanings of NumPyro's `HMCState`, for `extra_fields`."""

    i: Array
    z: dict[str, Array]
    potential_energy: Array
    energy: Array
    energy_error: Array
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    log_normalizer: Array  # With tempering, its mean over the draws estimates log Z.
    adapt_state: AdaptState
    rng_key: Any
    warm: Warm
    fixed: tuple  # the tuning and the anchor of a `Run`
    moving: tuple  # its ensembles, where they came to rest, and for how long


def _job(settings: Settings, target: Target, count: int, apart: bool = False) -> Job:
    """A job that makes one draw at a time, and has no warm-up."""
    layout = Layout(count, 1, 1) if apart else Layout(1, count, 1)
    schedule, key = Schedule(0, 0, 1, settings.max_steps, count), np.zeros(2, np.uint32)
    return Job(settings, schedule, layout, target, None, key, None, (jax.local_devices()[0],), True)  # type: ignore[arg-type]


def first_state(
    chains: tuple[int, ...], apart: bool, warm: Warm, target: Target, tuned: ChainState, i: Any
) -> State:
    """The state of some tuned `chains`, with no key, and with their points as `z`."""
    # Inside jit, even a call with no traced argument is being traced.
    if is_traced(warm, target, tuned, jax.device_put(0)):
        return _traced_state(TRACING, chains, apart, warm, target, tuned, i)
    host = host_for(_job(warm.settings, target, chains[0] if chains else 1, apart))
    with np.errstate(all="ignore"):
        return jax.tree.map(working, _state(host, chains, apart, warm, target, tuned, i))


def _state(
    backend: Backend,
    chains: tuple[int, ...],
    apart: bool,
    warm: Warm,
    target: Target,
    tuned: ChainState,
    i: Any,
) -> State:
    xp, job = backend.xp, _job(warm.settings, target, chains[0] if chains else 1, apart)
    run, ok = stages.begin(backend, job, job.key, tuned), warm.health["failure"] == 0
    status = xp.where(warm.health["gave_up"], Status.GAVE_UP, stages.status(job, run))
    tuning = job.sampler.for_loop(job.sampler.with_status(run.tuning, status.astype(np.int32)))
    x, lp = backend.program(_located, (job.sampler,), target)(tuning, run.ensembles.chains)

    def by_chain(leaf: Array) -> Array:
        # Under a transformation a failed warm-up cannot raise, so it shows in the draws.
        return xp.where(ok, leaf, np.nan).reshape(chains + leaf.shape[2:])

    def each(value: Any) -> Any:
        return repeated(value, *chains)

    zero, potential = each(xp.zeros(())), by_chain(-lp)
    whole, moving = (warm, (tuning, run.anchor)), (run.ensembles, run.rest, run.still)
    if apart:
        whole, moving = each(whole), row(moving, np.s_[:, None])
    return State(
        i=each(i),
        z=jax.tree.map(by_chain, x),
        potential_energy=potential,
        energy=potential,
        energy_error=zero,
        num_steps=each(np.int32(0)),
        accept_prob=zero,
        mean_accept_prob=zero,
        diverging=each(np.False_),
        log_normalizer=zero,
        adapt_state=each(AdaptState(tuned.step_size, tuned.length)),
        rng_key=None,
        warm=whole[0],
        fixed=whole[1],
        moving=moving,
    )


_traced_state = guarded_jit(_state, static_argnums=(0, 1, 2), differentiable=False)


def _located(sampler: Any, target: Target, tuning: Any, chains: Any) -> tuple[Point, Array]:
    """The points and the log density, as (ensemble, chain)."""
    Q, point = sampler.drawn(tuning, chains)[1].at.Q, sampler.settings.space.point
    logdensity = functools.partial(sampler.logdensity, target, tuning)
    return jax.vmap(jax.vmap(point))(Q), jax.vmap(logdensity)(chains)


@functools.partial(guarded_jit, differentiable=False)
def draw(target: Target, state: State) -> tuple[State, Point]:
    """The state after one draw but for its `z`, and the point. In NumPyro's warm-up, none is made.

    The key stays as it is, since the noise depends on it and on the number of the iteration.
    """
    warm, chains, (ensembles, *rest) = state.warm, state.i.shape, state.moving
    job, i, tuning = _job(warm.settings, target, state.i.size), state.i.ravel()[0], state.fixed[0]
    due, sampler = i >= warm.num_warmup, job.sampler
    segment = jnp.array(job.schedule.drawing(i, due), jnp.int32)  # type: ignore[arg-type]
    seeds = jax.vmap(as_seed)(state.rng_key) if chains else as_seed(state.rng_key)
    ensembles = ensembles._replace(seeds=seeds.reshape(ensembles.seeds.shape))
    ensembles, x, columns = loop.advance(
        sampler, 1, None, target, (*state.fixed, segment), ensembles
    )
    ok = warm.health["failure"] == 0
    x = jax.tree.map(lambda a: jnp.where(ok, a, jnp.nan).reshape(chains + a.shape[3:]), x)
    stats = dict(zip(loop.stat_names(sampler), columns.reshape(*chains, -1).T, strict=True))
    age = sampler.drawn(tuning, ensembles.chains)[1].age[0]
    count = jnp.maximum(age // sampler.repeats(tuning, False), 1)
    surprise = stats["acceptance_rate"] - state.mean_accept_prob
    fields = {
        "potential_energy": -stats["lp"],
        "energy": stats["energy"],
        "energy_error": stats["energy_error"],
        "num_steps": stats["n_steps"].astype(jnp.int32),
        "accept_prob": stats["acceptance_rate"],
        "mean_accept_prob": state.mean_accept_prob + surprise / count,
        "diverging": (stats["diverging"] > 0) | ~ok,
    }
    if warm.settings.tempered:
        fields["log_normalizer"] = stats["log_normalizer"] + warm.log_area
    new: Any = {name: jnp.where(due, value, getattr(state, name)) for name, value in fields.items()}
    return state._replace(i=state.i + 1, moving=(ensembles, *rest), **new), x


def so_far(state: State) -> tuple[Warm, Result]:
    """The chains as a result with no draws, whose health has what warm-up found as well."""
    warm, fixed, moving = state.warm, state.fixed, state.moving
    if np.ndim(warm.num_warmup):
        (warm, fixed), moving = row((warm, fixed), 0), row(moving, np.s_[:, 0])
    job, notes = _job(warm.settings, warm.target, np.size(state.i)), warm.health
    notes = {name: notes[name] for name in ("failure", "rescued")}
    run = stages.Run(fixed[0], moving[0], fixed[1], moving[1], moving[2], notes)
    columns = namespace(moving).zeros((job.num_chains, 0, len(loop.stat_names(job.sampler))))
    with np.errstate(all="ignore"):
        result = stages.assemble(job, run, None, columns)
    health = warm.health | result._health
    if warm.settings.tempered:
        health["log_normalizer"] = health["log_normalizer"] + warm.log_area
    return warm, dataclasses.replace(result, _health=health)
