"""The warm-up: `update` after each transition, and `refit` and `restarted` after each window."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.adaptation import history, length, step_size
from homjax.adaptation.length import Length
from homjax.adaptation.mass_fit import first_mass, fit_mass, variances, widened
from homjax.adaptation.moments import Moments
from homjax.adaptation.options import Settings
from homjax.adaptation.schedule import Segment, Window
from homjax.adaptation.state import Hessian
from homjax.adaptation.step_size import Averaged
from homjax.backend import Backend, namespace, product, repeated, select
from homjax.dynamics.hamiltonian import Evaluation
from homjax.dynamics.mass import Cholesky, Dense, Metric, from_array
from homjax.kernels.transition import Info
from homjax.search.landscape import Landscape
from homjax.search.stage import Search


class Tuner(NamedTuple):
    """What warm-up changes at every iteration. The chains of one ensemble share it."""

    step: Averaged
    length: Length


def init(step: Any, time: Any, num_watched: int) -> Tuner:
    xp = namespace(step)
    return Tuner(Averaged(xp.log(step), xp.log(step)), length.init(xp.log(time), num_watched))


def first_metric(
    land: Landscape, settings: Settings, given: Any, found: Search
) -> tuple[Metric, Hessian | None]:
    """The user's mass, or the one that the search suggests. The Hessian's may stand beside it."""
    options, space = settings.options, settings.space
    frames = land.on_side(found.world).frames(found.modes.place.Q[0])
    if given is not None:
        mass = land.backend.program(from_array, (space,))(given)
        body = land.frames(found.modes.place.Q[0])
        return Metric(mass, body.fixed if given.ndim else body.moving), None
    plain = Metric(first_mass(settings.structure, land.tie(found.modes.scale[0])), frames.moving)
    if found.hessian is None or not settings.tries_hessian:
        return plain, None
    factor, (whole, diagonal) = found.hessian.fit.factor, found.hessian.agreement
    suits = whole > options.least_agreement
    if settings.structure == "dense" and factor.is_dense:
        mass = Dense.from_roots(factor.root.T, factor.inverse_root.T)
        return select(suits, Metric(mass, frames.fixed), plain), None
    # No learnt mass can follow the many slow motions of a sparse model.
    in_use = (whole > diagonal + options.hessian_margin) & suits
    in_use = in_use | (whole > 2 * diagonal) & (not factor.is_dense)
    return plain, Hessian(Metric(Cholesky(factor), frames.fixed), in_use)


def watched(settings: Settings, at: Evaluation, slow_direction: Array | None) -> Array:
    """What is followed of each chain: its features, their slow direction, and its log density."""
    features = jax.vmap(settings.space.features)(at.Q)
    slow = [] if slow_direction is None else [product(features, slow_direction)[:, None]]
    return jnp.concatenate([features, *slow, at.value[:, None]], axis=1)


def update(
    settings: Settings,
    tuner: Tuner,
    info: Info,
    acceptance: Any,
    seen: tuple[Array, Array, Moments],
    count: Array,
    iteration: Array,
    segment: Segment,
    repeats: Array,
) -> Tuner:
    """Tune by the chains' `count`-th transition of a window, and what was `seen` of it."""
    options, steps = settings.options, jnp.exp(tuner.length.time.log - tuner.step.log)
    cost = steps, settings.integrator.gradients
    free = segment.tunes_length & (settings.kernel == "hmc")
    longest = tuner.step.log + jnp.log(segment.max_steps.astype(float))
    # In a funnel, a step that shunned every retry would be far too small for most of it.
    wary = segment.final & (repeats == 1)
    penalties = options.divergence_penalty * segment.final, options.retry_penalty * wary
    return Tuner(
        step_size.update(tuner.step, info, acceptance, count, penalties),
        length.update(options, tuner.length, *seen, iteration, count, *cost, free, longest),
    )


def refit(
    backend: Backend,
    settings: Settings,
    old: Metric,
    pairs: history.Pairs,
    counted: Any,
    step: Any,
    outside: Any,
) -> tuple[Metric, Any]:
    """The metric that suits some transitions, and the factor by which it is wider than the old.

    A share of them ended `outside` the support, whose size no force shows.
    """
    xp = backend.xp
    mass = fit_mass(backend, settings.space, settings.structure, old.mass, pairs, counted)
    widening = xp.sqrt(xp.mean(variances(mass) / variances(old.mass)))
    # If nothing moved, the mass was so wrong that every step was rejected, or was lost in rounding.
    wanted = xp.where(xp.any(pairs.moved & counted), widening, xp.where(step < 1, step, 1e3))
    wanted = xp.minimum(wanted, xp.maximum(1 / outside - 1, 0.03))
    return Metric(widened(mass, wanted / widening), pairs.frame), wanted


def restarted(
    settings: Settings, tuners: Tuner, window: Window, refitted: Any, widening: Any
) -> Tuner:
    """The ensembles' tuners for the next window, from their averages over the last."""
    xp, count = namespace(tuners), len(tuners.step.log)
    log_step, log_time = tuners.step.average.mean(), tuners.length.time.average.mean()
    if settings.mass == "given":
        # In its units, the step size is the only guide to a first length.
        first = xp.minimum(log_time, log_step + math.log(length.NATURAL_LENGTH))
        log_time = xp.where(window.tunes_length, log_time, first)
    # A new mass may allow far more than the old one did, and growing is slower than shrinking.
    natural = math.log(step_size.natural_step(settings.integrator, settings.space.dim))
    stale = widening > settings.options.stale_widening
    fresh = xp.clip(log_time, 0, xp.where(stale, math.log(length.NATURAL_LENGTH), xp.inf))
    logs = select(refitted, (xp.maximum(log_step, natural), fresh), (log_step, log_time))
    step, time = (Averaged(log, log) for log in repeated(logs, count))
    return Tuner(step, tuners.length._replace(time=time))
