"""What the end of a window measures of HMC, as evidence for the policy."""

import numpy as np
from jax import Array

from homjax.adaptation.length import squared_jumps
from homjax.adaptation.moments import Moments
from homjax.adaptation.options import Options, Settings
from homjax.adaptation.policy import Collapse
from homjax.backend import namespace

MANY_CHAINS, SUPERCHAINS = 64, 16

_LONG = 100  # steps
_OFTEN_OUTSIDE = 1 / 3
_SMALL_ERROR, _LARGE_ERROR = 1e-3, 0.1  # in the energy
_SMALL_STEP = 0.1
_COSTLY = 16  # steps. A collapse that costs fewer, or under half of those allowed, is let be.


def collapse(
    settings: Settings, step_size: Array, errors: Array, steps: Array, allowed: int
) -> Array:
    """The `Collapse` that some transitions show, given their energy errors and their steps."""
    xp, size = namespace(errors), abs(errors)
    # The user's own mass may be in any units.
    smallest = min(settings.options.collapsed_step, 1 / settings.max_steps)
    tiny = (step_size < smallest) & (settings.mass != "given")
    num_outside = xp.sum(size == np.inf)
    outside = (steps.mean() > _LONG) & (num_outside > _OFTEN_OUTSIDE * xp.sum(size > 0))

    # Smooth densities give errors of every size.
    num_large = xp.sum((size > _LARGE_ERROR) & (size < np.inf))
    num_middling = xp.sum((size > _SMALL_ERROR) & (size <= _LARGE_ERROR))
    discontinuous = (num_large > 5 + 3 * num_middling) & (step_size < _SMALL_STEP)
    # Where rounding rules the energy, a retry often ends with no error at all.
    no_errors = (num_middling == 0) & (xp.sum(size == 0) > num_large) & (num_outside == 0)
    lost_in_rounding = no_errors & (step_size < _SMALL_STEP)

    kind = xp.where(tiny | lost_in_rounding, Collapse.TINY_STEP, Collapse.NONE)
    kind = xp.where(outside, Collapse.OUTSIDE, kind)
    kind = xp.where(discontinuous, Collapse.DISCONTINUITY, kind)
    return xp.where(steps.mean() > xp.minimum(allowed / 2, _COSTLY), kind, Collapse.NONE)


def density_mixes(options: Options, esjd: Array) -> Array:
    """Whether the log density does, which is the last of what is watched. In a funnel, no."""
    return ~(esjd[0, -1] < options.wanted_esjd / 2)


def wanted_repeats(options: Options, esjd: Array) -> Array:
    """The transitions that a draw needs, for the ESJDs (2, watched).

    If the log density mixes, the slow feature may be one that the user ignores, and gets fewer.
    """
    share = namespace(esjd).where(density_mixes(options, esjd), 1 / 2, 1)
    return options.wanted_esjd * share / esjd.min()


def most_repeats(settings: Settings, steps: Array) -> Array:
    """The transitions that a draw can afford, at so many steps each."""
    xp, options = namespace(steps), settings.options
    room = min(options.most_repeated_steps, settings.max_steps) / xp.maximum(steps, 1)
    return xp.minimum(room, options.most_repeats)


def pooled_esjd(esjd: Array, moments: Moments) -> Array:
    """The least over its variance in all chains, for moments (ensemble, chain, watched).

    The log density alone will not do: on a track it mixes well while the noise level crawls.
    """
    xp = namespace(esjd)
    within, between = moments.variance.mean(axis=(0, 1)), moments.mean.var(axis=(0, 1))
    return xp.min(xp.where(within > 0, esjd[0] * within / (within + between), 2))


def forgot_starts(options: Options, before: Array, after: Array, iterations: int) -> Array:
    """Whether the chains of each superchain have stopped spreading, by (chain, time, feature).

    Until then, their variance is about the sum of their squared jumps. The more chains there are,
    the fewer draws each makes, and the less it matters how far they jump.
    """
    xp, size = namespace(after), len(after) // SUPERCHAINS
    shape = size, SUPERCHAINS, *after.shape[1:]
    before, after = (ends[: size * SUPERCHAINS].reshape(shape) for ends in (before, after))
    mean = after.mean(axis=(0, 2), keepdims=True)
    variance = ((after - mean) ** 2).mean(axis=(0, 1, 2))
    squares = squared_jumps(before, after, mean).mean(axis=(1, 2, 3))
    for_so_many = options.settled_esjd * min(1, MANY_CHAINS / SUPERCHAINS / size)
    least = xp.maximum(options.relaxations / iterations, for_so_many)
    return ((squares > least * variance) | (variance == 0)).all()
