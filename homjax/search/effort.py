"""How hard the search looks. Chance finds less in many dimensions, so less is left to it."""

from typing import NamedTuple

from homjax.arguments import choice
from homjax.linalg import sparse
from homjax.runtime.cost import is_costly
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Space


class _Tier(NamedTuple):
    most_dimensions: float
    climbs: int
    least_rounds: int
    most_rounds: int
    multimodal_rounds: int


_THOROUGH = (
    _Tier(most_dimensions=32, climbs=32, least_rounds=2, most_rounds=5, multimodal_rounds=16),
    _Tier(most_dimensions=1024, climbs=8, least_rounds=1, most_rounds=2, multimodal_rounds=8),
    _Tier(float("inf"), climbs=4, least_rounds=1, most_rounds=1, multimodal_rounds=1),
)
_QUICK = (
    _Tier(most_dimensions=32, climbs=8, least_rounds=1, most_rounds=12, multimodal_rounds=16),
    *_THOROUGH[1:],
)
_PROBED_NUMBERS = 2**14  # probes times dimensions
_MOST_PROBES, _MOST_QUICK_PROBES = 2048, 128
_QUICK_PATIENCE = 4  # rounds, which are as many climbs as a thorough one has
_FULL_WARM_UP = 500  # iterations. A shorter one gets fewer probes.
_SHORT_CLIMB, _LONG_CLIMB = 60, 200  # steps
_LONG_CLIMB_DIMENSIONS = 512
_MOST_DENSE_HESSIANS, _SPARSE_HESSIANS = 16, 64
_LEAST_HESSIANS, _LEAST_HESSIANS_IF_GIVEN = 2, 4
_GIVEN_BATCH, _COSTLY_BATCH = 8, 4  # places in one call
_MOST_MODES = 8


class _JumpTier(NamedTuple):
    most_dimensions: float
    most_modes: int
    patience: int
    most_rounds: int


_FOR_JUMPS = (
    _JumpTier(most_dimensions=32, most_modes=32, patience=6, most_rounds=24),
    _JumpTier(most_dimensions=1024, most_modes=16, patience=4, most_rounds=12),
    _JumpTier(float("inf"), most_modes=8, patience=2, most_rounds=6),
)


class Effort(NamedTuple):
    climbs: int  # in a round, as are the next two
    probes: int
    hessians: int
    steps: int  # of a climb
    least_rounds: int
    most_rounds: int  # if the density proves rugged
    patience: int  # rounds that may find no new mode, before it ends all the same
    multimodal: bool  # whether to take it for rugged in any case
    most_modes: int = _MOST_MODES  # that are kept
    always_explores: bool = False  # whether to look everywhere, also if starts are given


def accept_search(search: str) -> str:
    """The option of that name."""
    return choice("search", search, ("auto", "quick", "thorough"))


def is_quick(search: str, logdensity: Traced, multimodal: bool = False) -> bool:
    """What the option comes to. Whoever asks to cross between modes wants them all found."""
    if accept_search(search) == "auto":
        return is_costly(logdensity) and not multimodal
    return search == "quick"


def effort_for(
    space: Space,
    sparsity: sparse.Plan | None,
    given: bool,
    num_warmup: int,
    quick: bool = False,
    multimodal: bool = False,
) -> Effort:
    """An effort in proportion to the warm-up. It is a climb alone if the starts are `given`."""
    tier = _tier(space, quick)
    probes = min(_PROBED_NUMBERS // space.dim, _MOST_PROBES)
    probes = probes * min(num_warmup, _FULL_WARM_UP) // _FULL_WARM_UP
    longest = _LONG_CLIMB if given or space.dim > _LONG_CLIMB_DIMENSIONS else _SHORT_CLIMB
    steps = min(num_warmup // 3, longest)
    most_rounds = tier.multimodal_rounds if multimodal else tier.most_rounds
    return Effort(
        climbs=tier.climbs,
        probes=min(probes, _MOST_QUICK_PROBES) if quick else probes,
        hessians=_hessians(sparsity, given, num_warmup),
        steps=steps,
        least_rounds=tier.least_rounds if steps else 1,
        most_rounds=most_rounds,
        patience=_QUICK_PATIENCE if quick else most_rounds,
        multimodal=multimodal,
    )


def effort_for_jumps(
    space: Space, sparsity: sparse.Plan | None, given: bool, quick: bool
) -> Effort:
    """Jumps reach no mode that the search misses, so it goes on while it finds new ones.

    For the same reason it does not shrink with the warm-up.
    """
    tier = next(tier for tier in _FOR_JUMPS if space.dim <= tier.most_dimensions)
    return effort_for(space, sparsity, given, _FULL_WARM_UP, quick, multimodal=True)._replace(
        most_rounds=tier.most_rounds,
        patience=tier.patience,
        most_modes=tier.most_modes,
        always_explores=True,
    )


def batch_for(space: Space, logdensity: Traced, given: bool) -> int:
    """How many places the host evaluates in one call: a step and a perturbation of each climb.

    A costly density gets few. Calls are padded to this size, and a batch of 16 networks of 270
    nodes, which no cache holds, takes twice as long a place as one of 4.
    """
    if is_costly(logdensity):
        return _COSTLY_BATCH
    batch = 2 * _tier(space, quick=False).climbs
    return min(batch, _GIVEN_BATCH) if given else batch


def _tier(space: Space, quick: bool) -> _Tier:
    tiers = _QUICK if quick else _THOROUGH
    return next(tier for tier in tiers if space.dim <= tier.most_dimensions)


def _hessians(sparsity: sparse.Plan | None, given: bool, num_warmup: int) -> int:
    if sparsity is None or not num_warmup:
        return 0
    if not sparsity.is_dense:
        return _SPARSE_HESSIANS
    least = _LEAST_HESSIANS_IF_GIVEN if given else _LEAST_HESSIANS
    return min(max(num_warmup // sparsity.num_products, least), _MOST_DENSE_HESSIANS)
