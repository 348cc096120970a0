"""The geometry of a space: its points, and how a drift moves them. The draws depend on this."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced, untraced
from homjax.backend import PyTree
from homjax.data import unwrapped
from homjax.linalg.products import as_real, matmul, squared_norm
from homjax.spaces import operands
from homjax.spaces.deferred import check_when_known
from homjax.spaces.parts.shooting import implicit, orthonormal_span, shoot

Point: TypeAlias = Any  # As the user thinks of it: an array, or a pytree of them on a product.
Position: TypeAlias = Any  # Q, the form in which the dynamics carries a point.
Frame: TypeAlias = Any  # Which generators the momentum refers to; see `Geometry`.


class Geometry(abc.ABC):
    """The part of a `Space` that says what it is.

    Users need `dim`, `contains`, `project`, `random`, `exp`, `log` and `distance`. The rest serves
    the dynamics, which carries a position Q and a real vector P of coordinates on its generators.

    The argument `frame` says which generators those are. `None` is the paper's choice, for which a
    drift is a geodesic and the mass must be isotropic. Any other value comes from `Space.frame` or
    `Space.fit_frame`, and may admit more. A space with only one set of generators ignores it.
    """

    # Points

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The dimension of the manifold."""

    @property
    @abc.abstractmethod
    def template(self) -> Point:
        """The shape and dtype of a point, as `jax.ShapeDtypeStruct`."""

    @property
    def compact(self) -> bool:
        """Whether the space is compact, in which case `random` must be uniform."""
        return True

    @abc.abstractmethod
    def random(self, key: Array) -> Point:
        """A uniform point if the space is compact, else a random point near its origin."""

    @abc.abstractmethod
    def nearest(self, x: Point) -> Point:
        """`project` for one array of the right shape and dtype."""

    def violations(self, x: Point) -> dict[str, Array]:
        """How far x breaks each constraint, keyed by a description with a `{}` for that size."""
        return {}

    def contains(self, x: Point, tolerance: float | None = None) -> Array:
        """Whether x is on the space, to 1e-4 in float32 and 1e-8 in float64 unless told.

        Leading axes are a batch of points. A wrong shape or tree is not on the space.
        """
        try:
            points = self.as_points(x, "x")
        except (TypeError, ValueError):
            return jnp.asarray(False)
        if tolerance is None:
            given = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves((x, points))]
            tolerance = 1e-4 if any(dtype in ("float32", "complex64") for dtype in given) else 1e-8
        return self._over_batch(self.distance_off, points) <= tolerance

    def project(self, x: Point) -> Point:
        """A point of the space near x, and x itself if it is one. Leading axes are a batch."""
        return self._over_batch(self.nearest, self.as_points(x, "x"))

    def distance_off(self, x: Point) -> Array:
        """The largest of the `violations`; infinite if x is not finite."""
        finite = jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(x)])
        worst = jnp.max(jnp.array([0.0, *self.violations(x).values()]))
        return jnp.where(jnp.all(finite) & ~jnp.isnan(worst), worst, jnp.inf)

    def as_points(self, x: Any, name: str) -> Point:
        """x as arrays of this space's tree and dtypes, with any leading batch axes."""
        tree: Any
        paths, tree = jax.tree.flatten_with_path(self.template)
        try:
            leaves = tree.flatten_up_to(x)
        except (TypeError, ValueError):
            wanted = jax.tree.map(lambda leaf: f"array{list(leaf.shape)}", self.template)
            raise ValueError(
                f"{name} does not have the tree structure of the space. Pass {wanted}."
            ) from None
        arrays = [
            _as_array(leaf, like, name + jax.tree_util.keystr(path))
            for leaf, (path, like) in zip(leaves, paths, strict=True)
        ]
        points = tree.unflatten(arrays)
        batches = set(self._batch_shapes(points))
        if len(batches) > 1:
            raise ValueError(
                f"The parts of {name} have different leading axes, {sorted(batches)}. "
                "Give every part the same number of points."
            )
        return points

    def batch_shape(self, points: Point) -> tuple[int, ...]:
        """The leading axes of a batch of points."""
        return self._batch_shapes(points)[0]

    def _batch_shapes(self, points: Point) -> list[tuple[int, ...]]:
        pairs = zip(jax.tree.leaves(points), jax.tree.leaves(self.template), strict=True)
        return [leaf.shape[: leaf.ndim - like.ndim] for leaf, like in pairs]

    def _over_batch(self, function: Callable[[Point], Any], points: Point) -> Any:
        for _ in self.batch_shape(points):
            function = jax.vmap(function)
        return function(points)

    # Normal coordinates. A subclass may use the three public names for something else, so homjax
    # calls `exp_at` and `log_at`, or for a batch `unchecked_log`.

    def exp(self, base: Point, v: Any) -> Point:
        """The point with normal coordinates `v` round `base`: the end of a geodesic of length |v|.

        `v` is a real vector of length `dim`. The leading axes of the arguments broadcast. On
        `SE(n)` the path is a screw motion, and `v` its twist.

        Here and in `log` and `distance`, a point that is off the space by more than rounding
        raises an error, unless it is traced. Constant data inside a density are checked too.
        """
        v = unwrapped("v", v, nan_passes=True)
        base, v = self._operand(base, "base", is_traced(base, v)), jnp.asarray(v)
        if v.shape[-1:] != (self.dim,) or jnp.iscomplexobj(v):
            raise ValueError(
                f"v is {v.dtype} of shape {v.shape}, but {self!r} has dimension {self.dim}. Pass "
                f"real coordinates on a last axis of length {self.dim}."
            )
        return _pairwise(
            self, "exp_at", self.batch_shape(base), v.shape[:-1], base, v.astype(float)
        )

    def log(self, base: Point, x: Point) -> Array:
        """The shortest `v` for which `exp(base, v)` is x. The leading axes broadcast.

        Where it is found by iteration, a distant x may get a longer `v`, or NaN if none is found.
        """
        traced = is_traced(base, x)
        base, x = self._operand(base, "base", traced), self._operand(x, "x", traced)
        return unchecked_log(self, base, x)

    def distance(self, x: Point, y: Point) -> Array:
        """The length of `log(x, y)`. At y = x its gradient is zero, and its square is smooth."""
        traced = is_traced(x, y)
        x, y = self._operand(x, "x", traced), self._operand(y, "y", traced)
        return _root(squared_norm(unchecked_log(self, x, y), -1))

    def operand_violations(self, x: Point) -> dict[str, Array]:
        """Those `violations` for which `exp`, `log` and `distance` would be wrong."""
        return self.violations(x)

    def operand_doubts(self, x: Point) -> dict[str, Array]:
        """Whether x shows each sign of a mistake, keyed by a warning that follows its name."""
        return {}

    def _operand(self, x: Any, name: str, traced: bool) -> Point:
        """x as points, checked. A `traced` call keeps their rounding, and so its own formula."""
        if not traced:
            with untraced():
                return self._by_factor(operands.restored, name, self.as_points(x, name))

        def check(x: Any) -> None:
            with untraced():
                self._by_factor(operands.check, name, self.as_points(x, name))

        points = self.as_points(x, name)
        check_when_known(check, points if is_traced(x) else x)
        return points

    def _by_factor(self, function: Callable, name: str, points: Point) -> Any:
        """`function(factor, name, part)` for each factor. A part keeps the axes of any `Power`."""
        return function(self, name, points)

    def exp_at(self, base: Point, v: Array) -> Point:
        """`exp` for one point. By default, a drift along orthonormal generators that move it."""
        Q = self.lift(base)
        if has_idle_generators(self):
            gradients = jax.jacrev(lambda Q: self._embed(self.point(Q)))(Q)
            forces = jax.vmap(lambda gradient: self.force(None, Q, gradient))(gradients)
            v = matmul(v[None], orthonormal_span(forces, self.dim))[0]
        return self.point(self.drift(None, Q, jnp.zeros_like(v), v)[0])

    def log_at(self, base: Point, x: Point) -> Array:
        """`log` for one point. By default, `exp_at` is inverted by iteration."""

        def solve(base: Point, x: Point) -> Array:
            def towards(view: Callable[[Point], Array], guess: Array) -> Array:
                goal = view(x)
                scale = jnp.sqrt(squared_norm(goal) + squared_norm(view(base)))
                return shoot(lambda v: view(self.exp_at(base, v)) - goal, guess, scale)

            # Features are smooth where entries may wrap round, but need not tell all points apart.
            v = jnp.zeros(self.dim)
            if self.ambiguity is None and self._has_own_features:
                v = jnp.nan_to_num(towards(lambda x: self.features(self.lift(x)), v))
            return towards(self._embed, v)

        def residual(v: Array, base: Point, x: Point) -> Array:
            return self._embed(self.exp_at(base, v)) - self._embed(x)

        return implicit(residual, solve, base, x)

    def features(self, Q: Position) -> Array:
        """A real vector of smooth functions of the point, by which to judge how chains move."""
        return as_real(Q)

    @property
    def _has_own_features(self) -> bool:
        return type(self).features is not Geometry.features

    def _embed(self, x: Point) -> Array:
        """A real vector that is the same for all the arrays of a point."""
        if self.ambiguity is not None:
            return self.features(self.lift(x))
        return jnp.concatenate([as_real(leaf) for leaf in jax.tree.leaves(x)])

    # Positions

    def lift(self, x: Point) -> Position:
        """The position Q of a point."""
        return x

    def point(self, Q: Position) -> Point:
        """The point at a position."""
        return Q

    def restore(self, Q: Position) -> Position:
        """Undo the rounding that drifts leave in Q. Smooth, and the identity on the space."""
        return Q

    def relabel(self, key: Array, x: Point) -> Point:
        """Another array for the same point, at random. A density must not tell the two apart."""
        return x

    @property
    def ambiguity(self) -> str | None:
        """What `relabel` changes, in words; None if a point has only one array."""
        return None

    @property
    def aligns(self) -> bool:
        """Whether `align` does anything. If not, it is never called."""
        return False

    def align(self, x: Point, near: Point, weights: PyTree = None) -> Point:
        """The copy of one point x that is nearest to `near`, by the weights of `separation.py`."""
        return x

    def reported_copy(self, x: Point, like: Point | None, weights: PyTree) -> Point:
        """The copy of a mode x to show: that nearest to `like`, or else the same from any copy."""
        return x

    def log_copies(self, x: Point, weights: PyTree = None) -> Array:
        """The log of the number of copies of x, with those within one unit counted as one."""
        return jnp.zeros(())

    # Dynamics

    @property
    def num_generators(self) -> int:
        """The length of P. It may exceed `dim`; the excess then moves nothing."""
        return self.dim

    @property
    def signature(self) -> np.ndarray:
        """The sign of each generator's squared length."""
        return np.ones(self.num_generators)

    @abc.abstractmethod
    def drift(self, frame: Frame, Q: Position, P: Array, W: Array) -> tuple[Position, Array]:
        """Move Q by exp(Σ WᵢTᵢ), and carry P along. It preserves volume, and −W undoes it."""

    def force(self, frame: Frame, Q: Position, gradient: Position) -> Array:
        """The derivative along each generator of a function whose `jax.grad` at Q is given."""
        zero = jnp.zeros(self.num_generators)
        _, pull_back = jax.vjp(lambda W: self.drift(frame, Q, zero, W)[0], zero)
        return pull_back(gradient)[0]

    def log_volume(self, frame: Frame, Q: Position) -> Array | float:
        """The log density of the space's measure with respect to the one that drifts preserve."""
        return 0.0

    def horizontal(self, Q: Position, P: Array) -> Array:
        """P without the excess that moves nothing, on the paper's generators."""
        return P

    def __repr__(self) -> str:
        if not dataclasses.is_dataclass(self):
            return type(self).__name__
        parts = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.kw_only:
                parts += [] if value is None else [f"{field.name}={value!r}"]
            else:
                parts += map(repr, value if isinstance(value, tuple) else [value])
        return f"{type(self).__name__}({', '.join(parts)})"


