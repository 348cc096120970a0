"""The loop of a direct call, compiled and placed, for the host to call one segment at a time.

Ensembles run on threads if there is one device, and under `shard_map` if there are several.
"""

import collections
import concurrent.futures
import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from homjax.adaptation.schedule import Segment
from homjax.backend import row
from homjax.runtime.compiler import Host, Program, Rehearsal, fetched
from homjax.runtime.progress import Bar
from homjax.runtime.tracing import Traced
from homjax.sampling import loop
from homjax.sampling.job import Job
from homjax.sampling.layout import Device, Layout, by_chain, check_workspace, mesh_for, step_work
from homjax.sampling.loop import Ensemble, Output, Shared
from homjax.sampling.run import Run, begin, end_window, ending
from homjax.spaces.base import Space

_REMEMBERED = 8  # kinds of call
_LATEST_FORMS: collections.deque[Hashable] = collections.deque(maxlen=_REMEMBERED)


def host_on(
    devices: Sequence[Device],
    layout: Layout,
    space: Space,
    logdensity: Traced,
    bar: Bar | None = None,
) -> Host:
    work = step_work(logdensity, space) * layout.ensemble_size
    if mesh := mesh_for(layout, devices):
        return Host(NamedSharding(mesh, PartitionSpec()), work, bar)
    # Older JAX has only the class, which newer JAX deprecates.
    single = getattr(jax.sharding, "make_single_device_sharding", None)
    return Host((single or jax.sharding.SingleDeviceSharding)(devices[0]), work, bar)


def host_for(job: Job, bar: Bar | None = None) -> Host:
    return host_on(job.devices, job.layout, job.settings.space, job.target.logdensity, bar)


def compile_ahead(host: Host, job: Job, seed: Array) -> None:
    """Start to compile the loop before the search, unless a sparse Hessian may be its mass.

    A large dense one seldom is. If it does win, the loop is compiled again.
    """
    if not _is_new(job):
        return
    run = begin(Rehearsal(host.sharding, host.work, host.bar), job, seed)
    hessian = ending(job.sampler, run, job.num_chains).state.hessian
    if hessian is None or hessian.metric.mass.factor.is_dense:
        Engine(host, job, run, job.schedule.num_warmup > 0)


def _is_new(job: Job) -> bool:
    """Whether no call like it came just before. If one did, all that it needs is compiled."""
    leaves, functions = jax.tree.flatten(job.target)
    form = job.sampler, job.layout, job.devices, functions, tuple(map(np.shape, leaves))
    is_new = form not in _LATEST_FORMS
    _LATEST_FORMS.append(form)
    return is_new


@functools.lru_cache(maxsize=_REMEMBERED)
def _workspace(loop: jax.stages.Compiled) -> int:
    """In bytes, or 0 if XLA does not say. To ask takes a twentieth of a small model's run."""
    memory = loop.memory_analysis()
    return 0 if memory is None else memory.temp_size_in_bytes


class Engine:
    """Making one starts to compile the loop, and if it is `warming`, what ends a window."""

    def __init__(self, host: Host, job: Job, run: Run, warming: bool) -> None:
        self._host, self._job = host, job
        mesh = mesh_for(job.layout, job.devices)
        self._num_threads = 1 if mesh else job.layout.num_ensembles
        self._threads = concurrent.futures.ThreadPoolExecutor(self._num_threads)
        self._source: Shared | None = None  # of what is on the device

        split = NamedSharding(mesh, loop.BY_ENSEMBLE) if mesh else None
        static = job.sampler, job.layout.capacity, mesh
        self._loop = Program(host, loop.advance, static, (job.target,), split)
        segment = loop.packed_segment(job.schedule.drawing(0, 0))
        ensembles = run.ensembles if mesh else row(run.ensembles, np.s_[:1])
        compiling, _ = self._loop.prepare(self._shared(run), segment, ensembles)
        self._compiled = compiling.program
        if warming and not compiling.program.done():
            rehearsal = Rehearsal(host.sharding, host.work, host.bar)
            end_window(rehearsal, job.sampler, job.target, run, job.schedule.windows[0])

    def check_memory(self) -> None:
        """Once the loop is compiled. The ensembles of one device all run at once."""
        needed = _workspace(self._host.awaited(self._compiled)) * self._num_threads
        check_workspace(needed, self._job.num_chains, self._job.devices)

    def _shared(self, run: Run) -> Shared:
        return run.shared._replace(tuning=self._job.sampler.move.for_step(run.shared.tuning))

    def advance(self, run: Run, segment: Segment) -> tuple[Run, Output | None]:
        """The run after a segment, and its draws as (chain, draw). In warm-up there are none.

        Unless threads share the work, the run's ensembles stay on the devices, for the next call.
        """
        packed = loop.packed_segment(segment)
        if self._num_threads > 1:
            ensembles, output = self._on_threads(self._shared(run), packed, run.ensembles)
        else:
            call = self._loop.bound(self._placed(run), packed, run.ensembles)
            ensembles, output = jax.block_until_ready(call())
        run = run._replace(ensembles=ensembles)
        if segment.tunes:
            return run, None
        output = row(fetched(output), np.s_[:, :, : segment.draws])
        return run, by_chain(output, self._job.num_chains)

    def _placed(self, run: Run) -> Shared:
        """`_shared`, which is sent only when it has changed, since a mass may be large."""
        if self._source is not run.shared:
            self._on_device = self._host.placed(self._shared(run))
            self._source = run.shared
        return self._on_device

    def _on_threads(
        self, shared: Shared, segment: Array, ensembles: Ensemble
    ) -> tuple[Ensemble, Output]:
        parts = [row(ensembles, np.s_[i : i + 1]) for i in range(self._num_threads)]
        calls = [self._loop.bound(shared, segment, part) for part in parts]
        others = [self._threads.submit(lambda call: fetched(call()), call) for call in calls[1:]]
        results = [fetched(calls[0]()), *(other.result() for other in others)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
