"""A warning for the one case in which reweighting gives a wrong derivative.

If a parameter moves a jump of the integrand, the derivative of the integral has a term on the jump
itself, where no point lies. To find that out, the parameters are moved just far enough to carry a
switch across one of the points nearest to it, and the function is compared on either side.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from homjax.diagnostics.problem import SamplingWarning
from homjax.estimators.switches import margins
from homjax.runtime.alarm import warn_if
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Point

_NUDGE = 1 / 64
_POINTS = 64, 2048  # the fewest and the most that are searched
_MOST_MARGINS = 2**21  # over all points
_TRIALS = 8, 64  # the fewest and the most for one switch
_NEAR = 0.1  # of the usual distance to a switch
_HALVINGS = 10
_LEAST_JUMP = 1e-3  # of the function's spread
_ROUNDING = 16  # epsilons

_ADVICE = (
    "The gradient lacks a term on that boundary, and is wrong. Smooth the step, as with "
    "jax.nn.sigmoid((x - t) / width), or change variables so that the boundary stays put."
)
_MESSAGES = {
    "f": f"A parameter that is being differentiated moves a jump of f. {_ADVICE}",
    "logdensity": (
        "A parameter that is being differentiated moves a jump of logdensity, or the edge of the "
        f"region where it is finite. {_ADVICE}"
    ),
}


def watch_jumps(function: Traced, points: Point, name: str) -> Array:
    """A zero to add to an estimate. It warns if differentiated in a parameter that moves a jump.

    `name` is `"f"` or `"logdensity"`. Nothing is computed unless a derivative is taken, and the
    program has a switch that depends on both the point and that parameter.
    """
    return _watched(name, function, jax.lax.stop_gradient(points))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(name: str, function: Traced, points: Point) -> Array:
    return batched_zero(function, points)


@functools.partial(_watched.defjvp, symbolic_zeros=True)
def _watched_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    zero, live = _watched(name, *primals), live_parameters(tangents[0])
    function, points = jax.lax.stop_gradient(primals)
    first = jax.tree.map(lambda leaf: leaf[0], points)
    if not (shapes := jax.eval_shape(lambda: margins(function, live, first))):
        return zero, SymbolicZero(jax.typeof(zero))
    sizes = [shape.size for shape in shapes]
    found = _finds_jump(function, live, points, sizes, name == "logdensity")
    return zero, warning_tangent(found, _MESSAGES[name], zero, tangents[0])


@jax.custom_batching.custom_vmap
def batched_zero(*trees: Any) -> Array:
    """It has the trees' batch axes. A custom derivative may have none that its value lacks."""
    return jnp.zeros(())


@batched_zero.def_vmap
def _zero_with_axis(size: int, batched: Any, *trees: Any) -> tuple[Array, bool]:
    return jnp.broadcast_to(batched_zero(*trees), (size,)), True


def live_parameters(tangent: Traced) -> list[bool]:
    """Which of a function's data are being differentiated."""
    return [not isinstance(leaf, SymbolicZero) for leaf in tangent.data]


def warning_tangent(found: Array, message: str, zero: Array, tangent: Traced) -> Array:
    """That of a watcher's `zero`. It warns if a jump was `found`, and is NaN if it cannot."""
    factor = jnp.where(warn_if(found, SamplingWarning, message), jnp.nan, 0)
    moving = itertools.compress(tangent.data, live_parameters(tangent))
    total = sum(jnp.sum(leaf).real.astype(zero.dtype) for leaf in moving)
    # Through `zero`, a second derivative reads the warning too, and so does not drop it.
    return (factor + zero) * total


def nudged(function: Traced, live: list[bool], relative: Array, s: Array) -> Traced:
    """With the `live` parameters at distance s along a line. They may be of any size, or zero."""
    rng, data = np.random.default_rng(0), list(function.data)
    for i in np.flatnonzero(live):
        a = data[i]
        way = rng.choice([-1, 1], a.shape) * rng.uniform(0.5, 1, a.shape)
        phase = np.exp(1j) if jnp.iscomplexobj(a) else 1
        step = _NUDGE * s * jnp.where(relative, jnp.abs(a), 1).astype(s.dtype)
        data[i] = a + step.astype(a.dtype) * jnp.asarray(way * phase, a.dtype)
    return dataclasses.replace(function, data=data)


