"""How hard the search looks. Chance finds less in many dimensions, so less is left to it."""

from typing import NamedTuple

from homjax.linalg import sparse
from homjax.spaces.base import Space


class _Tier(NamedTuple):
    most_dimensions: float
    climbs: int
    least_rounds: int
    most_rounds: int
    thorough_rounds: int


_TIERS = (
    _Tier(most_dimensions=32, climbs=32, least_rounds=2, most_rounds=5, thorough_rounds=16),
    _Tier(most_dimensions=1024, climbs=8, least_rounds=1, most_rounds=2, thorough_rounds=8),
    _Tier(most_dimensions=float("inf"), climbs=4, least_rounds=1, most_rounds=1, thorough_rounds=1),
)
_PROBED_NUMBERS = 2**14  # probes times dimensions
_MOST_PROBES = 2048
_FULL_WARM_UP = 500  # iterations. A shorter one gets fewer probes.
_SHORT_CLIMB, _LONG_CLIMB = 60, 200  # steps
_LONG_CLIMB_DIMENSIONS = 512
_MOST_DENSE_HESSIANS, _SPARSE_HESSIANS = 16, 64
_LEAST_HESSIANS, _LEAST_HESSIANS_IF_GIVEN = 2, 4
_GIVEN_BATCH = 8  # places in one call, if the starts are given


class Effort(NamedTuple):
    climbs: int  # in a round, as are the next two
    probes: int
    hessians: int
    steps: int  # of a climb
    least_rounds: int
    most_rounds: int  # if the density proves rugged
    thorough: bool  # whether to take the most rounds in any case


def effort_for(
    space: Space, sparsity: sparse.Plan | None, given: bool, num_warmup: int, thorough: bool = False
) -> Effort:
    """An effort in proportion to the warm-up. It is a climb alone if the starts are `given`."""
    tier = _tier(space)
    probes = min(_PROBED_NUMBERS // space.dim, _MOST_PROBES)
    longest = _LONG_CLIMB if given or space.dim > _LONG_CLIMB_DIMENSIONS else _SHORT_CLIMB
    steps = min(num_warmup // 3, longest)
    return Effort(
        climbs=tier.climbs,
        probes=probes * min(num_warmup, _FULL_WARM_UP) // _FULL_WARM_UP,
        hessians=_hessians(sparsity, given, num_warmup),
        steps=steps,
        least_rounds=tier.least_rounds if steps else 1,
        most_rounds=tier.thorough_rounds if thorough else tier.most_rounds,
        thorough=thorough,
    )


def batch_for(space: Space, given: bool) -> int:
    """How many places the host evaluates in one call: a step and a perturbation of each climb."""
    batch = 2 * _tier(space).climbs
    return min(batch, _GIVEN_BATCH) if given else batch


def _tier(space: Space) -> _Tier:
    return next(tier for tier in _TIERS if space.dim <= tier.most_dimensions)


def _hessians(sparsity: sparse.Plan | None, given: bool, num_warmup: int) -> int:
    if sparsity is None or not num_warmup:
        return 0
    if not sparsity.is_dense:
        return _SPARSE_HESSIANS
    least = _LEAST_HESSIANS_IF_GIVEN if given else _LEAST_HESSIANS
    return min(max(num_warmup // sparsity.num_products, least), _MOST_DENSE_HESSIANS)
