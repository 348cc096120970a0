"""A space with the copies that a finite symmetry makes of each point counted as one."""

import functools
import hashlib
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced, untraced
from homjax.backend import row
from homjax.data import unwrapped
from homjax.linalg.products import squared_norm
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.factors import map_factors
from homjax.spaces.flat import Torus
from homjax.spaces.orbits import Orbits, as_near, first_in_order
from homjax.spaces.product import as_space
from homjax.spaces.separation import Weights, log_variances, scores, separation

# If the elements are no group, at least half of them fail the test of closure.
_NUM_TESTED = 32
_LARGEST_JACOBIAN = 256
_AT_ONCE = 1024  # elements

_BUILT: "weakref.WeakValueDictionary[tuple, Quotient]" = weakref.WeakValueDictionary()


class Quotient(Orbits):
    """`space`, with the points `act(g, x)` counted as one for each `g` in `elements`.

    Points and the measure are those of `space`, so a normaliser integrates over all the copies. A
    density must be the same at each copy. `sample` returns each draw as the copy that is nearest to
    one copy of the highest mode, which costs a few calls of `act` for each element. Nearness is
    measured in standard deviations, so units do not matter.

    Args:
        space: A space, or a pytree of spaces.
        act: A JAX function of one element and one point, which preserves the space's measure.
            Angles on a `Torus` are wrapped for it.
        elements: An array, or a dict of arrays, whose first axis runs over a finite group. A
            SciPy `Rotation` stands for its matrices.
        near: A point. The copy of the mode that is nearest to it is reported. By default that is
            the copy nearest to `init`, or with no `init`, one that is the same for every key.

    Raises:
        ValueError: If `act` leaves the space or changes its measure, or the elements are no group.
    """

    act: Callable[[Any, Point], Point] | None
    elements: Any
    fingerprint: str
    _generic_point: Point
    _identity: int

    def __init__(
        self,
        space: Any,
        act: Callable[[Any, Point], Point],
        elements: Any,
        near: Point | None = None,
    ) -> None:
        if not callable(act):
            raise TypeError(f"act must be a function of an element and a point, not {act!r}.")
        space = as_space(space, "space in Quotient(...)")
        near = as_near(space, near)
        self._hold(space, near, act=act, elements=_as_elements(elements))
        point, identity, orbit = _check(self)
        digest = hashlib.sha256(b"".join(x.tobytes() for x in jax.tree.leaves((orbit, near))))
        vars(self).update(_generic_point=point, _identity=identity)
        vars(self).update(fingerprint=digest.hexdigest()[:16])
        _BUILT[self.space, self.fingerprint] = self

    @classmethod
    def from_file(
        cls, space: Space, elements: Any, fingerprint: str, near: Point | None = None
    ) -> "Quotient":
        """An equal quotient if one has been built, else one with no `act`: files hold no code."""
        if (built := _BUILT.get((space, fingerprint))) is not None:
            return built
        quotient = object.__new__(cls)
        quotient._hold(space, near, act=None, elements=elements, fingerprint=fingerprint)
        return quotient

    def __repr__(self) -> str:
        return f"Quotient({self.space!r}, <{self._order} elements>)"

    @property
    def _key(self) -> tuple:
        return self.space, self.fingerprint, self.aligns

    @property
    def _order(self) -> int:
        return len(jax.tree.leaves(self.elements)[0])

    def _copy(self, index: Array, x: Point) -> Point:
        if self.act is None:
            raise TypeError(
                f"{self!r} was loaded without its `act`, since files hold no code. Build the "
                "Quotient again, and use that."
            )
        g = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.elements)
        copy = self.space.as_points(self.act(g, x), "act(g, x)")
        if batch := self.space.batch_shape(copy):
            raise ValueError(f"act(g, x) has leading axes {batch}. Return one point.")
        return map_factors(lambda f, x: f.nearest(x) if isinstance(f, Torus) else x, self, copy)

    def _orbit(self, x: Point) -> Point:
        return jax.vmap(self._copy, (0, None))(jnp.arange(self._order), x)

    def _separations(self, x: Point, y: Point, weights: Weights = None) -> Array:
        return jax.vmap(lambda copy: separation(self.space, copy, y, weights))(self._orbit(x))

    def _nearest_copy(self, x: Point, near: Point, weights: Weights) -> Point:
        return self._copy(jnp.argmin(self._separations(x, near, weights)), x)

    def log_at(self, base: Point, x: Point) -> Array:
        v = jax.vmap(self.space.log_at, (None, 0))(base, self._orbit(jax.lax.stop_gradient(x)))
        shortest = jnp.nanargmin(squared_norm(v, axis=1))
        # Again, since a copy on the cut locus would give the derivative a NaN.
        return self.space.log_at(base, self._copy(shortest, x))

    @property
    def aligns(self) -> bool:
        return self.act is not None

    def _natural_copy(self, x: Point, weights: Weights) -> Point:
        copies = jax.vmap(lambda x: self.space.reported_copy(x, None, weights))(self._orbit(x))
        table = jax.vmap(lambda copy: scores(self.space, copy, weights))(copies)
        return row(copies, first_in_order(table))

    def log_copies(self, x: Point, weights: Weights = None) -> Array:
        fixing = jnp.maximum(jnp.sum(self._separations(x, x, weights) < 1, dtype=float), 1)
        return jnp.log(self._order / fixing) + super().log_copies(x, weights)

    def relabel(self, key: Array, x: Point) -> Point:
        own, inner = jax.random.split(key)
        index = (self._identity if self.aligns else 0) + jax.random.randint(own, (), 1, self._order)
        return self._copy(index % self._order, self.space.relabel(inner, x))

    @property
    def ambiguity(self) -> str:
        return " or ".join(filter(None, ["which copy act(g, x) it is given", self.space.ambiguity]))

    def features(self, Q: Position) -> Array:
        """Those of the copy nearest to one fixed point, which is in general position."""
        if not self.aligns:
            return self.space.features(Q)
        x = self.align(self.point(Q), self.as_points(self._generic_point, "point"))
        return self.space.features(self.lift(x))

    def log_gaussian(self, x: Point, mean: Array, scale: Array) -> Array | float:
        if self.compact:
            return 0.0
        logs = jax.vmap(lambda copy: self.space.log_gaussian(copy, mean, scale))(self._orbit(x))
        return jax.nn.logsumexp(logs) - math.log(self._order)


