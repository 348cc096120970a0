"""Where chains start: from the search's modes, and whether a run can start there at all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation.measures import MANY_CHAINS, SUPERCHAINS
from homjax.adaptation.state import ChainState
from homjax.backend import row, select
from homjax.diagnostics.failure import Failure
from homjax.diagnostics.health import Health
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.positions import from_rows
from homjax.kernels.noise import GENERATOR, fixed_normal
from homjax.sampling.job import Job
from homjax.search.effort import effort_for
from homjax.search.landscape import Landscape, Visit
from homjax.search.stage import Search, search
from homjax.spaces.base import Space

_OVERDISPERSION = 1.5
# A dispersed start is usable if its log density is within this of its mode's, and so much more for
# each dimension.
_USUAL_DROP, _USUAL_DROP_GROWTH = 20, 4
_RELABELLINGS = 12
_ROUNDING = 300  # epsilons, of the terms of a density


class Start(NamedTuple):
    """What a run begins from."""

    state: ChainState  # Its chains are taken in turn, if they are too few.
    notes: Health = Health()  # what the search tells the health check
    gradients: Array | int = 0  # that it took


def from_search(land: Landscape, job: Job, seed: Array) -> Start:
    """Chains start at different modes if several have a real share.

    Should nothing join those modes, the chains then disagree, and the health check sees it. Many
    chains may be too short for that, so they start in overdispersed superchains, as nested R-hat
    needs.
    """
    space, given = land.space, job.init is not None
    num_warmup, thorough = job.schedule.num_warmup, job.settings.multimodal
    found = search(
        land, seed, job.init, effort_for(space, land.sparsity, given, num_warmup, thorough)
    )
    notes, gradients = Health(**found.findings._asdict()), found.gradients
    if given:
        Q = found.starts
    elif job.num_chains < MANY_CHAINS:
        Q = row(found.starts, np.arange(job.num_chains) % found.num_modes)
    else:
        Q = _dispersed(land, found, job.settings.options.least_agreement)
        gradients = gradients + SUPERCHAINS
        notes = notes._replace(
            superchains=land.xp.arange(job.num_chains, dtype=np.int32) % SUPERCHAINS
        )

    anchor = from_rows(space, found.modes.place.Q[0]) if space.aligns else None
    tuning = job.sampler.move.guess(land, job.target, found, Q)
    return Start(ChainState(Q=from_rows(space, Q), anchor=anchor, **tuning), notes, gradients)


def _dispersed(land: Landscape, found: Search, least_agreement: float) -> Array:
    """A row for each superchain, round the modes in turn.

    Dispersed chains may well fall out of a narrow mode, and would then agree without having
    weighed it. So if there are several, half of the superchains start at the modes themselves.
    """

    def antithetic(draws: Array | np.ndarray) -> Array:
        return land.xp.concatenate([draws, -draws])

    numbers = np.arange(SUPERCHAINS) % found.num_modes
    modes = row(found.modes, numbers)
    draws = antithetic(fixed_normal(SUPERCHAINS // 2, land.size)) * modes.scale
    if found.hessian is not None:
        suits = (numbers == 0) & (found.hessian.agreement.hessian > least_agreement)
        draws = select(suits, antithetic(found.hessian.fit.draws), draws)
    W = _OVERDISPERSION * draws
    spread = land.on_side(found.world).visit(modes.place.Q, W).place
    usual_drop = _USUAL_DROP + _USUAL_DROP_GROWTH * land.space.dim
    usable = land.is_finite(spread) & (abs(modes.place.value - spread.value) < usual_drop)
    stays = (found.num_modes > 1) & (np.arange(SUPERCHAINS) < SUPERCHAINS // 2)
    return select(usable & ~stays, spread.Q, modes.place.Q)


def failure(land: Landscape, starts: Visit) -> Array:
    """The first `Failure` that some starts show, on axes (ensemble, chain)."""
    xp, place = land.xp, starts.place
    faults = {
        Failure.OFF_THE_SPACE: ~xp.isfinite(place.Q).all(),
        Failure.NO_DENSITY: ~xp.isfinite(place.value).all(),
        Failure.NO_GRADIENT: ~xp.isfinite(starts.gradient).all(),
    }
    if land.space.ambiguity:
        check = land.backend.program(_is_ambiguous, (land.space,), land.logdensity)
        faults[Failure.AMBIGUOUS] = check(place.Q[0, 0], xp.abs(starts.gradient[0, 0]).sum())
    return xp.select(list(faults.values()), list(map(int, faults)), 0).astype(np.int32)


def _is_ambiguous(space: Space, logdensity: LogDensity, start: Array, slope: Array) -> Array:
    """Whether the density tells apart two arrays for one point, at or away from the start."""

    def values(number: Array, key: Array) -> Array:
        point_key, label_key = jax.random.split(key)
        x = select(number % 3 == 0, space.point(from_rows(space, start)), space.random(point_key))
        both = jax.tree.map(lambda *two: jnp.stack(two), x, space.relabel(label_key, x))
        return jax.vmap(logdensity)(both).astype(float)

    keys = jax.random.split(jax.random.key(0, impl=GENERATOR), _RELABELLINGS)
    pairs = jax.lax.map(lambda item: values(*item), (jnp.arange(_RELABELLINGS), keys))
    # Rounding in the density grows with the terms that it adds up, for which these stand in.
    sizes = jnp.max(jnp.where(jnp.isfinite(pairs), jnp.abs(pairs), 0), axis=1)
    terms = 1 + slope + jnp.maximum(sizes, jnp.median(sizes))
    rounding = _ROUNDING * jnp.finfo(pairs.dtype).eps * terms
    return jnp.any(jnp.abs(pairs[:, 0] - pairs[:, 1]) > rounding)
