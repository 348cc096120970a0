"""All that the search knows of a density and its space: it can step, and look where it lands."""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from homjax.backend import Backend, select
from homjax.dynamics.hamiltonian import Hamiltonian, LogDensity
from homjax.dynamics.mass import Diagonal
from homjax.dynamics.positions import from_rows, num_features, position_size, to_rows
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.runtime import products
from homjax.runtime.cost import is_unbounded
from homjax.runtime.rounding import NUM_FACTORS, perturbed
from homjax.runtime.solvers import over_points
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Frame, Position, Space

_EXACT = np.ones(NUM_FACTORS, np.float32)  # so that it is the same array in either precision
_STRIDE = 0.5  # of the distance from the origin
_WIDEST_DRAW = 2  # strides
_ROUNDING = 4  # epsilons, the least relative error of a log density


class Place(NamedTuple):
    """Positions on any leading axes, with the density there."""

    Q: Array  # (..., row)
    value: Array  # (...)
    force: Array  # (..., generator), in the frame that moves with the point


class Visit(NamedTuple):
    """Places, with what is seldom needed of them."""

    place: Place
    gradient: Array  # (..., row)
    idle: Array  # (..., generator): the part of the step that moved nothing
    features: Array  # (..., feature)


class Frames(NamedTuple):
    """A position's frame that moves with the point, and the one that is fixed there."""

    moving: Frame
    fixed: Frame


class _Geometry(NamedTuple):
    """What one program tells of the space, at a position."""

    origin: Array  # (row,)
    frames: Frames
    averaged: Array  # (generator,): a generic vector after the moving frame's `tie`


def plain_hamiltonian(
    space: Space, logdensity: LogDensity, world: ArrayLike = False
) -> Hamiltonian:
    """One with no tuning. The log volume is the same in every frame but the paper's."""
    frame = frames_at(space, space.lift(space.origin), world).moving
    return Hamiltonian(logdensity, space, Diagonal(jnp.ones(())), frame, skip_undefined=True)


def frames_at(space: Space, Q: Position, world: ArrayLike) -> Frames:
    """The frames at Q, in which poses move about the `world`'s axes or else their own."""
    frames = Frames(moving=space.frame(Q, False), fixed=space.frame(Q, True))
    if not space.sided:
        return frames
    return Frames(*(space.on_side(frame, world) for frame in frames))  # type: ignore[arg-type]


