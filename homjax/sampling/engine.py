"""The loop of a direct call, compiled and placed, for the host to call one segment at a time.

Ensembles run on threads if there is one device, and under `shard_map` if there are several.
"""

import concurrent.futures
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from homjax.adaptation import history
from homjax.adaptation.schedule import Segment
from homjax.backend import row
from homjax.runtime.compiler import Host, Program, Rehearsal
from homjax.sampling import loop
from homjax.sampling.chain import by_chain
from homjax.sampling.job import Job
from homjax.sampling.layout import mesh_for, step_work
from homjax.sampling.stages import Run, begin


def host_for(job: Job) -> Host:
    work = step_work(job.target.logdensity, job.settings.space) * job.layout.ensemble_size
    if mesh := mesh_for(job.layout, job.devices):
        return Host(NamedSharding(mesh, PartitionSpec()), work)
    # Older JAX has only the class, which newer JAX deprecates.
    single = getattr(jax.sharding, "make_single_device_sharding", None)
    return Host((single or jax.sharding.SingleDeviceSharding)(job.devices[0]), work)


def compile_ahead(host: Host, job: Job, seed: Any) -> None:
    """Start to compile the loop before the search, unless that must first choose the mass."""
    run = begin(Rehearsal(host.sharding, host.work), job, seed)
    if job.sampler.drawn(run.tuning, run.ensembles.chains)[0].hessian is None:
        Engine(host, job, run, job.schedule.num_warmup > 0)


class Engine:
    """Making one starts to compile the loop, and the program that ends a window."""

    def __init__(self, host: Host, job: Job, run: Run, warming: bool) -> None:
        self._job, mesh = job, mesh_for(job.layout, job.devices)
        count = job.layout.num_ensembles
        self._parts = [np.s_[:]] if mesh else [np.s_[i : i + 1] for i in range(count)]
        static, split = (job.sampler, job.layout.capacity, mesh), None
        if mesh:
            split = NamedSharding(mesh, loop.BY_ENSEMBLE)
        self._loop = Program(host, loop.advance, static, (job.target,), split)
        self._threads = concurrent.futures.ThreadPoolExecutor(len(self._parts))
        fixed = self._fixed(run, job.schedule.drawing(0, 0))
        self._loop.prepare(fixed, row(run.ensembles, self._parts[0]))
        if warming and job.schedule.windows[0].refits:
            rings: Any = run.ensembles.history
            rings = rings[:, :, 0] if job.settings.tempered else rings
            frame = job.sampler.drawn(run.tuning, run.ensembles.chains)[0].metric.frame
            entries = history.recent(rings, job.schedule.windows[0])[0]
            job.sampler.pairs_program(host).prepare(frame, entries)

    def _fixed(self, run: Run, segment: Segment) -> tuple:
        return self._job.sampler.for_loop(run.tuning), run.anchor, np.array(segment, np.int32)

    def advance(self, run: Run, segment: Segment) -> tuple[Run, Any]:
        """The run after a segment, and what was kept with the statistics, as (chain, draw)."""
        fixed, draws = self._fixed(run, segment), 0 if segment.tunes else segment.draws
        calls = [self._loop.bound(fixed, row(run.ensembles, part)) for part in self._parts]
        others = [self._threads.submit(call) for call in calls[1:]]
        results = [calls[0](), *(other.result() for other in others)]
        ensembles = jax.tree.map(lambda *parts: np.concatenate(parts), *(r[0] for r in results))
        output = jax.tree.map(
            lambda *parts: np.concatenate([part[:, :, :draws] for part in parts]),
            *(result[1:] for result in results),
        )
        return run._replace(ensembles=ensembles), by_chain(output, self._job.num_chains)
