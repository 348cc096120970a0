"""`sample` takes up the joint move where a shared scale is slow, and keeps it with the run."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_array_equal
from scipy import special, stats

import homjax as hj
from homjax.adaptation.joint import Status
from homjax.sampling import engine, sparsity
from tests.cases import exhaustive, sample_of

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
GRID = np.linspace(-9, 3, 2000)  # of the log scale, whose prior is N(−1, 1.5²)


def log_scale(p):
    return jnp.log(p["scale"])


def prior(p):
    return norm.logpdf(log_scale(p), -1, 1.5) - log_scale(p)


class Groups:
    """Effects that differ far less than the noise on them: a funnel."""

    def __init__(self, count, noise=1.0):
        self.y, self.noise = np.random.default_rng(0).normal(size=count), np.full(count, noise)
        self.space = {"x": hj.Euclidean(count), "scale": hj.Positive()}

    def logdensity(self, p):
        terms = norm.logpdf(p["x"], 0, p["scale"]) + norm.logpdf(self.y, p["x"], self.noise)
        return prior(p) + terms.sum()

    def marginal(self):
        deviations = np.hypot(np.exp(GRID), self.noise[:, None])
        return stats.norm.logpdf(self.y[:, None], 0, deviations).sum(0)

    def sample(self, key=KEY, **options):
        return hj.sample(key, self.logdensity, self.space, keep=log_scale, **options)


class Track(Groups):
    """A random walk, seen now and then. Its log density mixes well while its scale crawls."""

    def __init__(self, count):
        rng, self.seen = np.random.default_rng(0), np.arange(9, count, 10)
        self.y = np.cumsum(0.1 * rng.normal(size=count))[self.seen] + rng.normal(size=count // 10)
        self.space = {"x": hj.Euclidean(count), "scale": hj.Positive()}

    def logdensity(self, p):
        steps = norm.logpdf(jnp.diff(p["x"], prepend=0), 0, p["scale"])
        return prior(p) + steps.sum() + norm.logpdf(self.y, p["x"][self.seen]).sum()

    def marginal(self):
        values, V = np.linalg.eigh(np.minimum.outer(self.seen, self.seen) + 1.0)
        deviations = np.sqrt(1 + np.outer(values, np.exp(2 * GRID)))
        return stats.norm.logpdf((self.y @ V)[:, None], 0, deviations).sum(0)


FUNNEL = Groups(20)


def assert_right(result, model, least_ess=800):
    """The log scale has the mean and the spread that quadrature gives, and mixes by the move."""
    weights = special.softmax(model.marginal() + stats.norm.logpdf(GRID, -1, 1.5))
    mean, draws = weights @ GRID, np.asarray(result.draws)
    sd = np.sqrt(weights @ (GRID - mean) ** 2)
    assert result.state.joint.status == Status.IN_USE and not result.warnings
    assert result.summary()["ess_bulk"].min() > least_ess
    assert abs(draws.mean() - mean) < 4 * sd / least_ess**0.5
    assert abs(draws.std() / sd - 1) < 4 / least_ess**0.5


@functools.cache
def unbroken():
    return FUNNEL.sample()


def test_a_funnel_is_right_and_quiet():
    assert_right(unbroken(), FUNNEL)


def test_a_saved_state_carries_on_with_the_move(tmp_path):
    unbroken().save(tmp_path / "run")
    state = hj.load(tmp_path / "run").state
    assert_right(FUNNEL.sample(jax.random.key(1), init=state, num_warmup=0), FUNNEL)


@sample_of("stop", [1100], 420)  # among the draws, and in warm-up
def test_a_checkpoint_resumes_with_the_move(tmp_path, stop):
    advance = engine.Engine.advance

    def interrupted(self, run, segment):
        if segment.first > stop:
            assert run.shared.tuning.first.runs
            raise KeyboardInterrupt
        return advance(self, run, segment)

    with (
        mock.patch.object(engine.Engine, "advance", interrupted),
        mock.patch("homjax.sampling.host._SECONDS_A_CALL", 1e-3),
        pytest.raises(KeyboardInterrupt),
    ):
        FUNNEL.sample(checkpoint=tmp_path)
    assert_array_equal(FUNNEL.sample(checkpoint=tmp_path).draws, unbroken().draws)


def test_effects_that_the_data_pin_down_never_look_for_the_move():
    with mock.patch.object(sparsity, "_versions", side_effect=AssertionError):
        result = Groups(20, noise=0.01).sample()
    assert result.state.joint is None and not result.warnings


@exhaustive
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_the_scale_of_a_long_track_is_right(transform):
    track = Track(600)
    result = transform(track.sample)(KEY)
    assert_right(result, track)
    again = transform(lambda state: track.sample(jax.random.key(1), init=state, num_warmup=0))
    assert_right(again(result.state), track)
