"""The HMC transition: a trajectory, a Metropolis test, and smaller steps if it was unstable.

A trajectory that is rejected with a large energy error is tried again with ever smaller steps,
until one conserves energy. That one is accepted only if the same would have happened on the way
back, which keeps detailed balance: the delayed rejection of Modi, Barnett and Carpenter, with the
reverse check of Bou-Rabee, Carpenter, Kleppe and Liu. A stable trajectory pays nothing for it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import any_in_batch, least_in_batch, select
from homjax.dynamics.hamiltonian import Hamiltonian
from homjax.dynamics.integrators import Integrator, Phase
from homjax.kernels.metropolis import metropolis_test, metropolis_transition
from homjax.kernels.transition import Info
from homjax.platforms import on_accelerator

MOST_STEPS = 2**24

_UNSTABLE = 5.0  # an energy error that calls for a retry
_TOLERATED = 2.0  # an energy error, of either sign, that ends the retries
_LEVELS = 4  # of retries, each with `_MORE` times as many steps, `_FINER` times as small
_MORE, _FINER = 2, 3
_DONE = 2 * _LEVELS + 1


def divide(length: Any, step_size: Any, jitter: Any, most: Any = MOST_STEPS) -> tuple[Array, Array]:
    """The number of steps and their size, for a trajectory 1 + `jitter` times as long as usual.

    Varying the length keeps a trajectory from locking onto a period of the motion.
    """
    time = length * (1 + jitter)
    steps = jnp.fmin(jnp.fmax(jnp.round(time / step_size), 1), most)
    return steps.astype(jnp.int32), jnp.minimum(time / steps, step_size)


class _Attempts(NamedTuple):
    """Attempt k ≤ `_LEVELS` runs forward at level k, and attempt `_LEVELS` + 1 + k runs back."""

    due: Array  # the next that this chain needs
    end: Phase
    info: Info  # of the first attempt, with the energy and the steps of all
    level: Array  # at which `end` was reached
    threshold: Array  # The proposal is accepted if the uniform number is below this.
    made: Array


def hmc_transition(
    H: Hamiltonian,
    integrator: Integrator,
    start: Phase,
    step_size: Any,
    num_steps: Any,
    uniform: Array,
    *,
    retry: bool | Array,
    max_steps: Any = MOST_STEPS,
    kinetic: Array | None = None,
    keeps_length: bool | Array = False,
) -> tuple[Phase, Info, Array]:
    """The next phase, what happened, and how many trajectories it took.

    `info.acceptance_rate` is that of the first trajectory, by which the step size is tuned.

    Retries are shorter than the first trajectory, which suits the neck of a funnel, where all is
    small. One that `keeps_length` costs more. But it crosses the place where the first went wrong,
    as the way back must do too if it is to be accepted.
    """
    kinetic = H.kinetic(start[1]) if kinetic is None else kinetic
    if retry is False:
        end, info = metropolis_transition(
            H, integrator, start, step_size, num_steps, uniform, kinetic
        )
        return end, info, jnp.int32(1)

    always = jnp.asarray(-1, uniform.dtype)  # a uniform number that accepts

    def attempt(retry: bool | Array, carry: tuple[Array, _Attempts]) -> tuple[Array, _Attempts]:
        turn, state = carry
        backward = turn > _LEVELS
        level = jnp.where(backward, turn - _LEVELS - 1, turn)
        more = jnp.where(keeps_length, _lookup(_FINER, level), _lookup(_MORE, level))
        steps = jnp.minimum(num_steps * more, jnp.maximum(max_steps, num_steps))
        origin = select(backward, (state.end[0], -state.end[1]), start)
        size = step_size / _lookup(float(_FINER), level)
        known = jnp.where(backward, state.info.energy + state.end[0].value, kinetic)
        end, info = metropolis_transition(H, integrator, origin, size, steps, always, known)
        learnt = _learn(state, level, backward, end, info, uniform, retry)
        state = select(state.due == turn, learnt, state)
        return least_in_batch(state.due), state

    def conclude(turn: Array, state: _Attempts, retry: bool | Array) -> tuple[Phase, Info, Array]:
        """Make all attempts from this one on."""
        body = functools.partial(attempt, retry)
        _, state = jax.lax.while_loop(lambda carry: carry[0] < _DONE, body, (turn, state))
        accept, (at, P) = uniform < state.threshold, start
        energy = jnp.where(accept, state.info.energy, kinetic - at.value)
        divergent = state.info.is_divergent & ~accept
        info = state.info._replace(is_accepted=accept, is_divergent=divergent, energy=energy)
        return select(accept, state.end, (at, -P)), info, state.made

    zero, no, none = jnp.zeros_like(uniform), jnp.asarray(False), jnp.int32(0)
    blank = _Attempts(none, start, Info(zero, no, no, no, zero, zero, none), none, zero, none)
    if not on_accelerator():
        return conclude(none, blank, retry)  # All attempts share one compiled trajectory.

    # With the first apart, a stable transition is spared the loop, and the copies of its carry.
    end = integrator.integrate(H, start, step_size, num_steps)
    test = functools.partial(metropolis_test, start, end, kinetic, H.kinetic(end[1]))

    def after_first(retry: bool | Array) -> _Attempts:
        return _learn(blank, none, no, *test(num_steps, always), uniform, retry)

    unstable = after_first(retry).due < _DONE

    def with_retries() -> tuple[Phase, Info, Array]:
        return conclude(none + 1, after_first(unstable), unstable)

    def without() -> tuple[Phase, Info, Array]:
        tries = 1 + unstable.astype(jnp.int32)  # It is 1, but a constant would take a launch.
        return *test(tries * num_steps, uniform), tries

    return jax.lax.cond(any_in_batch(unstable), with_retries, without)


def _learn(
    state: _Attempts,
    level: Array,
    backward: Array,
    end: Phase,
    new: Info,
    uniform: Array,
    retry: Any,
) -> _Attempts:
    """Take in one attempt, and say which is needed next."""
    old, opening, error = state.info, level == 0, new.energy_error
    # No step is small enough for a trajectory that only left the support.
    failed = jnp.where(opening, (error > _UNSTABLE) & ~new.is_outside, jnp.abs(error) > _TOLERATED)
    again = failed & ~(opening & (uniform < new.acceptance_rate)) & (level < _LEVELS) & retry

    # Given a first rejection, the uniform number lies above that trajectory's acceptance rate a.
    # So a retry is accepted with probability exp(−δH) (1 − a on the way back) / (1 − a).
    floor = jnp.where(opening, new.acceptance_rate, old.acceptance_rate)
    retried = old._replace(energy=new.energy, energy_error=error)
    forward = state._replace(
        due=jnp.where(again, level + 1, jnp.where(opening | failed, _DONE, _LEVELS + 1)),
        end=end,
        info=select(opening, new, retried),
        level=level,
        threshold=floor,
    )
    chance = old.acceptance_rate + jnp.exp(-old.energy_error) * (1 - new.acceptance_rate)
    back = state._replace(
        due=jnp.where(failed & (level + 1 < state.level), state.due + 1, _DONE),
        threshold=jnp.where(failed, jnp.where(opening, chance, state.threshold), 0),
    )
    learnt = select(backward, back, forward)
    steps = old.num_integration_steps + new.num_integration_steps
    return learnt._replace(
        info=learnt.info._replace(num_integration_steps=steps), made=state.made + 1
    )


def _lookup(base: float, level: Array) -> Array:
    return jnp.array([base**k for k in range(_LEVELS + 1)]).at[level].get(mode="promise_in_bounds")
