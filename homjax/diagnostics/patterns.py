"""Patterns in the draws of a run that has failed a check, which point to the cause.

All of this is NumPy. A quantity `x` has axes (chain, draw).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from homjax.diagnostics import convergence
from homjax.diagnostics.examination import Examination
from homjax.diagnostics.factors import factor_at, feature_owners
from homjax.spaces.base import Space
from homjax.spaces.flat import Positive

_MOST_COLUMNS = 256  # of one variable
_MOST_DRAWS = 4000

_EXTREME = 1e10  # a size that is seldom meant, as is its inverse
_UNSETTLED = 0.3  # the relative deviation above which so extreme a value is hardly a unit's doing

_BLOCKS = 16  # of a chain, in which its rise is followed
_LEAST_RISE = 5  # deviations within a block
_SETBACK = 0.1  # of its rise, that a climbing chain may fall back by

# A normal law's energy has a variance equal to its dimension. Under a scale that is itself a
# parameter it has far more, unless the model is written in its non-centred form.
_FUNNEL_ENERGY = 1.7
_FUNNEL_NARROWING = 2.5  # of another parameter's moves, between the outer quarters of the scale

_GATHERED = 0.3  # how far from ½ the mean rank of the divergent draws must lie
_FALSE_ALARMS = 0.01

_VALLEY = 3  # how many times less dense the draws are between two modes than in them
_LEAP = 3  # times the mean move
# A random walk has an ESS of a few however long it is. A chain that sits in one mode has more.
_SETTLED_TIME, _LEAST_SETTLED_ESS, _MOST_SETTLED_ESS = 25, 5, 15


class Parameter(NamedTuple):
    """One reported quantity."""

    variable: str
    label: str
    space: Space | None  # its factor, unless it is a value of a function
    draws: np.ndarray  # (chain, draw)


class Extreme(NamedTuple):
    label: str
    space: Space | None
    value: float


class Funnel(NamedTuple):
    scale: Parameter
    narrow_when_small: bool
    narrowed: Parameter | None  # None if the run did not keep it


class Gathering(NamedTuple):
    """Where the divergences are."""

    parameter: Parameter
    small: bool
    value: float  # the median there


def parameters(run: Examination) -> list[Parameter]:
    """The quantities that are finite. Of a large variable or a long run, some."""
    length = max(_MOST_DRAWS // run.num_chains, 2)
    found = []
    for columns in run.variables:
        width = columns.values.shape[-1]
        space = None if run.derived else factor_at(run.space, columns.quantity.path)
        for column in range(0, width, math.ceil(width / _MOST_COLUMNS)):
            x = columns.values[:, -length:, column].astype(float)
            if np.isfinite(x).all():
                found.append(Parameter(columns.name, columns.label(column), space, x))
    return found


def extreme(run: Examination, stalled: bool) -> Extreme | None:
    """The parameter of most absurd size. If the chains `stalled`, they could not spread there."""
    candidates = _extreme_moments(run) if run.derived else _extreme_entries(run)
    absurd = [found for found, spread in candidates if stalled or not spread < _UNSETTLED]
    if not absurd and run.health.extent is not None and run.health.extent > _EXTREME:
        return Extreme("a parameter", None, float(run.health.extent))
    return max(absurd, key=lambda found: abs(np.log(abs(found.value))), default=None)


def _extreme_entries(run: Examination) -> list[tuple[Extreme, float]]:
    """Each variable's most extreme entry, if it is extreme, with its relative deviation."""
    found = []
    for columns in run.variables:
        space = factor_at(run.space, columns.quantity.path)
        x = np.asarray(columns.values[:, -_BLOCKS:], float)
        if space.compact or np.isnan(x).any():
            continue
        size = np.abs(x)
        tiny = np.all(x >= 0, axis=(0, 1)) & (size.max(axis=(0, 1)) > 0)
        oddness = np.maximum(size, np.where(tiny, 1 / size, 0))
        worst = np.unravel_index(np.argmax(oddness), x.shape)
        if oddness[worst] > _EXTREME:
            column = np.asarray(columns.values[..., worst[-1]], float)
            column = column / np.max(np.abs(column))
            spread = np.std(column) / np.abs(np.mean(column))
            found.append((Extreme(columns.label(worst[-1]), space, x[worst]), spread))
    has_no_points = np.isnan(np.asarray(run.stats.get("lp", 0))).all()
    return found or (_extreme_moments(run) if has_no_points else [])


