"""A space: a geometry, and the hooks by which a sampler tunes itself to it."""

import dataclasses
import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.linalg.products import as_real
from homjax.spaces.geometry import Frame, Geometry, Point, Position

__all__ = ["AnyMass", "Frame", "Point", "Position", "Space", "complex_", "gaussian", "real"]


class Space(Geometry):
    """A homogeneous space G/K. Subclass it, as a frozen dataclass, to add one.

    Users need `dim`, `contains`, `project`, `random`, `exp`, `log` and `distance`. A subclass gives
    its geometry: at least `dim`, `template`, `random`, `nearest` and `drift`. The hooks for tuning
    all have safe defaults, and overriding them can make sampling faster.
    """

    def __init_subclass__(cls, **options: object) -> None:
        """A user's subclass of a built-in space loses the hooks that its changes may falsify."""
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if inspect.isfunction(getattr(cls, name, None)):
                # Or a field called `distance` would take the method as its default.
                setattr(cls, name, dataclasses.field())
        for hooks, premises in _PREMISES.items():
            if _overrides(cls, *premises) and not _overrides(cls, *hooks):
                for hook in hooks:
                    setattr(cls, hook, getattr(Space, hook))
        if _overrides(cls, "drift") and not _overrides(cls, "tie", "admits_mass", "fit_frame"):
            # The new drift may know nothing of fixed frames, and gains nothing from one.
            cls.fit_frame = Space.fit_frame  # type: ignore[method-assign]

    # Where chains start, and how far they move

    @property
    def origin(self) -> Point:
        """The identity, origin or centre of the space; by default, a fixed random point."""
        return self.random(jax.random.key(0))

    def chord(self, frame: Frame, Q: Position, origin: Position) -> Array:
        """Coordinates at Q of the direction away from `origin`; about W, after a small drift."""
        return self.force(frame, Q, jnp.conj(Q - origin))

    # Frames and masses

    @property
    def admits_mass(self) -> np.ndarray:
        """For each generator, whether it may have a mass of its own and be coupled to others.

        That holds if the generators can be fixed so that a drift leaves the momentum as it is. By
        default it is assumed of none, unless the subclass has its own `tie`, which is then asked.
        """
        if not _overrides(type(self), "tie"):
            return np.zeros(self.num_generators, bool)
        with jax.ensure_compile_time_eval():
            frame = self.frame(self.lift(self.origin), True)
            tied = self.tie(frame, jnp.ones(self.num_generators))[1]
        return ~np.broadcast_to(np.asarray(tied, bool), self.num_generators)

    @property
    def needs_reference(self) -> bool:
        """Whether a mass matrix needs generators that are fixed at one point."""
        return False

    def frame(self, Q: Position, fixed: bool) -> Frame:
        """The generators to use with a mass matrix: fixed at Q, or else moving with the point."""
        return ()

    @property
    def has_sides(self) -> bool:
        """Whether a point can move on the world's side as well as on the body's."""
        return False

    @property
    def sided(self) -> bool:
        """Whether it has many poses, so that it matters on which side they move."""
        return False

    def on_side(self, frame: Frame, world: Array) -> Frame:
        """`frame`, with poses that move on the world's side if `world`, and else on the body's."""
        return frame

    def fit_frame(self, Q: Position, gradient: Position) -> Frame:
        """The generators that suit a cloud of points and gradients, with two leading axes.

        The first axis runs over chains, and the generators must serve each of them.
        """
        return self.frame(jax.tree.map(lambda leaf: leaf[0, -1], Q), False)

    def tie(self, frame: Frame, values: Array) -> tuple[Array, Array]:
        """Average `values` over generators that must share one mass, and flag those generators."""
        # The default `admits_mass` may ask a subclass's `tie`, which may have called this one.
        declared = type(self).admits_mass is not vars(Space)["admits_mass"]
        tied = ~np.broadcast_to(self.admits_mass if declared else False, values.shape)
        if tied.any():
            values = jnp.where(tied, jnp.mean(values, where=tied), values)
        return values, jnp.asarray(tied)

    @property
    def least_mass(self) -> np.ndarray:
        """For each generator, the mass at which unit time crosses the space; 0 if none does."""
        return np.zeros(self.num_generators)

    # Coordinates, in which tempering fits its reference law

    @property
    def has_coordinates(self) -> bool:
        """Whether `coordinates` and `from_coordinates` describe the space's measure exactly."""
        return self.compact

    @property
    def num_coordinates(self) -> int:
        """The length of the vector that `coordinates` returns."""
        return jax.eval_shape(self.coordinates, self.template)[0].size

    def coordinates(self, x: Point) -> tuple[Array, Array]:
        """Smooth global coordinates u on the part with no uniform law, and their log Jacobian.

        The space's measure is exp(log Jacobian) du times the uniform probability on the compact
        part. Unless `has_coordinates`, u is just the real entries of x, with log Jacobian 0.
        """
        leaves = [] if self.compact else jax.tree.leaves(x)
        u = jnp.concatenate([jnp.zeros(0), *(as_real(leaf).astype(float) for leaf in leaves)])
        return u, jnp.zeros(())

    def log_gaussian(self, x: Point, mean: Array, scale: Array) -> Array | float:
        """The log density at x of a normal law on the `coordinates`, shared among any copies."""
        u, log_jacobian = self.coordinates(x)
        squares = ((u - mean) / scale) ** 2 + math.log(2 * math.pi)
        return -jnp.sum(squares / 2 + jnp.log(scale)) - log_jacobian

    def invariant_law(self, mean: Array, scale: Array) -> tuple[Array, Array]:
        """A normal law that covers this one, and for which `log_gaussian` can count every copy."""
        return mean, scale

    def from_coordinates(self, key: Array, u: Array) -> Point:
        """The point with coordinates u, whose compact part is uniformly random."""
        if self.compact:
            return self.random(key)
        likes, tree = jax.tree.flatten(self.template)
        leaves = []
        for like in likes:
            leaf, u = u[: like.size], u[like.size :]
            if jnp.issubdtype(like.dtype, jnp.complexfloating):
                leaf, u = jax.lax.complex(leaf, u[: like.size]), u[like.size :]
            leaves.append(leaf.reshape(like.shape))
        return self.nearest(jax.tree.unflatten(tree, leaves))


