"""The plain sampler, with a joint move before each transition where warm-up finds that it pays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history, joint, verdicts
from homjax.adaptation.joint import Joint, Phase, Tally
from homjax.adaptation.options import Settings, Target
from homjax.adaptation.schedule import Segment, Window
from homjax.adaptation.state import ChainState, metric_in_use
from homjax.backend import TRACING, Backend, namespace, row, select
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian
from homjax.dynamics.positions import from_rows
from homjax.kernels.joint import Field, JointInfo, joint_transition
from homjax.kernels.noise import GENERATOR, counted_bits
from homjax.sampling.chain import Chains, Report, Sampler, Status, Tuning, by_chain
from homjax.sampling.sparsity import hessian_pattern
from homjax.spaces import chart

_SMALLEST = 8  # dimensions of a model that may have a field
# Under `jit` the move is compiled before anything is known of its use, which takes some seconds.
_SMALLEST_TRACED = 256
_PLAIN_SHARE = 0.25  # of the move's gradients, which HMC gets once the move is in use
_MOST_REPEATS = 4
_STABLE = 0.05  # the acceptance rate of a trajectory of the field that has not begun to diverge


def field_of(settings: Settings, logdensity: Any, traced: bool) -> Field | None:
    """The shared parameters and their field, if the run may use the move and has them."""
    space = settings.space
    if not (settings.options.joint_move and settings.tries_hessian and chart.is_built_in(space)):
        return None
    if space.dim < (_SMALLEST_TRACED if traced else _SMALLEST):
        return None
    pattern = hessian_pattern(space, logdensity)
    return None if pattern is None else joint.find_field(chart.pattern_in_chart(space, pattern))


@dataclasses.dataclass(frozen=True)
class WithJointMove(Sampler):
    """Chains that have no tallies take the plain step, and none of the move is compiled for them.

    HMC goes on beside the move, since it alone reaches the points that the chart leaves out.
    """

    def step(
        self,
        target: Target,
        tuning: Tuning,
        chains: Chains,
        seeds: Array,
        iteration: Array,
        segment: Segment,
    ) -> tuple[Chains, Report]:
        if chains.tally is None:
            return super().step(target, tuning, chains, seeds, iteration, segment)
        own, tally, space = tuning.joint, chains.tally, self.settings.space
        H = Hamiltonian(target.logdensity, space, *metric_in_use(tuning.metric, tuning.hessian))

        def move(at: Evaluation, tally: Tally, seed: Array) -> tuple[Evaluation, JointInfo]:
            key = jax.random.wrap_key_data(counted_bits(seed + 1, iteration, 1), impl=GENERATOR)
            tuned = own.proposal._replace(angle=tally.angle, step_size=tally.step_size)
            Q, info = joint_transition(key, target.logdensity, space, own.field, tuned, at.Q)
            end, info = H.evaluate(Q), info._replace(num_gradients=info.num_gradients + 1)
            return select(jnp.isfinite(end.value), end, at), info

        zeros = jnp.zeros_like(tally.moves)
        idle = JointInfo(zeros, zeros, zeros.astype(jnp.int32), tally.latest, tally.latest)
        runs = own.runs & (tuning.status < Status.GAVE_UP)
        at, info = TRACING.when(
            runs, lambda: jax.vmap(move)(chains.at, tally, seeds), (chains.at, idle)
        )

        few = max(round(_PLAIN_SHARE * own.field.overhead / self.settings.integrator.gradients), 2)
        most = jnp.where(own.phase == Phase.IN_USE, few, segment.max_steps)
        segment = segment._replace(max_steps=jnp.minimum(most, segment.max_steps))
        chains = chains._replace(at=at)
        chains, report = super().step(target, tuning, chains, seeds, iteration, segment)
        learnt = jax.vmap(joint.update, (None, 0, 0, 0))(own.field, tally, info, report.gradients)
        chains = chains._replace(tally=select(segment.tunes & runs, learnt, tally))
        # HMC diverges in the neck of a funnel, which costs no draws if the move is stable there.
        covered = (own.phase == Phase.IN_USE) & (info.field_acceptance > _STABLE)
        plain = report.info._replace(is_divergent=report.info.is_divergent & ~covered)
        return chains, report._replace(info=plain, gradients=report.gradients + info.num_gradients)

    def for_loop(self, tuning: Tuning) -> Tuning:
        return super().for_loop(tuning)._replace(joint=_unless_dropped(tuning.joint))

    def start(self, backend: Backend, state: ChainState, at: Evaluation) -> tuple[Any, Any, Any]:
        tuning, chains, entry = super().start(backend, state, at)
        return *_with_move(tuning, chains, state.joint), entry

    def untuned(self, land: Any, target: Target, found: Any, Q: Any) -> ChainState:
        state = super().untuned(land, target, found, Q)
        return state._replace(joint=target.field and joint.waiting(target.field, row(state.Q, 0)))

    def state(self, tuning: Tuning, chains: Chains, count: int) -> ChainState:
        return super().state(tuning, chains, count)._replace(joint=tuning.joint)

    def health(self, target: Target, tuning: Any, chains: Any, count: int) -> dict[str, Any]:
        """`graph` is whether the model leans on its Hessian: it is the mass, or is sparse."""
        found = super().health(target, tuning, chains, count)
        if (hessian := tuning.hessian) is None:
            return found
        return found | {"graph": hessian.in_use | (not hessian.metric.mass.factor.is_dense)}

    def end_window(
        self,
        backend: Backend,
        target: Target,
        tuning: Tuning,
        chains: Chains,
        rings: Any,
        window: Window,
    ) -> tuple[Tuning, Chains]:
        """After the plain sampler's turn, learn from the move if it ran, or else consider it."""
        xp, space, own = backend.xp, self.settings.space, tuning.joint
        new, ends = super().end_window(backend, target, tuning, chains, rings, window)
        entries = history.recent(rings, window)[0]
        steps, jump = history.errors_and_steps(entries)[1].mean(), _least_jump(chains)
        due = window.refits & (window.stop >= verdicts.FIRST_JUMPS) & (new.status < Status.SETTLED)
        if own is None and xp is np and due and jump < joint.SLOW_JUMP:
            field = field_of(self.settings, target.logdensity, False)
            own = field and joint.waiting(field, row(chains.at.Q, (0, 0)))
        if own is None:
            return new, ends

        def conclude() -> tuple[Joint, Any]:
            tallies = by_chain(chains.tally, chains.at.value.size)
            return backend.program(joint.conclude, (space,))(own, ~window.refits, tallies)

        def begin() -> Joint:
            rows = history.positions(space, entries)[:, np.array([0, -1])]
            Q = from_rows(space, rows.reshape(-1, rows.shape[-1]))
            return backend.program(joint.on_trial, (space,))(own, Q)

        hopeful = joint.may_pay(own.field, jump, steps * self.settings.integrator.gradients)
        learnt, least = backend.when(own.runs, conclude, (own, xp.ones(())))
        learnt = backend.when(due & hopeful & (own.phase == Phase.WAITING), begin, learnt)

        # The plain sampler sees only its own jumps, which no longer say how well the chains mix.
        options, in_use = self.settings.options, learnt.phase == Phase.IN_USE
        repeats = xp.clip(xp.round(options.settled_jump / 2 / least), 1, _MOST_REPEATS)
        settled = (own.phase == Phase.IN_USE) & in_use & (least > options.settled_jump)
        new = new._replace(
            repeats=xp.where(in_use, repeats, new.repeats).astype(np.int32),
            status=xp.maximum(new.status, settled * int(Status.SETTLED)).astype(np.int32),
        )
        waits = xp is np and learnt.phase == Phase.WAITING
        return _with_move(new, ends, None if waits else learnt)


def _with_move(tuning: Tuning, chains: Chains, own: Any) -> tuple[Tuning, Chains]:
    tally = _unless_dropped(own) and joint.empty_tallies(own, chains.at.value.shape)
    return tuning._replace(joint=own), chains._replace(tally=tally)


def _unless_dropped(own: Any) -> Any:
    """None if the move is known to have been dropped, which is only ever so in a direct call."""
    known = own is not None and not isinstance(own.phase, Array)
    return None if known and own.phase == Phase.DROPPED else own


def _least_jump(chains: Chains) -> Any:
    """Of what is watched, over its variance in all chains, of which a slow chain sees only a part.

    The log density alone will not do: on a track it mixes well while the noise level crawls.
    """
    xp, (mean, variance) = namespace(chains), chains.moments
    within, between = variance.mean(axis=(0, 1)), mean.var(axis=(0, 1))
    jumps = chains.tuner.length.jump[:, 0].mean(axis=0) * within / (within + between)
    return xp.min(xp.where(within > 0, jumps, 2))
