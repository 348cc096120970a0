"""Tuning the joint move: which parameters are shared, its proposal, and whether it pays.

It is tried once something is seen to mix slowly, and is kept if its slowest coordinate moves
further for each gradient than that of plain HMC.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import namespace, repeated
from homjax.kernels.joint import MOST_STEPS, Field, JointInfo, Proposal
from homjax.linalg import sparse
from homjax.linalg.products import matmul
from homjax.linalg.sparse.colouring import dense_rows
from homjax.spaces import chart
from homjax.spaces.base import Position, Space

# A jump is a mean squared change over a variance. Independent draws jump by 2.
SLOW_JUMP = 0.3  # of the slowest feature, below which the move is worth a thought
_HOPED_JUMP = 0.75  # of the move, by which to judge it before it is compiled
_MARGIN = 3.0  # by which it must win, since a count of gradients leaves out its factorisations
_TRIALS = 3  # windows in which to win

_MOST_ENTRIES = 1000  # of the field's factor, for each coordinate
_WIDEST_ANGLE = 2.0  # Beyond π/2, means gain what variances lose.
_SHARED_ACCEPTANCE = 0.4
_FIELD_ACCEPTANCE = 0.8
_GAIN = 0.2  # of the logarithms of the angle and the step, on the error in the acceptance rate
_PRIOR_DRAWS = 5  # what the last covariance counts for beside a window's draws


class Phase(enum.IntEnum):
    WAITING = 0
    ON_TRIAL = 1
    IN_USE = 2
    DROPPED = 3


class Joint(NamedTuple):
    """The move's tuning, which all chains share. Files store it."""

    field: Field
    proposal: Proposal
    phase: Any
    fits: Any  # how many windows it has learnt from

    @property
    def runs(self) -> Any:
        return (self.phase == Phase.ON_TRIAL) | (self.phase == Phase.IN_USE)


class Tally(NamedTuple):
    """What one chain has learnt in this window."""

    angle: Array
    step_size: Array
    moves: Array
    latest: Array  # coordinates
    sums: Array  # (4, dim): of coordinates, their squares, and squared jumps by the move and by HMC
    products: Array  # of θ with itself
    gradients: Array  # of the move and of HMC


def find_field(pattern: Any) -> Field | None:
    """The dense rows of a Hessian's pattern are θ. None without any, or if the rest is dense."""
    size, counts = pattern.shape[0], np.diff(pattern.indptr)
    shared = np.sort(dense_rows(counts))
    shared = shared[counts[shared] > math.sqrt(size)]  # A hub of a graph has no field of its own.
    states = np.setdiff1d(np.arange(size), shared)
    if not 0 < 2 * len(shared) < len(states):
        return None
    if (plan := sparse.analyse(pattern[states][:, states], _MOST_ENTRIES * size)) is None:
        return None
    order = np.argsort(np.concatenate([shared, states]))
    return Field(shared.astype(np.int32), states.astype(np.int32), order.astype(np.int32), plan)


def may_pay(field: Field, jump: Any, gradients: Any) -> Any:
    """Whether to try the move, given the least jump under HMC and what that costs."""
    return (jump < SLOW_JUMP) & (_HOPED_JUMP / field.overhead > jump / gradients)


def waiting(field: Field, anchor: Position) -> Joint:
    """One that has yet to be tried."""
    xp = namespace(anchor)
    angle, step_size = xp.asarray(math.pi / 2, float), xp.asarray(math.pi / 4, float)
    proposal = Proposal(anchor, xp.eye(len(field.shared)), angle, step_size)
    return Joint(field, proposal, np.int32(Phase.WAITING), np.int32(0))


def on_trial(space: Space, joint: Joint, Q: Position) -> Joint:
    """With a first proposal, from a few of the chains' positions.

    The joint mode would be a poor anchor, since it is often the neck of a funnel.
    """
    base = jax.tree.map(lambda leaf: leaf[-1], Q)
    v = jax.vmap(lambda Q: chart.coordinates(space, base, Q))(Q)
    anchor = chart.position(space, base, jnp.nan_to_num(jnp.nanmean(v, axis=0)))[0]
    scale = jnp.nanstd(v[:, joint.field.shared], axis=0)
    root = jnp.diag(jnp.where(scale > 0, scale, jnp.finfo(scale.dtype).eps ** 0.5))
    proposal = joint.proposal._replace(anchor=space.restore(anchor), root=root)
    return joint._replace(proposal=proposal, phase=jnp.int32(Phase.ON_TRIAL))


