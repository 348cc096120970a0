"""When a run with a `target_ess` ends. It is looked at a few times, each after more draws.

Stopping as soon as an estimated ESS passes its target would favour estimates that are too high, and
runs that have yet to meet a tail. So no run ends with fewer draws than the target, looks are far
apart, and each aims past the target. When the next one comes depends on the draws alone.
"""

import math
import numbers
from typing import NamedTuple

import jax
import numpy as np

from homjax.adaptation.schedule import Schedule
from homjax.backend import PyTree
from homjax.diagnostics import ladder
from homjax.diagnostics.checks import MIXING_CHECKS, VALUE_CHECKS, passes
from homjax.diagnostics.columns import columns_of
from homjax.diagnostics.health import Health, Outcome
from homjax.diagnostics.mapping import map_draws
from homjax.diagnostics.mixing import LeastESS, least_ess
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Space

USUAL_DRAWS = 1000  # a chain, without a target
MOST_DRAWS = 1_000_000  # a chain, with one

_FEWEST_DRAWS = 40  # a chain, from which to estimate an ESS
_MARGIN = 1.1  # by which a look aims past the target
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.5  # from one look to the next
_TAIL_SHARE, _ENOUGH_IN_TAILS = 0.5, 200  # of the target, and as a tail ESS
# Chains that disagree have an ESS of about their number however long they run, so their
# autocorrelation time soon passes this many draws.
_HOPELESS_TIME = 200
_HOPELESS_ESS = 3200  # A check of mixing that fails with so much will not pass with more.


class Goal(NamedTuple):
    """The `target_ess`.

    Attributes:
        function: One of the points, whose values must reach it as well as what is kept.
        limited: Whether the user chose the most draws, so that the run may take them all.
    """

    ess: float
    function: Traced | None = None
    limited: bool = False


class Look(NamedTuple):
    """What some draws are worth."""

    draws: int  # a chain
    size: int  # of all chains
    ess: LeastESS
    values: PyTree  # of the goal's function


def accept_goal(target_ess: "float | Goal | None", limited: bool) -> Goal | None:
    """The option, which `expectation` passes with its function."""
    if target_ess is None:
        return None
    goal = target_ess if isinstance(target_ess, Goal) else Goal(target_ess)
    ess = goal.ess[()] if isinstance(goal.ess, np.ndarray) else goal.ess
    if isinstance(ess, jax.Array) and not isinstance(ess, jax.core.Tracer) and not ess.ndim:
        ess = ess.item()
    if isinstance(ess, jax.core.Tracer):
        raise under_transformation()
    if isinstance(ess, bool) or not isinstance(ess, numbers.Real):
        raise TypeError(f"target_ess must be a number, not {ess!r}. Pass one such as 400.")
    if not 1 <= float(ess) < math.inf:
        raise ValueError(f"target_ess must be finite and at least 1, not {ess}. Try 400.")
    return goal._replace(ess=float(ess), limited=limited)


def under_transformation() -> TypeError:
    return TypeError(
        "target_ess lets the draws decide how many there are, but under jax.jit and jax.vmap "
        "shapes are fixed. Use num_samples there, and read result.converged."
    )


def first_length(goal: Goal, num_chains: int, most: int) -> int:
    """The draws of a chain at the first look."""
    return min(max(math.ceil(goal.ess / num_chains), _FEWEST_DRAWS), USUAL_DRAWS, most)


def look_at(goal: Goal, space: Space | None, draws: PyTree, shape: tuple[int, int]) -> Look:
    """At draws with leading axes `shape`, which are points if there is a `space`."""
    num_chains, length = shape
    variables, values = columns_of(space, draws, num_chains), None
    if goal.function is not None:
        values = jax.device_get(map_draws(goal.function, draws, 2, "f"))
        variables += columns_of(None, values, num_chains)
    return Look(length, num_chains * length, least_ess(variables), values)


def length_for_ess(goal: Goal, look: Look, most: int) -> int:
    """The draws at the next look. They are those of this one if more would be no use to the ESS."""
    in_tails = min(_TAIL_SHARE * goal.ess, _ENOUGH_IN_TAILS)
    shortfall = max(goal.ess / look.ess.bulk, in_tails / look.ess.tail, goal.ess / look.size)
    too_long = not goal.limited and look.draws >= USUAL_DRAWS and shortfall * look.draws > most
    if shortfall <= 1 or too_long or _is_stalled(look):
        return look.draws
    return _grown(look, _MARGIN * shortfall, most)


def length_for_checks(
    goal: Goal, look: Look, outcome: Outcome, schedule: Schedule, ready: bool
) -> int:
    """The same for the checks of mixing, once the ESS asks for no more.

    A run is `ready` if its warm-up met no trouble.
    """
    health, most = outcome.health, schedule.num_samples
    if look.ess.bulk < goal.ess or _is_stalled(look) or health.gave_up:
        return look.draws
    if (trips := health.round_trips) is not None:
        # A mode that no replica has carried down yet leaves no trace in the ESS.
        shortfall = ladder.LEAST_TRIPS / max(int(trips.sum()), 1)
        if shortfall > 1 and (look.draws < USUAL_DRAWS or shortfall < _MOST_GROWTH):
            return _grown(look, _MARGIN * shortfall, most)
    elif not ready and look.draws < (least := min(schedule.num_warmup, USUAL_DRAWS)):
        # Some region is hard, such as the arms of a banana. Short runs that have yet to go there
        # look the best, and to end just those would bias the means.
        return min(least, most)
    mixed = passes(outcome, MIXING_CHECKS)
    if look.values is not None:
        mixed = mixed and passes(outcome.with_values(look.values), VALUE_CHECKS)
    if mixed or look.ess.bulk > max(_HOPELESS_ESS, goal.ess * _MOST_GROWTH):
        return look.draws
    return _grown(look, 2, most)


def notes(goal: Goal, look: Look, most: int) -> Health:
    """What the health check is told of the last look."""
    return Health(
        target_ess=np.asarray(goal.ess),  # type: ignore[arg-type]
        reached_ess=np.asarray(look.ess.bulk),  # type: ignore[arg-type]
        at_most_draws=np.asarray(goal.limited and look.draws == most),  # type: ignore[arg-type]
    )


def _is_stalled(look: Look) -> bool:
    return look.size > _HOPELESS_TIME * min(look.ess.bulk, look.ess.tail)


def _grown(look: Look, factor: float, most: int) -> int:
    return min(math.ceil(look.draws * np.clip(factor, _LEAST_GROWTH, _MOST_GROWTH)), most)
