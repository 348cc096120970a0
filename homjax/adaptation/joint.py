"""Tuning the joint move: which parameters are shared, the anchor, and the two proposals."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.kernels.joint import MOST_STEPS, Field, JointInfo, Proposal
from homjax.linalg import sparse
from homjax.linalg.products import matmul
from homjax.linalg.sparse.colouring import dense_rows
from homjax.spaces import chart
from homjax.spaces.base import Position, Space

_WIDEST_ANGLE = 2.0  # Beyond π/2, means gain what variances lose.
_SHARED_ACCEPTANCE = 0.4
_FIELD_ACCEPTANCE = 0.8
_GAIN = 0.2  # of the logarithms of the angle and the step, on the error in the acceptance rate
_PRIOR_DRAWS = 5  # what the last covariance counts for beside a window's draws


class Tally(NamedTuple):
    """What one chain has learnt since the last fit."""

    angle: Array
    step_size: Array
    count: Array
    total: Array  # of the coordinates
    products: Array  # of θ with itself


def find_field(pattern: Any, most_entries: int) -> Field | None:
    """The dense rows of a Hessian's pattern are θ. None without any, or if the rest is dense."""
    size, counts = pattern.shape[0], np.diff(pattern.indptr)
    shared = np.sort(dense_rows(counts))
    shared = shared[counts[shared] > math.sqrt(size)]  # A hub of a graph has no field of its own.
    states = np.setdiff1d(np.arange(size), shared)
    plan = sparse.analyse(pattern[states][:, states], most_entries) if len(shared) else None
    if plan is None:
        return None
    order = np.argsort(np.concatenate([shared, states]))
    return Field(shared.astype(np.int32), states.astype(np.int32), order.astype(np.int32), plan)


def first_proposal(space: Space, Q: Position, scale: Array) -> Proposal:
    """From the positions of the chains, and a rough deviation for each coordinate of θ.

    The joint mode would be a poor anchor, since it is often the neck of a funnel.
    """
    base = jax.tree.map(lambda leaf: leaf[0], Q)
    v = jax.vmap(lambda Q: chart.coordinates(space, base, Q))(Q)
    anchor = chart.position(space, base, jnp.nan_to_num(jnp.nanmean(v, axis=0)))[0]
    angle, step_size = jnp.asarray(math.pi / 2, float), jnp.asarray(math.pi / 4, float)
    return Proposal(space.restore(anchor), jnp.diag(scale), angle, step_size)


def empty_tally(space: Space, proposal: Proposal) -> Tally:
    sums = jnp.zeros(()), jnp.zeros(space.dim), jnp.zeros_like(proposal.root)
    return Tally(proposal.angle, proposal.step_size, *sums)


def update(field: Field, tally: Tally, info: JointInfo) -> Tally:
    angle = tally.angle * jnp.exp(_GAIN * (info.shared_acceptance - _SHARED_ACCEPTANCE))
    step_size = tally.step_size * jnp.exp(2 * _GAIN * (info.field_acceptance - _FIELD_ACCEPTANCE))
    counts = jnp.all(jnp.isfinite(info.coordinates))
    v = jnp.where(counts, info.coordinates, 0)
    return Tally(
        jnp.clip(angle, 0.01, _WIDEST_ANGLE),
        jnp.clip(step_size, math.pi / 2 / MOST_STEPS, math.pi),
        tally.count + counts.astype(float),
        tally.total + v,
        tally.products + jnp.outer(v[field.shared], v[field.shared]),
    )


def refit(space: Space, field: Field, old: Proposal, tallies: Tally) -> Proposal:
    """Move the anchor to the mean of the chains' draws, and fit the covariance of θ round it."""
    count = jnp.maximum(jnp.sum(tallies.count), 1)
    mean = jnp.sum(tallies.total, axis=0) / count
    anchor = space.restore(chart.position(space, old.anchor, mean)[0])
    centre = mean[field.shared]
    scatter = jnp.sum(tallies.products, axis=0) - count * jnp.outer(centre, centre)
    prior = _PRIOR_DRAWS * matmul(old.root, old.root.T)
    root = jnp.linalg.cholesky((scatter + prior) / (count + _PRIOR_DRAWS))

    def carry(column: Array) -> Array:
        """The axes at the new anchor may be far from those at the old, however near it is."""
        Q = chart.position(space, old.anchor, mean.at[field.shared].add(column / 4))[0]
        return 4 * chart.coordinates(space, anchor, Q)[field.shared]

    columns = jax.vmap(carry)(root.T)
    root = jnp.linalg.cholesky(matmul(columns.T, columns))
    root = jnp.where(jnp.all(jnp.isfinite(root)), root, old.root)
    angle, step_size = (jnp.exp(jnp.mean(jnp.log(x))) for x in (tallies.angle, tallies.step_size))
    return Proposal(anchor, root, angle, step_size)
