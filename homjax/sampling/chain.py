"""The plain sampler: HMC or NUTS on an ensemble of chains, which tunes itself in warm-up.

The chains of an *ensemble* move in step under `vmap`, and tune one step size and length. A run has
an ensemble for each core or device, and all of them pool what they saw at the end of a window.

A sampler's `step` is JAX, and sees one ensemble. Its other methods take a `Backend`, and see all
ensembles on a leading axis.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation import history, length, step_size, verdicts, warmup
from homjax.adaptation.moments import Moments
from homjax.adaptation.options import Settings, Target
from homjax.adaptation.schedule import Segment, Window
from homjax.adaptation.state import ChainState, Hessian, metric_in_use
from homjax.adaptation.warmup import Tuner
from homjax.backend import Backend, namespace, repeated, row
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian
from homjax.dynamics.mass import Dense, Metric
from homjax.dynamics.positions import from_rows, num_features
from homjax.kernels.hmc import divide, hmc_transition
from homjax.kernels.no_u_turn import no_u_turn_transition
from homjax.kernels.noise import GENERATOR, counted_noise
from homjax.kernels.transition import Info
from homjax.search.landscape import Landscape
from homjax.search.stage import Search


class Status(enum.IntEnum):
    """How warm-up is going. From `SETTLED` on, it takes only the windows that are needed."""

    TUNING = 0
    COLLAPSING = 1  # The step size collapsed in the last window, which a new mass may yet cure.
    SETTLED = 2
    GAVE_UP = 3
    FAILED = 4  # to start


class Tuning(NamedTuple):
    """What all chains have in common. It changes only at the end of a window."""

    metric: Metric
    hessian: Hessian | None
    slow_direction: Array | None
    repeats: Any  # transitions in a draw
    status: Any
    restarts: Any  # of chains that had stalled in a negligible mode
    joint: Any = None  # the tuning of a move that wraps the sampler


class Chains(NamedTuple):
    at: Evaluation
    tuner: Tuner
    moments: Moments  # of what is watched, since the window or sampling began
    age: Array  # transitions since then
    tally: Any = None  # what that move has learnt


class Report(NamedTuple):
    """What one step tells the loop, for each chain."""

    info: Info
    trajectories: Array
    gradients: Array
    entry: Array  # for the history
    extra: tuple = ()  # further statistics, whose means over a draw are kept


@dataclasses.dataclass(frozen=True)
class Sampler:
    """With `multimodal`, chains will be carried between modes, so nothing is tuned to just one."""

    settings: Settings
    multimodal: bool = False

    extra_stats = ()

    def step(
        self,
        target: Target,
        tuning: Tuning,
        chains: Chains,
        seeds: Array,
        iteration: Array,
        segment: Segment,
    ) -> tuple[Chains, Report]:
        """One transition of each chain, and in warm-up a change of the step size and the length."""
        settings, (at, tuner, moments, age, _) = self.settings, chains
        metric = metric_in_use(tuning.metric, tuning.hessian)
        H = Hamiltonian(target.logdensity, settings.space, *metric, True, settings.defers_value)

        def move(at: Evaluation, seed: Array) -> tuple[Evaluation, Info, Array]:
            return self._transition(H, tuner, tuning.status, at, seed, iteration, segment)

        end, info, trajectories = jax.vmap(move)(at, seeds)
        after, count = warmup.watched(settings, end, tuning.slow_direction), age + 1.0
        moments = moments.update(after, count)

        def tuned() -> Tuner:
            seen = warmup.watched(settings, at, tuning.slow_direction), after, moments
            # No length crosses between modes, and swaps need only that the log density mixes.
            seen = jax.tree.map(lambda a: a[:, -1:], seen) if self.multimodal else seen
            when = count, iteration, segment, tuning.repeats
            return warmup.update(settings, tuner, info, target.acceptance, seen, *when)

        new = jax.lax.cond(segment.tunes, tuned, lambda: tuner)
        chains = chains._replace(at=end, tuner=new, moments=moments, age=age + 1)
        integrator, steps = settings.integrator, info.num_integration_steps
        openings = steps if settings.kernel == "nuts" else trajectories
        gradients = steps * integrator.gradients + openings * integrator.num_gradients(0)
        entry = history.entry(settings.space, at, end, info.energy_error, steps)
        return chains, Report(info, trajectories, gradients, entry)

    def _transition(
        self,
        H: Hamiltonian,
        tuner: Tuner,
        status: Array,
        at: Evaluation,
        seed: Array,
        iteration: Array,
        segment: Segment,
    ) -> tuple[Evaluation, Info, Array]:
        """Move one chain. Except under NUTS, the chains of an ensemble take equally many steps."""
        settings, hopeful = self.settings, status < Status.GAVE_UP
        max_steps = segment.max_steps
        few = jnp.minimum(max_steps, settings.options.steps_when_collapsed)
        most = jnp.where(hopeful, max_steps, jnp.where(status == Status.FAILED, 0, few))
        step, time = jnp.exp(tuner.step.log), jnp.exp(tuner.length.time.log)
        normal, (uniform,) = counted_noise(seed, iteration, settings.space.num_generators, 1)
        start = at, H.momentum(at.Q, normal)
        if settings.kernel == "nuts":
            key = jax.random.fold_in(jax.random.wrap_key_data(~seed, impl=GENERATOR), iteration)
            depth = settings.max_steps.bit_length()
            at, info = no_u_turn_transition(H, settings.integrator, start, step, most, key, depth)
            return at, info, jnp.int32(1)
        if not self.multimodal:
            time = length.for_repeat(settings.options, time, step, segment.repeat)
        steps, size = divide(time, step, length.jitter(iteration), most)
        (at, _), info, trajectories = hmc_transition(
            H,
            settings.integrator,
            start,
            size,
            steps,
            uniform,
            retry=settings.options.retries and hopeful & (status != Status.COLLAPSING),
            max_steps=most,
            kinetic=jnp.sum(normal**2) / 2,
        )
        return at, info, trajectories

    def repeats(self, tuning: Tuning, tunes: Array) -> Array:
        """The transitions in one iteration."""
        most = self.settings.options.most_repeats_in_warm_up
        return jnp.where(tunes, jnp.minimum(tuning.repeats, most), tuning.repeats)

    def logdensity(self, target: Target, tuning: Tuning, chains: Chains) -> Array:
        """The user's, at each chain."""
        volume = jax.vmap(lambda Q: self.settings.space.log_volume(tuning.metric.frame, Q))
        return chains.at.value - volume(chains.at.Q)

    def drawn(self, tuning: Any, chains: Any) -> tuple[Tuning, Chains]:
        """The tuning and the chains whose positions are the draws."""
        return tuning, chains

    def with_status(self, tuning: Any, status: Any) -> Any:
        return tuning._replace(status=status)

    def for_loop(self, tuning: Any) -> Any:
        """The tuning without a mass that is known not to be in use, which is then not compiled."""
        return tuning._replace(metric=metric_in_use(tuning.metric, tuning.hessian), hessian=None)

    # From a search to a state, from a state to a run, and back

    def untuned(self, land: Landscape, target: Target, found: Search, Q: Any) -> ChainState:
        """Chains at the rows Q, with the tuning that a search suggests."""
        settings, xp = self.settings, land.xp
        metric, hessian = warmup.first_metric(land, settings, target.mass, found)
        step = xp.asarray(step_size.natural_step(settings.integrator, settings.space.dim), float)
        time = xp.asarray(length.NATURAL_LENGTH, float)
        return ChainState(from_rows(settings.space, Q), step, time, *metric, hessian)

    def start(
        self, backend: Backend, state: ChainState, at: Evaluation
    ) -> tuple[Tuning, Chains, Any]:
        """The tuning, the chains at `at` (ensemble, chain), and what their history opens with."""
        xp, space, mass = backend.xp, self.settings.space, state.mass
        if isinstance(mass, Dense) and mass.inverse_root is None and self.settings.mass != "given":
            root = backend.decompose("qr", mass.root)[1]  # Earlier releases stored any root.
            mass = Dense.from_roots(root, backend.decompose("inv", root))
        # A dense mass leaves no slow direction.
        plain = self.multimodal or self.settings.structure == "dense"
        slow = None if plain else xp.zeros(num_features(space))
        repeats, zero = np.int32(1) if state.repeats is None else state.repeats, np.int32(0)
        tuning = Tuning(Metric(mass, state.frame), state.hessian, slow, repeats, zero, zero)
        zeros = xp.zeros((*at.value.shape, num_features(space) + 2 - plain))
        tuner = warmup.init(
            state.step_size, state.length, 1 if self.multimodal else zeros.shape[-1]
        )
        tuner, age = repeated((tuner, xp.int32(0)), len(zeros))
        entry = history.entry(space, at, at, zeros[..., 0], zeros[..., 0])
        return tuning, Chains(at, tuner, Moments(zeros, zeros), age), entry

    def state(self, tuning: Tuning, chains: Chains, count: int) -> ChainState:
        """The state of the first `count` chains."""
        xp, tuner = namespace(chains), row(chains.tuner, 0)
        step, time = xp.exp(tuner.step.log), xp.exp(tuner.length.time.log)
        bounded = xp.minimum(time, step * self.settings.options.steps_when_collapsed)
        time = xp.where(tuning.status == Status.GAVE_UP, bounded, time)
        Q = by_chain(chains.at.Q, count)
        return ChainState(Q, step, time, *tuning.metric, tuning.hessian, None, tuning.repeats)

    def health(self, target: Target, tuning: Any, chains: Any, count: int) -> dict[str, Any]:
        """What only this sampler can tell the health check."""
        return {"given_mass": np.True_} if self.settings.mass == "given" else {}

    # The end of a window

    def end_window(
        self,
        backend: Backend,
        target: Target,
        tuning: Tuning,
        chains: Chains,
        rings: Any,
        window: Window,
    ) -> tuple[Tuning, Chains]:
        """Refit the mass, pool the step size and the length, and judge how warm-up is going."""
        settings, options, xp = self.settings, self.settings.options, backend.xp
        entries, counted = history.recent(rings, window)
        step, stop = xp.exp(chains.tuner.step.average.mean()), window.stop
        errors, steps = history.errors_and_steps(entries)
        errors = xp.where(counted, errors, xp.nan)
        collapsed = verdicts.collapsed(settings, step, errors, steps, window.max_steps)

        refits = window.refits & (tuning.status < Status.SETTLED)
        same = tuning.metric, tuning.slow_direction, xp.ones(()), np.False_
        metric, slow, widening, mixed = backend.when(
            refits, lambda: self._refit(backend, tuning, entries, counted, step, stop), same
        )
        tuner = warmup.restarted(settings, chains.tuner, window, refits & (widening != 1), widening)

        wander = xp.sqrt(chains.moments.variance[..., -1])
        due = refits & (stop >= verdicts.FIRST_VERDICT) & (not self.multimodal)
        at, restarts = verdicts.restart(settings, chains.at, wander, due)

        jump, judged = chains.tuner.length.jump.mean(axis=0), stop >= verdicts.FIRST_JUMPS
        mixed = mixed | (judged & (jump.min() > options.settled_jump))
        steady = (widening < options.stale_widening) & (restarts == 0) & (not self.multimodal)
        settles = (
            refits & mixed & steady & (stop * chains.at.value.size >= options.enough_transitions)
        )
        # The last mass has now been tried, for long enough to tell with a few chains.
        relapses = (stop - window.start >= verdicts.FIRST_JUMPS) & (
            jump.min() < options.wanted_jump
        )
        settled = settles | ((tuning.status == Status.SETTLED) & ~relapses)
        # A refit that narrows the mass a hundredfold may be the cure.
        again = ((tuning.status == Status.COLLAPSING) & (widening > 0.01)) | ~window.refits
        gives_up = collapsed & again & (stop >= verdicts.FIRST_VERDICT)
        status = xp.where(settled, Status.SETTLED, xp.where(collapsed, Status.COLLAPSING, 0))
        status = xp.where(gives_up, Status.GAVE_UP, status)
        status = xp.where(tuning.status >= Status.GAVE_UP, tuning.status, status).astype(np.int32)
        tuned = xp.exp(chains.tuner.length.time.average.mean()) / step
        usual = steps.mean() if settings.kernel == "nuts" else tuned
        repeats = xp.where(judged, verdicts.repeats(settings, jump, usual), tuning.repeats)
        repeats = xp.where(status >= Status.SETTLED, 1, repeats)

        restarts = (tuning.restarts + restarts).astype(np.int32)
        tuning = Tuning(metric, tuning.hessian, slow, repeats, status, restarts)
        goes_on = window.goes_on & (status < Status.SETTLED) & (not self.multimodal)
        return tuning, Chains(at, tuner, chains.moments, goes_on * chains.age)

    def _refit(
        self, backend: Backend, tuning: Tuning, entries: Any, counted: Any, step: Any, stop: Any
    ) -> tuple:
        """The metric, the slow direction, the widening, and whether many chains have mixed."""
        settings, xp = self.settings, backend.xp
        pairs = self.pairs_program(backend)(tuning.metric.frame, entries)
        fitted = tuning.metric, xp.ones(())
        if settings.mass != "given":
            learns = np.True_ if tuning.hessian is None else ~tuning.hessian.in_use
            outside = history.errors_and_steps(entries)[0] == xp.inf
            arguments = backend, settings, tuning.metric, pairs, counted, step, outside.mean()
            fitted = backend.when(learns, lambda: warmup.refit(*arguments), fitted)
        slow = None if tuning.slow_direction is None else length.slow_direction(*pairs.features)
        mixed = np.False_
        if len(entries) >= verdicts.MANY_CHAINS // 2:
            before, after = pairs.features
            mixed = verdicts.mixed_across_chains(settings.options, before, after, stop)
        return fitted[0], slow, fitted[1], mixed

    def pairs_program(self, backend: Backend) -> Any:
        # A frame that is fixed at one mode would be wrong at another.
        moving = self.multimodal or self.settings.structure in ("isotropic", "given")
        return backend.program(history.pairs, (self.settings.space, not moving))


def by_chain(tree: Any, count: int) -> Any:
    """From axes (ensemble, chain) to the first `count` chains."""
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:])[:count], tree)
