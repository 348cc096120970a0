"""Warm-up's policy: a state machine that moves on at the end of each window.

    from                 to          if
    ADAPTING             SETTLED     the chains mix well under a mass that has stopped changing
    ADAPTING             READY       the same in a brief warm-up, and no step was unstable
    READY                SETTLED     its short trial of that mass shows any trouble
    SETTLED              ADAPTING    they mix slowly after all, once that mass has been tried
    ADAPTING             CAUTIOUS    the last mass leaves a winding ridge, on which steps fail
    CAUTIOUS             SETTLED     as from ADAPTING, if a run carries on from a cautious state
    any that goes on     COLLAPSING  smaller steps have stopped helping
    COLLAPSING           ADAPTING    they help again
    COLLAPSING           GAVE_UP     they still do not, and no new mass may cure it

GAVE_UP and FAILED are never left. `next_progress` makes every transition, and the functions after
it say what each stage means for a run. All of it works in NumPy and in JAX.
"""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from homjax.adaptation.options import Options, Settings
from homjax.adaptation.schedule import Window
from homjax.adaptation.step_size import Aim
from homjax.backend import namespace

FIRST_VERDICT = 35  # Until this iteration, a chain may stall only because the tuning is poor.
ENOUGH_FOR_ESJD = 90  # In fewer iterations, a few chains see too little to say how well they mix.


class Stage(enum.IntEnum):
    """How warm-up is going. Checkpoints store the numbers."""

    ADAPTING = 0
    COLLAPSING = 1  # The step size collapsed in the last window, which a new mass may yet cure.
    SETTLED = 2  # Only the windows that are `needed` remain.
    GAVE_UP = 3  # The same, and trajectories are short from here on.
    FAILED = 4  # to start. No step is taken.
    CAUTIOUS = 5  # Steps are smaller, retries keep their length, and a draw is more transitions.
    READY = 6  # Only the `trial` window remains.


class Collapse(enum.IntEnum):
    """Why smaller steps have stopped helping. Files store the numbers."""

    NONE = 0
    TINY_STEP = 1
    OUTSIDE = 2  # Long trajectories keep leaving the support, as where rounding makes NaN.
    DISCONTINUITY = 3  # Energy errors are all or nothing.


class Acceptance(NamedTuple):
    """The mean rates to tune for. They are the same if the user has chosen one."""

    usual: Array | float
    cautious: Array | float


class Progress(NamedTuple):
    """Where warm-up stands. All chains share it."""

    stage: Array
    repeats: Array  # transitions in a draw
    restarts: Array  # of chains that had stalled in a negligible mode, so far
    collapse: Array  # in the last window that was judged


class Evidence(NamedTuple):
    """What a window showed. The defaults are those of a move that leaves the chains where they are.

    Attributes:
        collapse: A `Collapse`.
        narrowed: Whether the refit narrowed the mass so much that it may cure a collapse.
        steady: Whether the next window's tuning is much like this one's.
        forgot_starts: Whether many chains have, however little each moves.
        esjd: The least of anything that is watched, over its variance within a chain.
        pooled_esjd: The same over its variance in all chains, of which a slow one sees only a part.
        gradients: What a transition cost each chain.
        wanted_repeats: The transitions that a draw needs, before rounding.
        most_repeats: As many as it can afford.
        winding: Whether a dense mass needed long trajectories, though the log density mixed well.
        unstable: The share of the transitions that were retried, or diverged.
        restarts: How many chains were restarted.
    """

    collapse: Array | int = Collapse.NONE
    narrowed: Array | np.bool_ = np.False_
    steady: Array | np.bool_ = np.True_
    forgot_starts: Array | np.bool_ = np.False_
    esjd: Array | float = 0.0
    pooled_esjd: Array | float = 0.0
    gradients: Array | float = 0.0
    wanted_repeats: Array | float = 1.0
    most_repeats: Array | float = 1.0
    winding: Array | np.bool_ = np.False_
    unstable: Array | float = 0.0
    restarts: Array | int = 0


def first_progress(
    failed: ArrayLike, repeats: Array | None = None, cautious: Array | None = None
) -> Progress:
    """At the start of a run, with what the state that it starts from has kept."""
    xp = namespace(failed, repeats, cautious)
    stage = (
        Stage.ADAPTING if cautious is None else xp.where(cautious, Stage.CAUTIOUS, Stage.ADAPTING)
    )
    stage = xp.where(failed, Stage.FAILED, stage).astype(np.int32)
    repeats = xp.int32(1) if repeats is None else repeats
    return Progress(stage, repeats, restarts=xp.int32(0), collapse=xp.int32(Collapse.NONE))


