"""The state that NumPyro carries from one transition to the next, and the loop that moves it.

Vectorised chains are one ensemble. Chains that NumPyro runs *apart*, one by one or on devices of
their own, are an ensemble each, and every array of their state has a leading axis to be dealt out.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import policy
from homjax.adaptation.policy import Stage
from homjax.adaptation.schedule import Segment
from homjax.adaptation.state import ChainState
from homjax.arguments import is_traced
from homjax.backend import TRACING, Backend, repeated, row
from homjax.diagnostics.health import Health
from homjax.dynamics.hamiltonian import Evaluation
from homjax.kernels.noise import as_seed
from homjax.platforms import default_device
from homjax.runtime.compiler import working
from homjax.runtime.guard import guarded_jit
from homjax.sampling import loop, tallies
from homjax.sampling.engine import host_on
from homjax.sampling.layout import Layout
from homjax.sampling.loop import Ensemble, Shared
from homjax.sampling.plan import Sampler
from homjax.sampling.run import Ending, Run, ending, from_start
from homjax.sampling.starts import Start, from_state
from homjax.sampling.target import Target
from homjax.search.stage import landscape
from homjax.spaces.base import Point, Space

_OF_WARM_UP = "failure", "settled", "collapse", "rescued"  # Draws tell nothing of these.


class AdaptState(NamedTuple):
    step_size: Array
    trajectory_length: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Warm:
    """What a warm-up leaves behind besides the tuning. None of it changes afterwards."""

    sampler: Sampler = dataclasses.field(metadata={"static": True})
    num_warmup: Array
    health: Health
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
    rng_key: Array | None
    warm: Warm
    shared: Shared
    ensembles: Ensemble


class Chains(NamedTuple):
    """How NumPyro holds them."""

    axes: tuple[int, ...]  # before those of one chain's state: none, or their number
    apart: bool

    @property
    def layout(self) -> Layout:
        number = math.prod(self.axes)
        return Layout(number, 1, capacity=1) if self.apart else Layout(1, number, capacity=1)


def chains_of(state: State) -> Chains:
    return Chains(np.shape(state.i), apart=np.ndim(state.warm.num_warmup) > 0)


def first_state(
    chains: Chains, warm: Warm, target: Target, tuned: ChainState, i: Array, resumed: bool = False
) -> State:
    """The state of some tuned chains, with no key, and with their points as `z`.

    If they are `resumed`, the model's data may have changed since they were tuned.
    """
    # Inside jit, even a call with no traced argument is being traced.
    if is_traced(warm, target, tuned, jax.device_put(0)):
        return _traced_state(TRACING, chains, resumed, warm, target, tuned, i)
    space = warm.sampler.settings.space
    host = host_on([default_device()], chains.layout, space, target.logdensity)
    with np.errstate(all="ignore"):
        return jax.tree.map(working, _state(host, chains, resumed, warm, target, tuned, i))


def _state(
    backend: Backend,
    chains: Chains,
    resumed: bool,
    warm: Warm,
    target: Target,
    tuned: ChainState,
    i: Array,
) -> State:
    xp, sampler, space = backend.xp, warm.sampler, warm.sampler.settings.space
    land = landscape(backend, space, target.logdensity, None, given=False)
    # Each draw takes its seeds from NumPyro's keys.
    seeds = xp.zeros((*chains.layout.shape, 2), np.uint32)
    start = from_state(land, tuned, seeds[0, 0]) if resumed else Start(tuned)
    shared, ensembles, _ = from_start(land, sampler, target, start, seeds)
    stage = xp.where(warm.health.gave_up, Stage.GAVE_UP, shared.progress.stage).astype(np.int32)
    shared = shared._replace(
        progress=shared.progress._replace(stage=stage), tuning=sampler.move.for_step(shared.tuning)
    )
    x, lp = backend.program(_located, (space,), target)(ensembles.at)

    def for_each_chain(leaf: Array) -> Array:
        # Under a transformation a failed warm-up cannot raise, so it shows in the draws.
        leaf = xp.where(warm.health.failure == 0, leaf, np.nan)
        return leaf.reshape(chains.axes + leaf.shape[2:])

    def each(value: Array) -> Array:
        return repeated(xp.asarray(value), *chains.axes)

    zero, potential = each(xp.zeros(())), for_each_chain(-lp)
    state = State(
        i=each(i),
        z=jax.tree.map(for_each_chain, x),
        potential_energy=potential,
        energy=potential,
        energy_error=zero,
        num_steps=each(xp.int32(0)),
        accept_prob=zero,
        mean_accept_prob=zero,
        diverging=each(xp.asarray(False)),
        log_normalizer=zero,
        adapt_state=AdaptState(each(tuned.step_size), each(tuned.length)),
        rng_key=None,
        warm=warm,
        shared=shared,
        ensembles=ensembles,
    )
    if not chains.apart:
        return state
    warm, shared = repeated((warm, shared), *chains.axes)
    return state._replace(warm=warm, shared=shared, ensembles=row(ensembles, np.s_[:, None]))


_traced_state = guarded_jit(_state, static_argnums=(0, 1, 2), differentiable=False)


def _located(space: Space, target: Target, at: Evaluation) -> tuple[Point, Array]:
    """The points and the log density, as (ensemble, chain)."""
    lp = jax.vmap(functools.partial(loop.logdensity_at, space, target))(at)
    return jax.vmap(jax.vmap(space.point))(at.Q), lp


@functools.partial(guarded_jit, differentiable=False)
def draw(target: Target, state: State) -> tuple[State, Point]:
    """The state after one draw but for its `z`, and the point. In NumPyro's warm-up, none is made.

    The key stays as it is, since the noise depends on it and on the number of the iteration.
    """
    warm, axes, iteration = state.warm, state.i.shape, state.i.ravel()[0]
    sampler, settings = warm.sampler, warm.sampler.settings
    due = iteration >= warm.num_warmup
    segment = Segment.drawing(iteration, due, 1, settings.max_steps)  # type: ignore[arg-type]
    seeds = (jax.vmap(as_seed) if axes else as_seed)(state.rng_key)  # type: ignore[arg-type]
    ensembles = state.ensembles._replace(seeds=seeds.reshape(state.ensembles.seeds.shape))
    ensembles, output = loop.advance(
        sampler, 1, None, target, state.shared, loop.packed_segment(segment), ensembles
    )

    ok = warm.health.failure == 0
    x, statistics = jax.tree.map(lambda leaf: leaf.reshape(axes + leaf.shape[3:]), output)
    stats = tallies.by_name(statistics, sampler.move)
    transitions = policy.transitions(settings.options, state.shared.progress, False)
    num_draws = jnp.maximum(ensembles.age[0] // transitions, 1)
    deviation = stats["acceptance_rate"] - state.mean_accept_prob
    fields = {
        "potential_energy": -stats["lp"],
        "energy": stats["energy"],
        "energy_error": stats["energy_error"],
        "num_steps": stats["n_steps"],
        "accept_prob": stats["acceptance_rate"],
        "mean_accept_prob": state.mean_accept_prob + deviation / num_draws,
        "diverging": stats["diverging"] | ~ok,
    }
    if settings.tempered:
        fields["log_normalizer"] = stats["log_normalizer"] + warm.log_area
    new: dict = {name: jnp.where(due, now, getattr(state, name)) for name, now in fields.items()}
    x = jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), x)
    return state._replace(i=state.i + 1, ensembles=ensembles, **new), x


def so_far(state: State) -> tuple[Warm, Ending]:
    """The chains as they are now, whose health has what warm-up found as well."""
    warm, shared, ensembles = state.warm, state.shared, state.ensembles
    if chains_of(state).apart:
        warm, shared = row((warm, shared), 0)
        ensembles = row(ensembles, np.s_[:, 0])
    earlier = warm.health
    notes = Health(**{name: getattr(earlier, name) for name in _OF_WARM_UP})
    with np.errstate(all="ignore"):
        now = ending(warm.sampler, Run(shared, ensembles, notes), np.size(state.i))
    health = earlier.updated(now.health)
    if health.log_normalizer is not None:
        health = health._replace(log_normalizer=health.log_normalizer + warm.log_area)
    return warm, now._replace(health=health)
