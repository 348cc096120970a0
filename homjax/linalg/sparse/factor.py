"""The multifrontal Cholesky factorisation (Duff and Reid, 1983), a batch of fronts at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from homjax.linalg.sparse.entries import diagonal
from homjax.linalg.sparse.plan import Indices, Plan
from homjax.platforms import by_platform

HIGHEST = jax.lax.Precision.HIGHEST
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_DAMPINGS = (0.0, 1e-6, 1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0)


class Panel(NamedTuple):
    """The columns [A; B] of L that a level of fronts owns, A being triangular.

    Indices point into a work vector of two halves, each a vector and a zero for the padding. A's
    rows are in the second half, so that a level is one gather, one product and one scatter.
    """

    columns: Array  # (fronts, k)
    rows: Array  # (fronts, k + b)
    root: Array  # (fronts, k + b, k): [A; B]
    inverse: Array  # (fronts, k + b, k): [A⁻¹; -B A⁻¹]


class Factor(NamedTuple):
    """M = L Lᵀ, with L triangular in the order of elimination. The methods take one vector."""

    panels: tuple[Panel, ...]
    log_determinant: Array  # of M; NaN unless it is positive definite

    @property
    def is_dense(self) -> bool:
        return len(self.panels) == 1 and self.panels[0].columns.shape[-2] == 1

    @property
    def root(self) -> Array:
        """L as a (size, size) matrix, if the factor is dense."""
        return self._only_front().root[..., 0, :, :]

    @property
    def inverse_root(self) -> Array:
        """L⁻¹ as a (size, size) matrix, if the factor is dense."""
        return self._only_front().inverse[..., 0, :, :]

    def solve(self, b: Array) -> Array:
        """M⁻¹ b."""
        if self.is_dense:
            return self.solve_root(self.whiten_gradient(b))
        return self._substitute_back(self._substitute_forward(b))

    def solve_root(self, z: Array) -> Array:
        """L⁻ᵀ z, which has covariance M⁻¹ if z is white."""
        if self.is_dense:
            return jnp.matmul(z, self.inverse_root, precision=HIGHEST)
        return self._substitute_back(jnp.pad(z, (len(z) + 1, 1)))

    def times_root(self, z: Array) -> Array:
        """L z, which has covariance M if z is white."""
        if self.is_dense:
            return jnp.matmul(self.root, z, precision=HIGHEST)
        x, z = jnp.zeros(2 * len(z) + 2, z.dtype), jnp.pad(z, (0, 1))
        for panel in self.panels:
            x = _add(x, panel.rows, _times(panel.root, _take(z, panel.columns)))
        return x.reshape(2, -1).sum(axis=0)[:-1]

    def whiten(self, x: Array) -> Array:
        """Lᵀ x, which undoes `solve_root`."""
        return jax.linear_transpose(self.times_root, x)(x)[0]

    def whiten_gradient(self, g: Array) -> Array:
        """L⁻¹ g: the gradient with respect to `whiten(x)`, if g is that with respect to x."""
        if self.is_dense:
            return jnp.matmul(self.inverse_root, g, precision=HIGHEST)
        return self._substitute_forward(g)[len(g) + 1 : -1]

    def indexed_by(self, plan: Plan) -> "Factor":
        """The same factor with its plan's indices, where a loop under `vmap` has batched them."""
        panels = (
            panel._replace(columns=jnp.asarray(level.own), rows=jnp.asarray(level.rows))
            for level, panel in zip(plan.levels, self.panels, strict=True)
        )
        return Factor(tuple(panels), self.log_determinant)

    def _substitute_forward(self, b: Array) -> Array:
        """A work vector whose second half is L⁻¹ b."""
        x = jnp.pad(b, (0, len(b) + 2))
        for panel in self.panels:
            x = _add(x, panel.rows, _times(panel.inverse, _take(x, panel.columns)))
        return x

    def _substitute_back(self, x: Array) -> Array:
        """L⁻ᵀ times the second half of x, written over the first."""
        for panel in reversed(self.panels):
            solved = _times(panel.inverse.mT, _take(x, panel.rows))
            x = x.at[panel.columns.ravel()].set(solved.ravel(), **IN_BOUNDS)
        return x[: len(x) // 2 - 1]

    def _only_front(self) -> Panel:
        if not self.is_dense:
            raise ValueError("A sparse factor has no matrix: use times_root or solve_root.")
        return self.panels[0]


def cholesky(plan: Plan, entries: Array, shift: ArrayLike) -> Factor:
    """The factor of H + diag(shift), where `shift` is a scalar or has one number per coordinate."""
    size = len(plan.colours)
    shift = jnp.broadcast_to(jnp.asarray(shift, entries.dtype), (size,))
    if plan.is_dense:
        root, inverse = _eliminate(entries + jnp.diag(shift))
        return _factor(plan, [root[None]], [inverse[None]])

    workspace = jnp.zeros(sum(level.workspace for level in plan.levels), entries.dtype)
    ones = jnp.ones(len(plan.places) - len(entries), entries.dtype)
    workspace = _add(workspace, plan.places, jnp.append(_add(entries, plan.diagonal, shift), ones))
    roots, inverses, start = [], [], 0
    for level in plan.levels:
        (n, k), width = level.own.shape, level.rows.shape[1]
        fronts = workspace[start : start + level.workspace].reshape(n, width, width)
        start += level.workspace
        # On a CPU, a batched LAPACK call waits for XLA's thread pool from inside it, and as many at
        # once as there are cores never return. So there the fronts go one by one.
        A, solved = by_platform(
            fronts[:, :, :k], cpu=partial(jax.lax.map, _eliminate), other=jax.vmap(_eliminate)
        )
        inverse, B = solved[:, :, :k], solved[:, :, k:].mT
        schur = fronts[:, k:, k:] - jnp.matmul(B, B.mT, precision=HIGHEST)
        places = jnp.add(level.parent_rows[:, :, None], level.parent_columns[:, None])
        workspace = _add(workspace, places, schur)
        roots.append(jnp.hstack([A, B]))
        inverses.append(jnp.hstack([inverse, -jnp.matmul(B, inverse, precision=HIGHEST)]))
    return _factor(plan, roots, inverses)


def damped_cholesky(plan: Plan, entries: Array) -> tuple[Factor, Array]:
    """The factor of H, and whether its diagonal had to be raised first, by Marquardt's rule."""
    d = diagonal(plan, entries)

    def attempt(carry: tuple[Array, Any]) -> tuple[Array, Factor]:
        damping = jnp.asarray(_DAMPINGS, d.dtype)[carry[0]]
        shift = jnp.where(damping > 0, (1 + damping) * jnp.abs(d) - d, 0)
        return carry[0] + 1, cholesky(plan, entries, shift)

    def failed(carry: tuple[Array, Factor]) -> Array:
        return (carry[0] == 0) | (jnp.isnan(carry[1].log_determinant) & (carry[0] < most))

    most = jnp.where(jnp.all(jnp.isfinite(entries)), len(_DAMPINGS), 1)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(cholesky, plan, entries, d))
    tries, factor = jax.lax.while_loop(failed, attempt, (jnp.int32(0), blank))
    return factor.indexed_by(plan), tries > 1


