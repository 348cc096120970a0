"""All that the search knows of a density and its space: it can step, and look where it lands."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import Backend, select
from homjax.dynamics.hamiltonian import Hamiltonian, LogDensity
from homjax.dynamics.mass import Diagonal
from homjax.dynamics.positions import from_rows, num_features, position_size, to_rows
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.runtime.rounding import NUM_FACTORS, perturbed
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Frame, Position, Space

_EXACT = np.ones(NUM_FACTORS)


class Site(NamedTuple):
    """Places on a leading axis."""

    Q: Any  # as rows
    value: Any
    force: Any  # in the frame that moves with the point


class Visit(NamedTuple):
    """Sites, with what is seldom needed of them."""

    site: Site
    gradient: Any
    features: Any
    idle: Any  # the part of the step that moved nothing


class Frames(NamedTuple):
    """A position's frame that moves with the point, and the one that is fixed there."""

    moving: Frame
    fixed: Frame


def plain_hamiltonian(space: Space, logdensity: LogDensity, world: Any = False) -> Hamiltonian:
    """One with no tuning. The log volume is the same in every frame but the paper's."""
    frame = frames_at(space, space.lift(space.origin), world).moving
    return Hamiltonian(logdensity, space, Diagonal(jnp.ones(())), frame, True)


def frames_at(space: Space, Q: Position, world: Any) -> Frames:
    frames = Frames(space.frame(Q, False), space.frame(Q, True))
    return Frames(*(space.on_side(frame, world) for frame in frames)) if space.sided else frames


class Landscape:
    """A density on a space. On the host, `visit` is the one program that contains it.

    Attributes:
        plan: How to take the Hessian, or None if it is too costly.
        batch: How many sites the host visits in one call.
        world: Whether poses move in the world's frame.
    """

    def __init__(
        self,
        backend: Backend,
        space: Space,
        logdensity: Traced,
        plan: sparse.Plan | None,
        batch: int,
    ) -> None:
        self.backend, self.space, self.logdensity, self.plan = backend, space, logdensity, plan
        self.xp, self.size, self.batch = backend.xp, space.num_generators, batch
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self.eps, self.least_mass = float(np.finfo(self.dtype).eps), space.least_mass
        self.num_features = num_features(space)
        self.world, width = np.False_, position_size(space)
        self._visit = backend.program(_visit, (space,), logdensity)
        self._frames = backend.program(_frames, (space,))
        self.origin, frames, (example, _), _ = self._frames(self.world, np.zeros(width))
        # It averages over the generators that share one mass in the moving frame.
        self.tie = backend.averaging(lambda v: space.tie(frames.moving, v)[0], example)

    def on_side(self, world: Any) -> "Landscape":
        other = copy.copy(self)
        other.world = world
        return other

    def visit(self, Q: Any, W: Any, factors: Any = _EXACT) -> Visit:
        """The ends of drifts by W from Q, whose leading axes are broadcast. W = 0 keeps Q.

        The density's sums are multiplied by the `factors`, as in `runtime.rounding`.
        """
        xp, shape = self.xp, np.broadcast_shapes(Q.shape[:-1], W.shape[:-1])
        steps = xp.concatenate(
            [xp.broadcast_to(a, (*shape, a.shape[-1])) for a in (Q, W, factors)], -1
        )
        steps = steps.reshape(-1, steps.shape[-1]).astype(self.dtype)
        if xp is np:
            padded = np.concatenate([steps, steps[[0] * (-len(steps) % self.batch)]])
            parts = padded.reshape(-1, self.batch, steps.shape[1])
            table = np.concatenate([self._visit(self.world, part) for part in parts], dtype=float)
        else:
            table = self._visit(self.world, steps)
        table = table[: len(steps)]
        table, n, m = table.reshape(*shape, -1), Q.shape[-1], self.size
        site = Site(table[..., :n], table[..., n], table[..., n + 1 : n + 1 + m])
        rest = table[..., n + 1 + m :]
        return Visit(site, rest[..., :n], rest[..., n + m :], rest[..., n : n + m])

    def frames(self, Q: Any) -> tuple[Frames, tuple[Any, Any], tuple[Any, Any]]:
        """The frames at a row, and for each the `tie` of a generic vector."""
        return self._frames(self.world, Q)[1:]

    def within_reach(self, W: Any) -> Any:
        """Steps, each shortened if it would carry a compact factor far round."""
        turn = self.xp.max(self.xp.abs(W) * np.sqrt(self.least_mass), axis=-1, keepdims=True)
        return W / self.xp.maximum(turn, 1)

    def is_finite(self, site: Site) -> Any:
        every = self.xp.concatenate([site.Q, site.value[..., None], site.force], axis=-1)
        return self.xp.all(self.xp.isfinite(every), axis=-1)

    def rises(self, old: Site, new: Site) -> Any:
        return self.is_finite(new) & (new.value > old.value)

    def rounding(self, value: Any) -> Any:
        """The least error of a value."""
        return 4 * self.eps * self.xp.abs(value)


def _visit(space: Space, logdensity: Traced, world: Array, steps: Array) -> Array:
    def one(step: Array) -> Array:
        old, W = from_rows(space, step), step[position_size(space) : -NUM_FACTORS]
        density = functools.partial(perturbed, logdensity, step[-NUM_FACTORS:])
        H = plain_hamiltonian(space, density, world)
        Q = select(jnp.any(W != 0), space.restore(space.drift(H.frame, old, W, W)[0]), old)
        _, value, gradient = H.evaluate(Q)
        site = to_rows(space, Q), value[None], space.force(H.frame, Q, gradient)
        rest = to_rows(space, gradient), W - space.horizontal(old, W), space.features(Q)
        return jnp.concatenate([*site, *rest])

    return jax.vmap(one)(steps)


def _frames(space: Space, world: Array, Q: Array) -> tuple:
    frames = frames_at(space, from_rows(space, jnp.asarray(Q, float)), world)
    generic = jnp.asarray(fixed_normal(space.num_generators), float)
    origin = to_rows(space, space.lift(space.origin))
    return origin, frames, *(space.tie(frame, generic) for frame in frames)
