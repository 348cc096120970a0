import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive

import homjax as hj
from homjax.interop.numpyro import Uniform
from tests.catalogue import COMPACT


@pytest.mark.parametrize("name", COMPACT)
def test_shapes_follow_numpyros_rules(name):
    space = COMPACT[name]
    plated = Uniform(space).expand([2])
    draws = jax.eval_shape(lambda key: plated.sample(key, (5,)), jax.random.key(0))
    assert draws.shape == (5, 2, *space.template.shape) and draws.dtype == space.template.dtype
    assert jax.eval_shape(plated.log_prob, draws).shape == (5, 2)
    assert plated.support.event_dim == space.template.ndim


def test_prior_predictive_rotations_have_haar_moments():
    def model():
        with numpyro.plate("pair", 2):
            numpyro.sample("R", Uniform(hj.SO(3)))

    R = jax.jit(Predictive(model, num_samples=4000))(jax.random.key(0))["R"]
    trace = np.trace(R, axis1=2, axis2=3)
    for values, truth in [(trace, 0), (trace**2, 1), (trace**3, 1), (trace.prod(axis=1), 0)]:
        assert abs(values.mean() - truth) < 4 * values.std() / np.sqrt(values.size)


@pytest.mark.parametrize(
    "space, flat",
    [
        (hj.Sphere(1), lambda: dist.ProjectedNormal(np.zeros(2))),
        (hj.Sphere(2), lambda: dist.ProjectedNormal(np.zeros(3))),
        (hj.Power(hj.Sphere(2), 2), lambda: dist.ProjectedNormal(np.zeros((2, 3))).to_event(1)),
        (hj.Torus(2), lambda: dist.VonMises(np.zeros(2), 1e-12).to_event(1)),
    ],
)
def test_base_measure_is_that_of_numpyros_directional_distributions(space, flat):
    x = np.ones(space.template.shape) / np.sqrt(space.template.shape[-1])
    ours, theirs = jax.jit(lambda x: (Uniform(space).log_prob(x), flat().log_prob(x)))(x)
    assert ours == pytest.approx(theirs)


def test_it_and_its_support_pass_through_jit():
    uniform = Uniform(hj.SO(2))
    again, support = jax.jit(lambda *both: both)(uniform, uniform.support)
    assert again.space == hj.SO(2) and support == uniform.support != Uniform(hj.SO(3)).support
    assert list(jax.jit(support.__call__)(np.stack([np.eye(2), 2 * np.eye(2)]))) == [True, False]


def test_an_observation_off_the_space_is_flagged():
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert Uniform(hj.Sphere(1), validate_args=True).log_prob(np.ones(2)) == -np.inf
    with pytest.raises(ValueError, match="masked"):
        Uniform(hj.Torus(2)).log_prob(np.ma.masked_equal([0.0, 1], 1))


def test_spaces_without_a_uniform_array_are_refused():
    with pytest.raises(ValueError, match="not compact"):
        Uniform(hj.Hyperbolic(2))
    with pytest.raises(TypeError, match="site of its own"):
        Uniform({"a": hj.SO(3)})
