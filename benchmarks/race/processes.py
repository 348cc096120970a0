"""Fresh processes that share the chains of one job."""

import os
import subprocess
import sys
import time
from dataclasses import replace
from multiprocessing import Pipe
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from benchmarks.race.job import Capped, Job, Lap

ROOT = Path(__file__).parents[2]
COMPILE_LIMIT = 300.0


class Processes:
    """Starts `count` workers, and ends them on leaving a `with` block."""

    def __init__(self, job: Job, count: int = 1) -> None:
        self.cap, self.pipes, self.workers = job.cap, [], []
        # No flags, and no compilation cache to make a cold start warm.
        unset = "XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR", "JAX_NUM_CPU_DEVICES"
        environment = {name: value for name, value in os.environ.items() if name not in unset}
        if job.settings.get("layout") == "devices":
            environment["JAX_NUM_CPU_DEVICES"] = str(job.chains)
        if count > 1:
            # These are NumPy samplers, which would pay a transfer for each gradient.
            environment["JAX_PLATFORMS"] = "cpu"
        if job.module != "with_homjax":
            # Chains already fill the cores, and BLAS threads cost peers up to ten times the CPU.
            environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        self.started = time.time()
        for _ in range(count):
            ours, theirs = Pipe()
            command = [sys.executable, "-m", "benchmarks.race.worker", str(theirs.fileno())]
            with theirs:
                self.workers.append(
                    subprocess.Popen(command, cwd=ROOT, env=environment, pass_fds=[theirs.fileno()])
                )
            self.pipes.append(ours)
        for index, pipe in enumerate(self.pipes):
            pipe.send(replace(job, seed=job.seed * count + index, chains=job.chains // count))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker, pipe in zip(self.workers, self.pipes, strict=True):
            worker.kill()
            worker.wait()
            pipe.close()

    def _receive(self, pipe: Any, limit: float) -> Any:
        if not pipe.poll(limit):
            return Capped(None)
        message = pipe.recv()
        # The grace lets a sampler that watches the clock say how far it got.
        return self._receive(pipe, self.cap + 2) if message == "ready" else message

    def lap(self) -> tuple[Lap, int]:
        """The next lap, and how often its timed part traced or compiled. May raise `Capped`."""
        messages = [self._receive(pipe, COMPILE_LIMIT) for pipe in self.pipes]
        if any(isinstance(message, Capped) for message in messages):
            made = [m.args[0] if isinstance(m, Capped) else None for m in messages]
            raise Capped(None if None in made else sum(filter(None, made)))
        laps = [lap for lap, _ in messages]
        return Lap(
            jax.tree.map(lambda *x: np.concatenate(x), *(lap.draws for lap in laps)),
            laps[0].length,
            max(lap.seconds for lap in laps),
            max(lap.first_result for lap in laps),
            sum(lap.warmup_gradients for lap in laps),
            sum(lap.sampling_gradients for lap in laps),
        ), sum(compilations for _, compilations in messages)

    def double(self) -> None:
        for pipe in self.pipes:
            pipe.send("double")