def empty_tallies(joint: Joint, shape: tuple[int, ...]) -> Tally:
    xp, size, (_, root, *tuned) = namespace(joint), len(joint.field.order), joint.proposal
    return repeated(Tally(*tuned, *map(xp.zeros, [(), size, (4, size), root.shape, 2])), *shape)


def update(field: Field, tally: Tally, info: JointInfo, gradients: Array) -> Tally:
    """Learn from a move, and from the transition of HMC before it, which cost `gradients`."""
    angle = tally.angle * jnp.exp(_GAIN * (info.shared_acceptance - _SHARED_ACCEPTANCE))
    step_size = tally.step_size * jnp.exp(2 * _GAIN * (info.field_acceptance - _FIELD_ACCEPTANCE))
    counts = jnp.all(jnp.isfinite(info.before))
    before, v = jnp.where(counts, jnp.stack([info.before, info.after]), 0)
    by_hmc = jnp.where(counts & (tally.moves > 0), before - tally.latest, 0)
    return Tally(
        jnp.clip(angle, 0.01, _WIDEST_ANGLE),
        jnp.clip(step_size, math.pi / 2 / MOST_STEPS, math.pi),
        tally.moves + counts.astype(float),
        jnp.where(counts, v, tally.latest),
        tally.sums + jnp.stack([v, v**2, (v - before) ** 2, by_hmc**2]),
        tally.products + jnp.outer(v[field.shared], v[field.shared]),
        tally.gradients + jnp.stack([info.num_gradients, gradients]).astype(float),
    )


def conclude(space: Space, joint: Joint, final: Array, tallies: Tally) -> tuple[Joint, Array]:
    """The tuning after a window, and the move's least jump. A `final` window ends a trial."""
    total = jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), tallies)
    count = jnp.maximum(total.moves, 1)
    mean, square, *jumps = total.sums / count
    least = jnp.min(jnp.stack(jumps) / (square - mean**2), axis=1)
    own, plain = least / total.gradients
    pays = own > plain * jnp.where(joint.phase == Phase.IN_USE, 1, _MARGIN)
    # Where the field is far from normal, as on a loose track of poses, a trial is very costly.
    over = final | (joint.fits + 1 >= _TRIALS) | (own * _MARGIN < plain)
    otherwise = jnp.where(over, Phase.DROPPED, Phase.ON_TRIAL)
    phase = jnp.where(pays, Phase.IN_USE, otherwise).astype(jnp.int32)

    centre = mean[joint.field.shared]
    scatter = total.products - count * jnp.outer(centre, centre)
    prior = _PRIOR_DRAWS * matmul(joint.proposal.root, joint.proposal.root.T)
    anchor, root = _recentred(space, joint, mean, (scatter + prior) / (count + _PRIOR_DRAWS))
    angle, step_size = (jnp.exp(jnp.mean(jnp.log(x))) for x in (tallies.angle, tallies.step_size))
    proposal = Proposal(anchor, root, angle, step_size)
    return Joint(joint.field, proposal, phase, joint.fits + 1), least[0]


def _recentred(space: Space, joint: Joint, mean: Array, covariance: Array) -> tuple[Any, Array]:
    """The anchor at `mean`, and the root of θ's covariance on the axes there.

    Those may be far from the old anchor's axes, however near it is.
    """
    old, shared = joint.proposal, joint.field.shared
    anchor = space.restore(chart.position(space, old.anchor, mean)[0])

    def carry(column: Array) -> Array:
        Q = chart.position(space, old.anchor, mean.at[shared].add(column / 4))[0]
        return 4 * chart.coordinates(space, anchor, Q)[shared]

    columns = jax.vmap(carry)(jnp.linalg.cholesky(covariance).T)
    root = jnp.linalg.cholesky(matmul(columns.T, columns))
    return anchor, jnp.where(jnp.all(jnp.isfinite(root)), root, old.root)