def has_idle_generators(space: Geometry) -> bool:
    """Whether some combinations of the generators move nothing."""
    return space.num_generators > space.dim


def unchecked_log(space: Geometry, base: Point, x: Point) -> Array:
    """`log`, for arrays that are known to be points."""
    return _pairwise(space, "log_at", space.batch_shape(base), space.batch_shape(x), base, x)


@jax.custom_jvp
def _root(s: Array) -> Array:
    return jnp.where(s == 0, 0, jnp.sqrt(jnp.where(s == 0, 1, s)))


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Under a derivative, the root of 0 is a speck. Its square then has the derivatives of s.

    A smaller speck would magnify the rounding in the Hessian of a point's distance to itself.
    """
    (s,), (change,) = primals, tangents
    root = jnp.sqrt(s + jnp.where(s == 0, float(jnp.finfo(s.dtype).eps) ** 3, 0).astype(s.dtype))
    return root, change / (2 * root)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _pairwise(space: Geometry, method: str, first: tuple, second: tuple, a: Any, b: Any) -> Any:
    """A method of two arguments, over their batch shapes `first` and `second`."""
    if np.any(space.signature < 0):
        raise ValueError(
            f"{space!r} has no normal coordinates or distance, since its metric is not positive. "
            "Follow its geodesics with trajectory."
        )
    try:
        batch = np.broadcast_shapes(first, second)
    except ValueError:
        raise ValueError(
            f"The arguments have leading axes {first} and {second}, which do not broadcast. Pass "
            "one point, or the same number of each."
        ) from None

    shapes = [(1,) * (len(batch) - len(own)) + own for own in (first, second)]
    # An argument is not copied along an axis that it lacks, so its own work is done once.
    mapped = [[own == size for own, size in zip(shape, batch, strict=True)] for shape in shapes]

    def squeezed(tree: Any, own: tuple, kept: list[bool]) -> Any:
        shape = tuple(itertools.compress(batch, kept))
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[len(own) :]), tree)

    function = getattr(space, method)
    for axes in reversed(list(zip(*mapped, strict=True))):
        function = jax.vmap(function, tuple(0 if kept else None for kept in axes))
    return function(*map(squeezed, (a, b), (first, second), mapped))


def _as_array(value: Any, like: jax.ShapeDtypeStruct, name: str) -> Array:
    value = unwrapped(name, value, matrices=like.ndim >= 2, nan_passes=True)
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} is not an array of numbers. Pass one of shape {like.shape}."
        ) from None
    if array.ndim < like.ndim or array.shape[array.ndim - like.ndim :] != like.shape:
        raise ValueError(
            f"{name} has shape {array.shape}, but a point of this space has shape {like.shape}."
        )
    if jnp.iscomplexobj(array) and not jnp.issubdtype(like.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex, but points of this space are real. Pass real numbers.")
    return array.astype(like.dtype)
