"""The options of `sample`, checked and made into what the runners take."""

import dataclasses
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from homjax.adaptation import ladder
from homjax.adaptation.mass_fit import MASS_CHOICES, default_structure
from homjax.adaptation.options import DEFAULT_INTEGRATOR, Settings, Target, default_acceptance
from homjax.adaptation.schedule import Schedule
from homjax.adaptation.state import ChainState
from homjax.arguments import between, choice, count, is_traced, prng_key
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.integrators import Integrator, as_integrator
from homjax.dynamics.mass import accept_mass
from homjax.kernels.algorithms import sampleable
from homjax.kernels.noise import GENERATOR
from homjax.linalg.sparse import Plan
from homjax.runtime.context import (
    Axes,
    callers_context,
    enter_shard,
    trace_in_shard,
    varying_axes,
)
from homjax.runtime.tracing import Traced, trace, trace_logdensity
from homjax.sampling import layout
from homjax.sampling.devices import accept_devices
from homjax.sampling.initial import accept_init, num_temperatures
from homjax.sampling.joint import WithJointMove, field_of
from homjax.sampling.loop import kept_template
from homjax.sampling.sparsity import plan_hessian
from homjax.sampling.tempering import Tempered
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points

REFERENCE_FORM = (
    "Pass reference=(draw, logdensity), where draw(key) gives one point and logdensity(x) is its "
    "normalised log density."
)


class Job(NamedTuple):
    """Everything that the draws depend on, and where they are to be made."""

    settings: Settings
    schedule: Schedule
    layout: layout.Layout
    target: Target
    sparsity: Plan | None  # of the Hessian, if that can be had
    key: Array
    init: Point | ChainState | None
    devices: tuple[Any, ...]
    traced: bool  # whether the call is under a transformation
    varying: Axes = frozenset()  # the axes of a `shard_map` along which the result differs
    any_ladder: bool = False  # whether the user left the number of temperatures open

    @property
    def num_chains(self) -> int:
        return self.schedule.num_chains

    @property
    def sampler(self) -> Any:
        return (Tempered if self.settings.tempered else WithJointMove)(self.settings)


def accept_settings(
    space: Any, kernel: str, integrator: Any, mass: Any, max_steps: int, tempering: bool | int
) -> Settings:
    """The options that do not depend on the density, checked."""
    space, size = sampleable(space), 1
    if isinstance(tempering, bool | np.bool_):
        size = ladder.default_size(space) if tempering else 1
    else:
        size = count("tempering, if not True or False,", tempering, 3)
    mass = choice("mass", mass, MASS_CHOICES) if isinstance(mass, str) else "given"
    return Settings(
        space,
        "nuts" if choice("kernel", kernel, ("auto", "hmc", "nuts")) == "nuts" else "hmc",
        DEFAULT_INTEGRATOR if integrator is None else as_integrator(integrator),
        count("max_steps", max_steps),
        mass,
        default_structure(space) if mass == "auto" else mass,
        size,
    )


