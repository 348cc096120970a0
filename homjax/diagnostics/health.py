"""The one check of a finished run. It is cheap enough to make every time."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from homjax.diagnostics import causes, many_chains, precision, tails, transitions
from homjax.diagnostics.columns import Columns, columns_of
from homjax.diagnostics.convergence import MANY_CHAINS
from homjax.diagnostics.failure import explain
from homjax.diagnostics.ladder import ladder_problems
from homjax.diagnostics.mixing import (
    Limits,
    evidence,
    highest_r_hat,
    least_draws,
    limits_for,
    unmixed,
)
from homjax.diagnostics.optima import visits
from homjax.diagnostics.problem import Kind, Problem, SamplingWarning, and_others
from homjax.diagnostics.screen import screen
from homjax.diagnostics.variables import batch_shape, on_host, pick
from homjax.diagnostics.wording import words
from homjax.spaces.base import Space

__all__ = ["Kind", "Problem", "SamplingWarning", "check", "check_values", "unjudged"]

_RUNAWAY = 1e10
_MOST_NAMED = 100  # problems of a batch, in one warning


def check(space: Space, draws: Any, stats: dict, health: dict, kept: bool) -> list[Problem]:
    """Every problem that a run shows. Of a batch, one for each kind, which names the runs.

    Args:
        space: The space that was sampled.
        draws: Points, or if `kept` any pytree of arrays, with leading axes (chain, draw).
            In a batch, all arrays have further axes before their own.
        stats: Arrays (chain, draw), of which `lp`, `diverging`, `step_size` and `energy` are read.
        health: What else the sampler saw. Any key may be missing, here and in `stats`.
            `failure`: a `Failure`.
            `moved`: whether each chain ever did.
            `gave_up`: whether warm-up cut the run short, as its step size had collapsed.
            `given_mass`: present if the mass is the user's, so that a step may be of any size.
            `outside`: how many of the divergent draws only left the density's support.
            `capped`: whether trajectories stop at `max_steps`.
            `sensitivity`: how far the log density moves when a point is rounded, over ε.
            `extent`: the largest size of a coordinate.
            `mean`, `variance`: (chain, feature), of `space.features` and last the log density.
            `retried`: the share of transitions that needed a smaller step.
            `mode_features`, `mode_scales`: (mode, feature), the optima of the search and rough
            deviations about them. `mode_shares`: their shares of the mass, 0 in unused rows.
            `graph`: whether the Hessian is the mass, or is sparse.
            `rescued`: how many chains warm-up moved out of a minor mode.
            `unsure_search`: whether few starts reached the best of many optima.
            `superchains`: for each chain, which of 16 starts it had.
            `lp_before`: each chain's log density before its first draw.
            `mapped`: present if the draws are points of `space`, but another space was sampled.
            `betas`, `swap_rates`: the ladder of a tempered run, from 1 down to 0.
            `round_trips`: (chain, replica), from the hottest temperature to the coldest and back.
        kept: Whether `draws` holds values of `keep` in place of points.
    """
    draws, stats = on_host(draws, stats, "warnings", batches=True)
    run, shape = (draws, stats, jax.tree.map(np.asarray, health)), batch_shape(stats)
    if not shape:
        return _check_one(space, run, kept, thorough=True)
    members: dict[tuple, list[tuple[int, ...]]] = {}
    for index in np.ndindex(shape):
        found = _check_one(space, pick(run, index), kept, thorough=False)
        for cause in dict.fromkeys(map(_cause, found)):
            members.setdefault(cause, []).append(index)
    problems = []
    for cause, indices in sorted(members.items(), key=lambda item: item[0][0].value):
        found = _check_one(space, pick(run, indices[0]), kept, thorough=True)
        text = " ".join(problem.text for problem in found if _cause(problem) == cause)
        problems.append(Problem(cause[0], f"{_naming(indices, shape)}: {text}"))
    return problems


def check_values(variables: list[Columns], health: dict) -> list[Problem]:
    """The problems of further functions of one run's draws: NaN, and poor mixing."""
    with np.errstate(all="ignore"):
        return list(_value_problems(variables, [], jax.tree.map(np.asarray, health), kept=True))


def unjudged(chains: int, draws: int, health: dict) -> list[Problem]:
    """That a run is too small for its mixing to be checked, if it is."""
    if chains >= MANY_CHAINS:
        labelled = np.ptp(np.asarray(health.get("superchains", [0])), axis=-1).all()
        least = 1 if labelled or "lp_before" in health else 2
    else:
        least = least_draws(chains)
    if draws >= least:
        return []
    more_chains = f", or num_chains to {MANY_CHAINS}" if chains < MANY_CHAINS else ""
    text = f"There are too few draws to judge convergence. Raise num_samples to at least {least}"
    return [Problem(Kind.TOO_FEW_DRAWS, f"{text}{more_chains}.")]


