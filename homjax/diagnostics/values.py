"""What the draws themselves say: whether they are finite, have mixed, and cover the modes.

Each check is a pair of functions. One says whether a run fails it, and one says so in words.
"""

import numpy as np
from jax import Array

from homjax.diagnostics import many_chains, mixing
from homjax.diagnostics.columns import locate
from homjax.diagnostics.convergence import MANY_CHAINS
from homjax.diagnostics.examination import Examination
from homjax.diagnostics.problem import and_others


def has_nan(run: Examination) -> Array | bool:
    return bool(run.variables) and run.xp.any(_not_finite(run))


def nan(run: Examination) -> str:
    broken = np.flatnonzero(_not_finite(run))
    columns, column = locate(run.variables, broken[0])
    return (
        f"Some draws of {and_others(columns.label(column), len(broken))} are NaN or infinite, so "
        "their means and diagnostics are too."
    )


def lacks_equilibrium(run: Examination) -> Array | bool:
    """Whether many chains, however short, remember their starts."""
    if run.num_chains < MANY_CHAINS:
        return False
    drifts = many_chains.first_step(run.stat("lp"), run.health.lp_before) > 1
    shows_signs = run.signs is not None and run.xp.any(run.xp.stack(run.signs) > 1)
    return run.xp.any(drifts) | shows_signs | run.remembers_mode


def no_equilibrium(run: Examination) -> str:
    def worst(sign: np.ndarray) -> str:
        columns, column = locate(run.judged, np.argmax(sign))
        return columns.label(column)

    signs, clause = run.signs, "the log density is still drifting"
    if signs is not None and signs.gap.max() > 1:
        clause = f"none crosses a gap in {worst(signs.gap)}"
    elif run.remembers_mode:
        clause = "where they are still depends on the optimum at which they started"
    elif signs is not None and signs.starts.max() > 1:
        clause = f"by nested R-hat, {worst(signs.starts)} still depends on where they started"
    elif signs is not None and signs.drift.max() > 1:
        clause = f"{worst(signs.drift)} is still drifting"
    return f"The chains have not mixed: {clause}."


def is_unmixed(run: Examination) -> Array | bool:
    return run.is_unmixed


def unmixed(run: Examination) -> str:
    return f"The chains have not mixed: {mixing.evidence(run.worst_rows, run.limits)}."


def misses_target(run: Examination) -> Array | bool:
    target, reached = run.health.target_ess, run.health.reached_ess
    return target is not None and reached is not None and reached < target


def missed_target(run: Examination) -> str:
    target, reached = run.health.target_ess, run.health.reached_ess
    assert target is not None and reached is not None
    return (
        f"After {run.num_draws:,} draws a chain, the least bulk ESS is {int(reached):,}, which is "
        f"short of target_ess={float(target):,.0f}."
    )


def has_slow_tail(run: Examination) -> Array | bool:
    return run.has_slow_tail


def slow_tail(run: Examination) -> str:
    assert run.slow_tail is not None
    return (
        f"The outer 1% of the draws of {run.slow_tail.label} has an ESS of "
        f"{run.slow_tail.ess:.0f}, so its mean and variance may be wrong."
    )


def misses_modes(run: Examination) -> Array | bool:
    if run.visits is None:
        return False
    # If a function agrees between the modes that were visited, the rest are taken for copies too.
    return (run.visits.missed > 0) & ~(run.visits.apart & run.derived)


def missed_modes(run: Examination) -> str:
    assert run.visits is not None
    return (
        f"No chain visited modes that hold about {run.visits.missed:.0%} of the mass, so means of "
        f"the draws may be wrong. {run.visits.seen()}"
    )


def is_unsure(run: Examination) -> Array | bool:
    """A best optimum that was reached only once is seldom the best there is. Tempering looks on."""
    return run.health.betas is None and run.flag(run.health.unsure_search)


def unsure(run: Examination) -> str:
    return (
        "A better mode may have been missed, since few of the search's starts reached the best of "
        "many optima."
    )


def _not_finite(run: Examination) -> Array:
    """For each column of the variables."""
    times = [found.time for found in run.screens[: len(run.variables)]]
    return run.xp.concatenate(times) == np.inf
