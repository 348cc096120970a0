"""Tuning the joint move: which parameters are shared, its proposal, and whether it pays.

It is tried once something is seen to mix slowly. It is kept if its slowest coordinate moves
further for each gradient than under the other moves, which act between two of its own.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import namespace, repeated, row
from homjax.kernels.joint import MOST_STEPS, Field, JointInfo, Proposal
from homjax.linalg.products import matmul
from homjax.spaces import chart
from homjax.spaces.base import Position, Space

SLOW_ESJD = 0.3  # of the slowest feature, below which the move is worth a thought
_HOPED_ESJD = 0.75  # of the move, by which to judge it before it is compiled
_MARGIN = 3.0  # by which it must win, since a count of gradients leaves out its factorisations
_HOPELESS = (
    10.0  # by which it must lose to be dropped at once. A first proposal is often that poor.
)
_TRIALS = 3  # windows in which to win

_NARROWEST_ANGLE = 0.01
_WIDEST_ANGLE = 2.0  # Beyond π/2, means gain what variances lose.
_SHARED_ACCEPTANCE = 0.4
_FIELD_ACCEPTANCE = 0.8
_GAIN = 0.2  # of the logarithm of the angle, on the error in the acceptance rate
_STEP_GAIN = 0.4  # of that of the step size
_PRIOR_DRAWS = 5  # what the last covariance counts for beside a window's draws
_NUDGE = 0.25  # standard deviations, by which axes are carried from one centre to the next


class Status(enum.IntEnum):
    """Files store the numbers."""

    WAITING = 0
    ON_TRIAL = 1
    IN_USE = 2
    DROPPED = 3


class Joint(NamedTuple):
    """The move's tuning, which all chains share. Files store it."""

    field: Field
    proposal: Proposal
    status: Array
    fits: Array  # how many windows it has learnt from

    @property
    def runs(self) -> Array:
        return (self.status == Status.ON_TRIAL) | (self.status == Status.IN_USE)


class Tally(NamedTuple):
    """What one chain has learnt in this window. Vectors have the chart's coordinates."""

    angle: Array
    step_size: Array
    latest: Array  # where the move last left it
    moves: Array  # that began within the chart. The rest are sums over those.
    coordinates: Array
    squares: Array
    own_jumps: Array  # squared
    other_jumps: Array  # squared, between two moves
    products: Array  # (shared, shared): of θ with itself
    gradients: Array


def may_pay(field: Field, esjd: Array | float, gradients: Array | float) -> Array | bool:
    """Whether to try the move, given the least ESJD without it and what that costs."""
    return _HOPED_ESJD / field.overhead > esjd / gradients


def waiting(field: Field, centre: Position) -> Joint:
    """The joint move before warm-up has tried it: no proposal is fitted yet."""
    xp = namespace(centre)
    proposal = Proposal(
        centre=centre,
        root=xp.eye(len(field.shared)),
        angle=xp.asarray(math.pi / 2, float),
        step_size=xp.asarray(math.pi / 4, float),
    )
    return Joint(field, proposal, xp.int32(Status.WAITING), fits=xp.int32(0))


def on_trial(space: Space, joint: Joint, Q: Position) -> Joint:
    """With a first proposal, from a few of the chains' positions on a leading axis.

    The joint mode would be a poor centre, since it is often the neck of a funnel.
    """
    base = row(Q, -1)
    v = jax.vmap(lambda Q: chart.coordinates(space, base, Q))(Q)
    centre, _ = chart.position(space, base, jnp.nan_to_num(jnp.nanmean(v, axis=0)))
    scale = jnp.nanstd(v[:, joint.field.shared], axis=0)
    root = jnp.diag(jnp.where(scale > 0, scale, jnp.finfo(scale.dtype).eps ** 0.5))
    proposal = joint.proposal._replace(centre=space.restore(centre), root=root)
    return joint._replace(proposal=proposal, status=jnp.int32(Status.ON_TRIAL))


def empty_tallies(joint: Joint, shape: tuple[int, ...]) -> Tally:
    """One for each chain, on leading axes of this shape."""
    xp, proposal = namespace(joint), joint.proposal
    zero, zeros = xp.zeros(()), xp.zeros(len(joint.field.order))
    tally = Tally(
        angle=proposal.angle,
        step_size=proposal.step_size,
        latest=zeros,
        moves=zero,
        coordinates=zeros,
        squares=zeros,
        own_jumps=zeros,
        other_jumps=zeros,
        products=xp.zeros(proposal.root.shape),
        gradients=zero,
    )
    return repeated(tally, *shape)