def judged(
    space: Space, draws: Any, stats: dict, health: dict, kept: bool
) -> tuple[list[Columns], list[Columns]]:
    """The quantities that are reported, and those that are judged only for their mixing."""
    chains = len(jax.tree.leaves((stats, draws))[0])
    variables = columns_of(None if kept else space, draws, chains)
    # A function's values alone say whether chains agree, as they may differ by a symmetry.
    if kept or "mapped" in health or "lp" not in stats:
        return variables, []
    return variables, columns_of(None, stats["lp"], chains, "logdensity")


def limits_of(variables: list[Columns]) -> Limits:
    """The limits on R-hat and ESS for these quantities."""
    chains, draws, _ = variables[0].values.shape
    return limits_for(chains, draws, sum(columns.values.shape[-1] for columns in variables))


def _cause(problem: Problem) -> tuple[Kind, str]:
    """What the runs that share a warning have in common. Failures differ in their cures."""
    return problem.kind, problem.text if problem.kind == Kind.FAILURE else ""


def _naming(indices: list[tuple[int, ...]], shape: tuple[int, ...]) -> str:
    names = [str(index if len(shape) > 1 else index[0]) for index in indices[:_MOST_NAMED]]
    if len(indices) == 1:
        return f"Problem {names[0]} of the batch"
    rest = f" and {len(indices) - len(names):,} more" if len(indices) > len(names) else ""
    return f"Problems {', '.join(names)}{rest} of the batch. In the first of them"


def _check_one(space: Space, run: tuple, kept: bool, thorough: bool) -> list[Problem]:
    """Unless it is `thorough`, the figures that it quotes may not be the worst."""
    draws, stats, health = run
    if failure := int(health.get("failure", 0)):
        return [Problem(Kind.FAILURE, f"The run could not start. {explain(failure, space)}")]
    variables, also = judged(space, draws, stats, health, kept)
    unbounded = not space.compact and "mapped" not in health
    with np.errstate(all="ignore"):
        problems = list(_problems(space, run, variables, also, kept, unbounded, thorough))
        if not (problems and unbounded):
            return problems
        # A huge value is no fault by itself, but it explains every other symptom.
        if (extent := _extent([] if kept else variables, health)) > _RUNAWAY:
            return [_improper(extent, problems)]
    vague = Kind.DIVERGENCES, Kind.OUTSIDE, Kind.GAVE_UP, Kind.MIXING
    last = max((i for i, problem in enumerate(problems) if problem.kind in vague), default=None)
    if last is not None:
        text = f"{problems[last].text} Check too that the density is not improper."
        problems[last] = problems[last]._replace(text=text)
    return problems


def _problems(
    space: Space,
    run: tuple,
    variables: list[Columns],
    also: list[Columns],
    kept: bool,
    unbounded: bool,
    thorough: bool,
) -> Iterator[Problem]:
    draws, stats, health = run
    chains, derived = len(jax.tree.leaves((stats, draws))[0]), kept or "mapped" in health
    if "lp" in stats:
        yield from precision.coarse_density(stats["lp"], float(health.get("sensitivity", 0)))
    moved = health.get("moved", np.ones(chains, bool))
    if not moved.all():
        yield _stuck(moved, [] if derived else variables, health)
    if moved.any() or np.any(health.get("gave_up", False)):
        yield from transitions.collapsed(stats, health)
    # Under a transformation, a stuck chain turns the whole run into NaN and divergences.
    if not moved.any() or np.isnan(stats.get("lp", 0)).all():
        return
    has_moments = "variance" in health and "mapped" not in health
    if not derived:
        yield from precision.frozen_entries(space, variables, moved)
    elif has_moments and _length(variables) >= precision.ENOUGH_TO_MOVE:
        yield from precision.frozen_features(space, health, moved)
    symptoms = [*transitions.unstable(stats, health), *transitions.poor_energy(stats)]
    yield from symptoms
    yield from ladder_problems(unbounded, health, chains * _length(variables))
    if not moved.all():
        return  # A chain that stands still spoils every measure of mixing.

    curved = any(problem.kind != Kind.OUTSIDE for problem in symptoms)
    found = list(_value_problems(variables, also, health, derived, curved, unbounded, thorough))
    said = {problem.kind for problem in found}
    if chains >= MANY_CHAINS and not said and many_chains.first_step(stats, health) > 1:
        yield causes.not_at_equilibrium("the log density is still drifting", health)
    yield from found
    yield from precision.coarse_hessian(health, said)
    yield from _unseen_modes(health, derived, said)


