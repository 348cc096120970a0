"""Who runs on which target, with the settings that won each peer's trials."""

from dataclasses import dataclass, field
from typing import Any

MANY = "homjax-1024"
NUTS = (
    "blackjax-diagonal",
    "blackjax-dense",
    "blackjax-low-rank",
    "numpyro-diagonal",
    "numpyro-dense",
)
SAMPLERS = ["homjax", *NUTS, "mici", "geosss", MANY]


@dataclass(frozen=True)
class Entrant:
    module: str
    settings: dict[str, Any] = field(default_factory=dict)
    processes: int = 1
    chains: int = 4


# Arguments of `Reparametrisation`.
COORDINATES: dict[str, dict[str, Any]] = {
    "bingham-stiff": {"shell": 0.1},
    "bingham-wide": {"shell": 0.2},
    "pose": {"shell": 0.03},
    "pca": {"shell": 0.02, "frames": "qr"},
    "network": {"shell": None, "frames": "qr"},
    "covariance": {"factor": "scaled"},
    "wilson": {"shell": 0.3},
}
# Low-rank adaptation takes nutpie's schedule of windows on the rest.
STAN_SCHEDULE = {"network"}
# The covariance has no constraint, which would leave Mici one more NUTS on a Cholesky factor.
MICI_METRIC = {
    "bingham-stiff": "dense",
    "bingham-wide": "identity",
    "pose": "dense",
    "pca": "diagonal",
    "network": "diagonal",
    "wilson": "identity",
}


def entrants(target: str) -> dict[str, Entrant]:
    entered = {"homjax": Entrant("with_homjax")}
    for name in NUTS:
        library, mass = name.split("-", 1)
        settings = {"mass": mass, "layout": "devices", **COORDINATES[target]}
        if mass == "low-rank":
            settings["schedule"] = "stan" if target in STAN_SCHEDULE else "nutpie"
        entered[name] = Entrant(f"with_{library}", settings)
    if target in MICI_METRIC:
        entered["mici"] = Entrant("with_mici", {"metric": MICI_METRIC[target]}, processes=2)
    if target in ("bingham-stiff", "bingham-wide"):
        entered["geosss"] = Entrant("with_geosss", processes=2)
    if target in ("bingham-stiff", "bingham-wide", "pose"):
        entered[MANY] = Entrant("with_homjax", chains=1024)
    return entered
