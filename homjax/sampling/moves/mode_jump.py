"""The jump between the modes that the search found.

It needs another move after it, since a mixture fits no density everywhere.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import policy
from homjax.adaptation.mode_jumps import ModeJumps
from homjax.adaptation.options import Settings
from homjax.adaptation.policy import Evidence
from homjax.adaptation.state import ChainState
from homjax.backend import Backend, namespace, row, select
from homjax.diagnostics.health import Health
from homjax.dynamics.hamiltonian import Evaluation
from homjax.kernels.mixture import num_normals
from homjax.kernels.mode_jump import JumpInfo, mode_jump
from homjax.kernels.noise import counted_noise
from homjax.runtime.solvers import over_points
from homjax.sampling.layout import by_chain
from homjax.sampling.moves.base import Conditions, Move, Report, Review, StateFields
from homjax.sampling.target import Target
from homjax.search.landscape import plain_hamiltonian

_CLOSE_FIT = 0.7  # the acceptance rate of fresh jumps, beyond which they do most of the mixing
_FEW_STEPS = 4  # of a trajectory then, since no one mass may suit modes that are long and thin
_RAREST = 0.1  # of either kind of jump
_PRIOR_TRIES = 10  # that the last window's acceptance rate counts for


class Tally(NamedTuple):
    """Sums (chain,) since the window or the draws began."""

    fresh_tries: Array
    fresh_acceptance: Array
    crossings: Array


@dataclasses.dataclass(frozen=True)
class ModeJump(Move[ModeJumps, Tally]):
    """Its mixture is fitted where chains start, in `starts.py`, which counts those gradients."""

    settings: Settings

    def init(
        self, backend: Backend, target: Target, state: ChainState, at: Evaluation
    ) -> tuple[ModeJumps, Tally]:
        assert state.mode_jumps is not None
        zeros = backend.xp.zeros(at.value.shape)
        return state.mode_jumps, Tally(zeros, zeros, zeros)

    def step(
        self,
        target: Target,
        tuning: ModeJumps,
        carry: Tally,
        at: Evaluation,
        conditions: Conditions,
    ) -> tuple[Evaluation, Tally, Report]:
        space, mixture = self.settings.space, tuning.mixture
        H = plain_hamiltonian(space, target.logdensity)
        fresh_share = jnp.clip(tuning.fresh_acceptance / _CLOSE_FIT, _RAREST, 1 - _RAREST)

        def jump(at: Evaluation, seed: Array) -> tuple[Evaluation, JumpInfo, Array]:
            normals, uniforms = counted_noise(seed + 2, conditions.counter, num_normals(space), 4)
            fresh = (uniforms[3] < fresh_share) | (mixture.size < 2)
            return *mode_jump(H, mixture, at, fresh, normals, uniforms), fresh

        new, info, fresh = over_points(jump, self.settings.unbounded)(at, conditions.seeds)
        latest = Tally(fresh, fresh * info.acceptance_rate, info.crossed)
        tally = jax.tree.map(lambda old, more: old * (conditions.age > 0) + more, carry, latest)
        fits_closely = tuning.fresh_acceptance > _CLOSE_FIT
        report = Report(
            gradients=jnp.int32(1),
            enough_steps=jnp.where(fits_closely, _FEW_STEPS, conditions.segment.max_steps),
            centres=row(tuning.centres, info.component),
        )
        return select(policy.has_stopped(conditions.progress), at, new), tally, report

    def adapt(
        self, backend: Backend, target: Target, tuning: ModeJumps, carry: Tally, review: Review
    ) -> tuple[ModeJumps, Tally, Evidence]:
        """HMC sees only its own moves, but each fresh jump that is accepted is a new draw."""
        xp, evidence = backend.xp, review.evidence
        accepted = carry.fresh_acceptance.sum() + _PRIOR_TRIES * tuning.fresh_acceptance
        rate = accepted / (carry.fresh_tries.sum() + _PRIOR_TRIES)
        esjd = 2 * rate * (1 - _RAREST)
        by_jumps = evidence._replace(
            esjd=xp.maximum(evidence.esjd, esjd),
            pooled_esjd=xp.maximum(evidence.pooled_esjd, esjd),
            wanted_repeats=xp.ones(()),
            winding=xp.asarray(False),
        )
        evidence = select(rate > _CLOSE_FIT, by_jumps, evidence)
        return tuning._replace(fresh_acceptance=rate), carry, evidence

    def store(self, tuning: ModeJumps, carry: Tally, num_chains: int) -> StateFields:
        return {"mode_jumps": tuning}

    def health(self, tuning: ModeJumps, carry: Tally, age: Array, num_chains: int) -> Health:
        xp = namespace(carry)
        return Health(
            jump_shares=xp.exp(tuning.log_masses),
            crossings=by_chain(carry.crossings, num_chains).astype(np.int32),
            still_finding=tuning.still_finding,
        )