def selected_inverse(plan: Plan, factor: Factor) -> Array:
    """The entries of M⁻¹ where the plan has entries, by the recurrence of Takahashi and others.

    Each front takes the block of M⁻¹ on its boundary from its parent, and completes it.
    """
    if plan.is_dense:
        return jnp.matmul(factor.inverse_root.T, factor.inverse_root, precision=HIGHEST)
    start = sum(level.workspace for level in plan.levels)
    workspace = jnp.zeros(start, factor.log_determinant.dtype)
    for level, panel in zip(plan.levels[::-1], factor.panels[::-1], strict=True):
        k, start = level.own.shape[1], start - level.workspace
        places = jnp.add(level.parent_rows[:, :, None], level.parent_columns[:, None])
        boundary = _take(workspace, places)
        across = jnp.matmul(boundary, panel.inverse[:, k:], precision=HIGHEST)
        own = jnp.matmul(
            panel.inverse.mT, jnp.hstack([panel.inverse[:, :k], across]), precision=HIGHEST
        )
        fronts = jnp.block([[own, across.mT], [across, boundary]])
        workspace = workspace.at[start : start + level.workspace].set(fronts.ravel())
    return workspace[plan.places[: plan.pairs.shape[1]]]


def _eliminate(columns: Array) -> tuple[Array, Array]:
    """A and [A⁻¹, Bᵀ] from a front's leading columns [A Aᵀ; B Aᵀ]."""
    k = columns.shape[1]
    A = jax.lax.linalg.cholesky(columns[:k], symmetrize_input=False)
    sides = jnp.hstack([jnp.eye(k, dtype=A.dtype), columns[k:].T])
    return A, jax.lax.linalg.triangular_solve(A, sides, left_side=True, lower=True)


def _factor(plan: Plan, roots: list[Array], inverses: list[Array]) -> Factor:
    pivots = jnp.concatenate([jnp.diagonal(root, axis1=1, axis2=2).ravel() for root in roots])
    log_determinant = 2 * jnp.log(pivots).sum()
    panels = tuple(
        Panel(jnp.asarray(level.own), jnp.asarray(level.rows), root, inverse)
        for level, root, inverse in zip(plan.levels, roots, inverses, strict=True)
    )
    return Factor(panels, jnp.where(jnp.isfinite(log_determinant), log_determinant, jnp.nan))


def _times(A: Array, x: Array) -> Array:
    return jnp.einsum("fij,fj->fi", A, x, precision=HIGHEST)


def _take(x: Array, indices: Array) -> Array:
    return x.at[indices].get(**IN_BOUNDS)


def _add(x: Array, indices: Indices, values: Array) -> Array:
    return x.at[indices.ravel()].add(values.ravel(), **IN_BOUNDS)
