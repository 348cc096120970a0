"""The end of a warm-up window, where all lanes pool what they have learnt."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.adaptation.mass_fit import fit_mass, widening
from homjax.dynamics.hamiltonian import Site
from homjax.sampling.lane import Lane, Method

# Under a good mass every motion has about unit frequency, so this is nearly a quarter period.
NATURAL_LENGTH = 1.5
# A length that made up for scales this much too small would now overshoot, and could settle a whole
# period too long.
_STALE_AFTER = 2.0
_FIRST_RESCUE = 35  # Until then, a chain may stall only because the step size does not suit it.


def natural_step(method: Method) -> float:
    """A cautious step size for a good mass."""
    return 0.5 * method.integrator.stages * method.space.dim**-0.25


def pool(method: Method, lanes: Lane, iteration: Array, last: Array) -> Lane:
    """Average the step size and the length over the lanes; refit the mass, or end warm-up."""

    def refit() -> tuple[Any, Any]:
        Q, gradient, paired = _recent(lanes, iteration)
        frame = shared[1]
        if method.structure != "isotropic":
            frame = method.space.fit_frame(Q, gradient)
        return fit_mass(
            method.space, method.structure, frame, shared[0], Q, gradient, paired
        ), frame

    shared = jax.tree.map(lambda leaf: leaf[0], (lanes.mass, lanes.frame))
    fitted = jax.lax.cond(last, lambda: shared, refit)
    mass, frame = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (method.num_lanes, *leaf.shape)), fitted
    )
    logs = jnp.mean(lanes.tuner.average, axis=0)
    stale = widening(fitted[0], shared[0]) > _STALE_AFTER
    logs = jnp.where(stale, logs.at[1].min(math.log(NATURAL_LENGTH)), logs)
    # A new mass may allow far more than the old one did, and growing is slower than shrinking.
    hopeful = jnp.maximum(logs, jnp.log(jnp.array([natural_step(method), 1.0])))
    log_step, log_time = (jnp.full(method.num_lanes, log) for log in jnp.where(last, logs, hopeful))
    tuner = lanes.tuner._replace(
        log_step=log_step,
        length=lanes.tuner.length._replace(log_time=log_time),
        caution=jnp.where(last, 1, lanes.tuner.caution),
    )
    site = _rescue(method, lanes, (iteration >= _FIRST_RESCUE) & ~last)
    age = jnp.zeros_like(lanes.age)
    return lanes._replace(site=site, mass=mass, frame=frame, tuner=tuner, age=age)


def _rescue(method: Method, lanes: Lane, due: Array) -> Site:
    """Move each chain that has stalled where there is next to no mass onto the highest chain.

    A region that is lower by 10 for each dimension would have to be e¹⁰ times as wide in all of
    them to matter. Chains that still climb are left alone, as they may be bound for another mode.
    """
    value = lanes.site.value
    gap, wander = jnp.max(value) - value, jnp.sqrt(lanes.moments.variance[..., -1])
    lost = due & (gap > 10 * method.space.dim + 50) & (gap > 20 * wander)
    source = jnp.where(lost.ravel(), jnp.argmax(value), jnp.arange(value.size))

    def move(leaf: Array) -> Array:
        chains = leaf.reshape(value.size, *leaf.shape[2:])
        return chains.at[source].get(mode="promise_in_bounds").reshape(leaf.shape)

    return jax.tree.map(move, lanes.site)


def _recent(lanes: Lane, iteration: Array) -> tuple[Any, Any, Array]:
    """The later half of the history, as (chain, time), repeated to fill the ring."""
    depth = jax.tree.leaves(lanes.history)[0].shape[1]
    span = jnp.clip(iteration // 2 + 2, 2, depth)
    age = jnp.arange(depth - 1, -1, -1)
    slots = (iteration - 1 - age % span) % depth

    def order(ring: Array) -> Array:
        ring = jnp.swapaxes(ring, 1, 2)
        return ring.reshape(-1, *ring.shape[2:]).at[:, slots].get(mode="promise_in_bounds")

    Q, gradient = jax.tree.map(order, lanes.history)
    return Q, gradient, age[:-1] < span