@separation.register
def _(space: Quotient, x: Point, y: Point, weights: Weights = None) -> Array:
    return jnp.min(space._separations(x, y, weights))


@log_variances.register
def _(space: Quotient, x: Point, cloud: Point) -> Weights:
    """Averaged over the copies, so that parts which they exchange have one weight."""

    def of_copy(index: Array) -> Weights:
        copy = functools.partial(space._copy, index)
        return log_variances(space.space, copy(x), jax.vmap(copy)(cloud))

    each = jax.lax.map(of_copy, jnp.arange(space._order), batch_size=min(space._order, _AT_ONCE))
    return jax.tree.map(lambda logs: jnp.mean(logs, axis=0), each)


def _as_elements(elements: Any) -> Any:
    if is_traced(elements):
        raise TypeError("elements is traced, but it defines the space. Build it outside jax.jit.")
    elements = unwrapped("elements", elements, matrices=True)
    form = "Pass an array, or a dict of arrays, whose first axis runs over the group."
    try:
        arrays = jax.tree.map(np.array, elements, is_leaf=lambda node: not isinstance(node, dict))
    except ValueError:
        raise ValueError(f"elements has parts of different shapes. {form}") from None
    leaves = jax.tree.leaves(arrays)
    if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise TypeError(f"elements is not an array of numbers. {form}")
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].shape[:1] in ((), (0,)):
        raise ValueError(f"elements has shape {jax.tree.map(np.shape, arrays)}. {form}")
    for leaf in leaves:
        leaf.flags.writeable = False
    return arrays


def _check(quotient: Quotient) -> tuple[Point, int, Point]:
    """Try the laws of a group at random points. Returns one, the identity's index and an orbit."""
    space, order = quotient.space, quotient._order
    tested = np.random.default_rng(0).permutation(order)[:_NUM_TESTED]

    def trial(anchor: Point, key: Array) -> dict[str, Any]:
        x = space.random(key)

        def marks(index: Array) -> Array:
            return jnp.sort(quotient._separations(quotient._copy(index, x), anchor))

        orbit, own = quotient._orbit(x), jnp.sort(quotient._separations(x, anchor))
        return {
            "orbit": orbit,
            "on": space.contains(orbit),
            "moved": quotient._separations(x, x) / (1 + own[-1]),
            "open": jnp.max(jnp.abs(jax.lax.map(marks, tested) - own), axis=1) / (1 + own[-1]),
            "stretch": jax.lax.map(lambda index: _log_stretch(quotient, index, key, x), tested),
        }

    def trials() -> tuple[Point, dict[str, Any]]:
        first, *rest = jax.random.split(jax.random.key(1, impl="threefry2x32"), 4)
        anchor = space.random(first)
        return anchor, jax.lax.map(functools.partial(trial, anchor), jnp.stack(rest))

    with untraced():  # The space may be built while something else is traced.
        anchor, found = jax.device_get(jax.jit(trials)())
    rounding = 1e-4 if found["open"].dtype == np.float32 else 1e-8
    if not found["on"].all():
        raise ValueError(
            f"act(elements[{np.argmin(found['on'].all(axis=0))}], x) is not on {space!r}. Pass "
            "elements that map the space to itself, and give them to full precision."
        )
    moved, gaps = found["moved"].max(axis=0), found["open"].max(axis=0)
    if not moved.min() < rounding**2:
        raise ValueError("elements is no group: none leaves x as it is. Include the identity.")
    if not gaps.max() < rounding:
        raise ValueError(
            f"elements is no group: elements[{tested[np.argmax(gaps)]}] followed by each element "
            "in turn does not give the same elements again. List the whole group, and not only its "
            "generators, with each element once and to full precision."
        )
    stretch = np.abs(found["stretch"]).max(axis=0)
    if stretch.max() > 100 * rounding:
        raise ValueError(
            f"act(elements[{tested[np.argmax(stretch)]}], x) changes the measure of {space!r}, so "
            "the copies of a mode would differ in mass. Use parameters on which the symmetry keeps "
            "volume, such as the logarithm of a scale."
        )
    return anchor, int(np.argmin(moved)), found["orbit"]


def _log_stretch(quotient: Quotient, index: Array, key: Array, x: Point) -> Array:
    """The log of the factor by which an element changes volume, on the unbounded coordinates."""
    space = quotient.space
    if not (space.has_coordinates and 0 < space.num_coordinates <= _LARGEST_JACOBIAN):
        return jnp.zeros(())

    def moved(u: Array) -> tuple[Array, Array]:
        return space.coordinates(quotient._copy(index, space.from_coordinates(key, u)))

    u, before = space.coordinates(x)
    jacobian, after = jax.jacfwd(moved, has_aux=True)(u)
    return jnp.linalg.slogdet(jacobian)[1] + after - before
