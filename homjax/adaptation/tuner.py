"""What HMC learns at every transition of warm-up: the step size and the length."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.adaptation import length, step_size
from homjax.adaptation.length import Length
from homjax.adaptation.moments import Moments
from homjax.adaptation.options import Settings
from homjax.adaptation.schedule import Window
from homjax.adaptation.step_size import Averaged
from homjax.backend import namespace, product, repeated
from homjax.dynamics.hamiltonian import Evaluation
from homjax.dynamics.positions import num_features


class Tuner(NamedTuple):
    """The chains of one ensemble share it."""

    step: Averaged
    length: Length
    moments: Moments  # (chain, watched), over this window
    gradients: Array  # the mean cost of a transition, over this window


def has_slow_direction(settings: Settings) -> bool:
    """A dense mass leaves none."""
    return not settings.multimodal and settings.structure != "dense"


def init(settings: Settings, step: Array, time: Array, num_chains: int) -> Tuner:
    xp = namespace(step)
    features = 0 if settings.tempered else num_features(settings.space)
    num_watched = features + has_slow_direction(settings) + 1
    zeros = xp.zeros((num_chains, num_watched))
    return Tuner(
        step=Averaged(xp.log(step), xp.log(step)),
        length=length.init(xp.log(time), num_watched),
        moments=Moments(zeros, zeros),
        gradients=xp.zeros(()),
    )


def watched(settings: Settings, at: Evaluation, slow_direction: Array | None) -> Array:
    """As (..., watched): the features, their slow direction, and last the log density.

    No length crosses between modes, and swaps need only that the log density mixes.
    """
    if settings.tempered:
        return at.value[..., None]
    features_of = settings.space.features
    for _ in at.value.shape:
        features_of = jax.vmap(features_of)
    features = features_of(at.Q)
    slow = [] if slow_direction is None else [product(features, slow_direction)[..., None]]
    return jnp.concatenate([features, *slow, at.value[..., None]], axis=-1)


def restarted(settings: Settings, tuners: Tuner, window: Window, widening: Array) -> Tuner:
    """The ensembles' tuners for the next window, whose mass is wider by the `widening`."""
    xp = namespace(tuners)
    log_step, log_time = tuners.step.average.mean(), tuners.length.time.average.mean()
    log_natural_length = math.log(length.NATURAL_LENGTH)
    if settings.mass == "given":
        # In its units, the step size is the only guide to a first length.
        first = xp.minimum(log_time, log_step + log_natural_length)
        log_time = xp.where(window.tunes_length, log_time, first)

    # A new mass may allow far more than the old one did, and growing is slower than shrinking.
    is_new = widening != 1
    natural_step = step_size.natural_step(settings.integrator, settings.space.dim)
    log_step = xp.where(is_new, xp.maximum(log_step, math.log(natural_step)), log_step)
    longest = xp.where(widening > settings.options.stale_widening, log_natural_length, xp.inf)
    log_time = xp.where(is_new, xp.clip(log_time, 0, longest), log_time)

    num_ensembles = len(tuners.step.log)
    step, time = (repeated(Averaged(log, log), num_ensembles) for log in (log_step, log_time))
    return tuners._replace(step=step, length=tuners.length._replace(time=time))