# Hooks of a built-in space, and the parts of its geometry that they take for granted.
_PREMISES = {
    ("tie", "admits_mass"): ("drift",),
    ("has_coordinates", "coordinates", "from_coordinates"): (
        "compact",
        "log_volume",
        "point",
        "template",
        "violations",
    ),
    ("has_sides", "on_side"): ("chord", "drift", "force", "frame", "log_volume"),
    ("origin",): ("random", "template", "violations"),
    ("exp_at", "log_at"): ("ambiguity", "dim", "drift", "point", "template", "violations"),
}


def _overrides(cls: type, *names: str) -> bool:
    """Whether a class takes any of these members from code outside homjax."""
    for name in names:
        owner = next(base for base in cls.__mro__ if name in vars(base))
        is_default = vars(owner)[name] is getattr(Space, name, None)
        if not (is_default or owner.__module__.startswith("homjax.")):
            return True
    return False


class AnyMass(Space):
    """A space with a frame in which drifts leave the momentum alone, so every mass is valid."""

    @property
    def admits_mass(self) -> np.ndarray:
        return np.ones(self.num_generators, bool)


def real(*shape: int) -> jax.ShapeDtypeStruct:
    """The template of a real array, in the precision that JAX is set to."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def complex_(*shape: int) -> jax.ShapeDtypeStruct:
    """The template of a complex array, in the precision that JAX is set to."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(complex))


def gaussian(key: Array, like: jax.ShapeDtypeStruct) -> Array:
    """A standard normal array that fits a template."""
    return jax.random.normal(key, like.shape, like.dtype)
