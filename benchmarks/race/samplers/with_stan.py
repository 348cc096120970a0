"""CmdStan's NUTS on the programs in `benchmarks/race/stan`."""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np

from benchmarks.race.installed import cmdstan
from benchmarks.race.job import Capped, Job, Lap, Laps, Ready, reruns
from benchmarks.race.reparametrisations import chart_of
from benchmarks.race.samplers.stan_programs import PROGRAMS, data, program


def _read(path: str) -> tuple[dict[str, np.ndarray], float]:
    """A chain's columns, with the parameters as one, and the seconds that Stan reports for it."""
    text = Path(path).read_text()
    header, *rows = (line for line in text.splitlines() if line and not line.startswith("#"))
    names, table = header.split(","), np.loadtxt(rows, delimiter=",", ndmin=2)
    columns = {name: table[:, i] for i, name in enumerate(names) if name.endswith("__")}
    (seconds,) = re.findall(r"([\d.e+-]+) seconds \(Total\)", text)
    return columns | {"z": table[:, len(columns) :]}, float(seconds)


def compiled(name: str) -> cmdstanpy.CmdStanModel:
    folder = Path(shutil.copytree(PROGRAMS, tempfile.mkdtemp(), dirs_exist_ok=True))
    return cmdstanpy.CmdStanModel(
        folder / name,
        stanc_options={"O1": True},
        cpp_options={"STAN_NO_RANGE_CHECKS": "true"},
    )


def prepare(job: Job, **coordinates: Any) -> Laps:
    logging.getLogger("cmdstanpy").disabled = True
    cmdstanpy.set_cmdstan_path(str(cmdstan()))
    model = compiled(program(job.target))
    cores = min(job.chains, os.cpu_count() or 1)

    def laps(seed: int, ready: Ready, mass: str) -> Iterator[Lap]:
        def sample(**options: Any) -> list[str]:
            try:
                return model.sample(
                    data(job.target, coordinates.get("shell")),
                    parallel_chains=cores,
                    seed=seed + 1,
                    # Uniform, with the deviation that the other peers start from.
                    inits=3**0.5 * chart_of(job.target, **coordinates).spread,
                    iter_warmup=job.length,
                    metric={"diagonal": "diag_e", "dense": "dense_e"}[mass],
                    output_dir=tempfile.mkdtemp(),
                    show_progress=False,
                    refresh=10**9,
                    timeout=job.cap,
                    **options,
                ).csv_files
            except TimeoutError:
                raise Capped from None

        def run(length: int) -> list[tuple[dict[str, np.ndarray], float]]:
            return list(map(_read, sample(chains=job.chains, iter_sampling=length)))

        warmup = None
        for files, length, _, waited in reruns(run, job.length, ready):
            chains, times = zip(*files, strict=True)
            if warmup is None:
                # Printing warm-up would slow the timed run, so one chain's is replayed to count.
                ready()
                (path,) = sample(chains=1, iter_sampling=2, save_warmup=True)
                warmup = job.chains * int(_read(path)[0]["n_leapfrog__"][:-2].sum())
            z, logdensity, steps = (
                np.stack([chain[name] for chain in chains])
                for name in ("z", "lp__", "n_leapfrog__")
            )
            seconds = max(sum(times) / cores, *times)
            yield Lap(z, length, seconds, waited, warmup, int(steps.sum()), logdensity)

    return laps
