"""A run as a checkpoint knows it: by its identity, and by its state.

A run can resume from its `result.state` alone, which is all that the format promises. The sampler's
own arrays, stored under their paths, make the resumed run the very same as an unbroken one. Any
that a later release no longer knows is left out, and that part of warm-up starts afresh.
"""

import dataclasses

import jax
import numpy as np

from homjax.adaptation.moments import Moments
from homjax.adaptation.policy import Stage
from homjax.backend import PyTree
from homjax.diagnostics.health import Health
from homjax.runtime.tracing import Traced, trace
from homjax.sampling import tallies
from homjax.sampling.job import Job
from homjax.sampling.layout import Layout
from homjax.sampling.run import Run
from homjax.search.stage import Findings
from homjax.storage.archive import VERSION
from homjax.storage.checkpoint import Checkpoint, Snapshot
from homjax.storage.fingerprint import Identity

_LAYOUTS = (
    Layout._fields,
    ("num_groups", "group_size", "capacity"),
    ("num_lanes", "lane_chains", "capacity"),
)
_NOTES = *Findings._fields, "superchains"  # What only the search could tell.

# The paths of versions 2 and 3, for what neither the state nor the health check holds.
_FORMER_PATHS = {
    ".shared.progress.stage": [".tuning.status"],
    ".shared.progress.restarts": [".tuning.restarts"],
    ".shared.tuning.slow_direction": [".tuning.slow_direction"],
    ".shared.tuning.second.slow_direction": [".tuning.slow_direction"],
    ".shared.tuning.progress.stage": [".tuning.rungs.status"],
    ".shared.tuning.progress.repeats": [".tuning.rungs.repeats"],
    ".ensembles.rest": [".rest"],
    ".ensembles.still": [".still"],
} | {
    f".ensembles.carry.{new}": [f".ensembles.chains.{old}", f".groups.{old}"]
    for new, old in {
        "record.rejections": "record.rejections",
        "record.supported": "record.supported",
        "record.log_weights": "record.surprise",
        "trips.heading": "journey.stage",
        "trips.completed": "journey.round_trips",
    }.items()
}


def identity(job: Job, version: int = VERSION) -> Identity:
    """All that the draws depend on, as a checkpoint of some version has it."""
    settings, schedule, target = job.settings, job.schedule, job.target
    options = {
        "num_chains": job.num_chains,
        "num_warmup": schedule.num_warmup,
        "tempering": settings.tempered and settings.num_temperatures,
        "mode_jumps": settings.mode_jumps,
        "thin": schedule.thin,
        "max_steps": schedule.max_steps,
        "kernel": settings.kernel,
        "mass": settings.mass if version > 2 else settings.structure,
        "integrator": dataclasses.astuple(settings.integrator),
        "target_acceptance": float(target.acceptance.usual),
        "search": job.search,
        "target_ess": "given" if schedule.brief else None,  # Its value only decides where to stop.
    }
    given: dict[str, PyTree] = {"init": job.init}
    if settings.tempered:
        given["reference"] = target.reference
    elif target.mass is not None:
        given["mass"] = target.mass
    return Identity(
        space=settings.space,
        key=job.key,
        settings=options,
        defaults={"tempering": False, "mode_jumps": False, "search": "auto", "target_ess": None},
        given=given,
        logdensity=target.logdensity,
        keep=target.keep,
        reference=_reference(job),
    )


def _reference(job: Job) -> Traced | None:
    """Both of its functions as one: the log density at a point, and one fixed draw."""
    law, draw = job.target.reference, job.target.draw
    if law is None or draw is None:
        return None
    words = np.zeros(2, np.uint32)
    return trace(lambda x: (law(x), draw(words)), job.settings.space, "reference")


def open_checkpoint(job: Job, checkpoint: Checkpoint) -> Job:
    """The job with what the checkpoint's run settled, if it is that run. Else an error."""
    if (state := checkpoint.claim()) is None:
        checkpoint.open(identity(job), None, identity(job))
        return job
    if job.any_ladder and (size := state.get("settings").get("tempering")):
        settings = dataclasses.replace(job.settings, num_temperatures=size)
        job = job._replace(sampler=dataclasses.replace(job.sampler, settings=settings))
    checkpoint.open(identity(job), state, identity(job, state.version))
    stored = state.get("layout")
    names = next(names for names in _LAYOUTS if names[0] in stored)
    return job._replace(layout=Layout(*(stored[name] for name in names)))


def to_snapshot(job: Job, iteration: int, run: Run, fields: dict[str, PyTree]) -> Snapshot:
    """The history is most of its size, and is left out once warm-up is over."""
    if iteration >= job.schedule.num_warmup:
        run = run._replace(ensembles=run.ensembles._replace(history=None))
    return Snapshot(iteration, fields, _named(run._replace(notes=Health())), job.layout._asdict())


def restored(job: Job, run: Run, snapshot: Snapshot) -> Run:
    """A run that began from a snapshot's `state`, with all else that the snapshot holds."""
    health = snapshot.fields["health"]
    notes = run.notes._replace(**{name: health[name] for name in _NOTES if name in health})
    run = _with_totals(job, run._replace(notes=Health()), snapshot)
    arrays = snapshot.arrays

    def stored(path: str, fresh: np.ndarray) -> np.ndarray:
        paths = [path, *_FORMER_PATHS.get(path, [])]
        array = next((arrays[path] for path in paths if path in arrays), fresh)
        if path == ".ensembles.counts":  # Those that were added since come last.
            array = np.concatenate([array, fresh[..., array.shape[-1] :]], axis=-1)
        return array if (array.shape, array.dtype) == (fresh.shape, fresh.dtype) else fresh

    leaves = [stored(path, np.asarray(fresh)) for path, fresh in _named(run).items()]
    return jax.tree.unflatten(jax.tree.structure(run), leaves)._replace(notes=notes)


def _with_totals(job: Job, run: Run, snapshot: Snapshot) -> Run:
    """With the verdict, the counts and the moments that the result so far shows."""
    health, gradients = (
        Health.from_stored(snapshot.fields["health"]),
        snapshot.fields["num_gradients"],
    )
    numbers = np.arange(np.prod(job.layout.shape)).reshape(job.layout.shape)
    chains = numbers % job.num_chains
    outside = (numbers == 0) * (0 if health.outside is None else health.outside)
    counts = tallies.first_counts(
        gradients["warmup"][chains], gradients["sampling"][chains], outside
    )
    ensembles, progress = run.ensembles._replace(counts=counts), run.shared.progress
    drawn = job.schedule.draws_by(snapshot.iteration) * job.schedule.thin * progress.repeats
    if drawn and health.mean is not None and health.variance is not None:
        moments = Moments(health.mean[chains], health.variance[chains])
        ensembles = ensembles._replace(moments=moments, age=0 * ensembles.age + drawn)
    if health.gave_up:
        progress = progress._replace(stage=0 * progress.stage + int(Stage.GAVE_UP))
    return run._replace(shared=run.shared._replace(progress=progress), ensembles=ensembles)


def _named(run: Run) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(run)}
