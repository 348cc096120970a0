"""A run as a checkpoint knows it: by its identity, and by its state.

A run can resume from its `result.state` alone, which is all that the format promises. The sampler's
own arrays, stored under their paths, make the resumed run the very same as an unbroken one. Any
that a later release no longer knows is left out, and that part of warm-up starts afresh.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from homjax.adaptation.moments import Moments
from homjax.sampling.job import Job
from homjax.sampling.layout import Layout
from homjax.sampling.loop import COUNTS
from homjax.sampling.stages import Run
from homjax.search.stage import Findings
from homjax.storage.checkpoint import Checkpoint, Snapshot
from homjax.storage.fingerprint import Identity

_LAYOUTS = (
    Layout._fields,
    ("num_groups", "group_size", "capacity"),
    ("num_lanes", "lane_chains", "capacity"),
)


def identity(job: Job, version: int = 3) -> Identity:
    """All that the draws depend on, as a checkpoint of some version has it."""
    settings, schedule, target = job.settings, job.schedule, job.target
    mass = settings.mass if version > 2 else settings.structure
    options = {
        "num_chains": job.num_chains,
        "num_warmup": schedule.num_warmup,
        "tempering": settings.tempered and settings.num_temperatures,
        "thin": schedule.thin,
        "max_steps": schedule.max_steps,
        "kernel": settings.kernel,
        "mass": mass,
        "integrator": dataclasses.astuple(settings.integrator),
        "target_acceptance": float(target.acceptance),
    }
    given: dict[str, Any] = {"init": job.init}
    if settings.tempered:
        given["reference"] = target.reference
    elif target.mass is not None:
        given["mass"] = target.mass
    functions: Any = target.logdensity, target.keep
    return Identity(settings.space, job.key, options, {"tempering": False}, given, *functions)


def open_checkpoint(job: Job, checkpoint: Checkpoint) -> Job:
    """The job with what the checkpoint's run settled, if it is that run. Else an error."""
    if (state := checkpoint.claim()) is None:
        checkpoint.open(identity(job), None, identity(job))
        return job
    if job.any_ladder and (size := state.get("settings").get("tempering")):
        job = job._replace(settings=dataclasses.replace(job.settings, num_temperatures=size))
    checkpoint.open(identity(job), state, identity(job, state.version))
    stored = state.get("layout")
    names = next(names for names in _LAYOUTS if names[0] in stored)
    return job._replace(layout=Layout(*(stored[name] for name in names)))


def to_snapshot(job: Job, iteration: int, run: Run, fields: dict[str, Any]) -> Snapshot:
    """The history is most of its size, and is left out once warm-up is over."""
    if iteration >= job.schedule.num_warmup:
        run = run._replace(ensembles=run.ensembles._replace(history=None))
    return Snapshot(iteration, fields, _named(run), job.layout._asdict())


def restored(job: Job, run: Run, snapshot: Snapshot) -> Run:
    """A run that began from a snapshot's `state`, with all else that the snapshot holds."""
    health = snapshot.fields["health"]
    notes = {name: health[name] for name in (*Findings._fields, "superchains") if name in health}
    run = _with_totals(job, run._replace(notes=run.notes | notes), snapshot)
    # Version 2 kept the ladder's record under other names.
    arrays = {k.replace(".groups.", ".ensembles.chains."): a for k, a in snapshot.arrays.items()}

    def stored(path: str, fresh: np.ndarray) -> np.ndarray:
        array = arrays.get(path, fresh)
        return array if (array.shape, array.dtype) == (fresh.shape, fresh.dtype) else fresh

    leaves = [stored(path, np.asarray(fresh)) for path, fresh in _named(run).items()]
    return jax.tree.unflatten(jax.tree.structure(run), leaves)


def _with_totals(job: Job, run: Run, snapshot: Snapshot) -> Run:
    """With the counts and the moments that the result so far shows."""
    health, chains, shape = snapshot.fields["health"], run.ensembles.chains, job.layout[:2]
    chosen = np.arange(np.prod(shape)).reshape(shape) % job.num_chains
    counts: Any = np.zeros_like(run.ensembles.counts)
    for phase, gradients in snapshot.fields["num_gradients"].items():
        counts[..., COUNTS.index(phase)] = gradients[chosen]
    counts[0, 0, COUNTS.index("outside")] = health.get("outside", 0)
    plain = chains.rungs if job.settings.tempered else chains
    drawn = job.schedule.draws_by(snapshot.iteration) * job.schedule.thin * run.tuning.repeats
    if drawn and "mean" in health:
        width = plain.moments.mean.shape[-1]
        columns = np.minimum(np.arange(width), health["mean"].shape[-1] - 1)
        moments = (health[name][:, columns][chosen] for name in Moments._fields)
        moments = (
            np.broadcast_to(a[:, None] if job.settings.tempered else a, plain.moments.mean.shape)
            for a in moments
        )
        plain = plain._replace(moments=Moments(*moments), age=np.full_like(plain.age, drawn))
    chains = chains._replace(rungs=plain) if job.settings.tempered else plain
    return run._replace(ensembles=run.ensembles._replace(chains=chains, counts=counts))


def _named(run: Run) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(run)}
