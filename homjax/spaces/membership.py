"""Points that come from users: forgiven their rounding, and refused if they are further off."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.data import refuse_missing
from homjax.spaces.base import Point, Space
from homjax.spaces.operands import FORGIVEN
from homjax.spaces.product import factors_of


def accept_points(space: Space, x: Any, name: str) -> Point:
    """x projected onto the space. If it is far off: an error, or NaN where x is traced."""
    refuse_missing(name, x)
    points = space.as_points(x, name)
    batch = space.batch_shape(points)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), points)
    projected, near = _project_if_near(space, rows)
    if not is_traced(near) and not np.all(near):
        _refuse(space, jax.tree.map(lambda leaf: leaf[np.argmin(near)], rows), name)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), projected, points)


@functools.partial(jax.jit, static_argnums=0)
def _project_if_near(space: Space, rows: Point) -> tuple[Point, Array]:
    def one(x: Point) -> tuple[Point, Array]:
        near = space.distance_off(x) <= FORGIVEN
        return jax.tree.map(lambda leaf: jnp.where(near, leaf, jnp.nan), space.nearest(x)), near

    return jax.vmap(one)(rows)


def _refuse(space: Space, x: Point, name: str) -> None:
    for path, factor, part in factors_of(space, x):
        where = name + jax.tree_util.keystr(path)
        if not all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(part)):
            raise ValueError(f"{where} has entries that are NaN or infinite. Pass finite numbers.")
        for text, size in factor.violations(part).items():
            if not size <= FORGIVEN:
                raise ValueError(
                    f"{where} is not on {factor!r}: {text.replace('{}', f'{size:.2g}')}. Pass a "
                    f"point that is, such as space.project({name}) or space.random(key)."
                )
