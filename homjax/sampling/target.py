"""The user's functions and numbers, which may change without compiling again."""

import types
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import Array

from homjax.adaptation.policy import Acceptance
from homjax.backend import PyTree
from homjax.dynamics.hamiltonian import LogDensity
from homjax.kernels.joint import Field
from homjax.kernels.noise import GENERATOR
from homjax.runtime.context import Axes, callers_context, trace_in_shard
from homjax.runtime.tracing import Traced, trace, trace_logdensity
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points

Reference: TypeAlias = tuple[Callable[[Array], Point], LogDensity]

REFERENCE_FORM = (
    "Pass reference=(draw, logdensity), where draw(key) gives one point and logdensity(x) is its "
    "normalised log density."
)


class Target(NamedTuple):
    """It is a pytree, whose leaves are the numbers that the functions close over.

    Attributes:
        reference: The log density of the user's law for the hottest temperature.
        draw: A point from that law, as a function of two random words.
        acceptance: The rates to tune for. The default is for a run that tunes nothing.
        mass: The user's.
        field: That of the joint move, in a run that had to look for it before it began.
    """

    logdensity: Traced
    keep: Traced | None = None
    reference: Traced | None = None
    draw: Traced | None = None
    acceptance: Acceptance = Acceptance(1.0, 1.0)
    mass: Array | None = None
    field: Field | None = None

    def kept_template(self, space: Space) -> PyTree:
        """The shape and dtype of what is stored of each draw."""
        return space.template if self.keep is None else self.keep.code.output


class Functions(NamedTuple):
    """Those that the user wrote."""

    logdensity: LogDensity
    keep: Callable[[Point], PyTree] | None = None
    reference: Reference | None = None

    def traced(self, space: Space) -> Target:
        """As they are now, under the caller's own rules of promotion."""
        with callers_context():
            target = Target(trace_logdensity(self.logdensity, space))
            if self.keep is not None:
                target = target._replace(keep=trace(self.keep, space, "keep"))
            if self.reference is not None:
                law = trace_reference(self.reference, space)
                target = target._replace(reference=law, draw=trace_draw(self.reference[0], space))
        return target

    def in_shard(self, axes: Axes, space: Space, traced: Target) -> Target:
        """Their trace, fit to run inside a `shard_map` that varies along some axes."""
        law = None if self.reference is None else self.reference[1]
        return traced._replace(
            logdensity=trace_in_shard(axes, self.logdensity, space, traced.logdensity),
            keep=trace_in_shard(axes, self.keep, space, traced.keep),
            reference=trace_in_shard(axes, law, space, traced.reference),
            draw=None if axes else traced.draw,
        )


def check_reference(reference: object) -> Reference:
    """A `reference` argument, if it is a pair of functions."""
    if not isinstance(reference, tuple | list) or list(map(callable, reference)) != [True, True]:
        raise TypeError(
            f"reference must be a pair of functions, not {reference!r}. {REFERENCE_FORM}"
        )
    draw, logdensity = reference
    return draw, logdensity


def trace_reference(reference: object, space: Space) -> Traced:
    """The log density of a `reference` argument."""
    _, function = check_reference(reference)
    logdensity = trace(function, space, "reference's logdensity", is_density=True)
    output = logdensity.code.output
    if getattr(output, "shape", None) != () or np.dtype(output.dtype).kind == "c":
        raise TypeError(
            f"reference's logdensity returned {output}, not one real number. Add its terms up."
        )
    return logdensity


def trace_draw(draw: Callable[[Array], Point], space: Space) -> Traced:
    """The `draw` of a reference, as a function of two random words."""
    if isinstance(draw, Traced):
        return draw

    def point(words: Array) -> Point:
        key = jax.random.wrap_key_data(words, impl=GENERATOR)
        x = space.as_points(draw(key), "reference's draw")
        if batch := space.batch_shape(x):
            raise ValueError(f"reference's draw has leading axes {batch}. {REFERENCE_FORM}")
        return x

    words = types.SimpleNamespace(template=jax.ShapeDtypeStruct((2,), np.uint32))
    traced = trace(point, cast(Space, words), "reference's draw")
    accept_points(space, traced(np.zeros(2, np.uint32)), "reference's draw")
    return traced
