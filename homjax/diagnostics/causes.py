"""Why a run has failed a check, and so what will cure it.

A cause looks for its own evidence, and gives None without it. Otherwise it names itself and a cure
that the run has not tried. The table in `checks.py` says which causes may explain which symptom.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from homjax.adaptation.policy import Collapse
from homjax.diagnostics import (
    convergence,
    ladder,
    mode_jumps,
    patterns,
    precision,
    tails,
    transitions,
    values,
)
from homjax.diagnostics.examination import Examination
from homjax.diagnostics.factors import feature_owners
from homjax.diagnostics.failure import explain
from homjax.diagnostics.mixing import Row
from homjax.diagnostics.wording import words
from homjax.spaces import chart
from homjax.spaces.base import Space
from homjax.spaces.flat import Euclidean, Positive
from homjax.spaces.spd import SPD

Cause: TypeAlias = Callable[[Examination], str | None]

_GROSS = 1.1  # an R-hat that slow mixing does not give to chains that have settled
_SOME_RETRIES = 0.02
_HIGH_ACCEPTANCE = 0.98  # from which on there is little to gain by raising it
_UNRESOLVED = 30  # epsilons: the width of an optimum that the search could not resolve
_WANTED_ESS = 400
_DEFAULT_TEMPERATURES = 16


def failure(run: Examination) -> str:
    return explain(int(np.asarray(run.health.failure)), run.space)


# Numbers that floating point cannot follow


def runaway(run: Examination) -> str | None:
    stalled = transitions.has_stuck_chains(run) or transitions.has_given_up(run)
    if (found := patterns.extreme(run, bool(stalled))) is None:
        return None
    small = abs(found.value) < 1
    # Near zero, a parameter on any other space may be at the edge of a bounded range.
    improper = not small or isinstance(found.space, Positive | SPD)
    verdict = "so the density is probably improper" if improper else "the very edge of its range"
    return (
        f"{found.label} has run off to {found.value:.1g}, {verdict}. Give it a prior that keeps it "
        f"{'away from zero' if small else 'finite'}."
    )


def coarse_precision(run: Examination) -> str | None:
    if precision.is_coarse(run):
        dtype = run.stats["lp"].dtype
        return f"{dtype} is too coarse for this density. {precision.finer(dtype)}"
    if (unresolved := _unresolved(run)) is None:
        return None
    label, value = unresolved
    return (
        f"{value.dtype} is too coarse for {label}: near {value:.7g}, its numbers are "
        f"{np.spacing(abs(value)):.2g} apart. {precision.finer(value.dtype)}"
    )


def _unresolved(run: Examination) -> tuple[str, np.floating] | None:
    """A coordinate that no chain resolves, or that the search found too narrow to resolve."""
    health = run.health
    if not transitions.has_stuck_chains(run):
        frozen = [found for found in precision.frozen_coordinates(run) if found.everywhere]
        return (frozen[0].label, frozen[0].mean[0]) if frozen else None
    if health.mode_features is None or health.mode_scales is None or health.mapped is not None:
        return None
    mode, scale = np.asarray(health.mode_features[0]), np.asarray(health.mode_scales[0])
    # An entry of a direction is at an extreme near ±1, however wide the density.
    narrow = (scale < _UNRESOLVED * np.finfo(mode.dtype).eps * np.abs(mode)) & (np.abs(mode) > 2)
    if np.any(health.moved) or not narrow.any():
        return None
    factors, owners = feature_owners(run.space)
    return factors[owners[narrow.argmax()]].name, mode[narrow.argmax()]


def coarse_hessian(run: Examination) -> str | None:
    """The curvature of a long track's slowest bend is below the rounding of its stiffest edge's."""
    mean = run.health.mean
    if not run.flag(run.health.graph) or mean is None or mean.dtype != np.float32:
        return None
    return (
        "This model's mass comes from its Hessian, whose slowest directions float32 is likely to "
        f"have lost. {precision.finer(np.float32)}"
    )


# A density that is not smooth


def bad_start(run: Examination) -> str:
    return (
        f"The likeliest cause is a start at which {words().density} has a spike, a kink or a huge "
        f"gradient. Pass a plausible point as {words().init}."
    )


def discontinuity(run: Examination) -> str | None:
    if run.health.collapse != Collapse.DISCONTINUITY:
        return None
    return (
        f"Small steps do not lessen the energy error, so {words().density} has a jump or a "
        "cusp, as from floor, sign or where. Smooth it."
    )


def riddled_support(run: Examination) -> str | None:
    if run.health.collapse != Collapse.OUTSIDE:
        return None
    lp = run.stat("lp")
    if lp is not None and lp.dtype == np.float32:
        cure = f"as where rounding breaks a factorisation. {precision.finer(np.float32)}"
    else:
        cure = "so find the operation that gives that, and guard its argument."
    return f"Most trajectories end where {words().density} is NaN or -inf, {cure}"


def singularity(run: Examination) -> str:
    return (
        f"The likeliest cause is a point near the chains at which {words().density} or its "
        "gradient is infinite. Smooth it there, or keep away from it by a prior."
    )


def edge_of_support(run: Examination) -> str:
    return (
        "Such proposals are rejected, which is right if the density is zero there. If it is not, "
        "find the operation that fails there, and guard its argument."
    )


def undefined_function(run: Examination) -> str:
    return "Check that the function of the draws is defined at every point."


# A density whose shape one mass cannot suit


def funnel(run: Examination) -> str | None:
    if (found := patterns.funnel(run)) is None:
        return None
    scale = found.scale.label
    narrowed = "the density" if found.narrowed is None else found.narrowed.label
    trend = "falls" if found.narrow_when_small else "rises"
    cause = f"The likeliest cause is a funnel: {narrowed} narrows sharply as {scale} {trend}."
    space = None if found.narrowed is None else found.narrowed.space
    if isinstance(space or _largest_factor(run.space), Euclidean):
        return f"{cause} {words().non_centred}"
    limit = f"Give {scale} a prior that keeps it from the narrow end."
    return f"{cause} {_smaller_steps(run) or limit}"


def frequent_instability(run: Examination) -> str | None:
    """A few divergences do not slow the chains, but many retries show what does."""
    retried = run.health.retried
    return curvature(run) if retried is not None and retried > _SOME_RETRIES else None


def curvature(run: Examination) -> str:
    if (found := patterns.gathering(run)) is None:
        cure = f"Look for a kink or a sharp bend in {words().density}, and reparametrise it."
        return f"The density curves too sharply for the step size. {_smaller_steps(run) or cure}"
    label = found.parameter.label
    cure = f"Give {label} a prior that keeps it from there."
    return (
        f"The density curves too sharply for the step size where {label} is "
        f"{'low' if found.small else 'high'}, near {found.value:.2g}. {_smaller_steps(run) or cure}"
    )


def heavy_tails(run: Examination) -> str | None:
    if run.space.compact:
        return None
    labels = [row.label for row in run.unmixed_rows if tails.is_heavy(convergence.tails(row.draws))]
    if run.slow_tail is not None:
        labels.append(run.slow_tail.label)
    if not labels:
        return None
    return (
        f"{labels[0]} has heavy tails, which the chains cross slowly. Sample a transform that has "
        "light ones, such as u with x = sinh(u), and add the log of its Jacobian."
    )


def ridge(run: Examination) -> str | None:
    """The search takes each place where a climb meets a level ridge for an optimum."""
    lp = run.stat("lp")
    if run.derived or lp is None or run.visits is None or np.sum(run.visits.shares > 0) < 2:
        return None
    creeping = [row for row in _disagreeing(run) if not patterns.is_settled(row.draws)]
    if not creeping or not patterns.is_level(lp) or patterns.hops(creeping[0].draws):
        return None
    return (
        f"The chains creep along a ridge on which the density is level, so the data leave "
        f"{creeping[0].label} nearly free. Pin it down by a prior or a constraint."
    )


def step_cap(run: Examination) -> str | None:
    if not (transitions.is_capped(run) or run.flag(run.health.at_full_depth)):
        return None
    cap = "max_steps" if run.health.max_steps is None else f"max_steps={run.health.max_steps}"
    return f"With {cap}, a trajectory cannot cross the density. Raise max_steps."


def _smaller_steps(run: Examination) -> str | None:
    """That cure, unless the run has taken it."""
    aim, reached = run.health.target_acceptance, np.mean(run.stats.get("acceptance_rate", 0))
    if reached >= _HIGH_ACCEPTANCE or (aim is not None and aim >= _HIGH_ACCEPTANCE):
        return None
    return f"Raise {words().acceptance}, to 0.99 say."


def _largest_factor(space: Space) -> Space:
    return max(chart.factors(space), key=lambda pair: pair[0].dim * pair[1])[0]


# Several modes


def modes(run: Examination) -> str | None:
    """Chains that stay apart, though each has settled where it is."""
    optima_apart = run.visits is not None and bool(run.visits.apart)
    separated = []
    if run.signs is not None and values.lacks_equilibrium(run):
        if not (run.signs.gap.max() > 1 or run.remembers_mode):
            return None
    else:
        rows = _disagreeing(run)
        separated = [row for row in rows if patterns.is_separated(row.draws)]
        if not (rows and (separated or optima_apart)):
            return None
        if not all(patterns.is_settled(row.draws) for row in rows):
            return None
    where = "The chains are stuck in different modes"
    if separated and all(patterns.is_mirrored(row.draws) for row in separated):
        where += f", in which the values of {separated[0].label} are mirror images"
    seen = "" if run.visits is None else run.visits.seen()
    parts = f"{where}, so means of the draws are wrong.", seen, _crossing(run), _symmetry(run)
    return " ".join(filter(None, parts))


def rare_crossings(run: Examination) -> str | None:
    hopping = [row for row in run.unmixed_rows if patterns.hops(row.draws)]
    if not hopping:
        return None
    return f"The chains seldom cross between two modes of {hopping[0].label}. {_crossing(run)}"


def no_crossings(run: Examination) -> str:
    return _crossing(run)


def ruggedness(run: Examination) -> str | None:
    rescued = 0 if run.health.rescued is None else int(run.health.rescued)
    if run.health.betas is not None or not (rescued or run.flag(run.health.unsure_search)):
        return None
    sign = f", and warm-up moved {rescued} of the chains out of a minor one" if rescued else ""
    return f"The density is rugged: it has many local modes{sign}. {_tempering(run)}"


def poor_reference(run: Examination) -> str | None:
    """No spacing of the temperatures helps if the hottest has next to nothing of the density."""
    rates = run.health.swap_rates
    if rates is None or not ladder.has_gap(run) or np.nanargmin(rates) < len(rates) - 1:
        return None
    return (
        "The law at the hottest temperature is too unlike the density. Pass a `reference=` that is "
        "closer to it, and at least as wide."
    )


def few_temperatures(run: Examination) -> str | None:
    if not (ladder.has_gap(run) or ladder.has_stuck_replicas(run)):
        return None
    count = _DEFAULT_TEMPERATURES if run.health.betas is None else len(run.health.betas)
    return f"The temperatures are too far apart. Use more of them, as in tempering={2 * count}."


def unlike_modes(run: Examination) -> str | None:
    if not mode_jumps.has_few_crossings(run):
        return None
    return f"The modes are too far from normal, and too unlike each other. {_tempering(run)}"


def many_modes(run: Examination) -> str:
    return f"{_tempering(run)} If a symmetry makes the modes, it is enough to {words().invariant}."


def _crossing(run: Examination) -> str:
    """How to get chains from one mode to another. Jumps need the search to have seen both."""
    health = run.health
    has_seen_them = run.visits is None or np.count_nonzero(run.visits.shares) != 1
    may_jump = health.betas is None and health.jump_shares is None and chart.is_built_in(run.space)
    if not (may_jump and has_seen_them):
        return _tempering(run)
    return (
        "Pass mode_jumps=True, which gives each mode that the search finds its true share of the "
        "draws, or tempering=True, which costs far more but also looks for others."
    )


def _tempering(run: Examination) -> str:
    if run.health.betas is not None:
        return f"Use more temperatures, as in tempering={2 * len(run.health.betas)}."
    instead = "" if run.health.jump_shares is None else " in place of mode_jumps"
    return f"Pass tempering=True{instead}, which gives each mode its true share of the draws."


def _symmetry(run: Examination) -> str:
    """The cheaper cure, for modes that are equally high and so may be copies of one."""
    lp = run.stat("lp")
    if lp is None or run.num_draws < 2 or not patterns.is_level(lp):
        return ""
    if run.derived:
        cure = "make these values the same in all of them"
    elif run.space.aligns:
        cure = "add it to the group of the space"
    else:
        cure = words().invariant
    return f"The modes are equally high: if a symmetry relates them, it is enough to {cure}."


def _disagreeing(run: Examination) -> list[Row]:
    """The quantities on which the chains disagree grossly."""
    return [row for row in run.unmixed_rows if row.r_hat > max(_GROSS, run.limits.r_hat)]


# Too short a run


def climbing(run: Examination) -> str | None:
    lp = run.stat("lp")
    if lp is None or (rise := patterns.rise(lp)) is None:
        return None
    longer = "" if run.flag(run.health.settled) else ", or raise num_warmup"
    return (
        f"The chains were still climbing when warm-up ended: the log density rose by {rise:.3g} "
        f"during the draws. Pass the highest draw as {words().init}{longer}."
    )


def short_warm_up(run: Examination) -> str:
    if run.flag(run.health.settled):  # Then it would end as early with any num_warmup.
        return f"Each chain is too short, which more cannot make up for. Raise {words().longer}."
    return "Warm-up was too short, which more chains cannot make up for. Raise num_warmup."


def distant_target(run: Examination) -> str | None:
    """The chains mix as they should, and it is the target that is too high."""
    return None if run.unmixed_rows or values.lacks_equilibrium(run) else short_run(run)


def short_run(run: Examination) -> str:
    if run.health.target_ess is not None:
        return _further_to_target(run)
    least = min((row.ess_bulk for row in run.unmixed_rows), default=math.inf)
    if not 0 < least < _WANTED_ESS / 2:
        return f"The run is too short. Raise {words().longer}."
    times = float(f"{math.ceil(_WANTED_ESS / least):.1g}")
    return f"The run needs to be about {times:.0f} times as long. Raise {words().longer}."


def _further_to_target(run: Examination) -> str:
    health = run.health
    assert health.target_ess is not None and health.reached_ess is not None
    factor = max(float(health.target_ess / health.reached_ess), 1.25)
    needed = f"It would take about {float(f'{factor * run.num_draws:.2g}'):,.0f} draws a chain."
    if run.flag(health.at_most_draws):
        return f"{needed} Raise num_samples, or leave it out."
    if run.unmixed_rows:
        return f"{needed} Raise `thin`, so that each draw takes more iterations."
    return f"{needed} Lower target_ess, or allow so many by passing num_samples."
