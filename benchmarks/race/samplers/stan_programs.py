"""The programs in `benchmarks/race/stan`, and their data, for CmdStan and for stanli."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.race import costly, targets

PROGRAMS = Path(__file__).parents[1] / "stan"


def program(target: Any) -> str:
    """The name of its file."""
    name = "network" if isinstance(target, costly.LargeNetwork) else type(target).__name__.lower()
    return f"{name}.stan"


def _attributes(target: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(target, name) for name in names}


def data(target: Any, shell: float | None) -> dict[str, Any]:
    match target:
        case targets.Bingham():
            return {"n": len(target.A), "A": target.A, "shell": shell}
        case targets.Pose():
            names = "cross", "x_mean", "y_mean", "count", "noise", "prior_sd", "spread"
            return _attributes(target, *names) | {"shell": shell}
        case targets.PCA():
            return {"n": len(target.S), "S": target.S, "count": target.count, "shell": shell}
        case targets.Network() | costly.LargeNetwork():
            pairs = np.flatnonzero(target.pairs)
            edges = target.edges.ravel()[pairs].astype(int)
            graph = {"n": len(target.edges), "m": len(pairs), "pairs": pairs + 1, "edges": edges}
            centre, unit = np.zeros(3 * graph["n"] + 4), np.ones(3 * graph["n"] + 4)
            if isinstance(target, costly.LargeNetwork):
                centre, unit = target.spectral_coordinates()
            priors = _attributes(target, "weight_sd", "intercept_sd")
            return graph | priors | {"centre": centre, "unit": unit}
        case costly.SingleIndex():
            rest = {"n": target.columns, "y": target.y.astype(int), "shell": shell}
            return _attributes(target, "rows", "X", "mean_length") | rest
        case costly.Voxel():
            names = "directions", "readings", "mean_height", "mean_noise"
            return _attributes(target, *names) | {"count": len(target.readings)}
        case costly.Epidemic():
            names = "counts", "start_state", "prior_sd", "people", "tolerance"
            days = {"days": target.days[1:], "count": len(target.counts)}
            return _attributes(target, *names) | days
        case targets.Covariance():
            count, n = target.data.shape
            return {"n": n, "count": count, "Y": target.data.T, "freedom": target.freedom}
    raise TypeError(f"There is no Stan program for {type(target).__name__}.")
