"""A space with the orders and the signs of a model's components counted as one.

The group has k! elements or more, and is never listed. The distance between two points is a sum
over the components, so the nearest copy solves an assignment problem, in O(k³).
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.linalg.products import matmul
from homjax.spaces.base import Point, Position
from homjax.spaces.groups import SO
from homjax.spaces.orbits import Orbits, as_near, first_in_order
from homjax.spaces.product import Product, as_space
from homjax.spaces.roles import Change, Columns, Pairs, Role, Rows
from homjax.spaces.separation import Weights, log_variances, separation

_NUM_SUMS = 3

Kind = TypeVar("Kind", bound=Role)


class Names(NamedTuple):
    """The keys of the factors in one role, and the argument that gave them."""

    argument: str
    keys: tuple[Hashable, ...] = ()


class Components(Orbits):
    """The quotient that `homjax.symmetries.labels` and `columns` return.

    Args:
        space: A dict of spaces.
        rows: The factors with the components on their first axis. The first decides their order.
        columns: Those with the components as columns, whose signs flip together.
        pairs: Those with the components on two axes. They follow the others, and decide nothing.
        near: As for `Quotient`.
    """

    names: dict[str, Names]
    size: int
    _roles: dict[int, Role]  # by the factor's place in the product, in the order of their names

    def __init__(
        self, space: Any, rows: Names, columns: Names, pairs: Names, near: Point | None = None
    ) -> None:
        space = as_space(space)
        if type(space) is not Product or not isinstance(space.template, dict):
            raise TypeError(
                f"space must be a dict of spaces, so that its factors have names, not {space!r}. "
                'Write {"name": space} for one factor.'
            )
        roles, size = _assign_roles(space, {Rows: rows, Columns: columns, Pairs: pairs})
        names = {"rows": rows, "columns": columns, "pairs": pairs}
        self._hold(space, as_near(space, near), names=names, size=size, _roles=roles)

    @classmethod
    def from_file(cls, space: Any, near: Point | None, **named: tuple) -> "Components":
        """With `near` exactly as it was stored, since projecting it again would round it."""
        loaded = cls(space, **{role: Names(*given) for role, given in named.items()})
        vars(loaded).update(near=near)
        return loaded

    def __repr__(self) -> str:
        rows, columns, pairs = (list(names.keys) for names in self.names.values())
        if columns:
            return f"columns({self.space!r}, {columns}, {rows})"
        return f"labels({self.space!r}, {rows}{f', transitions={pairs}' if pairs else ''})"

    @property
    def _key(self) -> tuple:
        near = tuple(leaf.tobytes() for leaf in jax.tree.leaves(self.near))
        return self.space, *self.names.values(), near

    @property
    def aligns(self) -> bool:
        return True

    @property
    def ambiguity(self) -> str:
        named = [key for names in self.names.values() for key in names.keys]
        changed = "the order or the signs" if self._of(Columns) else "the order"
        own = f"{changed} of the components of {', '.join(map(repr, named))}"
        return " or ".join(filter(None, [own, self.space.ambiguity]))

    def _of(self, kind: type[Kind], *trees: Any) -> list[tuple[Kind, *tuple[Any, ...]]]:
        """The factors in one role, each with its part of some points or weights."""
        parts = list(map(self._parts, trees))
        roles = self._roles.items()
        return [(role, *(each[i] for each in parts)) for i, role in roles if isinstance(role, kind)]

    def _with_each(self, function: Callable[[Role, Any], Any], tree: Any) -> Any:
        """The tree, with `function(role, part)` for the part of each factor that has a role."""
        parts = self._parts(tree)
        for i, role in self._roles.items():
            parts[i] = function(role, parts[i])
        return self.tree.unflatten(parts)

    def _copy(self, change: Change, x: Point) -> Point:
        return self._with_each(lambda role, part: role.changed(change, part), x)

    @property
    def _is_oriented(self) -> bool:
        """Whether a frame is a rotation, which only half of the changes keep as one."""
        return any(isinstance(role.factor, SO) for (role,) in self._of(Columns))

    def _signed(self, order: Array, leanings: Array) -> Change:
        """With the signs of `leanings`, but for the weakest if that would reflect a rotation."""
        signs = jnp.where(leanings < 0, -1, 1).astype(float)
        if self._is_oriented:
            swaps = jnp.sum(jnp.triu(order[:, None] > order[None], 1))
            reflects = (swaps + jnp.sum(leanings < 0)) % 2 == 1
            is_weakest = jnp.arange(self.size) == jnp.argmin(jnp.abs(leanings))
            signs = jnp.where(reflects & is_weakest, -signs, signs)
        return Change(order, signs)

    def _matching(self, x: Point, near: Point, weights: Weights) -> tuple[Array, Array]:
        """(place, component) The sums of the `costs` of the rows and of the columns' `overlaps`."""
        zero = jnp.zeros((self.size, self.size))
        costs = (role.costs(*parts) for role, *parts in self._of(Rows, x, near, weights))
        overlaps = (role.overlaps(*parts) for role, *parts in self._of(Columns, x, near, weights))
        return sum(costs, zero), sum(overlaps, zero)

    def _nearest_copy(self, x: Point, near: Point, weights: Weights) -> Point:
        costs, overlaps = self._matching(*jax.lax.stop_gradient((x, near, weights)))
        order = _assignment(costs - 2 * jnp.abs(overlaps))
        return self._copy(self._signed(order, overlaps[jnp.arange(self.size), order]), x)

    def _natural_copy(self, x: Point, weights: Weights) -> Point:
        """The components by their scores, and each column with its largest entry positive."""
        table = [role.scores(*parts) for role, *parts in self._of(Rows, x, weights)]
        leanings = jnp.ones(self.size)
        if frames := self._of(Columns, x, weights):
            role, frame, own = frames[0]
            sizes = role.in_deviations(jnp.abs(frame), jnp.full_like(own, jnp.mean(own)))
            largest = jax.vmap(first_in_order)(sizes.T[:, :, None])
            leanings = frame[largest, jnp.arange(self.size)]
            table.append(sizes.T)
        order = _sorted(jnp.concatenate(table, axis=1))
        # With falling sizes, so that in a rotation the last column is the one to give way.
        signs = jnp.where(leanings[order] < 0, -1, 1) * jnp.arange(self.size, 0, -1)
        return self.space.reported_copy(self._copy(self._signed(order, signs), x), None, weights)

    @property
    def can_split(self) -> bool:
        """Whether two components may lie side by side, as orthogonal columns cannot."""
        return self.size > 1 and not self._of(Columns)

    def split(self, x: Point, source: Array, moved: Array, towards: Array, step: Array) -> Point:
        """x with the component `moved` put beside `source`, a `step` of the way to `towards`."""

        def of_factor(role: Role, part: Point) -> Point:
            if not isinstance(role, Rows):
                return part
            return role.split(part, source, moved, towards, step)

        return self._with_each(of_factor, x)

    def features(self, Q: Position) -> Array:
        """Those of each factor, sorted across the components, and then a few of no one factor.

        Those of the copy nearest to a fixed point would leap wherever two of its many copies tie.
        Warm-up would take the leaps for slow mixing, and ten labels would cost up to 50 times more.
        """
        parts = self._each("features", self._parts(Q))
        tables, signed = [], []
        for i, role in self._roles.items():
            table = role.table(parts[i])
            if isinstance(role, Columns):
                signed.append(table)
                table = jnp.abs(table)
            tables.append(table)
            parts[i] = jnp.sort(table, axis=0).ravel()
        # Sorting and dropping signs lose which entries went together. These sums keep that, so that
        # the search does not take two modes for one.
        sums = [_generic_sums(tables), *([jnp.abs(_generic_sums(signed))] if signed else [])]
        return jnp.concatenate([*parts, jnp.sort(jnp.hstack(sums), axis=0).ravel()])

    def log_at(self, base: Point, x: Point) -> Array:
        return self.space.log_at(base, self._nearest_copy(x, base, None))

    def log_copies(self, x: Point, weights: Weights = None) -> Array:
        costs, overlaps = self._matching(x, x, weights)
        squares = jnp.diagonal(overlaps)
        costs = costs + squares[None] + squares[:, None] - 2 * jnp.abs(overlaps)
        # If m components coincide, these multiply to the m! orders that leave the point as it is.
        alike = 1 + jnp.sum(jnp.tril(costs + costs.T < 1, -1), axis=1, dtype=float)
        total = math.lgamma(self.size + 1) - jnp.sum(jnp.log(alike))
        if self._of(Columns):
            flips = jnp.sum(4 * squares >= 1, dtype=float) - float(self._is_oriented)
            total += math.log(2) * jnp.maximum(flips, 0)
        return total + self.space.log_copies(x, weights)

    def relabel(self, key: Array, x: Point) -> Point:
        order_key, sign_key, inner = jax.random.split(key, 3)
        order = jax.random.permutation(order_key, self.size)
        # Neither part is the identity, which would test nothing.
        order = jnp.where(jnp.all(order == jnp.arange(self.size)), jnp.roll(order, 1), order)
        leanings = jax.random.normal(sign_key, (self.size,))
        leanings = jnp.where(leanings == jnp.min(leanings), -jnp.abs(leanings), leanings)
        return self._copy(self._signed(order, leanings), self.space.relabel(inner, x))

    def invariant_law(self, mean: Array, scale: Array) -> tuple[Array, Array]:
        inner = self.space.invariant_law(mean, scale)
        means, scales = (self._slices(part, "num_coordinates") for part in inner)
        for i, role in self._roles.items():
            if means[i].size:
                means[i], scales[i] = role.pooled_law(means[i], scales[i])
        return jnp.concatenate(means), jnp.concatenate(scales)

    def log_gaussian(self, x: Point, mean: Array, scale: Array) -> Array | float:
        """An `invariant_law` tells copies apart only by the last entry of a `Simplex`."""
        if self.compact:
            return 0.0

        def with_last(shift: Array) -> Array | float:
            change = Change(jnp.roll(jnp.arange(self.size), shift), jnp.ones(self.size))
            return self.space.log_gaussian(self._copy(change, x), mean, scale)

        return jax.nn.logsumexp(jax.vmap(with_last)(jnp.arange(self.size))) - math.log(self.size)


