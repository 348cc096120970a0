"""The joint move of a few shared parameters θ and the field ξ that they govern.

Hundreds of states pin the noise level that they share, so HMC moves it by a slow random walk. This
move carries the field along (Knorr-Held and Rue, 2002). In normal coordinates round an centre, the
sparse Hessian L Lᵀ and one Newton step m approximate the law of ξ given θ. In the variables θ and
u = Lᵀ(ξ − m) the density is π / det L, and the two are nearly independent. So θ takes a Metropolis
step, and then u a short trajectory whose normal part is a rotation (Shahbaba and others, 2014).

That is exact for any m and L that depend on θ alone, so a Hessian that is not positive definite may
be damped. The chart covers each point once: a proposal beyond the cut locus is rejected, and a
chain stays where it is if it has no coordinates, or its θ has no L.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import select
from homjax.dynamics.hamiltonian import LogDensity
from homjax.kernels.noise import draw_noise
from homjax.linalg import sparse
from homjax.linalg.products import squared_norm
from homjax.linalg.sparse.plan import Indices
from homjax.spaces import chart
from homjax.spaces.base import Position, Space

MOST_STEPS = 32  # in the field's trajectory
# Of the Student's t that θ's proposal preserves. The logarithm of a scale that may be near zero has
# a long tail, in which chains would stick with more.
_FREEDOM = 3


class Field(NamedTuple):
    """Which normal coordinates are θ and which are ξ, and the pattern of the Hessian in ξ."""

    shared: Indices
    states: Indices
    order: Indices  # that puts θ followed by ξ back in place
    plan: sparse.Plan

    @property
    def overhead(self) -> int:
        """The gradients that a move costs besides its steps. A Hessian product counts as two."""
        return 2 * (2 * self.plan.num_products + 2)


class Proposal(NamedTuple):
    """What warm-up tunes."""

    centre: Position  # the centre of the chart, and so of θ's proposal
    root: Array  # of θ's covariance, lower triangular
    angle: Array  # of θ's step: π/2 forgets the old value, and more favours the opposite side
    step_size: Array  # of the field's trajectory, whose length is π/2


class JointInfo(NamedTuple):
    """The acceptance rates leave out the cut locus, which no smaller step would avoid."""

    shared_acceptance: Array
    field_acceptance: Array
    num_gradients: Array
    before: Array  # the coordinates of the old position; not finite if it has none
    after: Array


class _Normal(NamedTuple):
    """The approximation to the field's law at one value of θ."""

    theta: Array
    mean: Array
    factor: sparse.Factor


class _State(NamedTuple):
    """A value of u, with the log density and the force that remain after those of N(0, I)."""

    u: Array
    v: Array
    value: Array
    force: Array