def _finds_jump(
    function: Traced, live: list[bool], points: Point, sizes: list[int], is_density: bool
) -> Array:
    total = len(jax.tree.leaves(points)[0])
    count = min(total, int(np.clip(_MOST_MARGINS // sum(sizes), *_POINTS)))
    points = jax.tree.map(lambda leaf: leaf[np.arange(count) * total // count], points)

    def all_margins(function: Traced, x: Point) -> Array:
        return jnp.concatenate(margins(function, live, x))

    here, values = jax.vmap(lambda x: (all_margins(function, x), as_vector(function(x))))(points)
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    spread = 1 if is_density else jnp.nanstd(finite, axis=0)
    least = _LEAST_JUMP * spread + _ROUNDING * jnp.finfo(values.dtype).eps * jnp.nanmean(
        jnp.abs(finite), axis=0
    )

    def along(relative: Array) -> Array:
        line = functools.partial(nudged, function, live, relative)
        there = jax.vmap(functools.partial(all_margins, line(jnp.ones(()))))(points)

        def jumps(trial: tuple[Array, Array, Array]) -> Array:
            row, column, distance = trial
            x = jax.tree.map(lambda leaf: leaf[row], points)

            def values_at(places: Array) -> Array:
                found = jax.vmap(lambda s: as_vector(line(s)(x)))(places)
                if not is_density:
                    return found
                # A density that falls steadily to zero has no jump, though its logarithm has.
                highest = jnp.fmax(values[row], jnp.nanmax(found))
                return jnp.nan_to_num(jnp.exp(found - highest))

            def crossed(s: Array) -> Array:
                return all_margins(line(s), x)[column] * jnp.sign(here[row, column]) <= 0

            return _jumps_across(crossed, values_at, distance, least)

        return jnp.any(jax.lax.map(jumps, _trials(here, there - here, sizes), batch_size=8))

    return jnp.any(jax.lax.map(along, jnp.array([True, False])))


def _trials(margin: Array, change: Array, sizes: list[int]) -> tuple[Array, Array, Array]:
    """The (point, margin) pairs that a switch reaches soonest, and how far off it is, or NaN.

    A switch that stays put, as that of θx > 0 does, is equally far from every point.
    """
    usable = jnp.isfinite(margin) & jnp.isfinite(change)
    size, speed = (jnp.sum(jnp.abs(a), 0, where=usable, keepdims=True) for a in (margin, change))
    distance = -margin / change
    nearness = jnp.abs(distance) * speed / size
    nearness = jnp.where(nearness > 0, nearness, jnp.inf)
    # A multiple of the batch, as a remainder would be compiled apart.
    each = int(np.clip(4 * _TRIALS[1] // len(sizes) // 8 * 8, *_TRIALS))
    rows, columns = [], []
    for start, width in zip(np.cumsum([0, *sizes]).tolist(), sizes, strict=False):
        block = -nearness[:, start : start + width].ravel()
        best = jnp.resize(jax.lax.top_k(block, min(each, block.size))[1], (each,))
        rows.append(best // width)
        columns.append(start + best % width)
    at = jnp.concatenate(rows), jnp.concatenate(columns)
    return *at, jnp.where(nearness[at] < _NEAR, distance[at], jnp.nan)


def _jumps_across(
    crossed: Callable[[Array], Array],
    values_at: Callable[[Array], Array],
    distance: Array,
    least: Array,
) -> Array:
    """Whether a value changes far more at a switch, about `distance` off, than just beside it."""

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        near, far, seen = state
        middle = (near + far) / 2
        beyond = crossed(middle)
        return jnp.where(beyond, near, middle), jnp.where(beyond, middle, far), seen | beyond

    start = jnp.zeros_like(distance), 4 * distance, jnp.asarray(False)
    _, switch, seen = jax.lax.fori_loop(0, _HALVINGS, halve, start)
    width = jnp.maximum(jnp.abs(distance) / 32, 4 * jnp.finfo(distance.dtype).eps / _NUDGE)
    a, b, c, d = values_at(switch + width * jnp.array([-8.0, -1, 1, 8]))
    beside = jnp.nan_to_num(jnp.abs(b - a)) + jnp.nan_to_num(jnp.abs(d - c))
    return seen & jnp.any(jnp.abs(c - b) > 2 * beside + least)


def as_vector(tree: Any) -> Array:
    """The real entries of a pytree."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    parts = [part for a in leaves for part in ([a.real, a.imag] if jnp.iscomplexobj(a) else [a])]
    return jnp.concatenate([part.astype(float) for part in parts])