class Landscape:
    """A density on a space. On the host, `visit` is the one program that contains it.

    Attributes:
        sparsity: How to take the Hessian, or None if it is too costly.
        batch: How many places the host visits in one call.
        in_turn: Whether a traced search on a CPU visits one place at a time. That is slower to
            run, but XLA then reuses its kernels, and compiles a whole run up to a quarter sooner.
        wary: Whether the density may take any time at an extreme point, so that the search must
            go there only as it is led.
        size: The number of generators.
        world: Whether poses move about the world's axes.
        tie: Averages (..., generator) over the generators that share a mass in the moving frame.
    """

    def __init__(
        self,
        backend: Backend,
        space: Space,
        logdensity: Traced,
        sparsity: sparse.Plan | None,
        batch: int,
        in_turn: bool,
    ) -> None:
        self.backend = backend
        self.xp = backend.xp
        self.space = space
        self.logdensity = logdensity
        self.sparsity = sparsity
        self.batch = batch
        self.in_turn = in_turn
        self.wary = is_unbounded(logdensity)
        self.size = space.num_generators
        self.num_features = num_features(space)
        self.least_mass = space.least_mass
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self.eps = float(np.finfo(self.dtype).eps)
        self.world: ArrayLike = np.False_
        self._visit = backend.program(_visit, (space,), logdensity)
        self._frames = backend.program(_frames, (space,))
        self._offsets = backend.program(_offsets, (space,))

        geometry: _Geometry = self._frames(self.world, np.zeros(position_size(space)))
        self.origin = geometry.origin
        moving = geometry.frames.moving
        self.tie = backend.averaging(lambda v: space.tie(moving, v)[0], geometry.averaged)

    def on_side(self, world: ArrayLike) -> "Landscape":
        other = copy.copy(self)
        other.world = world
        return other

    def at(self, Q: Array) -> Visit:
        """The rows Q themselves."""
        return self.visit(Q, np.zeros(self.size))

    def visit(self, Q: Array, W: Array | np.ndarray, factors: Array | np.ndarray = _EXACT) -> Visit:
        """The ends of drifts by W (..., generator) from Q (..., row), whose axes are broadcast.

        The density's sums are multiplied by the `factors`, as in `runtime.rounding`.
        """
        xp = self.xp
        shape = np.broadcast_shapes(Q.shape[:-1], W.shape[:-1])
        parts = [xp.broadcast_to(part, (*shape, part.shape[-1])) for part in (Q, W, factors)]
        steps = xp.concatenate(parts, axis=-1)
        steps = steps.reshape(-1, steps.shape[-1]).astype(self.dtype)
        table = self._in_batches(self._visit, steps)
        return _unpacked(table.reshape(*shape, -1), Q.shape[-1], self.size)

    def _in_batches(self, program: Callable[[ArrayLike, ArrayLike], Array], rows: Array) -> Array:
        function = functools.partial(program, self.world)
        return self.backend.in_batches(function, rows, self.batch, self.in_turn)

    def frames(self, Q: Array) -> Frames:
        """The frames at one row."""
        return self._frames(self.world, Q).frames

    def stride(self, Q: Array) -> Array | np.ndarray:
        """The longest step (..., generator) from rows Q along each unbounded generator."""
        if not self.wary:
            return np.full(self.size, np.inf)
        rows = Q.reshape(-1, Q.shape[-1])
        offsets = self._in_batches(self._offsets, rows).reshape(*Q.shape[:-1], self.size)
        return self.xp.where(self.least_mass > 0, np.inf, 1 + _STRIDE * self.xp.abs(offsets))

    def within_reach(self, W: Array, stride: Array | np.ndarray) -> Array:
        """Steps, shortened if they would pass the `stride` or carry a compact factor far round."""
        longest = self.xp.abs(W) * self.xp.maximum(np.sqrt(self.least_mass), 1 / stride)
        return W / self.xp.maximum(self.xp.max(longest, axis=-1, keepdims=True), 1)

    def within_stride(self, W: Array, stride: Array | np.ndarray) -> Array:
        """Draws from a normal law, cut to a few strides, since a flat direction has no bound."""
        return self.xp.clip(W, -_WIDEST_DRAW * stride, _WIDEST_DRAW * stride) if self.wary else W

    def is_finite(self, place: Place) -> Array:
        every = self.xp.concatenate([place.Q, place.value[..., None], place.force], axis=-1)
        return self.xp.all(self.xp.isfinite(every), axis=-1)

    def rises(self, old: Place, new: Place) -> Array:
        return self.is_finite(new) & (new.value > old.value)

    def rounding(self, value: Array) -> Array:
        """The least error of a value."""
        return _ROUNDING * self.eps * self.xp.abs(value)


def _packed(seen: Visit) -> Array:
    """One array, since the host pays for each that a program returns."""
    place = seen.place
    parts = place.Q, place.value[None], place.force, seen.gradient, seen.idle, seen.features
    return jnp.concatenate(parts)


def _unpacked(table: Array, width: int, size: int) -> Visit:
    """For rows of this `width`, and this `size` of a force."""
    ends = [*itertools.accumulate([0, width, 1, size, width, size]), None]
    parts = (table[..., start:stop] for start, stop in itertools.pairwise(ends))
    Q, value, force, gradient, idle, features = parts
    return Visit(Place(Q, value[..., 0], force), gradient, idle, features)


@functools.partial(jax.jit, static_argnums=0)
def _visit(space: Space, logdensity: Traced, world: Array, steps: Array) -> Array:
    def one(step: Array) -> Array:
        old = from_rows(space, step)
        W, factors = step[position_size(space) : -NUM_FACTORS], step[-NUM_FACTORS:]
        H = plain_hamiltonian(space, functools.partial(perturbed, logdensity, factors), world)
        drifted, _ = space.drift(H.frame, old, W, W)
        Q = select(jnp.any(W != 0), space.restore(drifted), old)
        at = H.evaluate(Q)
        place = Place(to_rows(space, Q), at.value, space.force(H.frame, Q, at.gradient))
        idle = W - space.horizontal(old, W)
        return _packed(Visit(place, to_rows(space, at.gradient), idle, space.features(Q)))

    return products.for_cpu(over_points(one, is_unbounded(logdensity)))(steps)


def _offsets(space: Space, world: Array, rows: Array) -> Array:
    origin = space.lift(space.origin)
    frame = frames_at(space, origin, world).moving
    return jax.vmap(lambda row: space.chord(frame, from_rows(space, row), origin))(rows)


def _frames(space: Space, world: Array, Q: Array) -> _Geometry:
    frames = frames_at(space, from_rows(space, jnp.asarray(Q, float)), world)
    generic = jnp.asarray(fixed_normal(space.num_generators), float)
    averaged, _ = space.tie(frames.moving, generic)
    return _Geometry(to_rows(space, space.lift(space.origin)), frames, averaged)
