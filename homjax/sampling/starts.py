"""Where chains start: from the search's modes, and whether a run can start there at all."""

from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.adaptation import mode_jumps
from homjax.adaptation.measures import MANY_CHAINS, SUPERCHAINS
from homjax.adaptation.mode_jumps import ModeJumps
from homjax.adaptation.state import ChainState
from homjax.backend import row, select
from homjax.diagnostics.failure import Failure
from homjax.diagnostics.health import Health
from homjax.dynamics.positions import from_rows, to_rows
from homjax.kernels.noise import fixed_normal
from homjax.sampling.ambiguity import is_ambiguous
from homjax.sampling.job import Job
from homjax.search.anchor import POLISHING_COST, Anchor, anchor_at, climbed, rough_steps
from homjax.search.curvature import NUM_DRAWS
from homjax.search.effort import effort_for, effort_for_jumps
from homjax.search.landscape import Landscape, Place
from homjax.search.stage import Search, anchor_of, may_matter, search

_OVERDISPERSION = 1.5
# A dispersed start is usable if its log density is within this of its mode's, and so much more for
# each dimension.
_USUAL_DROP, _USUAL_DROP_GROWTH = 20, 4
_LEAST_JUMP_SHARE = 1e-3  # of the heaviest mode's mass
_FIRST_ACCEPTANCE = 0.35  # of fresh jumps, at which both kinds are tried equally often
_SHORT_CLIMB = 20  # steps, which may not suffice to learn the scales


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
    num_warmup, multimodal = job.schedule.num_warmup, job.settings.multimodal
    if job.settings.mode_jumps:
        effort = effort_for_jumps(space, land.sparsity, given, job.quick)
    else:
        effort = effort_for(space, land.sparsity, given, num_warmup, job.quick, multimodal)
    found = search(land, seed, job.init, effort)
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

    tuning = job.sampler.move.guess(land, job.target, found, Q)
    start = Start(ChainState(Q=from_rows(space, Q), **tuning), notes, gradients)
    if job.settings.mode_jumps:
        start = _with_jumps(land, start, found)
    if not space.aligns:
        return start
    mode, climbing = row(found.modes, 0), land.xp.int32(0)
    if effort.steps < _SHORT_CLIMB:
        mode, climbing = climbed(land, seed, found.modes.place.Q[:1])
    polishing = 0 if found.hessian is None else POLISHING_COST
    return _anchored(start, anchor_of(land, found, mode, job.init), climbing + polishing)


def from_state(land: Landscape, state: ChainState, seed: Array) -> Start:
    """The density may have changed since, so the anchor and the jumps follow their modes."""
    space, start = land.space, Start(state)
    if (jumps := state.mode_jumps) is not None:
        fitted = land.backend.program(mode_jumps.followed, (space,), land.logdensity)(jumps.mixture)
        jumps = jumps._replace(
            mixture=fitted.mixture, log_masses=fitted.log_masses, centres=fitted.centres
        )
        start = Start(state._replace(mode_jumps=jumps), gradients=fitted.gradients)
    if not space.aligns:
        return start
    chain = to_rows(space, state.Q)[0]
    old = chain if state.anchor is None else to_rows(space, state.anchor)
    mode, gradients = climbed(land, seed, land.xp.stack([old, chain]))
    anchor = anchor_at(land, mode.place.Q, rough_steps(mode.scale), old, state.anchor_weights)
    return _anchored(start, anchor, gradients)


def _with_jumps(land: Landscape, start: Start, found: Search) -> Start:
    """Between all the modes that were found, also those that are too light to start a chain at."""
    xp, log_masses = land.xp, found.table.log_mass
    matters = may_matter(log_masses, found.table.converged, land.space.dim, _LEAST_JUMP_SHARE)
    modes = row(found.table, xp.argsort(xp.where(matters, -log_masses, xp.inf), stable=True))
    fit = land.backend.program(mode_jumps.at_modes, (land.space,), land.logdensity)
    fitted = fit(modes.place.Q, modes.scale, matters.sum(dtype=np.int32))
    untried = xp.asarray(_FIRST_ACCEPTANCE, float)
    jumps = ModeJumps(
        fitted.mixture, fitted.log_masses, fitted.centres, untried, found.still_finding
    )
    return start._replace(
        state=start.state._replace(mode_jumps=jumps), gradients=start.gradients + fitted.gradients
    )


def _anchored(start: Start, anchor: Anchor, gradients: Array | int) -> Start:
    state = start.state._replace(anchor=anchor.position, anchor_weights=anchor.weights)
    return start._replace(state=state, gradients=start.gradients + gradients + NUM_DRAWS)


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


def failure(land: Landscape, place: Place, gradient: Array) -> Array:
    """The first `Failure` that some starts show, which lie on any leading axes."""
    xp = land.xp
    faults = {
        Failure.OFF_THE_SPACE: ~xp.isfinite(place.Q).all(),
        Failure.NO_DENSITY: ~xp.isfinite(place.value).all(),
        Failure.NO_GRADIENT: ~xp.isfinite(gradient).all(),
    }
    if land.space.ambiguity:
        check = land.backend.program(is_ambiguous, (land.space,), land.logdensity)
        faults[Failure.AMBIGUOUS] = check(place.Q.reshape(-1, place.Q.shape[-1])[0])
    return xp.select(list(faults.values()), list(map(int, faults)), 0).astype(np.int32)