def next_progress(
    settings: Settings, old: Progress, evidence: Evidence, window: Window, num_chains: int
) -> Progress:
    """The transition at the end of a window."""
    xp, options = namespace(old, evidence), settings.options
    collapsed = evidence.collapse != Collapse.NONE
    first_that_holds = [
        (has_stopped(old), old.stage),
        (collapsed & _is_hopeless(old, evidence, window), Stage.GAVE_UP),
        (_is_ready(settings, old, evidence, window, num_chains), Stage.READY),
        ((old.stage == Stage.READY) & xp.logical_not(collapsed), Stage.SETTLED),
        (_settles(settings, old, evidence, window, num_chains), Stage.SETTLED),
        (_stays_settled(options, old, evidence, window), Stage.SETTLED),
        (collapsed, Stage.COLLAPSING),
        (_needs_caution(options, old, evidence, window), Stage.CAUTIOUS),
    ]
    stage = Stage.ADAPTING
    for condition, outcome in reversed(first_that_holds):
        stage = xp.where(condition, outcome, stage)
    new = old._replace(
        stage=xp.asarray(stage, np.int32),
        restarts=xp.asarray(old.restarts + evidence.restarts, np.int32),
        collapse=xp.where(has_stopped(old), old.collapse, evidence.collapse).astype(np.int32),
    )
    return new._replace(repeats=_repeats(options, new, evidence, window))


def mixes_well(options: Options, evidence: Evidence, window: Window) -> Array:
    judged = window.stop >= ENOUGH_FOR_ESJD
    mixes = evidence.forgot_starts | (judged & (evidence.esjd > options.settled_esjd))
    return namespace(mixes).asarray(mixes)


def _is_ready(
    settings: Settings, old: Progress, evidence: Evidence, window: Window, num_chains: int
) -> Array:
    """Whether a brief warm-up has met nothing that more tuning would cure."""
    options = settings.options
    smooth = (evidence.unstable == 0) & (evidence.collapse == Collapse.NONE)
    agree = evidence.pooled_esjd > options.wanted_esjd
    judged = window.stop * num_chains >= options.enough_transitions_if_brief
    mixes = evidence.forgot_starts | (judged & (evidence.esjd > options.settled_esjd))
    settles = _is_steady(settings, old, evidence, window) & mixes & (window.stop >= FIRST_VERDICT)
    passes_trial = window.trial & (evidence.esjd > options.wanted_esjd)
    return window.brief & smooth & ((settles & agree) | passes_trial)


def _settles(
    settings: Settings, old: Progress, evidence: Evidence, window: Window, num_chains: int
) -> Array:
    options = settings.options
    seen_enough = window.stop * num_chains >= options.enough_transitions
    steady = _is_steady(settings, old, evidence, window)
    return steady & mixes_well(options, evidence, window) & seen_enough


def _is_steady(settings: Settings, old: Progress, evidence: Evidence, window: Window) -> Array:
    """Whether the mass may stay. Tempered chains need every window to meet all the modes."""
    may_settle = refits(old, window) & (not settings.tempered)
    return may_settle & evidence.steady & (evidence.restarts == 0)


def _stays_settled(options: Options, old: Progress, evidence: Evidence, window: Window) -> Array:
    tried_enough = window.stop - window.start >= ENOUGH_FOR_ESJD
    relapses = tried_enough & (evidence.esjd < options.wanted_esjd)
    return (old.stage == Stage.SETTLED) & namespace(relapses).logical_not(relapses)


def _is_hopeless(old: Progress, evidence: Evidence, window: Window) -> Array:
    """Whether a collapse has outlasted a new mass, or no new mass will come."""
    persists = (old.stage == Stage.COLLAPSING) & ~evidence.narrowed
    return (persists | ~window.refits) & (window.stop >= FIRST_VERDICT)


def _needs_caution(options: Options, old: Progress, evidence: Evidence, window: Window) -> Array:
    """It is judged once the mass is final, while a window remains in which to tune the step."""
    on_narrow_ridge = evidence.winding & (evidence.unstable > options.unstable_share)
    return is_cautious(old) | (window.before_final & on_narrow_ridge)


