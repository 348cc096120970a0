"""The joint move of some shared parameters and their field, where warm-up finds that it pays.

It needs another move after it, since it cannot reach the points that its chart leaves out.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history, joint, policy
from homjax.adaptation.joint import Joint, Status, Tally
from homjax.adaptation.options import Settings
from homjax.adaptation.policy import Evidence
from homjax.adaptation.state import ChainState
from homjax.backend import TRACING, Backend, namespace, row, select
from homjax.dynamics.hamiltonian import Evaluation
from homjax.dynamics.positions import from_rows
from homjax.kernels.joint import JointInfo, joint_transition
from homjax.kernels.noise import GENERATOR, counted_bits
from homjax.sampling.layout import by_chain
from homjax.sampling.moves.base import Conditions, Move, Report, Review, StateFields
from homjax.sampling.sparsity import find_field
from homjax.sampling.target import Target
from homjax.search.landscape import plain_hamiltonian

_OTHERS_SHARE = 0.25  # of this move's gradients, which the others get once it is in use
_LEAST_STEPS = 2  # that they may always take
_MOST_REPEATS = 4
_STABLE = 0.05  # the acceptance rate of a trajectory of the field that has not begun to diverge


@dataclasses.dataclass(frozen=True)
class JointMove(Move[Joint | None, Tally | None]):
    """Its tuning is None while no field is known, and its carry while it is known not to run.

    None of it is compiled then. So a direct call looks for a field only once something mixes
    slowly, and compiles the move only to try it. A traced run comes to the same draws.
    """

    settings: Settings

    def init(
        self, backend: Backend, target: Target, state: ChainState, at: Evaluation
    ) -> tuple[Joint | None, Tally | None]:
        tuning = state.joint
        if tuning is None and target.field is not None:
            tuning = joint.waiting(target.field, row(state.Q, 0))
        return tuning, _tallies(backend, tuning, at.value.shape)

    def step(
        self,
        target: Target,
        tuning: Joint | None,
        carry: Tally | None,
        at: Evaluation,
        conditions: Conditions,
    ) -> tuple[Evaluation, Tally | None, Report]:
        if tuning is None or carry is None:
            return at, carry, Report(gradients=jnp.int32(0))

        def move(at: Evaluation, tally: Tally, seed: Array) -> tuple[Evaluation, JointInfo]:
            return self._transition(target, tuning, tally, at, seed, conditions.counter)

        zeros = jnp.zeros_like(carry.moves)
        idle = JointInfo(zeros, zeros, zeros.astype(jnp.int32), carry.latest, carry.latest)
        runs = tuning.runs & ~policy.has_stopped(conditions.progress)
        at, info = TRACING.when(
            runs, lambda: jax.vmap(move)(at, carry, conditions.seeds), (at, idle)
        )
        learnt = jax.vmap(joint.update, (None, 0, 0))(tuning.field, carry, info)

        in_use = tuning.status == Status.IN_USE
        few = round(_OTHERS_SHARE * tuning.field.overhead / self.settings.integrator.gradients)
        report = Report(
            gradients=info.num_gradients,
            enough_steps=jnp.where(in_use, max(few, _LEAST_STEPS), conditions.segment.max_steps),
            # HMC diverges in the neck of a funnel, where this move is at ease.
            covered=in_use & (info.field_acceptance > _STABLE),
        )
        return at, select(conditions.segment.tunes & runs, learnt, carry), report

    def _transition(
        self,
        target: Target,
        tuning: Joint,
        tally: Tally,
        at: Evaluation,
        seed: Array,
        counter: Array,
    ) -> tuple[Evaluation, JointInfo]:
        """Move one chain, by its own angle and step size."""
        space = self.settings.space
        key = jax.random.wrap_key_data(counted_bits(seed + 1, counter, 1), impl=GENERATOR)
        proposal = tuning.proposal._replace(angle=tally.angle, step_size=tally.step_size)
        Q, info = joint_transition(key, target.logdensity, space, tuning.field, proposal, at.Q)
        end = plain_hamiltonian(space, target.logdensity).evaluate(Q)
        info = info._replace(num_gradients=info.num_gradients + 1)
        return select(jnp.isfinite(end.value), end, at), info

    def adapt(
        self,
        backend: Backend,
        target: Target,
        tuning: Joint | None,
        carry: Tally | None,
        review: Review,
    ) -> tuple[Joint | None, Tally | None, Evidence]:
        """Judge the move if it ran, or else put it on trial if the others are slow."""
        space, xp, evidence = self.settings.space, backend.xp, review.evidence
        ends = history.unpack(space, review.recent.entries).end
        wanted, may_be_wanted = self._is_wanted(review), self._may_be_wanted(review)
        if tuning is None and backend.may_hold(wanted | may_be_wanted):
            field = find_field(space, target.logdensity)
            tuning = field and joint.waiting(field, from_rows(space, ends[0, -1]))
        if tuning is None:
            return None, None, evidence
        old = tuning

        def conclude() -> tuple[Joint, Array]:
            assert carry is not None
            program = backend.program(joint.conclude, (space,))
            return program(old, ~review.window.refits, evidence.gradients, by_chain(carry))

        def begin() -> Joint:
            first_and_last = ends[:, np.array([0, -1])].reshape(-1, ends.shape[-1])
            return backend.program(joint.on_trial, (space,))(old, from_rows(space, first_and_last))

        may_pay = joint.may_pay(old.field, evidence.pooled_esjd, evidence.gradients)
        new, esjd = backend.when(old.runs, conclude, (old, xp.ones(())))
        new = backend.when(wanted & may_pay & (old.status == Status.WAITING), begin, new)

        # Warm-up must not end while the move is yet to be judged.
        undecided = (new.status == Status.ON_TRIAL) | (
            may_be_wanted & (new.status == Status.WAITING)
        )
        evidence = select(undecided, evidence._replace(esjd=evidence.pooled_esjd), evidence)
        in_use = self._evidence(evidence, esjd, was_in_use=old.status == Status.IN_USE)
        evidence = select(new.status == Status.IN_USE, in_use, evidence)
        return new, _tallies(backend, new, review.shape), evidence

    def _is_wanted(self, review: Review) -> Array:
        """Whether the other moves are slow, while a window remains in which to try this one."""
        window, evidence = review.window, review.evidence
        due = policy.may_try_more(review.progress, window)
        slow = evidence.pooled_esjd < joint.SLOW_ESJD
        # Chains that mix well by themselves, and yet differ, are in different modes.
        return due & slow & ~policy.mixes_well(self.settings.options, evidence, window)

    def _may_be_wanted(self, review: Review) -> Array:
        """Whether chains that seem to mix well still differ a little.

        So it looks in the mouth of a funnel, before any chain has found its neck.
        """
        options, pooled = self.settings.options, review.evidence.pooled_esjd
        seem_to_mix = policy.mixes_well(options, review.evidence, review.window)
        differ = (pooled >= joint.SLOW_ESJD) & (pooled < options.wanted_esjd)
        return policy.refits(review.progress, review.window) & seem_to_mix & differ

    def _evidence(self, others: Evidence, esjd: Array, was_in_use: Array) -> Evidence:
        """The others see only their own jumps, which no longer say how well the chains mix."""
        return others._replace(
            steady=was_in_use,
            esjd=esjd,
            pooled_esjd=esjd,
            wanted_repeats=self.settings.options.settled_esjd / 2 / esjd,
            most_repeats=_MOST_REPEATS,
            winding=namespace(esjd).asarray(False),
        )

    def store(self, tuning: Joint | None, carry: Tally | None, num_chains: int) -> StateFields:
        return {"joint": tuning}

    def for_step(self, tuning: Joint | None) -> Joint | None:
        return None if tuning is None or (namespace(tuning) is np and not tuning.runs) else tuning


def _tallies(backend: Backend, tuning: Joint | None, shape: tuple[int, ...]) -> Tally | None:
    if tuning is None or not backend.may_hold(tuning.runs):
        return None
    return joint.empty_tallies(tuning, shape)
