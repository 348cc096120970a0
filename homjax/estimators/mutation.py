"""One HMC transition for a whole cloud of particles, and its tuning from a part of the cloud."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history, length, step_size
from homjax.adaptation.mass_fit import Learnt, default_structure, first_mass, fit_mass
from homjax.adaptation.options import DEFAULT_INTEGRATOR, default_acceptance
from homjax.backend import TRACING, select
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian, LogDensity
from homjax.kernels.hmc import divide, hmc_transition
from homjax.kernels.noise import draw_noise
from homjax.kernels.transition import Info
from homjax.spaces.base import Frame, Position, Space

# Under a good mass this turns all potential energy into kinetic, so the weights forget the most.
_QUARTER_PERIOD = math.pi / 2
_MOST_STEPS = 24
# This share of particles takes much shorter steps, for the sake of modes narrower than the rest.
# Retries would serve those too, but the whole cloud would wait for them at every temperature.
_SHORT_STEPPED = 0.04
_MOST_OUTSIDE = 0.3  # the share of trajectories that may end where the density is zero


class MutationTuning(NamedTuple):
    frame: Frame
    mass: Learnt
    step_size: Array  # the largest that may be taken
    length: Array


class Mutation(NamedTuple):
    """A transition of each particle."""

    before: Evaluation
    after: Evaluation
    info: Info


def first_tuning(space: Space, Q: Position) -> MutationTuning:
    """A guess that suits the uniform law, or a reference of unit scale."""
    frame = space.frame(jax.tree.map(lambda leaf: leaf[0], Q), False)
    scale = jnp.asarray(np.where(space.least_mass > 0, space.least_mass, 1) ** -0.5, float)
    mass = first_mass(default_structure(space), space.tie(frame, scale)[0])
    first = jnp.array([step_size.natural_step(DEFAULT_INTEGRATOR, space.dim), _QUARTER_PERIOD])
    return MutationTuning(frame, mass, *first)


def move(
    key: Array,
    logdensity: LogDensity,
    space: Space,
    tuning: MutationTuning,
    Q: Position,
    iteration: Array,
) -> Mutation:
    """A transition that leaves the density invariant, for positions with a leading axis."""
    H = Hamiltonian(logdensity, space, tuning.mass, tuning.frame, skip_undefined=True)
    steps, step = divide(tuning.length, tuning.step_size, length.jitter(iteration), _MOST_STEPS)

    def transition(Q: Position, noise: Array, uniforms: Array) -> Mutation:
        u_accept, u_size = uniforms
        at, shrinkage = H.evaluate(Q), jnp.minimum(u_size / _SHORT_STEPPED, 1) ** 2
        start = at, H.momentum(Q, noise)
        (end, _), info, _ = hmc_transition(
            H, DEFAULT_INTEGRATOR, start, shrinkage * step, steps, u_accept, retry=False
        )
        return Mutation(at, end, info)

    size = len(jax.tree.leaves(Q)[0])
    noise, uniforms = draw_noise(key, size * space.num_generators, size * 2)
    return jax.vmap(transition)(Q, noise.reshape(size, -1), uniforms.reshape(size, 2))


def renewal(moves: Mutation) -> Array:
    """1 − the correlation of the log density across some moves: 1 if they forget it, 0 if stuck."""
    before, after = moves.before.value, moves.after.value
    return jnp.nan_to_num(
        jnp.mean((after - before) ** 2) / (jnp.var(before) + jnp.var(after)), nan=1
    )


def retime(tuning: MutationTuning, info: Info) -> MutationTuning:
    """The step size and the length, corrected by how transitions with them went."""
    # The density keeps changing, so each update is the first of a window and the gain never falls.
    step = step_size.Averaged(*[jnp.log(tuning.step_size)] * 2)
    aim = step_size.Aim(default_acceptance(DEFAULT_INTEGRATOR))
    step = step_size.update(step, info, aim, jnp.ones(()))
    time = tuning.length * jnp.exp(_MOST_OUTSIDE - jnp.mean(info.is_outside, dtype=float))
    time = jnp.minimum(time, _QUARTER_PERIOD)
    return tuning._replace(step_size=jnp.minimum(jnp.exp(step.log), time), length=time)


def reshape(
    space: Space, tuning: MutationTuning, moves: Mutation, may_fix: Array
) -> MutationTuning:
    """The frame and the mass that suit some moves.

    The mass comes from each particle's own displacement, so the gaps between modes do not enter.
    """
    cloud = jax.tree.map(lambda leaf: leaf[None], (moves.after.Q, moves.after.gradient))
    frame = select(may_fix, space.fit_frame(*cloud), tuning.frame)
    error, steps = moves.info.energy_error, moves.info.num_integration_steps
    entries = history.pack(space, moves.before, moves.after, error, steps)[:, None]
    pairs, counted = history.pairs(space, False, frame, entries), jnp.ones(1, bool)
    mass = fit_mass(TRACING, space, default_structure(space), tuning.mass, pairs, counted)
    return tuning._replace(frame=frame, mass=mass)
