"""The options of `sample`, checked and made into what the runners take."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from homjax.adaptation import ladder
from homjax.adaptation.mass_fit import MASS_CHOICES, default_structure
from homjax.adaptation.options import DEFAULT_INTEGRATOR, Settings, default_acceptance
from homjax.adaptation.policy import Acceptance
from homjax.adaptation.schedule import Schedule
from homjax.adaptation.state import ChainState
from homjax.arguments import between, choice, count, counter, is_traced, prng_key
from homjax.backend import PyTree
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.integrators import Integrator, as_integrator
from homjax.dynamics.mass import accept_mass
from homjax.kernels.algorithms import sampleable
from homjax.linalg import sparse
from homjax.runtime.context import Axes, enter_shard, varying_axes
from homjax.runtime.cost import is_unbounded
from homjax.runtime.meshes import refuse_split_batch
from homjax.sampling import layout, stopping
from homjax.sampling.devices import accept_devices
from homjax.sampling.initial import accept_init, num_temperatures
from homjax.sampling.layout import Device
from homjax.sampling.plan import Sampler, plan
from homjax.sampling.sparsity import plan_hessian
from homjax.sampling.stopping import Goal
from homjax.sampling.target import Functions, Reference, Target
from homjax.search.effort import accept_search, is_quick
from homjax.spaces import chart
from homjax.spaces.base import Point, Space

_DEFAULT_CHAINS = 4
_FEWEST_TEMPERATURES = 3


class Job(NamedTuple):
    """Everything that the draws depend on, and where they are to be made."""

    sampler: Sampler
    schedule: Schedule
    layout: layout.Layout
    target: Target
    sparsity: sparse.Plan | None  # of the Hessian, if that can be had
    key: Array
    init: Point | ChainState | None  # Points have a leading axis.
    devices: tuple[Device, ...]
    traced: bool  # whether the call is under a transformation
    varying: Axes  # the axes of a `shard_map` along which the result differs
    any_ladder: bool  # whether the user left the number of temperatures open
    search: str  # as the user gave it
    quick: bool  # whether that comes to a quick search
    goal: Goal | None  # With one, the schedule has the most draws.

    @property
    def settings(self) -> Settings:
        return self.sampler.settings

    @property
    def num_chains(self) -> int:
        return self.schedule.num_chains

    @property
    def state(self) -> ChainState | None:
        """The one that the run carries on from."""
        return self.init if isinstance(self.init, ChainState) else None


def accept_settings(
    space: PyTree,
    kernel: str,
    integrator: Integrator | None,
    mass: str | ArrayLike,
    max_steps: int,
    tempering: bool | int,
    mode_jumps: bool,
) -> Settings:
    """The options that do not depend on the density, checked."""
    space = sampleable(space)
    if isinstance(tempering, bool | np.bool_):
        size = ladder.default_size(space) if tempering else 1
    else:
        size = count("tempering, if not True or False,", tempering, _FEWEST_TEMPERATURES)
    mass = choice("mass", mass, MASS_CHOICES) if isinstance(mass, str) else "given"
    return Settings(
        space=space,
        kernel="nuts" if choice("kernel", kernel, ("auto", "hmc", "nuts")) == "nuts" else "hmc",
        integrator=DEFAULT_INTEGRATOR if integrator is None else as_integrator(integrator),
        max_steps=counter("max_steps", max_steps),
        mass=mass,
        structure=default_structure(space) if mass == "auto" else mass,
        num_temperatures=size,
        mode_jumps=_accept_mode_jumps(mode_jumps, space, tempered=size > 1),
    )


def _accept_mode_jumps(mode_jumps: bool, space: Space, tempered: bool) -> bool:
    if not isinstance(mode_jumps, bool | np.bool_):
        raise TypeError(f"mode_jumps must be True or False, not {mode_jumps!r}.")
    if mode_jumps and tempered:
        raise ValueError(
            "mode_jumps and tempering are two ways to cross between modes. Pass one: jumps cost "
            "less, and tempering also reaches modes that the search misses."
        )
    if mode_jumps and not chart.is_built_in(space):
        raise ValueError(
            f"mode_jumps needs the volume of normal coordinates on {space!r}, which is known only "
            "for homjax's own spaces. Pass tempering=True instead."
        )
    return bool(mode_jumps)


def prepare(
    key: Array,
    logdensity: LogDensity,
    space: PyTree,
    *,
    num_chains: int | None,
    num_warmup: int,
    num_samples: int | None = 0,
    init: Point | ChainState | None = None,
    thin: int = 1,
    keep: Callable[[Point], PyTree] | None = None,
    kernel: str = "auto",
    integrator: Integrator | None = None,
    mass: str | ArrayLike = "auto",
    target_acceptance: float | None = None,
    max_steps: int = 1023,
    tempering: bool | int = False,
    reference: Reference | None = None,
    devices: Sequence[Device] | None = None,
    target_ess: float | Goal | None = None,
    search: str = "auto",
    mode_jumps: bool = False,
    joint_move: bool = True,
) -> Job:
    """The job for some arguments of `sample`. Only `joint_move` is not one of them."""
    key, search = prng_key(key), accept_search(search)
    goal = stopping.accept_goal(target_ess, limited=num_samples is not None)
    settings = accept_settings(space, kernel, integrator, mass, max_steps, tempering, mode_jumps)
    space = settings.space
    if reference is not None and not settings.tempered:
        raise ValueError("reference is the law that tempering starts from. Pass tempering=True.")
    any_ladder = settings.tempered and isinstance(tempering, bool | np.bool_)
    if isinstance(init, ChainState):
        num_chains = len(jax.tree.leaves(init.Q)[0]) if num_chains is None else num_chains
        if any_ladder and init.replicas:
            settings = dataclasses.replace(settings, num_temperatures=num_temperatures(init))
    num_chains = count("num_chains", _DEFAULT_CHAINS if num_chains is None else num_chains)
    schedule = Schedule(
        num_warmup=counter("num_warmup", num_warmup, 0),
        num_samples=stopping.USUAL_DRAWS if num_samples is None else num_samples,
        thin=counter("thin", thin),
        max_steps=settings.max_steps,
        num_chains=num_chains,
        brief=goal is not None,
    )

    functions = Functions(logdensity, keep, reference)
    target = functions.traced(space)
    refuse_split_batch(key, init, mass, target_acceptance, target)
    axes = varying_axes(key, init, mass, target_acceptance, target)
    key, init, mass, target_acceptance = enter_shard(axes, (key, init, mass, target_acceptance))
    target = _with_numbers(
        functions.in_shard(axes, space, target), settings, target_acceptance, mass
    )
    options = settings.options
    settings = dataclasses.replace(
        settings,
        has_reference=reference is not None,
        defers_value=layout.has_many_logarithms(target.logdensity),
        unbounded=is_unbounded(target.logdensity),
        options=dataclasses.replace(options, joint_move=options.joint_move and joint_move),
    )
    init = accept_init(init, settings, target, num_chains)
    state = init if isinstance(init, ChainState) else None

    # Inside jit, even a call with no traced argument is being traced.
    traced = is_traced(key, target, init, jax.device_put(0))
    chosen, kept = accept_devices(devices, traced), target.kept_template(space)
    if goal is not None:
        if traced:
            raise stopping.under_transformation()
        schedule = schedule._replace(num_samples=_most_draws(goal, schedule, kept, chosen))
    layout.check_memory(settings, kept, num_chains, schedule.num_samples, chosen)
    counter("num_warmup + num_samples × thin", schedule.num_iterations, 0)
    # Inside a program, ensembles on one device would only take turns.
    work = 0 if traced else layout.step_work(target.logdensity, space) * settings.num_temperatures
    return Job(
        sampler=plan(settings, schedule, state),
        schedule=schedule,
        layout=layout.deal(num_chains, chosen, work, kept),
        target=target,
        sparsity=None if state else plan_hessian(space, target.logdensity, settings.tries_hessian),
        key=key,
        init=init,
        devices=chosen,
        traced=traced,
        varying=axes,
        any_ladder=any_ladder,
        search=search,
        quick=is_quick(search, target.logdensity, settings.multimodal),
        goal=goal,
    )


def _most_draws(goal: Goal, schedule: Schedule, kept: PyTree, devices: Sequence[Device]) -> int:
    """Of a chain: those that the user allows, if they can be held and counted."""
    allowed = schedule.num_samples if goal.limited else stopping.MOST_DRAWS
    countable = (np.iinfo(np.int32).max - schedule.num_warmup) // (2 * schedule.thin)
    return max(
        min(allowed, countable, layout.room_for_draws(kept, schedule.num_chains, devices)), 1
    )


def _with_numbers(
    target: Target, settings: Settings, acceptance: float | None, mass: str | ArrayLike
) -> Target:
    """Warm-up may raise the acceptance rate only if the user has not chosen one."""
    if acceptance is None:
        usual = default_acceptance(settings.integrator)
        cautious = settings.options.cautious_acceptance
    else:
        usual = cautious = between("target_acceptance", acceptance, 0, 1)
    given = _accept_given_mass(settings, mass) if settings.mass == "given" else None
    return target._replace(acceptance=Acceptance(usual, cautious), mass=given)


def _accept_given_mass(settings: Settings, mass: object) -> Array:
    if mass is None:
        raise ValueError(f"mass must be one of {', '.join(map(repr, MASS_CHOICES))}, or an array.")
    space = settings.space
    M = accept_mass(space, mass)
    if settings.tempered:
        raise ValueError("mass is an array, but each temperature needs its own. Leave mass out.")
    if M.ndim and not space.admits_mass.all():
        raise ValueError(
            f"mass is not a number, but {space!r} does not say that it admits a mass matrix, which "
            "would then bias the draws. Pass a number, or leave mass out."
        )
    return M