@separation.register
def _(space: Components, x: Point, y: Point, weights: Weights = None) -> Array:
    return separation(space.space, space._nearest_copy(x, y, weights), y, weights)


@log_variances.register
def _(space: Components, x: Point, cloud: Point) -> Weights:
    """Averaged over the components, so that a change moves no weight."""
    logs = log_variances(space.space, x, cloud)
    return space._with_each(lambda role, part: jax.tree.map(role.pooled_logs, part), logs)


@jax.jit
def _assignment(costs: Array) -> Array:
    """For each row a column of its own, so that their costs have the least sum."""
    from optax.assignment import hungarian_algorithm  # Here, so that no other run waits for it.

    # On a NaN or an infinity, its loops would never end.
    places, components = hungarian_algorithm(jnp.where(jnp.isfinite(costs), costs, 0))
    return components[jnp.argsort(places)]


def _generic_sums(tables: list[Array]) -> Array:
    """(row, sum) Of the columns of some tables, with fixed weights that have no pattern."""
    table = jnp.hstack(tables)
    count = table.shape[1]
    weights = np.sin(np.arange(1, count * _NUM_SUMS + 1) ** 2.0) / math.sqrt(count)
    return matmul(table, jnp.asarray(weights.reshape(count, -1), table.dtype))


def _sorted(table: Array) -> Array:
    """The rows of (row, score) in the order of `first_in_order`."""

    def take(left: Array, _: None) -> tuple[Array, Array]:
        first = first_in_order(table, left)
        return left.at[first].set(False), first

    return jax.lax.scan(take, jnp.ones(len(table), bool), length=len(table))[1]


def _assign_roles(space: Product, named: dict[type[Role], Names]) -> tuple[dict[int, Role], int]:
    """The role of each factor that is named, and the number of components."""
    roles: dict[int, Role] = {}
    sizes: dict[str, int] = {}
    for kind, names in named.items():
        for key in names.keys:
            places = [i for i, path in enumerate(space.paths) if path[0].key == key]
            if not places:
                raise ValueError(
                    f"{names.argument} has {key!r}, which is no factor of space. Pass names from "
                    f"{list(space.template)}."
                )
            for i in places:
                where = "space" + jax.tree_util.keystr(space.paths[i])
                if i in roles:
                    raise ValueError(f"{key!r} is named twice. Give each factor one role.")
                roles[i] = kind(space.factors[i])
                if (size := roles[i].size) is None:
                    raise ValueError(
                        f"{where} is {space.factors[i]!r}, whose components cannot be reordered. "
                        f"A factor in `{names.argument}` must {kind.wanted}."
                    )
                sizes[where] = size
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{where} has {size}" for where, size in sizes.items())
        raise ValueError(
            f"The factors differ in their number of components: {listed}. Name only those that "
            "belong to the components, and put the components on their first axis."
        )
    return roles, max(sizes.values())
