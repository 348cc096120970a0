"""HMC or NUTS, with a mass, a step size and a length that it learns in warm-up."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history, length, measures, metric, policy, step_size, tuner
from homjax.adaptation.options import Settings
from homjax.adaptation.policy import Evidence
from homjax.adaptation.state import ChainState, Hessian, metric_in_use
from homjax.adaptation.tuner import Tuner
from homjax.backend import Backend, namespace, repeated
from homjax.diagnostics.health import Health
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian
from homjax.dynamics.mass import Dense, Metric
from homjax.dynamics.positions import num_features
from homjax.kernels.hmc import divide, hmc_transition
from homjax.kernels.no_u_turn import no_u_turn_transition
from homjax.kernels.noise import GENERATOR, counted_noise
from homjax.kernels.transition import Info
from homjax.runtime.solvers import over_points
from homjax.sampling.moves.base import Conditions, Move, Report, Review, StateFields, Trajectories
from homjax.sampling.target import Target
from homjax.search.landscape import Landscape
from homjax.search.stage import Search

_NARROWED = 0.01  # the widening of a refit that may cure a collapse


class HMCTuning(NamedTuple):
    metric: Metric  # the learnt one
    hessian: Hessian | None  # which may be in use in its place
    slow_direction: Array | None  # (feature,)


class _Refit(NamedTuple):
    tuning: HMCTuning
    widening: Array
    forgot_starts: Array


@dataclasses.dataclass(frozen=True)
class HMC(Move[HMCTuning, Tuner]):
    settings: Settings

    def guess(self, land: Landscape, target: Target, found: Search, Q: Array) -> StateFields:
        settings, xp = self.settings, land.xp
        first, hessian = metric.first_metric(land, settings, target.mass, found)
        step = step_size.natural_step(settings.integrator, settings.space.dim)
        return {
            "step_size": xp.asarray(step, float),
            "length": xp.asarray(length.NATURAL_LENGTH, float),
            "mass": first.mass,
            "frame": first.frame,
            "hessian": hessian,
        }

    def init(
        self, backend: Backend, target: Target, state: ChainState, at: Evaluation
    ) -> tuple[HMCTuning, Tuner]:
        settings, mass = self.settings, state.mass
        if isinstance(mass, Dense) and mass.inverse_root is None and settings.mass != "given":
            _, root = backend.decompose("qr", mass.root)  # Earlier releases stored any root.
            mass = Dense.from_roots(root, backend.decompose("inv", root))
        slow_direction = None
        if tuner.has_slow_direction(settings):
            slow_direction = backend.xp.zeros(num_features(settings.space))
        num_ensembles, num_chains = at.value.shape
        first = tuner.init(settings, state.step_size, state.length, num_chains)
        tuning = HMCTuning(Metric(mass, state.frame), state.hessian, slow_direction)
        return tuning, repeated(first, num_ensembles)

    def step(
        self,
        target: Target,
        tuning: HMCTuning,
        carry: Tuner,
        at: Evaluation,
        conditions: Conditions,
    ) -> tuple[Evaluation, Tuner, Report]:
        settings, integrator = self.settings, self.settings.integrator
        H = Hamiltonian(
            target.logdensity,
            settings.space,
            *metric_in_use(tuning.metric, tuning.hessian),
            skip_undefined=True,
            defers_value=settings.defers_value,
        )
        transition = over_points(
            lambda at, seed: self._transition(H, carry, at, seed, conditions), settings.unbounded
        )
        end, info, tries = transition(at, conditions.seeds)

        steps = info.num_integration_steps
        openings = steps if settings.kernel == "nuts" else tries
        gradients = steps * integrator.gradients + openings * integrator.num_gradients(0)
        trajectories = Trajectories(
            info,
            retried=tries > 1,
            at_full_depth=(2 * steps + 1 > settings.max_steps) & (settings.kernel == "nuts"),
            step_size=jnp.exp(carry.step.log),
            entry=history.pack(settings.space, at, end, info.energy_error, steps),
        )
        learnt = jax.lax.cond(
            conditions.segment.tunes,
            lambda: self._learn(target, tuning, carry, (at, end), info, gradients, conditions),
            lambda: carry,
        )
        return end, learnt, Report(gradients, trajectories)

    def _transition(
        self, H: Hamiltonian, tuned: Tuner, at: Evaluation, seed: Array, conditions: Conditions
    ) -> tuple[Evaluation, Info, Array]:
        """Move one chain, and count its tries. Under HMC, all first tries are equally long."""
        settings, options, counter = self.settings, self.settings.options, conditions.counter
        max_steps = policy.most_steps(options, conditions.progress, conditions.segment.max_steps)
        step = jnp.exp(tuned.step.log)
        normal, (uniform,) = counted_noise(seed, counter, settings.space.num_generators, 1)
        start = at, H.momentum(at.Q, normal)
        if settings.kernel == "nuts":
            key = jax.random.fold_in(jax.random.wrap_key_data(~seed, impl=GENERATOR), counter)
            depth = settings.max_steps.bit_length()
            end, info = no_u_turn_transition(
                H, settings.integrator, start, step, max_steps, key, depth
            )
            return end, info, jnp.int32(1)

        time = jnp.exp(tuned.length.time.log)
        if not settings.tempered:
            time = length.for_repeat(options, time, step, conditions.repeat)
        num_steps, size = divide(time, step, length.jitter(counter), max_steps)
        (end, _), info, tries = hmc_transition(
            H,
            settings.integrator,
            start,
            size,
            num_steps,
            uniform,
            retry=options.retries and policy.retries(conditions.progress),
            max_steps=max_steps,
            kinetic=jnp.sum(normal**2) / 2,
            keeps_length=policy.is_cautious(conditions.progress),
        )
        return end, info, tries

    def _learn(
        self,
        target: Target,
        tuning: HMCTuning,
        old: Tuner,
        ends: tuple[Evaluation, Evaluation],
        info: Info,
        gradients: Array,
        conditions: Conditions,
    ) -> Tuner:
        """Tune the step size and the length by a transition of each chain."""
        settings, options = self.settings, self.settings.options
        segment = conditions.segment
        count = conditions.age + 1.0
        both = jax.tree.map(lambda *two: jnp.stack(two), *ends)
        before, after = tuner.watched(settings, both, tuning.slow_direction)
        if conditions.centres is not None:
            before, after = before - conditions.centres, after - conditions.centres
        moments = old.moments.update(after, count)

        steps = jnp.exp(old.length.time.log - old.step.log)
        aim = policy.aim(options, conditions.progress, target.acceptance, segment.final, steps)
        trajectory = length.Trajectory(
            jitter=length.jitter(conditions.counter),
            steps=steps,
            gradients=settings.integrator.gradients,
            free=jnp.asarray(segment.tunes_length & (settings.kernel == "hmc")),
            longest=old.step.log + jnp.log(jnp.asarray(segment.max_steps, float)),
        )
        latest = length.latest_esjd(before, after, moments)
        return Tuner(
            step=step_size.update(old.step, info, aim, count),
            length=length.update(options, old.length, latest, trajectory, count),
            moments=moments,
            gradients=old.gradients + (jnp.mean(gradients, dtype=float) - old.gradients) / count,
        )

    def adapt(
        self, backend: Backend, target: Target, tuning: HMCTuning, carry: Tuner, review: Review
    ) -> tuple[HMCTuning, Tuner, Evidence]:
        """Refit the mass, and pool the step size and the length."""
        xp = backend.xp
        step = xp.exp(carry.step.average.mean())
        refit = backend.when(
            policy.refits(review.progress, review.window),
            lambda: self._refit(backend, tuning, review, step),
            _Refit(tuning, widening=xp.ones(()), forgot_starts=xp.asarray(False)),
        )
        restarted = tuner.restarted(self.settings, carry, review.window, refit.widening)
        return refit.tuning, restarted, self._evidence(carry, review, refit, step)

    def _refit(self, backend: Backend, tuning: HMCTuning, review: Review, step: Array) -> _Refit:
        settings, xp = self.settings, backend.xp
        entries, counted = review.recent
        # A frame that is fixed at one mode would be wrong at another.
        refits_frame = not (settings.multimodal or settings.structure in ("isotropic", "given"))
        find_pairs = backend.program(history.pairs, (settings.space, refits_frame))
        pairs: history.Pairs = find_pairs(tuning.metric.frame, entries)

        learnt, widening = tuning.metric, xp.ones(())
        if settings.mass != "given":
            outside = xp.mean(history.unpack(settings.space, entries).energy_error == xp.inf)
            learnt, widening = backend.when(
                np.True_ if tuning.hessian is None else ~tuning.hessian.in_use,
                lambda: metric.refit(backend, settings, learnt, pairs, counted, step, outside),
                (learnt, widening),
            )
        slow_direction = None
        if tuning.slow_direction is not None:
            slow_direction = length.slow_direction(pairs.before, pairs.after)
        forgot = xp.asarray(False)
        if len(entries) >= measures.MANY_CHAINS // 2:
            iterations = review.window.stop
            forgot = measures.forgot_starts(settings.options, pairs.before, pairs.after, iterations)
        return _Refit(HMCTuning(learnt, tuning.hessian, slow_direction), widening, forgot)

    def _evidence(self, tuners: Tuner, review: Review, refit: _Refit, step: Array) -> Evidence:
        settings, options, xp = self.settings, self.settings.options, namespace(tuners)
        seen = history.unpack(settings.space, review.recent.entries)
        errors = xp.where(review.recent.counted, seen.energy_error, xp.nan)
        esjd = tuners.length.esjd.mean(axis=0)
        time = xp.exp(tuners.length.time.average.mean())
        steps = seen.steps.mean() if settings.kernel == "nuts" else time / step
        # A dense mass takes out any ridge that is straight.
        long = (steps * step > options.winding_length) & (settings.structure == "dense")
        return review.evidence._replace(
            collapse=measures.collapse(settings, step, errors, seen.steps, review.window.max_steps),
            narrowed=~(refit.widening > _NARROWED),
            steady=refit.widening < options.stale_widening,
            forgot_starts=refit.forgot_starts,
            esjd=esjd.min(),
            pooled_esjd=measures.pooled_esjd(esjd, tuners.moments),
            gradients=tuners.gradients.mean(),
            wanted_repeats=measures.wanted_repeats(options, esjd),
            most_repeats=measures.most_repeats(settings, steps),
            winding=long & measures.density_mixes(options, esjd),
        )

    def store(self, tuning: HMCTuning, carry: Tuner, num_chains: int) -> StateFields:
        """After warm-up, every ensemble has the first one's step size and length."""
        xp = namespace(carry)
        return {
            "step_size": xp.exp(carry.step.log[0]),
            "length": xp.exp(carry.length.time.log[0]),
            "mass": tuning.metric.mass,
            "frame": tuning.metric.frame,
            "hessian": tuning.hessian,
        }

    def health(self, tuning: HMCTuning, carry: Tuner, age: Array, num_chains: int) -> Health:
        xp, hessian = namespace(carry), tuning.hessian
        health = Health(given_mass=xp.asarray(True) if self.settings.mass == "given" else None)
        if hessian is None:
            return health
        return health._replace(graph=hessian.in_use | (not hessian.metric.mass.factor.is_dense))

    def for_step(self, tuning: HMCTuning) -> HMCTuning:
        return tuning._replace(metric=metric_in_use(tuning.metric, tuning.hessian), hessian=None)
