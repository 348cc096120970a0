"""The host runner: short calls from Python, between which a run is shown, saved and stopped."""

import contextlib
import dataclasses
import hashlib
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from homjax.adaptation import policy
from homjax.adaptation.policy import Stage
from homjax.adaptation.schedule import Segment, Window
from homjax.backend import row
from homjax.diagnostics.failure import explain
from homjax.diagnostics.health import Health
from homjax.diagnostics.problem import SamplingWarning
from homjax.kernels.noise import as_seed
from homjax.runtime.compiler import fetched, working
from homjax.runtime.interrupts import Interrupts
from homjax.runtime.progress import Bar
from homjax.runtime.threads import one_blas_thread
from homjax.sampling import snapshots, stopping, tallies
from homjax.sampling.assembly import assemble
from homjax.sampling.devices import Processes
from homjax.sampling.engine import Engine, compile_ahead, host_for
from homjax.sampling.job import Job
from homjax.sampling.layout import by_chain
from homjax.sampling.loop import Output, output_template
from homjax.sampling.result import Result, fields_of, outcome_of
from homjax.sampling.run import Run, begin, end_window
from homjax.sampling.stopping import Goal
from homjax.storage.checkpoint import Checkpoint, Gap, Snapshot
from homjax.storage.fingerprint import digest

_SECONDS_A_CALL = 0.5
_FIRST_CALL = 16.0  # iterations
_ALIGNMENT = 64  # bytes


def run_on_host(job: Job, bar: Bar | None, path: Path | None, interrupts: Interrupts) -> Result:
    """The result of a job, in NumPy arrays."""
    processes = Processes(job.devices)
    checkpoint = None
    if not (processes.alone or processes.agree(digest(snapshots.identity(job), _length(job)))):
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
        runner = _Runner(job, processes, bar if processes.leads else None, checkpoint, interrupts)
        interrupts.rescue = runner.finished
        interrupts.patient = not processes.alone
        try:
            return runner.finish()
        except BaseException as error:
            if interrupts.pressed or isinstance(error, KeyboardInterrupt):
                with contextlib.suppress(OSError):  # The draws still go out with the interrupt.
                    runner.save()
            raise


def _length(job: Job) -> tuple:
    """What decides where a run ends."""
    return job.schedule, job.goal and job.goal.ess


def _check_devices(processes: Processes, path: Path, job: Job) -> None:
    ensembles, devices = job.layout.num_ensembles, len(job.devices)
    if not processes.agree(ensembles.to_bytes(4)) or not (processes.alone or ensembles == devices):
        raise ValueError(
            f"checkpoint {path} was written on another number of devices than {devices}, or "
            "not every process sees it. Resume on as many devices as before, or in one process."
        )


