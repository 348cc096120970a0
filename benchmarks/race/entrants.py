"""Who runs on which target, with the settings that won each peer's trials."""

from dataclasses import dataclass, field, replace
from typing import Any

from benchmarks.race.job import DRAWS
from benchmarks.race.targets import COSTLY, LARGE

# "homjax" itself stops at the wanted ESS. These two make the default number of draws.
DIRECT, JITTED = "homjax-direct", "homjax-jit"
NUTS = (
    "blackjax-diagonal",
    "blackjax-dense",
    "blackjax-low-rank",
    "numpyro-diagonal",
    "numpyro-dense",
)
EQUAL_LENGTH = "blackjax-chees", "blackjax-mclmc"
STAN = "stan-diagonal", "stan-dense", "stanli-diagonal", "stanli-dense"
NATIVE = *STAN, "nutpie-diagonal", "nutpie-low-rank"
SAMPLERS = [
    "homjax",
    DIRECT,
    JITTED,
    *NATIVE,
    *NUTS,
    *EQUAL_LENGTH,
    "mici",
    "geosss",
]


@dataclass(frozen=True)
class Entrant:
    """`settings` are compiled in, and `options` are not."""

    module: str
    settings: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    processes: int = 1
    chains: int = 4
    length: int = DRAWS
    stops: bool = False


# Arguments of `Reparametrisation`.
COORDINATES: dict[str, dict[str, Any]] = {
    "bingham": {"shell": 0.2},
    "pose": {"shell": 0.03},
    "pca": {"shell": 0.02, "frames": "qr"},
    "network": {"shell": None, "frames": "qr"},
    "covariance": {"factor": "scaled"},
    "single-index": {"shell": 0.01},
    "large-network": {"shell": None, "frames": "qr"},
    "voxel": {"factor": "scaled"},
    "epidemic": {},
    "lattice": {"shell": 0.15},
}
# Low-rank adaptation takes nutpie's schedule of windows on the rest.
STAN_SCHEDULE = {"network"}
# The covariance has no constraint, which would leave Mici one more NUTS on a Cholesky factor.
MICI_METRIC = {
    "bingham": "identity",
    "pose": "dense",
    "pca": "diagonal",
    "network": "diagonal",
}
MCLMC_STEPS = dict.fromkeys(COORDINATES, 16) | {
    "bingham": 20,
    "lattice": 24,
}
# Whether the coordinates are the states themselves, and the length of warm-up. On the graph, a
# thousand iterations would take up much of the cap.
ON_LARGE = {"pose-graph": (True, 250), "field": (False, DRAWS)}
# Where warm-up is much of the wait, the length below which the peers gained no time in trials.
WARM_UPS = dict.fromkeys(COSTLY, 100) | {"large-network": 50, "network": 250}
# Those that a race of all found to start soonest, or to come within a third of the best rate. Mici
# is neither, and is timed on two targets because it is the usual choice on a manifold.
CONTENDERS = {
    "bingham": ["numpyro-diagonal", "blackjax-chees", "stan-diagonal", "nutpie-diagonal", "geosss"],
    "pose": [
        *("numpyro-dense", "blackjax-dense", "blackjax-chees"),
        *("stan-dense", "nutpie-low-rank", "mici"),
    ],
    "pca": [
        *("numpyro-diagonal", "blackjax-diagonal", "blackjax-mclmc"),
        *("stan-diagonal", "nutpie-diagonal", "mici"),
    ],
    "network": ["numpyro-diagonal", "blackjax-diagonal", "blackjax-mclmc"],
    "covariance": ["numpyro-diagonal", "blackjax-chees", "nutpie-diagonal", "nutpie-low-rank"],
    "pose-graph": ["numpyro-diagonal", "blackjax-chees"],
    "field": ["numpyro-diagonal", "blackjax-chees"],
    "single-index": ["blackjax-low-rank"],
    "large-network": ["numpyro-diagonal", "blackjax-chees"],
    "voxel": ["numpyro-diagonal", "blackjax-diagonal"],
    "epidemic": ["numpyro-diagonal", "blackjax-diagonal"],
    "lattice": ["blackjax-chees"],
}
# These run wherever they have code.
ALWAYS = "homjax", DIRECT, JITTED, "stanli-diagonal"


def _on_a_large_model(centred: bool, length: int) -> dict[str, Entrant]:
    # No dense mass of hundreds of dimensions can be learnt in so short a warm-up.
    def peer(module: str, mass: str, options: dict | None = None, **settings: Any) -> Entrant:
        settings = {"mass": mass, "layout": "devices", "centred": centred, **settings}
        return Entrant(module, settings, options or {}, length=length)

    return {
        "numpyro-diagonal": peer("with_numpyro", "diagonal"),
        "blackjax-diagonal": peer("with_blackjax", "diagonal"),
        "blackjax-low-rank": peer("with_blackjax", "low-rank", schedule="nutpie", rank=30),
        "blackjax-chees": peer("with_chees", "diagonal"),
        "blackjax-mclmc": peer("with_mclmc", "diagonal", {"steps": 100}),
    }


def _on_a_costly_model(target: str) -> dict[str, Entrant]:
    """Those that have code for it. There is none for PyTensor, and no lattice for Stan."""
    stan = () if target == "lattice" else STAN
    names = [*NUTS, *EQUAL_LENGTH, *stan]
    peers, length = _peers(target), WARM_UPS[target]
    return {name: replace(peers[name], length=length, stops=True) for name in names}


def entrants(target: str) -> dict[str, Entrant]:
    ours = {"homjax": Entrant("with_homjax", stops=True)}
    if target in COSTLY:
        return ours | _on_a_costly_model(target)
    ours[DIRECT] = Entrant("with_homjax")
    if target in LARGE:
        return ours | _on_a_large_model(*ON_LARGE[target])
    return ours | {JITTED: Entrant("with_homjax", {"jit": True})} | _peers(target)


def _peers(target: str) -> dict[str, Entrant]:
    entered, length = {}, WARM_UPS.get(target, DRAWS)
    for name in NATIVE:
        library, mass = name.split("-", 1)
        options = {"mass": mass}
        entered[name] = Entrant(f"with_{library}", COORDINATES[target], options, length=length)
    common = {"mass": "diagonal", "layout": "devices", **COORDINATES[target]}
    for name in NUTS:
        library, mass = name.split("-", 1)
        settings = common | {"mass": mass}
        if mass == "low-rank":
            settings["schedule"] = "stan" if target in STAN_SCHEDULE else "nutpie"
        entered[name] = Entrant(f"with_{library}", settings, length=length)
    # A lattice's symmetry leaves a mass nothing to learn.
    mass = "identity" if target == "lattice" else "diagonal"
    entered["blackjax-chees"] = Entrant("with_chees", common | {"mass": mass})
    entered["blackjax-mclmc"] = Entrant(
        "with_mclmc", common | {"mass": mass}, {"steps": MCLMC_STEPS[target]}
    )
    if target in MICI_METRIC:
        entered["mici"] = Entrant("with_mici", {"metric": MICI_METRIC[target]}, processes=2)
    if target == "bingham":
        entered["geosss"] = Entrant("with_geosss", processes=2)
    return entered
