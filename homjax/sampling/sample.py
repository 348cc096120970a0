"""`sample`: from a log density to draws, with nothing to tune."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from jax import Array
from jax.typing import ArrayLike

from homjax.adaptation.state import ChainState
from homjax.arguments import count
from homjax.backend import PyTree
from homjax.diagnostics.problem import SamplingWarning
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.integrators import Integrator
from homjax.runtime.context import standard_context
from homjax.runtime.interrupts import Interrupts
from homjax.runtime.progress import bar_for
from homjax.sampling.devices import place
from homjax.sampling.host import run_on_host
from homjax.sampling.job import Job, prepare
from homjax.sampling.layout import Device
from homjax.sampling.result import Result
from homjax.sampling.run import Ending
from homjax.sampling.target import Reference
from homjax.sampling.traced import run_traced
from homjax.spaces.base import Point
from homjax.storage.archive import as_path


def sample(
    key: Array,
    logdensity: LogDensity,
    space: PyTree,
    *,
    num_chains: int | None = None,
    num_warmup: int = 1000,
    num_samples: int | None = None,
    init: Point | ChainState | None = None,
    thin: int = 1,
    keep: Callable[[Point], PyTree] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    kernel: str = "auto",
    integrator: Integrator | None = None,
    mass: str | ArrayLike = "auto",
    target_acceptance: float | None = None,
    max_steps: int = 1023,
    devices: Sequence[Device] | None = None,
    tempering: bool | int = False,
    reference: Reference | None = None,
    target_ess: float | None = None,
    search: str = "auto",
    mode_jumps: bool = False,
) -> Result:
    """Draw from a density on a space, after a warm-up that tunes the sampler to it.

    It runs under `jax.jit` and `jax.vmap`. Values cannot be checked there, so read
    `result.converged`; a run that fails has NaN draws and a false `result.ok`. Elsewhere a failure
    is an error, and a doubt is a `SamplingWarning`. For gradients, use `expectation`. After Ctrl-C,
    the `KeyboardInterrupt` has the finished draws as its `result`, which is None if there are none.

    Args:
        key: A JAX random key, in either style.
        logdensity: A JAX function of a point: the log density, up to a constant, with respect to
            the space's measure. It may be -inf on part of the space.
        space: A space, or a dict, tuple or list of spaces, nested freely.
        num_chains: How many chains to run. By default 4, or as many as a state in `init` has.
        num_warmup: The most iterations that tune the sampler, and are discarded. Warm-up ends early
            once the chains mix well. The search for the posterior, which comes first, is shorter
            if this is below 500.
        num_samples: Draws to keep from each chain, 1,000 by default. With `target_ess`, the most.
        init: One point, one point a chain, or an earlier result's `state`. By default, chains
            start where a search finds the mass.
        thin: Iterations for each draw that is kept. An iteration is one transition, or several
            where warm-up finds that the chains mix slowly, and under tempering.
        keep: A function of a point, whose value is stored in its place.
        progress: Whether to show a bar. By default, in a terminal or notebook if tqdm is there,
            unless the run is over at once or under a transformation.
        checkpoint: A directory to save to as the run goes. The same call resumes from it.
        kernel: `"hmc"`, with one learnt trajectory length for all chains, or `"nuts"`. `"auto"`
            always means `"hmc"`.
        integrator: The schedule of one step; `omelyan` by default.
        mass: `"dense"`, `"low_rank"`, `"diagonal"`, or the paper's `"isotropic"`. By default it is
            picked by the number of parameters, and the Hessian is used if it fits better. A number,
            or a diagonal or a matrix of size `space.num_generators`, is used as it is.
        target_acceptance: The mean acceptance rate to tune for. Raise it to cure divergences. By
            default, warm-up raises it by itself on a narrow, winding ridge.
        max_steps: The most steps in one trajectory.
        devices: The devices to spread chains over. By default all, but one under a transformation.
        tempering: Whether to cross between modes by parallel tempering, or its number of
            temperatures. It also estimates log Z.
        reference: With `tempering`, the law at the hottest temperature, as for `log_normalizer`. By
            default it is uniform on compact factors, and fitted in warm-up on the others.
        target_ess: If given, draw until all that is kept has this bulk ESS and passes the checks
            of mixing, after as short a warm-up as will do. A target that is out of reach gives a
            warning. It cannot be used under `jax.jit` or `jax.vmap`, where shapes are fixed.
        search: The effort of the search for the posterior's modes. `"quick"` starts small, and
            grows only if the density proves rugged. `"thorough"` finds more narrow or distant
            modes. `"auto"` is thorough where the density is cheap, or with `tempering` or
            `mode_jumps`.
        mode_jumps: Whether to jump between the modes that the search finds, so that each gets its
            true share. It costs far less than `tempering`, but cannot reach any other mode. The
            search then also climbs from each point in `init`.
    """
    path = None if checkpoint is None else as_path("checkpoint", checkpoint)
    with standard_context(), Interrupts() as interrupts:
        job = prepare(
            key,
            logdensity,
            space,
            num_chains=num_chains,
            num_warmup=num_warmup,
            num_samples=None if num_samples is None else count("num_samples", num_samples),
            init=init,
            thin=thin,
            keep=keep,
            kernel=kernel,
            integrator=integrator,
            mass=mass,
            target_acceptance=target_acceptance,
            max_steps=max_steps,
            tempering=tempering,
            reference=reference,
            devices=devices,
            target_ess=target_ess,
            search=search,
            mode_jumps=mode_jumps,
        )
        result = _run(job, progress, interrupts, path, placed=devices is not None)
        if job.traced:
            return result
        for problem in result.warnings:
            warnings.warn(problem, SamplingWarning, stacklevel=2)
        return place(result, job.devices[: job.layout.num_ensembles])


def warm_up(job: Job, progress: bool | None) -> Ending:
    """The search and the warm-up of a job with no draws, for a caller that makes its own."""
    result = _run(job, progress)
    return Ending(result.state, result._health, result.num_gradients)


def _run(
    job: Job,
    progress: bool | None,
    interrupts: Interrupts | None = None,
    path: Path | None = None,
    placed: bool = False,
) -> Result:
    """Hand a job to the runner that suits it. On the host, the result is in NumPy arrays."""
    bar = bar_for(progress, job.schedule.num_warmup, job.schedule.num_iterations, job.traced)
    if not job.traced:
        return run_on_host(job, bar, path, interrupts or Interrupts())
    if path is not None:
        raise TypeError(
            "checkpoint needs Python between the steps of a run, so it cannot be used under "
            "jax.jit, jax.vmap or jax.grad. Call sample directly: it compiles itself."
        )
    return run_traced(job, placed, bar is not None)
