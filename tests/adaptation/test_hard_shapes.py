"""Two shapes on which warm-up must not stop at its first answer: a funnel, and a narrow ridge."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, vonmises
from scipy import special

import homjax as hj
from homjax.adaptation import policy
from homjax.diagnostics.convergence import ess_bulk
from homjax.search import modes, newton
from tests import truths
from tests.cases import as_users
from tests.families import said
from tests.search.searching import searched
from tests.truths import Z_LIMIT

pytestmark = pytest.mark.optimised


def test_the_neck_of_a_funnel_is_not_taken_for_its_mass(monkeypatch):
    """Phases whose log spread has the prior N(−2, 1). In float32, climbs run far down its neck."""
    y = np.random.default_rng(0).vonmises(0, 7, size=24)

    def logdensity(x):
        spread, phases = x
        fit = vonmises.logpdf(phases, jnp.exp(-2 * spread)) + 8 * jnp.cos(y - phases)
        return norm.logpdf(spread, -2, 1) + fit.sum()

    def lowest_start():
        found = searched(logdensity, (hj.Euclidean(), hj.Torus(24)), 12)
        return min(each.starts[:4, 0].min() for each in found)

    def as_wide_as_the_lender(land, optimum, other):
        return newton.borrowed(
            land, optimum, other._replace(optimum=other.optimum._replace(scale=optimum.scale))
        )

    with jax.enable_x64(False):
        assert lowest_start() > -6
        monkeypatch.setattr(modes, "borrowed", as_wide_as_the_lender)
        assert lowest_start() < -7


class Smooth:
    """A curve in a basis, non-centred, with data so precise that weights and scales trade off."""

    def __init__(self):
        rng, self.orders = np.random.default_rng(0), np.arange(1, 17)
        self.basis = np.cos(np.outer(np.linspace(0.5, 2.6, 80), self.orders))
        curve = self.basis @ (self.spread(0.0, -1.4, np) * rng.normal(size=16))
        self.y = curve + 0.05 * rng.normal(size=80)

    def spread(self, size, smoothness, xp):
        return xp.exp(size - (xp.exp(smoothness) * self.orders) ** 2 / 2)

    def prior(self, size, smoothness):
        return -((size / 0.4) ** 2 + ((smoothness + 1.4) / 0.4) ** 2) / 2

    def logdensity(self, x):
        size, smoothness, z = x[0], x[1], x[2:]
        misfit = (self.y - self.basis @ (self.spread(size, smoothness, jnp) * z)) / 0.05
        return self.prior(size, smoothness) - (z @ z + misfit @ misfit) / 2

    def means(self):
        """Of the two scales, by quadrature with the weights integrated out."""
        grid = np.stack(np.meshgrid(np.linspace(-2, 2, 50), np.linspace(-2.2, -0.7, 60)), -1)
        grid = grid.reshape(-1, 2)
        A = self.basis * self.spread(grid[:, :1], grid[:, 1:], np)[:, None] / 0.05
        precision, pull = np.eye(16) + A.mT @ A, (self.y / 0.05) @ A
        fit = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
        heights = self.prior(*grid.T) + (fit - np.linalg.slogdet(precision)[1]) / 2
        return special.softmax(heights) @ grid


@as_users
def test_caution_makes_a_narrow_ridge_mix(monkeypatch):
    model = Smooth()
    with jax.enable_x64(False):
        run = functools.partial(said, model.logdensity, hj.Euclidean(18))
        cautious = [run(seed=seed) for seed in range(3)]
        again, _ = run(init=cautious[0][0].state, num_warmup=0, num_samples=10)
        assert again.state.cautious
        monkeypatch.setattr(policy, "_needs_caution", lambda *evidence: np.False_)
        hasty = [run(seed=seed) for seed in range(3)]

    def least_ess(runs):
        return min(ess_bulk(np.moveaxis(result.draws, -1, 0)).min() for result, _ in runs)

    for result, text in cautious:
        assert not text and truths.z_score(result.draws[..., :2], model.means()) < Z_LIMIT
    assert least_ess(cautious) > 2 * least_ess(hasty)
