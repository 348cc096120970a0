"""Fresh processes that share the chains of one job."""

import compileall
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from multiprocessing import Pipe, get_context
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from benchmarks.race.job import Capped, Job, Lap

ROOT = Path(__file__).parents[2]
COMPILE_LIMIT = 600.0
PROCESSES = 3  # fresh ones, of which each cold start is the median


def cold_environment() -> dict[str, str]:
    """No flags, and no compilation cache to make a cold start warm. Bytecode is kept, as usual."""
    unset = "XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR", "JAX_NUM_CPU_DEVICES", "JAX_ENABLE_X64"
    return {k: v for k, v in os.environ.items() if k not in (*unset, "PYTHONDONTWRITEBYTECODE")}


def compile_bytecode(checkout: Path = ROOT) -> None:
    """As installing does for the peers."""
    for folder in checkout / "homjax", ROOT / "benchmarks":
        compileall.compile_dir(folder, quiet=1)


def python(code: str, checkout: Path, **options: Any) -> subprocess.Popen:
    """Run `code` with these benchmarks, and with the homjax of `checkout`."""
    first = f"import sys, benchmarks; sys.path.insert(0, {str(checkout)!r})"
    return subprocess.Popen([sys.executable, "-c", f"{first}\n{code}"], cwd=ROOT, **options)


def apart(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Call a function in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _environment(job: Job, count: int, scratch: str) -> dict[str, str]:
    environment = cold_environment() | {"TMPDIR": scratch}
    if job.settings.get("layout") == "devices":
        environment["JAX_NUM_CPU_DEVICES"] = str(job.chains)
    if count > 1:
        # These are NumPy samplers, which would pay a transfer for each gradient.
        environment["JAX_PLATFORMS"] = "cpu"
    if job.module != "with_homjax":
        # Chains already fill the cores, and BLAS threads cost peers up to ten times the CPU.
        environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # nutpie needs numba alone. Building PyTensor's C modules, or a cache, would slow its start.
    return environment | {"PYTENSOR_FLAGS": f"base_compiledir={scratch},cxx=,numba__cache=False"}


class Processes:
    """Starts `count` workers, and ends them on leaving a `with` block. They idle between laps."""

    def __init__(self, job: Job, count: int = 1, checkout: Path = ROOT) -> None:
        self.job, self.pipes, self.workers = job, [], []
        self.scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.preparation: float | None = None
        self.started = time.time()
        for _ in range(count):
            ours, theirs = Pipe()
            with theirs:
                worker = python(
                    f"from benchmarks.race.worker import serve; serve({theirs.fileno()})",
                    checkout,
                    env=_environment(job, count, self.scratch.name),
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # So that Stan's processes end with it.
                )
            self.workers.append(worker)
            self.pipes.append(ours)
        for pipe in self.pipes:
            pipe.send(replace(job, chains=job.chains // count))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self.workers:
            worker = self.workers.pop()
            with suppress(ProcessLookupError):
                os.killpg(worker.pid, signal.SIGKILL)
            worker.wait()
            self.pipes.pop().close()
        self.scratch.cleanup()

    def _receive(self, pipe: Any, limit: float) -> Any:
        if not pipe.poll(limit):
            self.close()
            raise Capped
        message = pipe.recv()
        # The grace lets a sampler that watches the clock end its own processes.
        return self._receive(pipe, self.job.cap + 2) if message == "ready" else message

    def prepared(self) -> float:
        """Wait for imports and compilation, and return the seconds that they took."""
        if self.preparation is None:
            times = [self._receive(pipe, COMPILE_LIMIT) for pipe in self.pipes]
            # The targets import JAX, which a sampler that has no use for it must not pay for.
            self.preparation = max(
                done - (self.started if self.job.uses_jax else received) for received, done in times
            )
        return self.preparation

    def begin(self, seed: int, options: dict[str, Any]) -> None:
        self.prepared()
        for index, pipe in enumerate(self.pipes):
            pipe.send((seed * len(self.pipes) + index, options))

    def double(self) -> None:
        for pipe in self.pipes:
            pipe.send("double")

    def lap(self) -> tuple[Lap, int, float]:
        """The next lap, how often its timed part compiled, and all its CPU time.

        It may raise `Capped`.
        """
        messages = [self._receive(pipe, COMPILE_LIMIT) for pipe in self.pipes]
        if any(isinstance(message, Capped) for message in messages):
            raise Capped
        laps, compilations, cpu = zip(*messages, strict=True)
        draws, logdensity = jax.tree.map(
            lambda *x: np.concatenate(x), *((lap.draws, lap.logdensity) for lap in laps)
        )
        joined = Lap(
            draws,
            laps[0].length,
            max(lap.seconds for lap in laps),
            max(lap.waited for lap in laps),
            sum(lap.warmup_gradients for lap in laps),
            sum(lap.sampling_gradients for lap in laps),
            logdensity,
            laps[0].chose_length,
        )
        return joined, sum(compilations), sum(cpu)
