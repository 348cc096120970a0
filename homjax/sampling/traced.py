"""The traced runner: a whole run as one `lax.scan`, for calls under `jit`, `vmap` and `grad`."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from homjax.adaptation import policy
from homjax.adaptation.policy import Stage
from homjax.adaptation.schedule import Schedule, Segment, Window
from homjax.adaptation.state import ChainState
from homjax.backend import TRACING, any_in_batch, select
from homjax.kernels.noise import as_seed
from homjax.linalg import sparse
from homjax.platforms import on_accelerator, specialised
from homjax.runtime import guard
from homjax.runtime.context import leave_shard
from homjax.runtime.no_gradient import forbid_gradient
from homjax.runtime.progress import Bar
from homjax.sampling import loop, tallies
from homjax.sampling.assembly import assemble
from homjax.sampling.blocks import in_blocks
from homjax.sampling.devices import shardings
from homjax.sampling.job import Job
from homjax.sampling.layout import by_chain, mesh_for, step_work
from homjax.sampling.loop import Output
from homjax.sampling.plan import looked_ahead
from homjax.sampling.result import Result
from homjax.sampling.run import Run, begin, end_window
from homjax.sampling.target import Target
from homjax.spaces.base import Point

# A compiled program has no clock, so reports are spaced by the numbers that iterations touch.
_WORK_PER_REPORT = 200_000
_MOST_REPORTS = 100


class _Arrays(NamedTuple):
    """The fields of a job that are not part of its program."""

    key: Array
    sparsity: sparse.Plan | None
    target: Target
    init: Point | ChainState | None


class _Call(NamedTuple):
    """One call of the loop, as the host would make it."""

    segment: Segment
    window: Window  # For draws it is one that every run takes, and that never ends.
    first_draw: int
    reports: bool


def run_traced(job: Job, placed: bool, bar: bool) -> Result:
    """A run that cannot raise: if it fails, its draws are NaN. If `placed`, it uses a mesh."""
    sampler, target = looked_ahead(job.sampler, job.target, job.state)
    capacity = max(1, min(job.layout.capacity, job.schedule.num_samples))
    layout, mesh = job.layout._replace(capacity=capacity), None
    if placed:
        mesh = mesh_for(layout, job.devices) or Mesh(np.array(job.devices[:1]), ("ensembles",))

    arrays = _Arrays(job.key, job.sparsity, *jax.lax.stop_gradient((target, job.init)))
    blanks: dict = dict.fromkeys(_Arrays._fields)
    program = job._replace(sampler=sampler, layout=layout, devices=(), **blanks)
    result = _run(program, mesh, bar, arrays)
    return leave_shard(job.varying, forbid_gradient(result, (target, job.init)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(program: Job, mesh: Mesh | None, bar: bool, arrays: _Arrays) -> Result:
    @jax.jit
    def scan(arrays: _Arrays) -> Result:
        return _scan(program._replace(**arrays._asdict()), mesh, bar)

    @specialised
    def run(arrays: _Arrays) -> Result:
        if on_accelerator():
            return scan(arrays)
        fenced = jax.jit(guard.fenced(scan, differentiable=False))
        if mesh or bar:
            return fenced(arrays)
        replicas = program.num_chains * program.settings.num_temperatures
        work = replicas * step_work(arrays.target.logdensity, program.settings.space)
        return in_blocks(fenced, work)(arrays)

    result = run(arrays)
    if mesh is None:
        return result
    return jax.lax.with_sharding_constraint(result, shardings(result, mesh))


def _scan(job: Job, mesh: Mesh | None, bar: bool) -> Result:
    """The same calls as the host makes, so that the transition is compiled once."""
    schedule, layout = job.schedule, job.layout
    calls = _calls(schedule, layout.capacity, _spacing(job, bar))
    display = Bar(schedule.num_warmup, schedule.num_iterations)
    spread = mesh if mesh is not None and mesh.size > 1 else None

    def make(state: tuple[Run, Output], call: _Call) -> tuple[tuple[Run, Output], None]:
        run, buffers = state
        takes = policy.takes(run.shared.progress, call.window)
        run, output = _advance(job, spread, run, call.segment, takes)
        write = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, start_index=call.first_draw, axis=2
        )
        buffers = jax.tree.map(write, buffers, output)
        if bar:
            counts = tallies.counts_of(by_chain(run.ensembles.counts, job.num_chains))
            divergences = jnp.sum(counts.divergences, dtype=jnp.int32)
            show = functools.partial(display.show_traced, jnp.int32(call.segment.stop), divergences)
            jax.lax.cond(call.reports, show, lambda: None)
        if schedule.num_warmup:
            end = functools.partial(end_window, TRACING, job.sampler, job.target, run, call.window)
            run = TRACING.when(takes & (call.segment.stop == call.window.stop), end, run)
        return (run, buffers), None

    run = jax.tree.map(jnp.asarray, begin(TRACING, job, as_seed(job.key)))
    shape = *layout.shape, calls[-1].first_draw + layout.capacity
    buffers = jax.tree.map(
        lambda like: jnp.zeros(shape + like.shape, like.dtype),
        loop.output_template(job.sampler, job.target),
    )
    (run, buffers), _ = jax.lax.scan(make, (run, buffers), jax.tree.map(_column, *calls))
    output = jax.tree.map(lambda a: a[:, : schedule.num_samples], by_chain(buffers, job.num_chains))
    return _spoilt_unless_ok(assemble(job, run, output))


def _advance(
    job: Job, mesh: Mesh | None, run: Run, segment: Segment, takes: Array
) -> tuple[Run, Output]:
    """In a batch, a problem that skips a window goes through it as one that failed, at no cost."""
    progress = run.shared.progress
    stage = jnp.where(takes, progress.stage, Stage.FAILED).astype(np.int32)
    shared = run.shared._replace(progress=progress._replace(stage=stage))
    packed = loop.packed_segment(segment._replace(draws=segment.draws * any_in_batch(takes)))  # type: ignore[arg-type]
    ensembles, output = loop.advance(
        job.sampler, job.layout.capacity, mesh, job.target, shared, packed, run.ensembles
    )
    return run._replace(ensembles=select(takes, ensembles, run.ensembles)), output


def _spacing(job: Job, bar: bool) -> int:
    """The fewest iterations between two reports."""
    iterations = max(job.schedule.num_iterations, 1)
    if not bar:
        return iterations
    data = sum(leaf.size for leaf in jax.tree.leaves(job.target.logdensity))
    replicas = job.num_chains * job.settings.num_temperatures
    work = iterations * replicas * (job.settings.space.num_generators + data)
    return math.ceil(iterations / min(max(1, work // _WORK_PER_REPORT), _MOST_REPORTS))


def _calls(schedule: Schedule, capacity: int, spacing: int) -> list[_Call]:
    """A report follows at least `spacing` iterations after the last, and at the end."""
    calls, endless = [], Window(start=0, stop=-1, max_steps=schedule.max_steps)
    for window in schedule.windows:
        for first in range(window.start, window.stop, spacing):
            segment = schedule.warming(window, first, min(spacing, window.stop - first))
            calls.append(_Call(segment, window, first_draw=0, reports=False))
    most = min(capacity, math.ceil(spacing / schedule.thin))
    for first in range(0, schedule.num_samples, most):
        segment = schedule.drawing(first, min(most, schedule.num_samples - first))
        calls.append(_Call(segment, endless, first_draw=first, reports=False))
    calls = calls or [_Call(schedule.drawing(0, 0), endless, first_draw=0, reports=False)]

    reported = 0
    for number, call in enumerate(calls):
        if call.segment.stop - reported >= spacing or number == len(calls) - 1:
            calls[number], reported = call._replace(reports=True), call.segment.stop
    return calls


def _column(*values: int | np.bool_) -> np.ndarray:
    column = np.array(values)
    return column if column.dtype == bool else column.astype(np.int32)


def _spoilt_unless_ok(result: Result) -> Result:
    def spoil(leaf: Array) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(result.ok, leaf, jnp.nan) if inexact else leaf

    diverging = result.stats["diverging"] | ~result.ok
    stats = result.stats | {"lp": spoil(result.stats["lp"]), "diverging": diverging}
    return dataclasses.replace(result, draws=jax.tree.map(spoil, result.draws), stats=stats)
