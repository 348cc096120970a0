"""The host runner: short calls from Python, between which a run is shown, saved and stopped."""

import contextlib
import hashlib
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from homjax.adaptation.schedule import Segment
from homjax.adaptation.state import ChainState
from homjax.diagnostics.failure import explain
from homjax.diagnostics.health import SamplingWarning
from homjax.kernels.noise import as_seed
from homjax.runtime.compiler import working
from homjax.runtime.interrupts import Interrupts
from homjax.runtime.progress import Bar
from homjax.runtime.threads import one_blas_thread
from homjax.sampling import snapshots, stages
from homjax.sampling.chain import Status, by_chain
from homjax.sampling.devices import Processes
from homjax.sampling.engine import Engine, compile_ahead, host_for
from homjax.sampling.job import Job
from homjax.sampling.loop import COUNTS, kept_template, stat_names
from homjax.sampling.result import Result, fields_of
from homjax.storage.checkpoint import Checkpoint, Gap, Snapshot
from homjax.storage.fingerprint import digest

_SECONDS_A_CALL = 0.5


def run_on_host(job: Job, bar: Bar | None, path: Path | None, interrupts: Interrupts) -> Result:
    """The result of a job, in NumPy arrays."""
    processes, checkpoint = Processes(job.devices), None
    if not (processes.alone or processes.agree(digest(snapshots.identity(job), job.schedule))):
        raise ValueError(
            "The processes passed different keys, settings, init or data to sample. Make the same "
            "call in each, or pass devices=jax.local_devices() for runs of their own."
        )
    with contextlib.ExitStack() as stack:
        if path is not None:
            checkpoint = Checkpoint(path, processes.leads)
            stack.callback(checkpoint.close)
            with processes.together():
                job = snapshots.open_checkpoint(job, checkpoint)
            _check_devices(processes, path, job)
        if bar:
            stack.callback(bar.close)
        stack.enter_context(one_blas_thread())
        stack.enter_context(np.errstate(all="ignore"))
        run = _Runner(job, processes, bar if processes.leads else None, checkpoint, interrupts)
        interrupts.rescue, interrupts.patient = run.finished, not processes.alone
        try:
            return run.finish()
        except BaseException as error:
            if interrupts.pressed or isinstance(error, KeyboardInterrupt):
                with contextlib.suppress(OSError):  # The draws still go out with the interrupt.
                    run.save()
            raise


def _check_devices(processes: Processes, path: Path, job: Job) -> None:
    ensembles, devices = job.layout.num_ensembles, len(job.devices)
    if not processes.agree(ensembles.to_bytes(4)) or not (processes.alone or ensembles == devices):
        raise ValueError(
            f"checkpoint {path} was written on another number of devices than {devices}, or "
            "not every process sees it. Resume on as many devices as before, or in one process."
        )


