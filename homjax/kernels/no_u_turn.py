"""The No-U-Turn transition: multinomial, and iterative, with one loop over leaves.

A trajectory has turned when the chord between its ends stops growing at either end. The chord is
measured between points of the space. The momentum alone would never show a turn on a group, where
it is constant along a geodesic.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.dynamics.hamiltonian import Hamiltonian, Site
from homjax.dynamics.integrators import Integrator, Phase
from homjax.kernels.transition import DIVERGENCE, Info, judge, select
from homjax.spaces.base import Position


class _Candidate(NamedTuple):
    """A state drawn from a stretch of the trajectory, and that stretch's total weight."""

    site: Site
    error: Array
    log_weight: Array


class _Tree(NamedTuple):
    """The momenta at both ends point outwards, so growing backwards is a swap of the ends."""

    tip: Phase
    tail: Phase
    chosen: _Candidate  # from the finished doublings
    pending: _Candidate  # from the doubling in progress
    openings: tuple[Position, Array]  # (Q, −P) at the first leaf of each unfinished subtree
    num_leaves: Array
    total_acceptance: Array
    moved: Array
    divergent: Array
    outside: Array
    done: Array


def no_u_turn_transition(
    H: Hamiltonian,
    integrator: Integrator,
    start: Phase,
    step_size: Any,
    max_steps: Any,
    key: Array,
    max_depth: int,
) -> tuple[Site, Info]:
    """Double the trajectory until it turns, diverges, or would pass `max_steps` < 2^max_depth."""
    site, P = start
    kinetic = H.kinetic(P)
    energy = kinetic - site.value

    def closing(Q: Position, P: Array, other: Position) -> Array:
        return jnp.sum(H.space.chord(H.frame, Q, other) * P) <= 0

    def grow(tree: _Tree) -> _Tree:
        u_side, u_leaf, u_merge = jax.random.uniform(jax.random.fold_in(key, tree.num_leaves), (3,))
        n = tree.num_leaves + 1  # Doubling d holds the leaves n in [2ᵈ, 2ᵈ⁺¹).
        opens, closes = n & (n - 1) == 0, n & (n + 1) == 0
        tip, tail = select(opens & (u_side < 0.5), (tree.tail, tree.tip), (tree.tip, tree.tail))
        leaf, P = integrator.integrate(H, tip, step_size, 1)
        error, outside = judge(leaf.value, H.kinetic(P), energy, kinetic)
        divergent = error > DIVERGENCE

        log_weight = jnp.logaddexp(jnp.where(opens, -jnp.inf, tree.pending.log_weight), -error)
        take = opens | (jnp.log(u_leaf) < -error - log_weight)
        pending = _Candidate(*select(take, (leaf, error), tree.pending[:2]), log_weight)

        # An even leaf opens subtrees, and an odd one closes as many as it has trailing ones. The
        # count of set bits gives each opening a slot that is free for as long as it is needed.
        slot = jax.lax.population_count(n >> 1)
        fresh = select(n % 2 == 0, (leaf.Q, -P), jax.tree.map(lambda a: a[slot], tree.openings))
        openings = jax.tree.map(lambda a, new: a.at[slot].set(new), tree.openings, fresh)
        num_closed = jax.lax.population_count(n & ~(n + 1)) - closes

        def check(state: tuple[Array, Array]) -> tuple[Array, Array]:
            level = state[0]
            opening = jax.tree.map(lambda a: a[jnp.maximum(slot - level, 0)], openings)
            other_Q, other_P = select(level == num_closed, (tail[0].Q, tail[1]), opening)
            return level + 1, closing(leaf.Q, P, other_Q) | closing(other_Q, other_P, leaf.Q)

        # The last leaf of a doubling goes on to check the whole trajectory.
        checked, turned = jax.lax.while_loop(
            lambda state: (state[0] < num_closed + closes) & ~state[1],
            check,
            (jnp.zeros_like(n), jnp.asarray(False)),
        )
        merge = closes & ~divergent & (checked > num_closed)
        jump = merge & (jnp.log(u_merge) < log_weight - tree.chosen.log_weight)
        total = jnp.logaddexp(tree.chosen.log_weight, jnp.where(merge, log_weight, -jnp.inf))
        return _Tree(
            tip=(leaf, P),
            tail=tail,
            chosen=_Candidate(*select(jump, pending[:2], tree.chosen[:2]), total),
            pending=pending,
            openings=openings,
            num_leaves=n,
            total_acceptance=tree.total_acceptance + jnp.exp(jnp.minimum(-error, 0)),
            moved=tree.moved | jump,
            divergent=divergent,
            outside=outside,
            done=divergent | turned | (closes & (2 * n + 1 > max_steps)),
        )

    zero, no = jnp.zeros_like(energy), jnp.asarray(False)
    here = _Candidate(site, zero, zero)
    slots = jax.tree.map(lambda a: jnp.zeros((max_depth, *a.shape), a.dtype), (site.Q, P))
    seed = _Tree(start, (site, -P), here, here, slots, jnp.int32(0), zero, no, no, no, no)
    tree = jax.lax.while_loop(lambda tree: ~tree.done, grow, seed)
    info = Info(
        acceptance_rate=tree.total_acceptance / tree.num_leaves,
        is_accepted=tree.moved,
        is_divergent=tree.divergent,
        is_outside=tree.outside,
        energy=energy + tree.chosen.error,
        energy_error=tree.chosen.error,
        num_integration_steps=tree.num_leaves,
    )
    return tree.chosen.site, info