def _extreme_moments(run: Examination) -> list[tuple[Extreme, float]]:
    """As `_extreme_entries`, from the means of features, for a run that has no points."""
    health = run.health
    if health.mean is None or health.variance is None or health.mapped is not None:
        return []
    factors, owners = feature_owners(run.space)
    mean, sd = np.asarray(health.mean[:, :-1], float), np.sqrt(health.variance[:, :-1])
    is_log = np.array([isinstance(factor.space, Positive) for factor in factors])[owners]
    values = np.where(is_log, np.exp(mean), mean)
    oddness = np.nan_to_num(np.where(is_log, np.exp(np.abs(mean)), np.abs(mean)))
    chain, feature = np.unravel_index(np.argmax(oddness), oddness.shape)
    if oddness[chain, feature] <= _EXTREME:
        return []
    spread = max(np.max(sd[:, feature]), np.std(mean[:, feature]))
    spread /= 1 if is_log[feature] else abs(mean[chain, feature])
    factor = factors[owners[feature]]
    return [(Extreme(factor.name, factor.space, float(values[chain, feature])), spread)]


def rise(lp: np.ndarray) -> float | None:
    """How far the log density has climbed, in the chain where that is most, if it has.

    In a funnel it also moves far, but up and down alike.
    """
    num_blocks = min(_BLOCKS, lp.shape[1] // 5)
    if num_blocks < 4:
        return None
    length = lp.shape[1] // num_blocks
    blocks = lp[:, : num_blocks * length].astype(float).reshape(len(lp), num_blocks, length)
    levels = blocks.mean(axis=2)
    noise = np.maximum(np.median(blocks.std(axis=2), axis=1), 1)
    rises = levels[:, -1] - levels[:, 0]
    setbacks = np.max(np.maximum.accumulate(levels, axis=1) - levels, axis=1)
    climbing = (rises > _LEAST_RISE * noise) & (setbacks < _SETBACK * rises + noise)
    if not climbing.any() or setbacks.max() > rises[climbing].max() / 4 + noise.max():
        return None
    return float(rises[climbing].max())


def funnel(run: Examination) -> Funnel | None:
    """A parameter that carries the energy with it, and along which another narrows."""
    energy, candidates = run.stat("energy"), parameters(run)
    if energy is None or not candidates or run.health.mapped is not None:
        return None
    energy = energy[:, -candidates[0].draws.shape[1] :].astype(float)
    if energy.shape[1] < 2 or not energy.var() > _FUNNEL_ENERGY * run.space.num_generators:
        return None
    ranks = _ranks(np.stack([candidate.draws for candidate in candidates]))
    correlations = 12 * np.mean(ranks * _ranks(energy[None]), axis=(1, 2))
    best = int(np.argmax(np.abs(correlations)))
    scale, narrow_when_small = candidates[best], bool(correlations[best] > 0)

    # The energy is low in the neck.
    height = ranks[best, :, :-1] * np.sign(correlations[best])
    others = [candidate for candidate in candidates if candidate is not scale]
    narrowings = [_narrowing(other.draws, height) for other in others]
    # Effects that share an unknown mean move with it, and only their differences narrow.
    for i, (other, neighbour) in enumerate(itertools.pairwise(others)):
        if other.variable == neighbour.variable:
            narrowings[i] = max(narrowings[i], _narrowing(other.draws - neighbour.draws, height))
    if others and max(narrowings) > _FUNNEL_NARROWING:
        return Funnel(scale, narrow_when_small, others[int(np.argmax(narrowings))])
    # With no other parameter to look at, it must explain most of the energy.
    if run.derived and abs(correlations[best]) > 0.7:
        return Funnel(scale, narrow_when_small, None)
    return None


def _narrowing(x: np.ndarray, height: np.ndarray) -> float:
    """How much further x moves from the top quarter of the `height` than from the bottom one."""
    moves = np.abs(np.diff(x))
    top, bottom = (moves[(side * height > 0.25) & (moves > 0)] for side in (1, -1))
    return float(np.median(top) / np.median(bottom)) if top.size and bottom.size else 0.0


def gathering(run: Examination) -> Gathering | None:
    """The parameter at one end of which the divergent draws lie, if chance cannot explain it."""
    diverging, candidates = run.stat("diverging"), parameters(run)
    if diverging is None or not candidates:
        return None
    diverging = diverging[:, -candidates[0].draws.shape[1] :] > 0
    if not diverging.any():
        return None
    ranks = _ranks(np.stack([candidate.draws for candidate in candidates]))
    offsets = ranks[:, diverging].mean(axis=1)
    best = int(np.argmax(np.abs(offsets)))
    # A mean of uniform numbers has tails no heavier than the normal law with its variance.
    chance = 2 * len(candidates) * math.exp(-6 * diverging.sum() * offsets[best] ** 2)
    if abs(offsets[best]) < _GATHERED or chance > _FALSE_ALARMS:
        return None
    value = float(np.median(candidates[best].draws[diverging]))
    return Gathering(candidates[best], bool(offsets[best] < 0), value)


def _ranks(x: np.ndarray) -> np.ndarray:
    """Of quantities (quantity, chain, draw) over all chains, from −½ to ½. A constant has 0."""
    flat = x.reshape(len(x), -1)
    below_and_up_to = [
        np.searchsorted(ordered, row) + np.searchsorted(ordered, row, "right")
        for row, ordered in zip(flat, np.sort(flat), strict=True)
    ]
    return np.reshape(below_and_up_to, x.shape) / (2 * flat.shape[1]) - 0.5


def is_separated(x: np.ndarray) -> bool:
    """Whether a clear gap divides the chains."""
    low, high = np.quantile(x, [0.02, 0.98], axis=1)
    order = np.argsort(low)
    gaps = low[order][1:] - np.maximum.accumulate(high[order])[:-1]
    return bool(np.any(gaps > np.min(high - low) / 4))


def is_settled(x: np.ndarray) -> bool:
    """Whether each chain mixes by itself. Those that drift, or stray into a tail, are apart too."""
    least = np.clip(x.shape[1] / _SETTLED_TIME, _LEAST_SETTLED_ESS, _MOST_SETTLED_ESS)
    return not np.any(convergence.ess_bulk(x[:, None]) < least)


def hops(x: np.ndarray) -> bool:
    """Whether chains now and then leap across a valley, on each side of which they mix quickly.

    Draws along a ridge may be lumpy too, but chains get from lump to lump by their usual moves.
    """
    levels = np.quantile(x, np.linspace(0.02, 0.98, 25))
    gaps = np.diff(levels)
    left, right = np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1]
    depths = gaps / np.maximum(left, right)
    if not np.nanmax(depths, initial=0) > _VALLEY:
        return False
    deepest = np.nanargmax(depths)
    above = x > (levels[deepest] + levels[deepest + 1]) / 2
    moves, crosses = np.abs(np.diff(x)), above[:, 1:] != above[:, :-1]
    leaps = crosses.any() and np.median(moves[crosses]) > _LEAP * np.mean(moves)
    within_modes = x - np.where(above, np.mean(x[above]), np.mean(x[~above]))
    return bool(leaps) and is_settled(within_modes)


def is_mirrored(x: np.ndarray) -> bool:
    """Whether chains that are separated would agree but for their signs."""
    centre, sd = np.mean(x, axis=1), np.std(x, axis=1)
    return bool(centre.min() < 0 < centre.max() and np.ptp(np.abs(centre)) <= np.min(sd))


def is_level(lp: np.ndarray) -> bool:
    """Whether the log density is about as high in every chain."""
    return bool(np.std(np.mean(lp, axis=1)) < np.mean(np.std(lp, axis=1)) / 4)