def joint_transition(
    key: Array, logdensity: LogDensity, space: Space, field: Field, proposal: Proposal, Q: Position
) -> tuple[Position, JointInfo]:
    """Move θ with u held fixed, and then u."""
    centre, k = proposal.centre, len(field.shared)
    noise, uniform = draw_noise(key, space.dim + (_FREEDOM + 1) * k, 4)
    P, noise = noise[: len(field.states)], noise[len(field.states) :]

    def density(xi: Array, theta: Array) -> tuple[Array, Array]:
        v = jnp.concatenate([theta, xi])[field.order]
        Q, volume = chart.position(space, centre, v)
        return logdensity(space.point(Q)).astype(float) + volume + chart.log_stretch(space, v), v

    def approximate(theta: Array) -> _Normal:
        gradient, product = jax.linearize(
            lambda xi: jax.grad(density, has_aux=True)(xi, theta)[0], jnp.zeros_like(P)
        )
        factor, _ = sparse.damped_cholesky(field.plan, -sparse.recover(field.plan, product))
        return _Normal(theta, factor.solve(gradient), factor)

    def evaluate(normal: _Normal, u: Array) -> _State:
        factor = normal.factor.indexed_by(field.plan)
        xi = normal.mean + factor.solve_root(u)
        (value, v), gradient = jax.value_and_grad(density, has_aux=True)(xi, normal.theta)
        value += (squared_norm(u) - factor.log_determinant) / 2
        return _State(u, v, value, factor.whiten_gradient(gradient) + u)

    def metropolis(uniform: Array, gain: Array, new: _State) -> tuple[Array, Array]:
        chance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
        return (uniform < chance) & is_inside & chart.covers(space, centre, new.v), chance

    v = chart.coordinates(space, centre, Q)
    theta, correction = _propose(proposal, v[field.shared], noise, uniform[0])
    normals = jax.lax.map(approximate, jnp.stack([v[field.shared], theta]))
    old_normal, new_normal = _unstack(normals)
    u = old_normal.factor.indexed_by(field.plan).whiten(v[field.states] - old_normal.mean)
    old, new = _unstack(jax.lax.map(lambda normal: evaluate(normal, u), normals))
    # Rounding can keep the change of variables from being undone, as where L is nearly singular.
    is_inside = jnp.isfinite(old.value) & chart.agree(old.v, v)
    shifts, shared_chance = metropolis(uniform[1], new.value - old.value + correction, new)
    normal, start = select(shifts, (new_normal, new), (old_normal, old))

    num_steps = jnp.clip(jnp.ceil(math.pi / 2 / proposal.step_size), 1, MOST_STEPS).astype(
        jnp.int32
    )
    step_size = jnp.minimum(proposal.step_size, math.pi / 2 / num_steps) * (0.8 + 0.4 * uniform[2])
    end, error = _trajectory(lambda u: evaluate(normal, u), start, P, step_size, num_steps)
    turns, field_chance = metropolis(uniform[3], -error, end)

    after = jnp.where(turns, end.v, jnp.where(shifts, new.v, v))
    info = JointInfo(shared_chance, field_chance, field.overhead + num_steps, v, after)
    return select(shifts | turns, chart.position(space, centre, after)[0], Q), info


def _propose(proposal: Proposal, theta: Array, noise: Array, uniform: Array) -> tuple[Array, Array]:
    """A Crank-Nicolson step that is reversible for independent t's, and its Hastings correction.

    A t is a normal with a random scale, which is drawn given θ. So steps grow in the tails, and a
    chain soon leaves a fit that is too narrow. Each axis has its own scale, or a long tail in one
    would throw all the others far out.
    """
    k, angle = len(theta), proposal.angle * jnp.minimum(1, 4 * uniform)
    z = jax.scipy.linalg.solve_triangular(proposal.root, theta, lower=True)
    scale = jnp.sqrt((_FREEDOM + z**2) / jnp.sum(noise[k:].reshape(k, -1) ** 2, axis=1))
    new = jnp.cos(angle) * z + jnp.sin(angle) * scale * noise[:k]
    correction = (_FREEDOM + 1) / 2 * jnp.sum(jnp.log((_FREEDOM + new**2) / (_FREEDOM + z**2)))
    return jnp.sum(proposal.root * new[None], axis=1), correction


def _trajectory(
    evaluate: Callable[[Array], _State], start: _State, P: Array, step_size: Array, num_steps: Array
) -> tuple[_State, Array]:
    """Half a kick, a rotation and half a kick, again and again: the end, and the energy error."""
    cos, sin = jnp.cos(step_size), jnp.sin(step_size)

    def energy(state: _State, P: Array) -> Array:
        return (squared_norm(state.u) + squared_norm(P)) / 2 - state.value

    def step(_: Array, phase: tuple[_State, Array]) -> tuple[_State, Array]:
        state, P = phase
        P += step_size / 2 * state.force
        new = evaluate(cos * state.u + sin * P)
        return new, cos * P - sin * state.u + step_size / 2 * new.force

    end = jax.lax.fori_loop(0, num_steps, step, (start, P))
    return end[0], energy(*end) - energy(start, P)


def _unstack(pair: Any) -> tuple[Any, Any]:
    return jax.tree.map(lambda x: x[0], pair), jax.tree.map(lambda x: x[1], pair)
