"""A jump between modes, by way of a mixture that has one component at each.

A jump is of one of two kinds. A *fresh* one proposes an independent draw of the mixture. That also
mixes within a mode, but needs a close fit. A *transport* keeps the point's standardised coordinates
and changes its component, as in Pompe, Holmes and Łatuszyński. It needs only that the modes be
alike in shape, and so survives many dimensions. Both are reversible for the mixture, so the
Metropolis test is on the ratio of the user's density to the mixture's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import row, select
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian
from homjax.kernels import mixture as mixtures
from homjax.kernels.mixture import Mixture


class JumpInfo(NamedTuple):
    acceptance_rate: Array
    component: Array  # that the chain is in now
    crossed: Array  # whether the chain changed its component


def mode_jump(
    H: Hamiltonian, mixture: Mixture, at: Evaluation, fresh: Array, normals: Array, uniforms: Array
) -> tuple[Evaluation, JumpInfo]:
    """One jump of one chain, from `num_normals` normal numbers and three uniform ones.

    With one component, it must be `fresh`.
    """
    space, log_shares = H.space, mixture.log_shares
    numbers = jnp.arange(len(log_shares))
    terms = mixtures.log_terms(space, mixture, at.Q)
    origin = mixtures.choose(terms, uniforms[0])

    def others(index: Array) -> Array:
        return jnp.where(fresh | (numbers != index), log_shares, -jnp.inf)

    goal = mixtures.choose(others(origin), uniforms[1])
    kept = mixtures.standardised(space, row(mixture.components, origin), mixture.weights, at.Q)
    z = jnp.where(fresh, mixtures.student(space, normals), kept)
    Q, covered = mixtures.position(space, row(mixture.components, goal), mixture.weights, z)
    new = H.evaluate(select(covered, space.restore(Q), at.Q))

    logsumexp = jax.nn.logsumexp
    gain = H.logdensity_at(new) - H.logdensity_at(at)
    gain += logsumexp(terms) - logsumexp(mixtures.log_terms(space, mixture, new.Q))
    gain += logsumexp(others(origin)) - logsumexp(others(goal))
    chance = jnp.where(covered & jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
    accepted = uniforms[2] < chance
    info = JumpInfo(chance, jnp.where(accepted, goal, origin), accepted & (goal != origin))
    return select(accepted, new, at), info
