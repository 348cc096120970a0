"""The raw results: one JSON file, one record a run."""

import json
import os
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

Record = dict[str, Any]
PATH = Path(__file__).parents[1] / "results" / "race.json"
LIBRARIES = "homjax", "jax", "blackjax", "numpyro", "mici", "geosss", "arviz"


def load(path: Path) -> list[Record]:
    return json.loads(path.read_text()) if path.exists() else []


def merge(path: Path, runs: list[Record]) -> None:
    """Store one sampler's runs on one target, in place of all its earlier ones there."""

    def entry(run: Record) -> tuple:
        return run["target"], run["sampler"], run["chains"]

    kept = [run for run in load(path) if entry(run) != entry(runs[0])]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text("[\n" + ",\n".join(map(json.dumps, kept + runs)) + "\n]\n")
    partial.replace(path)


def machine() -> str:
    """The processor and the libraries' versions, in words."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    parts = [f"{names[0] if names else platform.machine()} with {os.cpu_count()} cores"]
    parts.append(f"Python {platform.python_version()}")
    for library in LIBRARIES:
        try:
            parts.append(f"{library} {version(library)}")
        except PackageNotFoundError:
            continue
    return ", ".join(parts)
