import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import init_to_median, init_to_value
from scipy import stats

import homjax as hj
from homjax.interop.numpyro import Uniform
from homjax.interop.numpyro.model import BoundModel


def test_supports_pick_the_spaces():
    def model():
        with numpyro.plate("five", 5):
            numpyro.sample("direction", dist.ProjectedNormal(jnp.ones(3)))
            numpyro.sample("pair", dist.SineBivariateVonMises(0.0, 0.0, 1.0, 1.0, 0.1))
            numpyro.sample("frame", Uniform(hj.Stiefel(4, 2)))
        numpyro.sample("angle", dist.VonMises(0.0, 1.0))
        numpyro.sample("angles", dist.VonMises(0.0, 1.0), sample_shape=(2, 3))
        numpyro.sample("seen", dist.VonMises(0.0, 1.0), obs=0.5)
        numpyro.sample("interval", dist.Uniform(-np.pi, np.pi))
        numpyro.sample("L", dist.LKJCholesky(3))
        numpyro.sample("empty", dist.Normal(jnp.zeros(0)))

    space = BoundModel(model, (), {}).space
    assert space.tree.unflatten(space.factors) == {
        "direction": hj.Power(hj.Sphere(2), 5),
        "pair": hj.Torus(10),
        "frame": hj.Power(hj.Stiefel(4, 2), 5),
        "angle": hj.Torus(1),
        "angles": hj.Torus(6),
        "interval": hj.Euclidean(),
        "L": hj.Euclidean(3),
    }


def test_sites_inside_scan_have_the_density_written_by_hand():
    def model():
        kappa = numpyro.sample("kappa", dist.Gamma(2.0, 1.0))

        def step(heading, _):
            numpyro.sample("speed", dist.Exponential(1.0))
            return numpyro.sample("heading", dist.VonMises(heading, kappa)), None

        scan(step, 0.0, None, length=3)

    target, heading = BoundModel(model, (), {}), np.array([0.5, 3.0, -3.0])
    speed = np.array([0.5, 1.0, 3.0])
    value = jax.jit(target.logdensity)(
        {"kappa": np.log(4), "heading": heading, "speed": np.log(speed)}
    )
    turns = stats.vonmises.logpdf(np.diff(heading, prepend=0), 4).sum()
    scales = stats.gamma.logpdf(4, 2) + np.log(4) + np.sum(np.log(speed) - speed)
    assert value == pytest.approx(turns + scales)
    assert target.curved == {"heading": hj.Torus(3)}


def test_a_mixture_on_the_sphere_integrates_to_one_despite_rounding():
    def model():
        parts = [Uniform(hj.Sphere(2)), dist.ProjectedNormal(jnp.array([0, 0, 2.0]))]
        weights = dist.Categorical(jnp.array([0.3, 0.7]))
        numpyro.sample("v", dist.MixtureGeneral(weights, parts, validate_args=True))

    z, weights = np.polynomial.legendre.leggauss(40)
    v = np.stack([np.sqrt(1 - z**2), 0 * z, z], axis=1) * (1 + 1e-13)
    density = np.exp(jax.jit(jax.vmap(BoundModel(model, (), {}).logdensity))({"v": v}))
    assert 2 * np.pi * weights @ density == pytest.approx(1)


def small_model():
    numpyro.sample("v", Uniform(hj.Sphere(1)))
    numpyro.sample("s", dist.Uniform(0.0, 4.0))


def test_init_strategies_serve_curved_and_transformed_sites():
    target = BoundModel(small_model, (), {})
    initial = jax.jit(target.initial, static_argnums=1)
    given = initial(jax.random.key(0), init_to_value(values={"v": np.array([0, 1]), "s": 3.0}))
    assert list(given["v"]) == [0, 1] and given["s"] == pytest.approx(np.log(3))
    median = initial(jax.random.key(0), init_to_median(num_samples=1000))
    assert abs(median["s"]) < 0.25 and np.linalg.norm(median["v"]) == pytest.approx(1)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"s": 0.0}, "every latent site: s, v"),
        ({"s": 0.0, "v": np.ones(3)}, r"init_params\['v'\] has shape \(3,\), not \(2,\)"),
        ({"s": 0.0, "v": np.ones(2)}, r"init_params\['v'\] is not on Sphere\(1\)"),
    ],
)
def test_bad_init_params_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        BoundModel(small_model, (), {}).accept(given, ())


def subsampled():
    with numpyro.plate("data", 10, subsample_size=2):
        numpyro.sample("a", dist.Normal())


@pytest.mark.parametrize(
    "model, message",
    [
        (lambda: numpyro.sample("k", dist.Poisson(0.5)), "'k' is latent and discrete"),
        (lambda: numpyro.sample("k", dist.Bernoulli(0.5)), "no latent site .* continuous"),
        (lambda: numpyro.sample("k", dist.Bernoulli(np.full(2, 0.5))), "'k' .* in no plate"),
        (lambda: numpyro.sample("d", dist.Delta(0.5)), "'d' is a Delta"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
        (subsampled, "'data' subsamples"),
    ],
)
def test_models_that_cannot_be_sampled_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        BoundModel(model, (), {})
