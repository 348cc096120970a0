"""When a Laplace approximation is no use, and why."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.diagnostics.failure import Failure, explain
from homjax.diagnostics.precision import COARSEST_ENERGY, finer
from homjax.diagnostics.variables import names_of
from homjax.spaces.base import Space
from homjax.spaces.factors import coordinate_indices, map_factors
from homjax.spaces.rigid import SE
from homjax.spaces.sphere import ComplexProjective, RealProjective
from homjax.spaces.stiefel import Grassmann

# On a space whose cut locus lies at π. At these widths, log Z is wrong by about 0.1 on a 2-sphere.
_WIDEST_ANGLE = (math.pi / 3) ** 2  # the variance of one coordinate
_WIDEST_TURN = 0.75  # the mean variance, over that at which unit time crosses the space
_REAL_SHARE = 0.05  # of the mass, in other modes


class Flaw(enum.IntEnum):
    """Why the point where Newton's method ended is no proper mode."""

    NONE = 0
    NO_HESSIAN = 1
    FLAT = 2
    SINGULAR = 3
    HIDDEN_LINKS = 4
    RISING = 5
    NOT_QUADRATIC = 6


class Inspection(NamedTuple):
    """What was seen at the mode.

    Attributes:
        flaw: A `Flaw`.
        coordinate: The one that shows the flaw, or if there is none, that is most too wide.
        too_wide: Whether the law reaches round a compact factor.
        overlapping: Whether the mode and one of its copies on a `Quotient` share mass.
        value: The log density.
    """

    flaw: Array
    coordinate: Array
    too_wide: Array
    overlapping: Array
    value: Array


class Report(NamedTuple):
    """All that the checks are told of one fit.

    Attributes:
        failure: A `Failure`, at the end of the search.
        elsewhere: The share of the mass that the search found in other modes.
        unsure_search: Whether few climbs reached the best of many optima.
    """

    inspection: Inspection
    failure: Array
    elsewhere: Array
    unsure_search: Array

    @property
    def has_mode(self) -> Array:
        return (self.failure == Failure.NONE) & (self.inspection.flaw == Flaw.NONE)

    @property
    def converged(self) -> Array:
        return self.has_mode & ~self.inspection.too_wide & ~self.inspection.overlapping


def excess_widths(space: Space, variances: Array) -> Array:
    """For each coordinate, its variance over the most at which its factor still looks flat."""

    def of_factor(factor: Space, indices: np.ndarray) -> tuple[np.ndarray, Array]:
        angles = indices[..., : _num_angles(factor)]
        is_halved = isinstance(factor, RealProjective | ComplexProjective | Grassmann)
        own = variances[angles] * (4 if is_halved else 1)
        mean = jnp.sum(own, axis=-1, keepdims=True) / max(angles.shape[-1], 1)
        turn = mean * float(factor.least_mass.max()) / _WIDEST_TURN
        return angles, jnp.maximum(own / _WIDEST_ANGLE, turn)

    excess = jnp.zeros_like(variances)
    factors = jax.tree.leaves(map_factors(lambda factor: factor, space))
    for factor, indices in zip(factors, jax.tree.leaves(coordinate_indices(space)), strict=True):
        angles, widths = of_factor(factor, indices)
        excess = excess.at[angles].set(widths)
    return excess


def error_of(space: Space, report: Report, given: bool | None = None) -> str | None:
    """Why there is no fit at all. `given` says whether the user chose the start."""
    if report.failure:
        return explain(int(report.failure), space, given)
    if not report.inspection.flaw:
        return None
    name, dtype = _name(space, report.inspection.coordinate), report.inspection.value.dtype
    symmetry = "fix it, as by a prior on a graph's first pose"
    stiff = "Loosen the stiffest terms." if dtype != np.float32 else finer(dtype)
    reason = {
        Flaw.NO_HESSIAN: (
            f"the second derivative in {name} is NaN or infinite where the search ended. The usual "
            "cause is a square root or a norm at 0. Write its square as a sum of squares."
        ),
        Flaw.FLAT: (
            f"the density does not curve downwards along {name} where the search ended. It is flat "
            "there, or has a kink or an edge. Give that parameter a smooth prior, or use "
            "homjax.sample."
        ),
        Flaw.SINGULAR: (
            f"the Hessian is singular to the precision of {dtype}, along a direction that moves "
            f"{name}. If the model has a free symmetry, {symmetry}. If it has none, it is so "
            f"ill-conditioned that rounding hides its softest motion. {stiff}"
        ),
        Flaw.HIDDEN_LINKS: (
            "the Hessian has links at the mode that it lacks elsewhere, and that the density's "
            "program does not show. Select each term's parameters by indexing, and not by a mask."
        ),
        Flaw.RISING: (
            f"the density still rises along {name} where Newton's method ended, as it does in a "
            "funnel or towards an edge. Use homjax.sample."
        ),
        Flaw.NOT_QUADRATIC: (
            "the density is not quadratic where the search ended, as at a kink or an edge, or on a "
            f"ridge. If a symmetry makes a ridge, {symmetry}. Otherwise use homjax.sample."
            + f" If the model is sound, rounding may be the cause. {finer(dtype)}"
            * (dtype == np.float32)
        ),
    }[Flaw(int(report.inspection.flaw))]
    return f"laplace found no proper mode: {reason}"


def doubts_of(space: Space, report: Report) -> list[str]:
    """What limits the use of a fit that has a proper mode."""
    seen, doubts = report.inspection, []
    if seen.too_wide:
        doubts.append(
            f"The normal law is so wide in {_name(space, seen.coordinate)} that it reaches round "
            "the space, so its covariance and its log_normalizer are of no use. Use homjax.sample "
            "and homjax.log_normalizer."
        )
    elif seen.overlapping:
        doubts.append(
            "The mode overlaps one of its own copies on the Quotient, so the normal law does not "
            "describe it, and log_normalizer is wrong. Use homjax.sample and homjax.log_normalizer."
        )
    if report.elsewhere > _REAL_SHARE:
        doubts.append(
            f"The search found other modes, with roughly {report.elsewhere:.0%} of the mass. The "
            "normal law and its log_normalizer leave them out. To weigh them all, use "
            "homjax.sample with mode_jumps=True, and pass its result to homjax.log_normalizer."
        )
    elif report.unsure_search:
        doubts.append(
            "The density has many optima, and few climbs reached the best, so a higher one may "
            "have been missed. Pass a good init, or use homjax.sample with tempering=True."
        )
    if (error := abs(seen.value) * np.finfo(seen.value.dtype).eps) > COARSEST_ENERGY:
        doubts.append(
            f"The log density reaches {abs(seen.value):.1g}, so rounding moves log_normalizer by "
            f"about {error:.1g}. {finer(seen.value.dtype)}"
        )
    return doubts


def _num_angles(factor: Space) -> int:
    """How many of a factor's first coordinates can wrap round."""
    return factor.dim - factor.n if isinstance(factor, SE) else factor.dim * factor.compact


def _name(space: Space, coordinate: Array) -> str:
    """The parameter that a coordinate belongs to, with its place in any `Power` or array."""
    factors = jax.tree.leaves(map_factors(lambda factor: factor, space))
    indices = jax.tree.leaves_with_path(coordinate_indices(space))
    names = names_of((path for path, _ in indices), "x")
    for factor, (path, own) in zip(factors, indices, strict=True):
        for *place, entry in np.argwhere(own == coordinate).tolist():
            shape = getattr(factor.template, "shape", ())
            if math.prod(shape) == factor.dim:
                place += map(int, np.unravel_index(entry, shape))
            return names[path] + (str(place) if place else "")
    return "x"