class _Runner:
    """A run in progress. Where it is cut into calls changes no draw."""

    def __init__(
        self,
        job: Job,
        processes: Processes,
        bar: Bar | None,
        checkpoint: Checkpoint | None,
        interrupts: Interrupts,
    ) -> None:
        self.job, self.schedule, self.processes = job, job.schedule, processes
        self.bar, self.checkpoint, self.interrupts = bar, checkpoint, interrupts
        self.host, real = host_for(job), jax.dtypes.canonicalize_dtype(float)
        stats = jax.ShapeDtypeStruct((len(stat_names(job.sampler)),), real)
        like = kept_template(job.settings.space, job.target), stats
        self.buffers = jax.tree.map(lambda leaf: _room_for(leaf, job), like)
        self.per_call = 16.0  # iterations a call
        # The iteration and the run, which change as one, so that Ctrl-C finds them in agreement.
        self.now: tuple[int, Any] = 0, None

    def finish(self) -> Result:
        for gap in self._gaps():
            if gap.start or self.now[1] is None:
                self._begin(gap.start)
            self._warm_up()
            self._draw(gap.stop)
        self._save_together()
        return self.result()

    def result(self) -> Result:
        """The run so far."""
        iteration, run = self.now
        done = self.schedule.draws_by(iteration)
        kept, stats = jax.tree.map(lambda buffer: buffer[:, :done], self.buffers)
        with np.errstate(all="ignore"):
            return stages.assemble(self.job, run, kept, stats)

    def finished(self) -> Result | None:
        """What a run that was stopped has to show."""
        if not self.schedule.draws_by(self.now[0]):
            return None
        return jax.device_put(self.result(), may_alias=True)

    def save(self) -> None:
        """Write the run so far to the checkpoint, if there is one."""
        if self.checkpoint and self.now[1] is not None:
            snapshot = snapshots.to_snapshot(self.job, *self.now, fields_of(self.result()))
            self.checkpoint.save(snapshot)

    def _gaps(self) -> list[Gap]:
        if self.checkpoint is None:
            return [Gap(None, self.schedule.num_samples)]
        names, columns = stat_names(self.job.sampler), np.moveaxis(self.buffers[1], -1, 0)
        with self.processes.together():
            gaps = self.checkpoint.resume(self.buffers[0], dict(zip(names, columns, strict=True)))
        route = [(gap.start and gap.start.iteration, gap.stop) for gap in gaps]
        if not self.processes.agree(hashlib.sha256(repr(route).encode()).digest()):
            raise ValueError(
                "The processes see different files in checkpoint. Pass a directory that all share."
            )
        return gaps

    def _begin(self, snapshot: Snapshot | None) -> None:
        """Start from a snapshot, or else from the beginning."""
        job, state = self.job, snapshot and snapshot.fields["state"]
        inputs = jax.device_get((job.init, job.target.mass))
        job = job._replace(init=inputs[0], target=job.target._replace(mass=inputs[1]))
        seed = np.array(as_seed(job.key))
        if state is None and not isinstance(job.init, ChainState):
            compile_ahead(self.host, job, seed)
        run = _in_working_precision(stages.begin(self.host, job, seed, state))
        if failure := int(run.notes["failure"]):
            raise ValueError(explain(failure, job.settings.space, job.init is not None))
        iteration = snapshot.iteration if snapshot else 0
        run = _in_working_precision(snapshots.restored(job, run, snapshot)) if snapshot else run
        self.now, self.per_call = (iteration, run), 1.0 if snapshot else self.per_call
        self.engine = Engine(self.host, job, run, iteration < self.schedule.num_warmup)
        if snapshot is None:
            self._save_together()

    def _warm_up(self) -> None:
        allowed = None
        for window in self.schedule.windows:
            # A window that allows longer trajectories may be slower by as much.
            self.per_call *= (allowed or window.max_steps) / window.max_steps
            allowed = window.max_steps
            while (first := self.now[0]) < window.stop:
                run, iterations, seconds = self.now[1], window.stop - first, None
                if stages.takes(self.job, run, window):
                    iterations = min(math.ceil(self.per_call), iterations)
                    run, _, seconds = self._advance(
                        self.schedule.warming(window, first, iterations)
                    )
                    if first + iterations == window.stop:
                        run = self._end_window(run, window)
                self.now = first + iterations, run
                self._attend(iterations, seconds, save=self.now[0] == self.schedule.num_warmup)

    def _end_window(self, old: stages.Run, window: Any) -> stages.Run:
        new = _in_working_precision(stages.end_window(self.host, self.job, old, window))
        if stages.status(self.job, old) < stages.status(self.job, new) == Status.GAVE_UP:
            warnings.warn(
                f"The step size collapsed after {window.stop} iterations of warm-up, so the "
                "rest of the run takes only short trajectories. Its draws are not to be trusted.",
                SamplingWarning,
                stacklevel=7,
            )
        return new

    def _draw(self, stop: int) -> None:
        schedule = self.schedule
        while (done := schedule.draws_by(self.now[0])) < stop:
            draws = min(
                math.ceil(self.per_call / schedule.thin), self.job.layout.capacity, stop - done
            )
            run, output, seconds = self._advance(schedule.drawing(done, draws))
            for buffer, leaf in zip(*map(jax.tree.leaves, (self.buffers, output)), strict=True):
                buffer[:, done : done + draws] = leaf
            self.now = self.now[0] + draws * schedule.thin, run
            self._attend(draws * schedule.thin, seconds)

    def _advance(self, segment: Segment) -> tuple[stages.Run, Any, float]:
        began = time.perf_counter()
        return *self.engine.advance(self.now[1], segment), time.perf_counter() - began

    def _attend(self, iterations: int, seconds: float | None, save: bool = False) -> None:
        """Between two calls: size the next, and show, save or stop if it is time."""
        save = self.checkpoint is not None and (save or self.checkpoint.due())
        took, saves, stops = self.processes.largest(seconds or 0, save, self.interrupts.pressed)
        if took:
            self.per_call = _SECONDS_A_CALL * iterations / took
        if saves:
            self._save_together()
        if self.bar:
            counts = by_chain(self.now[1].ensembles.counts, self.job.num_chains)
            self.bar.show(self.now[0], counts[:, COUNTS.index("divergences")].sum())
        if stops:
            raise KeyboardInterrupt

    def _save_together(self) -> None:
        if self.checkpoint:
            with self.processes.together(), self._undisturbed():
                self.save()

    @contextlib.contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """Hold back a first Ctrl-C, which zipfile would turn into an error of its own."""
        patient, self.interrupts.patient = self.interrupts.patient, True
        try:
            yield
        finally:
            self.interrupts.patient = patient
        if self.interrupts.pressed and not patient:
            raise KeyboardInterrupt


def _in_working_precision(run: stages.Run) -> stages.Run:
    return jax.tree.map(working, run)


def _room_for(like: jax.ShapeDtypeStruct, job: Job) -> np.ndarray:
    """An array for all draws, aligned so that JAX can adopt it on a CPU without a copy."""
    shape = (job.num_chains, job.schedule.num_samples, *like.shape)
    size = math.prod(shape) * like.dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(like.dtype).reshape(shape)