class _Now(NamedTuple):
    """They change as one, so that Ctrl-C finds them in agreement."""

    iteration: int
    run: Run  # Its ensembles may be on the devices.

    def on_host(self) -> "_Now":
        return self._replace(run=fetched(self.run))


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
        self.job = job
        self.schedule = job.schedule
        self.processes = processes
        self.bar = bar
        self.checkpoint = checkpoint
        self.interrupts = interrupts
        self.host = host_for(job, bar)
        self.template = output_template(job.sampler, job.target)
        self.buffers = _room_for(self.template, job.num_chains, 0)
        self.per_call = _FIRST_CALL
        self.last_look = Health()  # how near a run that has ended came to its target
        self._now: _Now | None = None

    @property
    def now(self) -> _Now:
        assert self._now is not None, "The run has not begun."
        return self._now

    def finish(self) -> Result:
        if self.job.goal is None:
            self._fill(self._plan(self.schedule.num_samples))
        else:
            self.last_look = self._pursue(self.job.goal)
        self._save_together()
        return self.result()

    def _pursue(self, goal: Goal) -> Health:
        """Draw until a look ends the run. One that is resumed takes the same looks again."""
        job, most = self.job, self.schedule.num_samples
        space = job.settings.space if job.target.keep is None else None
        length = stopping.first_length(goal, job.num_chains, most)
        while True:
            gaps = self._plan(length)
            # To look at stored draws needs no state, which might have to be computed again.
            stored = self.checkpoint is not None and self.checkpoint.has_draws(length)
            if not stored:
                self._fill(gaps)
            look = stopping.look_at(goal, space, self.buffers.kept, (job.num_chains, length))
            further = stopping.length_for_ess(goal, look, most)
            if further == length and stored:
                self._fill(gaps)
            if further == length:
                outcome = outcome_of(self.result())
                ready = bool(self.now.run.shared.progress.stage == Stage.READY)
                further = stopping.length_for_checks(goal, look, outcome, self.schedule, ready)
            if further == length:
                return stopping.notes(goal, look, most)
            length = further

    def _plan(self, length: int) -> list[Gap]:
        """Make room for so many draws, and find which are still to be made."""
        old, new = self.buffers, _room_for(self.template, self.job.num_chains, length)
        for source, buffer in zip(*map(jax.tree.leaves, (old, new)), strict=True):
            buffer[:, : source.shape[1]] = source
        self.buffers = new
        if self.bar:
            self.bar.extend(self.schedule._replace(num_samples=length).num_iterations)
        if self.checkpoint is not None:
            iteration = -1 if self._now is None else self.now.iteration
            (any_is_ahead,) = self.processes.largest(self.checkpoint.is_ahead_of(iteration))
            if any_is_ahead:
                return self._resume(self.checkpoint)
        return [Gap(None, length)]

    def _fill(self, gaps: list[Gap]) -> None:
        for gap in gaps:
            if gap.start or self._now is None:
                self._begin(gap.start)
            self._warm_up()
            self._draw(gap.stop)

    def result(self) -> Result:
        """The run so far."""
        iteration, run = self.now.on_host()
        output = row(self.buffers, np.s_[:, : self.schedule.draws_by(iteration)])
        with np.errstate(all="ignore"):
            result = assemble(self.job, run, output)
        return dataclasses.replace(result, _health=result._health.updated(self.last_look))

    def finished(self) -> Result | None:
        """What a run that was stopped has to show."""
        if self._now is None or not self.schedule.draws_by(self.now.iteration):
            return None
        return jax.device_put(self.result(), may_alias=True)

    def save(self) -> None:
        """Write the run so far to the checkpoint, if there is one."""
        if self.checkpoint and self._now is not None:
            fields = fields_of(self.result())
            snapshot = snapshots.to_snapshot(self.job, *self.now.on_host(), fields)
            has_verdict = self.last_look.target_ess is not None
            self.checkpoint.save(snapshot, has_verdict)

    def _resume(self, checkpoint: Checkpoint) -> list[Gap]:
        columns = tallies.columns(self.buffers.statistics, self.job.sampler.move)
        with self.processes.together():
            gaps = checkpoint.resume(self.buffers.kept, columns)  # type: ignore[arg-type]
        route = [(gap.start and gap.start.iteration, gap.stop) for gap in gaps]
        if not self.processes.agree(hashlib.sha256(repr(route).encode()).digest()):
            raise ValueError(
                "The processes see different files in checkpoint. Pass a directory that all share."
            )
        return gaps

    def _begin(self, snapshot: Snapshot | None) -> None:
        """Start from a snapshot, or else from the beginning."""
        init, mass = jax.device_get((self.job.init, self.job.target.mass))
        job = self.job._replace(init=init, target=self.job.target._replace(mass=mass))
        seed = self.host.xp.array(as_seed(job.key))
        state = None if snapshot is None else snapshot.fields["state"]
        if state is None and job.state is None:
            if self.bar:
                self.bar.begin_search()
            compile_ahead(self.host, job, seed)
        run = _in_working_precision(begin(self.host, job, seed, state))
        if failure := run.notes.failure:
            raise ValueError(explain(int(failure), job.settings.space, init is not None))

        if snapshot is None:
            self._now = _Now(0, run)
        else:
            run = _in_working_precision(snapshots.restored(job, run, snapshot))
            self._now = _Now(snapshot.iteration, run)
            self.per_call = 1.0  # Its trajectories may be long by now.
        self.engine = Engine(self.host, job, run, self.now.iteration < self.schedule.num_warmup)
        self.engine.check_memory()
        if snapshot is None:
            self._save_together()

    def _warm_up(self) -> None:
        allowed = None
        for window in self.schedule.windows:
            # A window that allows longer trajectories may be slower by as much.
            self.per_call *= (allowed or window.max_steps) / window.max_steps
            allowed = window.max_steps
            while self.now.iteration < window.stop:
                self._go_on_with(window)

    def _go_on_with(self, window: Window) -> None:
        """Make one call, or skip what is left of a window that the run does not take."""
        first, run = self.now
        iterations, seconds = window.stop - first, None
        if policy.takes(run.shared.progress, window):
            iterations = min(math.ceil(self.per_call), iterations)
            run, _, seconds = self._advance(self.schedule.warming(window, first, iterations))
            if first + iterations == window.stop:
                run = self._end_window(fetched(run), window)
        self._now = _Now(first + iterations, run)
        self._attend(iterations, seconds, save=self.now.iteration == self.schedule.num_warmup)

    def _end_window(self, old: Run, window: Window) -> Run:
        new = end_window(self.host, self.job.sampler, self.job.target, old, window)
        if new.shared.progress.stage == Stage.GAVE_UP != old.shared.progress.stage:
            warnings.warn(
                f"The step size collapsed after {window.stop} iterations of warm-up, so the "
                "rest of the run takes only short trajectories. Its draws are not to be trusted.",
                SamplingWarning,
                stacklevel=8,
            )
        return _in_working_precision(new)

    def _draw(self, stop: int) -> None:
        schedule = self.schedule
        while (done := schedule.draws_by(self.now.iteration)) < stop:
            wanted = math.ceil(self.per_call / schedule.thin)
            segment = schedule.drawing(done, min(wanted, self.job.layout.capacity, stop - done))
            run, output, seconds = self._advance(segment)
            for buffer, leaf in zip(*map(jax.tree.leaves, (self.buffers, output)), strict=True):
                buffer[:, done : done + segment.draws] = leaf
            self._now = _Now(segment.stop, run)
            self._attend(segment.draws * schedule.thin, seconds)

    def _advance(self, segment: Segment) -> tuple[Run, Output | None, float]:
        """Also returns the seconds that it took."""
        began = time.perf_counter()
        run, output = self.engine.advance(self.now.run, segment)
        return run, output, time.perf_counter() - began

    def _attend(self, iterations: int, seconds: float | None, save: bool = False) -> None:
        """Between two calls: size the next, and show, save or stop if it is time."""
        save = self.checkpoint is not None and (save or self.checkpoint.due())
        took, saves, stops = self.processes.largest(seconds or 0, save, self.interrupts.pressed)
        if took:
            self.per_call = _SECONDS_A_CALL * iterations / took
        if saves:
            self._save_together()
        if self.bar:
            counts = by_chain(fetched(self.now.run.ensembles.counts), self.job.num_chains)
            self.bar.show(self.now.iteration, tallies.counts_of(counts).divergences.sum())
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


def _in_working_precision(run: Run) -> Run:
    return jax.tree.map(working, run)


def _room_for(template: Output, num_chains: int, length: int) -> Output:
    return jax.tree.map(lambda like: _aligned(like, (num_chains, length, *like.shape)), template)


def _aligned(like: jax.ShapeDtypeStruct, shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that JAX can adopt on a CPU without a copy."""
    size = math.prod(shape) * like.dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(like.dtype).reshape(shape)
