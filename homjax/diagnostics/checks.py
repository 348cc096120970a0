"""The table of checks, from which both `converged` and the warnings derive.

A run has converged if it fails none. Each that it fails gives a symptom, which is put down to the
first of its causes that the run shows evidence of. Symptoms with one cause make one warning.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from homjax.diagnostics import causes, ladder, mode_jumps, precision, transitions, values
from homjax.diagnostics.causes import Cause
from homjax.diagnostics.convergence import MANY_CHAINS
from homjax.diagnostics.examination import Examination
from homjax.diagnostics.health import Health, Outcome
from homjax.diagnostics.mixing import least_draws
from homjax.diagnostics.problem import Problem, Symptom
from homjax.diagnostics.variables import batch_shape, on_host, pick

_MOST_NAMED = 100  # problems of a batch, in one warning


class Check(NamedTuple):
    """One row of the table.

    Attributes:
        fails: Whether a run does. It must work on traced arrays too.
        describe: The symptom, in a sentence or two.
        causes: What may explain it, likeliest first. The last needs no evidence.
        hidden_by: Symptoms beside which this one would say nothing more, so is not mentioned.
    """

    symptom: Symptom
    fails: Callable[[Examination], ArrayLike]
    describe: Callable[[Examination], str]
    causes: tuple[Cause, ...]
    hidden_by: frozenset[Symptom]


_NO_START = frozenset({Symptom.FAILURE})
_NO_DRAWS = _NO_START | {Symptom.STUCK, Symptom.GAVE_UP}
_NO_MIXING = _NO_DRAWS | {Symptom.NO_EQUILIBRIUM, Symptom.MIXING}

# These would spoil any run, whatever else is wrong with it.
_NUMERICAL = causes.runaway, causes.coarse_precision
_OF_COLLAPSE = (
    *_NUMERICAL,
    causes.discontinuity,
    causes.riddled_support,
    causes.funnel,
    causes.singularity,
)
_OF_INSTABILITY = *_NUMERICAL, causes.climbing, causes.funnel, causes.ridge, causes.curvature
_OF_ENERGY = *_NUMERICAL, causes.climbing, causes.funnel, causes.heavy_tails, causes.short_run
_OF_LADDER = *_NUMERICAL, causes.poor_reference, causes.few_temperatures, causes.short_run
_OF_EQUILIBRIUM = *_NUMERICAL, causes.ridge, causes.modes, causes.short_warm_up
_OF_MIXING = (
    *_NUMERICAL,
    causes.climbing,
    causes.unlike_modes,
    causes.modes,
    causes.funnel,
    causes.coarse_hessian,
    causes.step_cap,
    causes.heavy_tails,
    causes.ridge,
    causes.frequent_instability,
    causes.poor_reference,
    causes.few_temperatures,
    causes.rare_crossings,
    causes.ruggedness,
    causes.short_run,
)

CHECKS = (
    Check(
        Symptom.FAILURE,
        fails=lambda run: run.flag(run.health.failure),
        describe=lambda run: "The run could not start.",
        causes=(causes.failure,),
        hidden_by=frozenset(),
    ),
    Check(Symptom.COARSE_DENSITY, precision.is_coarse, precision.coarse, _NUMERICAL, _NO_START),
    Check(
        Symptom.STUCK,
        fails=transitions.has_stuck_chains,
        describe=transitions.stuck_chains,
        causes=(*_NUMERICAL, causes.bad_start),
        hidden_by=_NO_START,
    ),
    Check(Symptom.GAVE_UP, transitions.has_given_up, transitions.given_up, _OF_COLLAPSE, _NO_START),
    Check(
        Symptom.STEP_SIZE, transitions.has_tiny_step, transitions.tiny_step, _OF_COLLAPSE, _NO_DRAWS
    ),
    Check(
        Symptom.CAPPED,
        fails=transitions.is_capped,
        describe=transitions.capped,
        causes=(*_NUMERICAL, causes.funnel, causes.coarse_hessian, causes.step_cap),
        hidden_by=_NO_DRAWS | {Symptom.STEP_SIZE},
    ),
    Check(
        Symptom.FROZEN,
        fails=precision.has_frozen,
        describe=precision.frozen,
        causes=(*_NUMERICAL, causes.bad_start),
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.OUTSIDE,
        fails=transitions.leaves_support,
        describe=transitions.left_support,
        causes=(causes.runaway, causes.edge_of_support),
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.DIVERGENCES,
        fails=transitions.has_divergences,
        describe=transitions.divergences,
        causes=_OF_INSTABILITY,
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.RETRIES,
        fails=transitions.has_many_retries,
        describe=transitions.many_retries,
        causes=_OF_INSTABILITY,
        hidden_by=_NO_DRAWS | {Symptom.DIVERGENCES},
    ),
    Check(
        Symptom.ENERGY, transitions.has_slow_energy, transitions.slow_energy, _OF_ENERGY, _NO_DRAWS
    ),
    Check(Symptom.SWAPS, ladder.has_gap, ladder.gap, _OF_LADDER, _NO_DRAWS),
    Check(Symptom.ROUND_TRIPS, ladder.has_few_trips, ladder.few_trips, _OF_LADDER, _NO_DRAWS),
    Check(
        Symptom.STUCK_REPLICA,
        fails=ladder.has_stuck_replicas,
        describe=ladder.stuck_replicas,
        causes=_OF_LADDER,
        hidden_by=_NO_DRAWS | {Symptom.ROUND_TRIPS},
    ),
    Check(
        Symptom.CROSSINGS,
        fails=mode_jumps.has_few_crossings,
        describe=mode_jumps.few_crossings,
        causes=(*_NUMERICAL, causes.unlike_modes),
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.NOT_FINITE,
        fails=values.has_nan,
        describe=values.nan,
        causes=(causes.runaway, causes.undefined_function),
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.NO_EQUILIBRIUM,
        fails=values.lacks_equilibrium,
        describe=values.no_equilibrium,
        causes=_OF_EQUILIBRIUM,
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.MIXING,
        fails=values.is_unmixed,
        describe=values.unmixed,
        causes=_OF_MIXING,
        hidden_by=_NO_DRAWS | {Symptom.NO_EQUILIBRIUM},
    ),
    Check(
        Symptom.SHORT_OF_TARGET,
        fails=values.misses_target,
        describe=values.missed_target,
        causes=(causes.distant_target, *_OF_MIXING),
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.TAILS,
        fails=values.has_slow_tail,
        describe=values.slow_tail,
        causes=(causes.funnel, causes.heavy_tails),
        hidden_by=_NO_MIXING,
    ),
    Check(
        Symptom.MISSED_MODES,
        fails=values.misses_modes,
        describe=values.missed_modes,
        causes=(causes.no_crossings,),
        hidden_by=_NO_MIXING,
    ),
    Check(
        Symptom.STILL_FINDING,
        fails=mode_jumps.was_still_finding,
        describe=mode_jumps.still_finding,
        causes=(causes.many_modes,),
        hidden_by=_NO_DRAWS,
    ),
    Check(
        Symptom.RUGGED,
        fails=values.is_unsure,
        describe=values.unsure,
        causes=(causes.ruggedness,),
        hidden_by=_NO_MIXING | {Symptom.MISSED_MODES, Symptom.STILL_FINDING},
    ),
)

# Those that a further function of a run's draws must pass, once the run itself has been checked.
_OF_VALUES = Symptom.NOT_FINITE, Symptom.NO_EQUILIBRIUM, Symptom.MIXING
VALUE_CHECKS = tuple(check for check in CHECKS if check.symptom in _OF_VALUES)
# Those that a run may pass by going on.
_OF_LENGTH = Symptom.STUCK_REPLICA, Symptom.NO_EQUILIBRIUM, Symptom.MIXING, Symptom.TAILS
MIXING_CHECKS = tuple(check for check in CHECKS if check.symptom in _OF_LENGTH)


def passes(outcome: Outcome, checks: Iterable[Check] = CHECKS) -> ArrayLike:
    """Whether one run fails no check."""
    run = Examination(outcome)
    faults = (check.fails(run) for check in checks)
    return ~run.xp.stack(list(faults)).any() if run.traced else not any(faults)


def problems(outcome: Outcome, checks: Iterable[Check] = CHECKS, root: str = "x") -> list[Problem]:
    """The warnings of a run. A batch has one for each kind of trouble, which names the runs.

    `root` names the draws if they are a lone array.
    """
    on_host(outcome.draws, outcome.stats, "warnings", batches=True)
    outcome = jax.tree.map(np.asarray, outcome)

    def of_run(index: tuple[int, ...], thorough: bool) -> list[Problem]:
        with np.errstate(all="ignore"):
            return _problems(Examination(pick(outcome, index), root, thorough), checks)

    if not (shape := batch_shape(outcome.stats)):
        return of_run((), thorough=True)
    members: dict[str, list[tuple[int, ...]]] = {}
    examples: dict[str, Problem] = {}
    for index in np.ndindex(shape):
        for problem in of_run(index, thorough=False):
            members.setdefault(_kind(problem), []).append(index)
            examples.setdefault(_kind(problem), problem)
    found = []
    for kind, indices in members.items():
        first = {_kind(problem): problem for problem in of_run(indices[0], thorough=True)}
        problem = first.get(kind, examples[kind])
        found.append(problem._replace(text=f"{_naming(indices, shape)}: {problem.text}"))
    return sorted(found, key=lambda problem: problem.symptoms[0].value)


def unjudged(num_chains: int, num_draws: int, health: Health) -> list[str]:
    """That a run is too small for its mixing to be checked, if it is."""
    least = least_draws(num_chains)
    if num_chains >= MANY_CHAINS:
        labels = health.superchains
        labelled = labels is not None and np.ptp(np.asarray(labels), axis=-1).all()
        least = 1 if labelled or health.lp_before is not None else 2
    if num_draws >= least:
        return []
    more_chains = f", or num_chains to {MANY_CHAINS}" if num_chains < MANY_CHAINS else ""
    text = f"There are too few draws to judge convergence. Raise num_samples to at least {least}"
    return [f"{text}{more_chains}."]


def _problems(run: Examination, checks: Iterable[Check]) -> list[Problem]:
    explain = functools.cache(lambda cause: cause(run))
    shown: set[Symptom] = set()
    by_explanation: dict[str, Problem] = {}
    for check in checks:
        if not shown.isdisjoint(check.hidden_by) or not check.fails(run):
            continue
        shown.add(check.symptom)
        cause = next(filter(explain, check.causes))
        so_far = by_explanation.get(explain(cause), Problem((), cause.__name__, ""))
        by_explanation[explain(cause)] = so_far._replace(
            symptoms=(*so_far.symptoms, check.symptom), text=f"{so_far.text}{check.describe(run)} "
        )
    return [found._replace(text=found.text + why) for why, found in by_explanation.items()]


def _kind(problem: Problem) -> str:
    """What the runs that share a warning have in common. Failures differ in their cures."""
    return problem.text if Symptom.FAILURE in problem.symptoms else problem.cause


def _naming(indices: list[tuple[int, ...]], shape: tuple[int, ...]) -> str:
    names = [str(index if len(shape) > 1 else index[0]) for index in indices[:_MOST_NAMED]]
    if len(indices) == 1:
        return f"Problem {names[0]} of the batch"
    rest = f" and {len(indices) - len(names):,} more" if len(indices) > len(names) else ""
    return f"Problems {', '.join(names)}{rest} of the batch. In the first of them"