def _repeats(options: Options, progress: Progress, evidence: Evidence, window: Window) -> Array:
    xp = namespace(progress, evidence)
    cautious = is_cautious(progress)
    wanted = evidence.wanted_repeats * xp.where(cautious, options.cautious_repeats, 1)
    wanted = xp.maximum(xp.round(wanted), xp.where(cautious, 2, 1))
    repeats = xp.fmax(xp.minimum(wanted, evidence.most_repeats), 1)
    repeats = xp.where(window.stop >= ENOUGH_FOR_ESJD, repeats, progress.repeats)
    return xp.where(is_adapting(progress), repeats, 1).astype(np.int32)


# What each stage means for a run


def has_stopped(progress: Progress) -> Array:
    """Whether the run is only being brought to an end."""
    return (progress.stage == Stage.GAVE_UP) | (progress.stage == Stage.FAILED)


def has_settled(progress: Progress) -> Array:
    """Whether the chains mix so well that warm-up ends early."""
    return (progress.stage == Stage.SETTLED) | (progress.stage == Stage.READY)


def is_adapting(progress: Progress) -> Array:
    """Whether the run takes every window."""
    return ~has_settled(progress) & ~has_stopped(progress)


def takes(progress: Progress, window: Window) -> Array:
    usual = is_adapting(progress) | (window.needed & (progress.stage != Stage.FAILED))
    is_ready = progress.stage == Stage.READY
    return (is_ready & window.trial) | (~is_ready & ~window.trial & usual)


def refits(progress: Progress, window: Window) -> Array:
    return is_adapting(progress) & window.refits


def may_try_more(progress: Progress, window: Window) -> Array:
    """Whether the ESJDs of a window can be trusted, and if they are low, another will follow."""
    under_last_mass = window.before_final & (window.stop - window.start >= ENOUGH_FOR_ESJD)
    while_refitting = refits(progress, window) & (window.stop >= ENOUGH_FOR_ESJD)
    return while_refitting | (under_last_mass & ~has_stopped(progress))


def may_restart(settings: Settings, progress: Progress, window: Window) -> Array:
    """Whether chains that have stalled are to be restarted, at the end of a window."""
    return refits(progress, window) & (window.stop >= FIRST_VERDICT) & (not settings.multimodal)


def keeps_averages(settings: Settings, progress: Progress, window: Window) -> Array:
    """Whether what follows a window carries on its averages. A ladder's record starts afresh."""
    return (progress.stage == Stage.ADAPTING) & window.goes_on & (not settings.tempered)


def transitions(options: Options, progress: Progress, tunes: ArrayLike) -> Array:
    """Those of one iteration."""
    xp = namespace(progress, tunes)
    in_warm_up = xp.minimum(progress.repeats, options.most_repeats_in_warm_up)
    return xp.where(tunes, in_warm_up, progress.repeats)


def most_steps(options: Options, progress: Progress, allowed: ArrayLike) -> Array:
    """In one trajectory."""
    xp = namespace(progress, allowed)
    few = xp.minimum(allowed, options.steps_when_collapsed)
    stopped = xp.where(progress.stage == Stage.FAILED, 0, few)
    return xp.where(has_stopped(progress), stopped, allowed)


def retries(progress: Progress) -> Array:
    """Whether an unstable trajectory is tried again. After a collapse, every one would be."""
    return ~has_stopped(progress) & (progress.stage != Stage.COLLAPSING)


def is_cautious(progress: Progress) -> Array:
    return progress.stage == Stage.CAUTIOUS


def aim(
    options: Options, progress: Progress, acceptance: Acceptance, final: ArrayLike, steps: Array
) -> Aim:
    """What to tune the step for, under a mass that may be `final`, given a trajectory's steps."""
    xp = namespace(progress, steps)
    # Where the narrow part has no end, as in a funnel, a step that suited it all would be useless.
    cautious = is_cautious(progress) & (steps < options.most_cautious_steps)
    shuns_retries = cautious | (progress.repeats == 1)
    return Aim(
        acceptance=xp.where(cautious, acceptance.cautious, acceptance.usual),
        divergence_penalty=xp.where(final, options.divergence_penalty, 0),
        retry_penalty=xp.where(final & shuns_retries, options.retry_penalty, 0),
    )
