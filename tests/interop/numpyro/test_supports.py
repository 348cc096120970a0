"""Sites on bounded and unbounded spaces."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import homjax as hj
from homjax.interop.numpyro import Uniform, support
from homjax.interop.numpyro.model import BoundModel


def test_spaces_have_numpyros_constraints():
    assert support(hj.Correlation(3)) is constraints.corr_matrix
    assert support(hj.Ordered(3)) is constraints.ordered_vector
    bounded = support(hj.Interval(0, [1, 2]))
    assert list(bounded(np.array([[0.5, 1.5], [1.5, 0.5]]))) == [True, False]


@pytest.mark.parametrize(
    ("space", "volume", "variance"),
    [(hj.Interval(0, [2, 3]), 6, 9 / 12), (hj.Correlation(3), np.pi**2 / 2, 1 / 4)],
    ids=["Interval", "Correlation"],
)
def test_bounded_spaces_have_a_uniform_law(space, volume, variance):
    uniform = Uniform(hj.Power(space, 2))
    x = jax.jit(lambda key: uniform.sample(key, (2000,)))(jax.random.key(0))
    assert x.shape == (2000, 2, *space.template.shape)
    assert np.var(np.reshape(x, (4000, -1))[:, 1]) == pytest.approx(variance, rel=0.07)
    assert uniform.log_prob(x[0]) == pytest.approx(-2 * np.log(volume))
    outside = np.stack([x[0], x[1].at[1].add(3 - 3 * np.eye(3) if space.template.ndim == 2 else 3)])
    assert list(np.isneginf(jax.jit(uniform.log_prob)(outside))) == [False, True]


def test_a_pose_is_a_site_with_a_flat_prior():
    def model():
        with numpyro.plate("bodies", 2):
            g = numpyro.sample("g", dist.ImproperUniform(support(hj.SE(3)), (), (4, 4)))
        numpyro.factor("near", -jnp.sum(g[:, :3, 3] ** 2))

    target = BoundModel(model, (), None)
    assert target.space.factors == (hj.Power(hj.SE(3), 2),)
    g = np.tile(np.eye(4) + 3 * np.eye(4, k=3), (2, 1, 1))
    assert jax.jit(target.logdensity)({"g": g}) == pytest.approx(-18)