def prepare(
    key: Array,
    logdensity: LogDensity,
    space: Any,
    *,
    num_chains: int | None,
    num_warmup: int,
    num_samples: int,
    init: Any = None,
    thin: int = 1,
    keep: Callable[[Point], Any] | None = None,
    kernel: str = "auto",
    integrator: Integrator | None = None,
    mass: Any = "auto",
    target_acceptance: float | None = None,
    max_steps: int = 1023,
    tempering: bool | int = False,
    reference: Any = None,
    devices: Sequence[Any] | None = None,
) -> Job:
    """The job for some arguments of `sample`. With no samples, it is a warm-up alone."""
    key, settings = (
        prng_key(key),
        accept_settings(space, kernel, integrator, mass, max_steps, tempering),
    )
    space, any_ladder = settings.space, settings.tempered and isinstance(tempering, bool | np.bool_)
    if isinstance(init, ChainState):
        num_chains = len(jax.tree.leaves(init.Q)[0]) if num_chains is None else num_chains
        if any_ladder and init.replicas:
            settings = dataclasses.replace(settings, num_temperatures=num_temperatures(init))
    num_chains = count("num_chains", 4 if num_chains is None else num_chains)
    sizes = count("num_warmup", num_warmup, 0), num_samples, count("thin", thin)
    schedule = Schedule(*sizes, settings.max_steps, num_chains)
    if not num_samples:  # The kernel that a warm-up alone hands on has no joint move.
        options = dataclasses.replace(settings.options, joint_move=False)
        settings = dataclasses.replace(settings, options=options)
    if target_acceptance is None:
        target_acceptance = default_acceptance(settings.integrator)
    if reference is not None and not settings.tempered:
        raise ValueError("reference is the law that tempering starts from. Pass tempering=True.")
    with callers_context():
        density = trace_logdensity(logdensity, space)
        values = None if keep is None else trace(keep, space, "keep")
        law = None if reference is None else trace_reference(reference, space)
        draw = None if reference is None else trace_draw(reference[0], space)
    axes = varying_axes(key, init, mass, target_acceptance, density, values, law, draw)
    key, init, mass, target_acceptance = enter_shard(axes, (key, init, mass, target_acceptance))
    density = trace_in_shard(axes, logdensity, space, density)
    target = Target(
        density,
        trace_in_shard(axes, keep, space, values),
        between("target_acceptance", target_acceptance, 0, 1),
        _accept_given_mass(settings, mass) if settings.structure == "given" else None,
        trace_in_shard(axes, reference and reference[1], space, law),
        None if axes else draw,
    )
    settings = dataclasses.replace(settings, defers_value=layout.has_many_logarithms(density))
    init = accept_init(init, settings, target, num_chains)

    # Inside jit, even a call with no traced argument is being traced.
    traced = is_traced(key, target, init, jax.device_put(0))
    chosen, kept = accept_devices(devices, traced), kept_template(space, target)
    layout.check_memory(kept, num_chains, num_samples, chosen)
    plan = (
        None
        if isinstance(init, ChainState)
        else plan_hessian(space, density, settings.tries_hessian)
    )
    if traced and not isinstance(init, ChainState):
        target = target._replace(field=field_of(settings, density, traced))
    # Inside a program, ensembles on one device would only take turns.
    work = 0 if traced else layout.step_work(density, space) * settings.num_temperatures
    dealt = layout.deal(num_chains, chosen, work, kept)
    return Job(settings, schedule, dealt, target, plan, key, init, chosen, traced, axes, any_ladder)


def check_reference(reference: Any) -> Any:
    """A `reference` argument, if it is a pair of functions."""
    if not isinstance(reference, tuple | list) or list(map(callable, reference)) != [True, True]:
        raise TypeError(
            f"reference must be a pair of functions, not {reference!r}. {REFERENCE_FORM}"
        )
    return reference


def trace_reference(reference: Any, space: Space) -> Traced:
    """The log density of a `reference` argument."""
    logdensity = trace(check_reference(reference)[1], space, "reference's logdensity")
    output = logdensity.code.output
    if getattr(output, "shape", None) != () or np.dtype(output.dtype).kind == "c":
        raise TypeError(
            f"reference's logdensity returned {output}, not one real number. Add its terms up."
        )
    return logdensity


def trace_draw(draw: Callable[[Array], Point], space: Space) -> Traced:
    """The `draw` of a reference, as a function of two random words."""

    def point(words: Array) -> Point:
        x = space.as_points(
            draw(jax.random.wrap_key_data(words, impl=GENERATOR)), "reference's draw"
        )
        if batch := space.batch_shape(x):
            raise ValueError(f"reference's draw has leading axes {batch}. {REFERENCE_FORM}")
        return x

    words: Any = types.SimpleNamespace(template=jax.ShapeDtypeStruct((2,), np.uint32))
    traced = trace(point, words, "reference's draw")
    accept_points(space, traced(np.zeros(2, np.uint32)), "reference's draw")
    return traced


def _accept_given_mass(settings: Settings, mass: Any) -> Array:
    if mass is None:
        raise ValueError(f"mass must be one of {', '.join(map(repr, MASS_CHOICES))}, or an array.")
    space, M = settings.space, accept_mass(settings.space, mass)
    if settings.tempered:
        raise ValueError("mass is an array, but each temperature needs its own. Leave mass out.")
    if M.ndim and not space.admits_mass.all():
        raise ValueError(
            f"mass is not a number, but {space!r} does not say that it admits a mass matrix, which "
            "would then bias the draws. Pass a number, or leave mass out."
        )
    return M
