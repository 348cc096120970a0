"""What the end of a window concludes: chains to restart, repeats, and whether to go on."""

from typing import Any

import jax
import numpy as np

from homjax.adaptation.length import squared_jumps
from homjax.adaptation.options import Options, Settings
from homjax.backend import namespace, row
from homjax.dynamics.hamiltonian import Evaluation

FIRST_VERDICT = 35  # Until then, a chain may stall only because the tuning does not suit it.
FIRST_JUMPS = 90  # Until then, a few chains have seen too little to say how well they mix.
MANY_CHAINS, SUPERCHAINS = 64, 16


def restart(settings: Settings, at: Evaluation, wander: Any, due: Any) -> tuple[Evaluation, Any]:
    """Move each chain that has stalled where there is next to no mass onto the highest chain.

    Chains whose log density still wanders are left alone, as they may be bound for another mode.
    Arrays have axes (ensemble, chain). Also returns how many were moved.
    """
    xp, gap = namespace(at), at.value.max() - at.value
    lost = due & (gap > settings.options.negligible * settings.space.dim + 50) & (gap > 20 * wander)
    source = xp.where(lost.ravel(), at.value.argmax(), np.arange(gap.size))
    chains = row(jax.tree.map(lambda leaf: leaf.reshape(gap.size, *leaf.shape[2:]), at), source)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), chains, at), xp.sum(lost)


def repeats(settings: Settings, jump: Any, steps: Any) -> Any:
    """The transitions in a draw, for the jumps of features, of which the log density is the last.

    If the log density mixes, the slow feature may be one that the user ignores, and gets fewer.
    """
    xp, options = namespace(jump), settings.options
    wanted = options.wanted_jump * xp.where(jump[0, -1] < options.wanted_jump / 2, 1, 1 / 2)
    room = min(options.most_repeated_steps, settings.max_steps) / xp.maximum(steps, 1)
    most = xp.minimum(room, options.most_repeats)
    return xp.fmax(xp.minimum(xp.round(wanted / jump.min()), most), 1).astype(np.int32)


def mixed_across_chains(options: Options, before: Any, after: Any, iterations: Any) -> Any:
    """Whether the chains of each superchain have stopped spreading, by features (chain, time).

    Until then, their variance is about the sum of their squared jumps. The more chains there are,
    the fewer draws each makes, and the less it matters how far they jump.
    """
    xp, count = namespace(after), len(after) // SUPERCHAINS
    before, after = (
        a[: count * SUPERCHAINS].reshape(count, SUPERCHAINS, *a.shape[1:]) for a in (before, after)
    )
    mean = after.mean(axis=(0, 2), keepdims=True)
    variance = ((after - mean) ** 2).mean(axis=(0, 1, 2))
    jumps = squared_jumps(before, after, mean).mean(axis=(1, 2, 3))
    least = xp.maximum(options.relaxations / iterations, options.settled_jump * min(1, 4 / count))
    return ((jumps > least * variance) | (variance == 0)).all()


def collapsed(settings: Settings, step: Any, errors: Any, steps: Any, allowed: Any) -> Any:
    """Whether smaller steps have stopped helping, given transitions' energy errors and steps.

    Either the step is absurd, or the errors are all or nothing, as across a jump of the density.
    """
    xp, size = namespace(errors), abs(errors)
    # The user's own mass may be in any units.
    absurd = (settings.mass != "given") & (
        step < min(settings.options.collapsed_step, 1 / settings.max_steps)
    )
    # Or trajectories of a hundred steps leave the support, as where rounding riddles it with NaN.
    absurd |= (steps.mean() > 100) & (xp.sum(size == np.inf) > xp.sum(size > 0) / 3)
    large, middling = xp.sum((size > 0.1) & (size < np.inf)), xp.sum((size > 1e-3) & (size <= 0.1))
    # Where rounding makes the jumps, a retry often ends with no error at all.
    rounded = (middling == 0) & (xp.sum(size == 0) > large) & ~xp.any(size == np.inf)
    jumps = ((large > 5 + 3 * middling) | rounded) & (step < 0.1)
    return (absurd | jumps) & (steps.mean() > xp.minimum(allowed, 32) / 2)