def _value_problems(
    variables: list[Columns],
    also: list[Columns],
    health: dict,
    kept: bool,
    curved: bool = False,
    unbounded: bool = False,
    thorough: bool = True,
) -> Iterator[Problem]:
    """`also` is judged for its mixing alone."""
    if not variables:
        return
    screens = screen(variables + also)
    times = [found.time for found in screens]
    broken = [(c, np.flatnonzero(t == np.inf)) for c, t in zip(variables, times, strict=False)]
    if count := sum(len(which) for _, which in broken):
        first = next(columns.label(which[0]) for columns, which in broken if len(which))
        yield Problem(
            Kind.NOT_FINITE,
            f"Some draws of {and_others(first, count)} are NaN or infinite, so their means and "
            "diagnostics are too. Check that the function of the draws is defined at every point.",
        )
    limits = limits_of(variables)
    if early := _starts_remembered(variables + also, health, kept):
        yield early
    elif rows := unmixed(variables + also, times, limits):
        clause = evidence(
            rows + (highest_r_hat(variables + also, times) if thorough else []), limits
        )
        yield causes.poor_mixing(rows, clause, limits, health, kept, curved)
    elif unbounded:
        yield from tails.unexplored_tails(variables, [s.reach for s in screens[: len(variables)]])


def _starts_remembered(variables: list[Columns], health: dict, kept: bool) -> Problem | None:
    """What many chains show by comparison with each other."""
    if len(variables[0].values) < MANY_CHAINS:
        return None

    def worst(sign: np.ndarray) -> str:
        ends = np.cumsum([columns.values.shape[-1] for columns in variables])
        owner = int(np.searchsorted(ends, np.argmax(sign), "right"))
        columns = variables[owner]
        return columns.label(np.argmax(sign) - ends[owner] + columns.values.shape[-1])

    gap, starts, drift = many_chains.signs(variables, health)
    if gap.max() > 1:
        return causes.different_modes(f"none crosses a gap in {worst(gap)}", health, kept)
    if starts.max() > 1:
        clause = f"by nested R-hat, {worst(starts)} still depends on where they started"
        return causes.not_at_equilibrium(clause, health)
    if drift.max() > 1:
        return causes.not_at_equilibrium(f"{worst(drift)} is still drifting", health)
    return None


def _length(variables: list[Columns]) -> int:
    return variables[0].values.shape[1] if variables else 0


def _extent(points: list[Columns], health: dict) -> float:
    sizes = [health.get("extent", 0), *(columns.values[:, -16:] for columns in points)]
    if "mean" in health:
        sizes.append(health["mean"][:, :-1])
    return max(float(np.max(np.abs(a), initial=0, where=~np.isnan(a))) for a in sizes)


def _improper(extent: float, problems: list[Problem]) -> Problem:
    text = (
        f"The chains ran off to {extent:.1g}, so the density is probably improper: its integral is "
        "infinite. Give every unbounded parameter a prior."
    )
    # A parameter may also be meant to be that large, and then the symptom is what matters.
    return Problem(Kind.IMPROPER, f"{text} If values of that size are right: {problems[0].text}")


def _stuck(moved: np.ndarray, points: list[Columns], health: dict) -> Problem:
    text = (
        f"{np.sum(~moved)} of {moved.size} chains are stuck: they never moved, so their draws are "
        f"one point repeated. Check that {words().density} is finite and smooth there, or start "
        f"elsewhere with {words().init}."
    )
    places = [columns.values[~moved, 0] for columns in points]
    if "mean" in health:
        places = [health["mean"][~moved, :-1]]
    largest = max((np.max(np.abs(x)) for x in places), default=0)
    if largest > 0:
        text += f" {precision.too_coarse_at(largest)}"
    return Problem(Kind.STUCK, text)


def _unseen_modes(health: dict, kept: bool, said: set[Kind]) -> Iterator[Problem]:
    """What warm-up saw that the draws cannot show."""
    optima = visits(health)
    # If kept values agree between the modes that were visited, the rest are taken for copies too.
    if optima and optima.missed and Kind.MODES not in said and not (kept and optima.apart):
        yield Problem(
            Kind.MODES,
            f"No chain visited modes that hold about {optima.missed:.0%} of the mass, so means of "
            f"the draws may be wrong. {optima.seen()} {causes.crossing_cure(health)}",
        )
    # A best optimum that was reached only once is seldom the best there is. Tempering looks on.
    unsure = np.any(health.get("unsure_search", False)) and "betas" not in health
    if unsure and not said & {Kind.MODES, Kind.MIXING}:
        signs = causes.ruggedness(health)
        yield Problem(
            Kind.RUGGED,
            f"The density is rugged, and a better mode may have been missed: {', and '.join(signs)}"
            f". {causes.crossing_cure(health)} If you know where the mass is, pass that as "
            f"{words().init}.",
        )
