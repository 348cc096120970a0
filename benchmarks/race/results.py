"""The raw results: one JSON file, one record a run."""

import json
import os
import platform
import re
import subprocess
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from benchmarks.race.installed import cmdstan

Record = dict[str, Any]
FOLDER = Path(__file__).parents[1] / "results"
PATH = FOLDER / "race.json"
LIBRARIES = (
    "jax",
    "blackjax",
    "numpyro",
    "nutpie",
    "stanli",
    "pymc",
    "numba",
    "mici",
    "geosss",
    "arviz",
)


def load(path: Path) -> list[Record]:
    return json.loads(path.read_text()) if path.exists() else []


def merge(path: Path, runs: list[Record]) -> None:
    """Store the runs on one target in place of all its earlier ones, so that none are mixed."""
    kept = [run for run in load(path) if run["target"] != runs[0]["target"]]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text("[\n" + ",\n".join(map(json.dumps, kept + runs)) + "\n]\n")
    partial.replace(path)


def commit() -> str:
    """The last one that changed the package, so that figures from the same code say the same."""
    command = ["git", "log", "-1", "--format=%h", "--", "homjax"]
    try:
        return subprocess.check_output(command, cwd=FOLDER.parents[1], text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def machine(libraries: Sequence[str] = LIBRARIES) -> str:
    """The processor and the libraries' versions, in words."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    parts = [f"{names[0] if names else platform.machine()} with {os.cpu_count()} cores"]
    parts.append(f"Python {platform.python_version()}")
    for library in libraries:
        try:
            parts.append(f"{library} {version(library)}")
        except PackageNotFoundError:
            continue
    if libraries == LIBRARIES and (folder := cmdstan()) is not None:
        found = re.findall(r"CMDSTAN_VERSION := (\S+)", (folder / "makefile").read_text())
        parts += [f"CmdStan {number}" for number in found]
    return ", ".join(parts)


def setting(libraries: Sequence[str] = LIBRARIES) -> str:
    """Where and on what code a figure is measured."""
    return f"{machine(libraries)}, homjax at commit {commit()}"


def settings_of(runs: list[Record]) -> str:
    """A sentence for each setting, which names its targets if there are several."""
    targets: dict[str, dict[str, None]] = {}
    for run in runs:
        targets.setdefault(run["setting"], {})[run["target"]] = None
    return " ".join(
        f"Measured {', '.join(names) + ' ' if len(targets) > 1 else ''}on {text}."
        for text, names in targets.items()
    )