def update(field: Field, tally: Tally, info: JointInfo) -> Tally:
    """Learn from one move of one chain, and from what happened to the chain since its last."""
    angle = tally.angle * jnp.exp(_GAIN * (info.shared_acceptance - _SHARED_ACCEPTANCE))
    step_size = tally.step_size * jnp.exp(_STEP_GAIN * (info.field_acceptance - _FIELD_ACCEPTANCE))
    in_chart = jnp.all(jnp.isfinite(info.before))
    before = jnp.where(in_chart, info.before, 0)
    after = jnp.where(in_chart, info.after, 0)
    between = jnp.where(in_chart & (tally.moves > 0), before - tally.latest, 0)
    return Tally(
        angle=jnp.clip(angle, _NARROWEST_ANGLE, _WIDEST_ANGLE),
        step_size=jnp.clip(step_size, math.pi / 2 / MOST_STEPS, math.pi),
        latest=jnp.where(in_chart, after, tally.latest),
        moves=tally.moves + in_chart.astype(float),
        coordinates=tally.coordinates + after,
        squares=tally.squares + after**2,
        own_jumps=tally.own_jumps + (after - before) ** 2,
        other_jumps=tally.other_jumps + between**2,
        products=tally.products + jnp.outer(after[field.shared], after[field.shared]),
        gradients=tally.gradients + in_chart * info.num_gradients.astype(float),
    )


def conclude(
    space: Space, joint: Joint, final: Array, other_gradients: Array, tallies: Tally
) -> tuple[Joint, Array]:
    """The tuning after a window, and the move's least ESJD. A `final` window ends a trial.

    `tallies` have an axis for the chain. The other moves cost `other_gradients` a transition.
    """
    total = jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), tallies)
    count = jnp.maximum(total.moves, 1)
    mean = total.coordinates / count
    variance = total.squares / count - mean**2
    esjd = jnp.min(total.own_jumps / count / variance)
    other_esjd = jnp.min(total.other_jumps / count / variance)
    status = _judged(joint, esjd * count / total.gradients, other_esjd / other_gradients, final)

    shared_mean = mean[joint.field.shared]
    scatter = total.products - count * jnp.outer(shared_mean, shared_mean)
    prior = _PRIOR_DRAWS * matmul(joint.proposal.root, joint.proposal.root.T)
    centre, root = _recentred(space, joint, mean, (scatter + prior) / (count + _PRIOR_DRAWS))
    angle = jnp.exp(jnp.mean(jnp.log(tallies.angle)))
    step_size = jnp.exp(jnp.mean(jnp.log(tallies.step_size)))
    return Joint(
        joint.field, Proposal(centre, root, angle, step_size), status, joint.fits + 1
    ), esjd


def _judged(joint: Joint, own: Array, others: Array, final: Array) -> Array:
    """The next status, from the least ESJD a gradient of this move and of the others."""
    pays = own > others * jnp.where(joint.status == Status.IN_USE, 1, _MARGIN)
    # Where the field is far from normal, as on a loose track of poses, a trial is very costly.
    over = final | (joint.fits + 1 >= _TRIALS) | (own * _HOPELESS < others)
    otherwise = jnp.where(over, Status.DROPPED, Status.ON_TRIAL)
    return jnp.where(pays, Status.IN_USE, otherwise).astype(np.int32)


def _recentred(
    space: Space, joint: Joint, mean: Array, covariance: Array
) -> tuple[Position, Array]:
    """The centre at `mean`, and the root of θ's covariance on the axes there.

    Those may be far from the old centre's axes, however near it is.
    """
    old, shared = joint.proposal, joint.field.shared
    centre = space.restore(chart.position(space, old.centre, mean)[0])

    def carry(column: Array) -> Array:
        Q, _ = chart.position(space, old.centre, mean.at[shared].add(column * _NUDGE))
        return chart.coordinates(space, centre, Q)[shared] / _NUDGE

    columns = jax.vmap(carry)(jnp.linalg.cholesky(covariance).T)
    root = jnp.linalg.cholesky(matmul(columns.T, columns))
    return centre, jnp.where(jnp.all(jnp.isfinite(root)), root, old.root)
