"""The No-U-Turn transition: multinomial, and iterative, with one loop over leaves.

A trajectory has turned when the chord between its ends stops growing at either end. The chord is
measured between points of the space. The momentum alone would never show a turn on a group, where
it is constant along a geodesic.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import select
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian
from homjax.dynamics.integrators import Integrator, Phase
from homjax.kernels.transition import DIVERGENCE, Info, judge
from homjax.spaces.base import Position

_End: TypeAlias = tuple[Position, Array]


class _Candidate(NamedTuple):
    """A state drawn from a stretch of the trajectory, and that stretch's total weight."""

    at: Evaluation
    error: Array
    log_weight: Array


class _Tree(NamedTuple):
    """The momenta at both ends point outwards, so growing backwards is a swap of the ends."""

    tip: Phase
    tail: Phase
    chosen: _Candidate  # from the finished doublings
    pending: _Candidate  # from the doubling in progress
    # For each unfinished subtree, its first leaf and the one before it.
    openings: tuple[_End, _End]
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
) -> tuple[Evaluation, Info]:
    """Double the trajectory until it turns, diverges, or would pass `max_steps` < 2^max_depth."""
    at, P = start
    kinetic = H.kinetic(P)
    energy = kinetic - at.value

    def opens_out(end: _End, other: _End) -> Array:
        return jnp.sum(H.space.chord(H.frame, end[0], other[0]) * end[1]) > 0

    def any_turned(*spans: tuple[_End, _End]) -> Array:
        """Each span is a first and a last leaf, with momenta in the direction of travel."""
        views = [(last, first) for first, last in spans]
        views += [((first[0], -first[1]), last) for first, last in spans]
        return ~jnp.all(jax.vmap(opens_out)(*jax.tree.map(lambda *a: jnp.stack(a), *views)))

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
        pending = select(take, _Candidate(leaf, error, log_weight), tree.pending)
        pending = pending._replace(log_weight=log_weight)

        # An even leaf opens subtrees, and an odd one closes as many as it has trailing ones. The
        # count of set bits gives each opening a slot that is free for as long as it is needed.
        slot = jax.lax.population_count(n >> 1)
        here, before = (leaf.Q, P), (tip[0].Q, tip[1])
        # Slot 0 is never read, so odd leaves write there.
        written = jnp.where(n % 2 == 0, slot, 0)
        openings = jax.tree.map(
            lambda a, new: a.at[written].set(new), tree.openings, (here, before)
        )
        num_closed = jax.lax.population_count(n & ~(n + 1)) - closes

        def check(state: tuple[Array, Array]) -> tuple[Array, Array]:
            level = state[0]
            first = jax.tree.map(lambda a: a[slot - level], openings[0])
            first = select(level == num_closed, (tail[0].Q, -tail[1]), first)
            seam = jax.tree.map(lambda a: a[slot - level + 1], openings)
            after_seam, before_seam = select(level == 0, (here, before), seam)
            # Each half is also checked with one leaf of the other, as in Stan. Otherwise a
            # doubling can leap from just under half a period to just over a whole one.
            return level + 1, any_turned((first, here), (first, after_seam), (before_seam, here))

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
            chosen=select(jump, pending, tree.chosen)._replace(log_weight=total),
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
    still = _Candidate(at, zero, zero)
    slots = jax.tree.map(lambda a: jnp.zeros((max_depth, *a.shape), a.dtype), (at.Q, P))
    seed = _Tree(start, (at, -P), still, still, (slots, slots), jnp.int32(0), zero, no, no, no, no)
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
    return tree.chosen.at, info
