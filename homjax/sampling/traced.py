"""The traced runner: a whole run as one `lax.scan`, for calls under `jit`, `vmap` and `grad`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from homjax.adaptation.schedule import Segment, Window
from homjax.backend import TRACING, any_in_batch, select
from homjax.kernels.noise import as_seed
from homjax.runtime import guard
from homjax.runtime.context import leave_shard
from homjax.runtime.no_gradient import forbid_gradient
from homjax.runtime.progress import Bar
from homjax.sampling import loop, stages
from homjax.sampling.chain import by_chain
from homjax.sampling.devices import shardings
from homjax.sampling.job import Job
from homjax.sampling.layout import mesh_for
from homjax.sampling.result import Result

# A compiled program has no clock, so reports are spaced by the numbers that iterations touch.
_WORK_PER_REPORT = 200_000
_MOST_REPORTS = 100
_BLOCK = 64  # problems


def run_traced(job: Job, placed: bool, bar: bool) -> Result:
    """A run that cannot raise: if it fails, its draws are NaN. If `placed`, it uses a mesh."""
    layout, inputs = job.layout, (job.target, job.init)
    layout = layout._replace(capacity=max(1, min(layout.capacity, job.schedule.num_samples)))
    mesh = mesh_for(layout, job.devices) or Mesh(np.array(job.devices[:1]), ("ensembles",))
    in_blocks = job.devices[0].platform == "cpu" and not (placed or bar)
    blank: dict[str, Any] = dict.fromkeys(("target", "sparsity", "key", "init"))
    static = job._replace(layout=layout, devices=(), **blank), mesh if placed else None, bar
    arrays = job.key, job.sparsity, *jax.lax.stop_gradient(inputs)
    result = _run(*static, in_blocks, *arrays)
    return leave_shard(job.varying, forbid_gradient(result, inputs))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run(job: Job, mesh: Mesh | None, bar: bool, in_blocks: bool, *arrays: Any) -> Result:
    @jax.jit
    def scan(key: Array, sparsity: Any, target: Any, init: Any) -> Result:
        return _scan(job._replace(target=target, sparsity=sparsity, key=key, init=init), mesh, bar)

    run = jax.jit(guard.fenced(scan, differentiable=False))
    result = (_in_blocks(run) if in_blocks else run)(*arrays)
    if mesh is None:
        return result
    return jax.lax.with_sharding_constraint(result, shardings(result, mesh))


def _in_blocks(function: Callable) -> Callable:
    """`function`, which under `vmap` takes a large batch in blocks.

    A block fits the processor's cache, bounds the memory, and waits for its own problems alone.
    """
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        flags, count = jax.tree.leaves(batched), math.ceil(size / _BLOCK)
        mapped = jax.vmap(function, tuple(jax.tree.map(lambda flag: 0 if flag else None, batched)))
        width = math.ceil(size / count)

        def block(i: Array, results: Any) -> Any:
            # The last block may overlap the one before it.
            first = jnp.minimum(i * width, size - width)
            some = (
                jax.lax.dynamic_slice_in_dim(leaf, first, width) if flag else leaf
                for leaf, flag in zip(leaves, flags, strict=True)
            )
            write = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0
            )
            return jax.tree.map(write, results, mapped(*jax.tree.unflatten(tree, some)))

        if count == 1:
            results = mapped(*arguments)
        else:
            one = (leaf[0] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True))
            likes = jax.eval_shape(function, *jax.tree.unflatten(tree, one))
            results = jax.tree.map(lambda like: jnp.zeros((size, *like.shape), like.dtype), likes)
            results = jax.lax.fori_loop(0, count, block, results)
        return results, jax.tree.map(lambda _: True, results)

    return blocked


def _calls(job: Job, spacing: int) -> tuple[np.ndarray, ...]:
    """For each call: its segment, its first draw, its window, and whether to report.

    A report follows at least `spacing` iterations after the last, and at the end.
    """
    schedule, calls, none = job.schedule, [], Window(0, 0, 0, 0, 0, 1, 0)
    for window in schedule.windows:
        for first in range(window.start, window.stop, spacing):
            iterations = min(spacing, window.stop - first)
            calls.append((schedule.warming(window, first, iterations), 0, window))
    most = min(job.layout.capacity, math.ceil(spacing / schedule.thin))
    for first in range(0, schedule.num_samples, most):
        draws = min(most, schedule.num_samples - first)
        calls.append((schedule.drawing(first, draws), first, none))
    calls = calls or [(schedule.drawing(0, 0), 0, none)]
    reports, reported = list[bool](), 0
    for segment, _, _ in calls:
        reports.append(_stop(segment) - reported >= spacing or len(reports) == len(calls) - 1)
        reported = _stop(segment) if reports[-1] else reported
    return *(np.array(column, np.int32) for column in zip(*calls, strict=True)), np.array(reports)


def _stop(segment: Any) -> Any:
    first, draws, thin = Segment(*segment)[:3]
    return first + draws * thin


def _scan(job: Job, mesh: Mesh | None, bar: bool) -> Result:
    """The same calls as the host makes, so that the transition is compiled once."""
    settings, schedule, layout, target = job[:4]
    spacing = max(schedule.num_iterations, 1)
    if bar:
        size = settings.space.num_generators + sum(
            a.size for a in jax.tree.leaves(target.logdensity)
        )
        reports = spacing * job.num_chains * settings.num_temperatures * size // _WORK_PER_REPORT
        spacing = math.ceil(spacing / min(max(1, reports), _MOST_REPORTS))
    calls, display = _calls(job, spacing), Bar(schedule.num_warmup, schedule.num_iterations)
    spread = mesh if mesh is not None and mesh.size > 1 else None

    def call(carry: tuple[stages.Run, Any], row: Any) -> tuple[tuple[stages.Run, Any], None]:
        (run, buffers), (segment, first_draw, numbers, reports) = carry, row
        window = Window(*numbers[:3], *(numbers[3:] > 0))
        takes = stages.takes(job, run, window)
        # In a batch, a problem that skips a window goes through it as one that failed, at no cost.
        idle = job.sampler.with_status(run.tuning, jnp.int32(stages.Status.FAILED))
        tuning = select(takes, run.tuning, idle)
        fixed = tuning, run.anchor, segment.at[1].multiply(any_in_batch(takes))
        ensembles, *output = loop.advance(
            job.sampler, layout.capacity, spread, target, fixed, run.ensembles
        )
        run = run._replace(ensembles=select(takes, ensembles, run.ensembles))
        write = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, start_index=first_draw, axis=2
        )
        buffers = jax.tree.map(write, buffers, tuple(output))
        if bar:
            counts = by_chain(run.ensembles.counts, job.num_chains)
            count = jnp.sum(counts[:, loop.COUNTS.index("divergences")], dtype=jnp.int32)
            jax.lax.cond(reports, lambda: display.show_traced(_stop(segment), count), lambda: None)
        if schedule.num_warmup:
            ends = takes & (_stop(segment) == window.stop)
            run = TRACING.when(ends, lambda: stages.end_window(TRACING, job, run, window), run)
        return (run, buffers), None

    run = jax.tree.map(jnp.asarray, stages.begin(TRACING, job, as_seed(job.key)))
    shape = (*layout[:2], int(calls[1][-1]) + layout.capacity)
    like = loop.kept_template(settings.space, target), jnp.zeros(len(loop.stat_names(job.sampler)))
    buffers = jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape, leaf.dtype), like)
    (run, buffers), _ = jax.lax.scan(call, (run, buffers), calls)
    buffers = jax.tree.map(
        lambda a: a[:, : schedule.num_samples], by_chain(buffers, job.num_chains)
    )
    return _spoilt_unless_ok(stages.assemble(job, run, *buffers))


def _spoilt_unless_ok(result: Result) -> Result:
    def spoil(leaf: Array) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(result.ok, leaf, jnp.nan) if inexact else leaf

    draws, lp = jax.tree.map(spoil, (result.draws, result.stats["lp"]))
    stats = result.stats | {"lp": lp, "diverging": result.stats["diverging"] | ~result.ok}
    return dataclasses.replace(result, draws=draws, stats=stats)
