"""Every way in, under JAX's strict settings, a mesh, and `shard_map` with its check of types."""

import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC

import homjax as hj
from homjax.interop.numpyro import HMC, Uniform
from tests.sampling.long_runs import child

SPHERE, KEY = hj.Sphere(2), jax.random.key(0)


def tuned_step(key, kappa):
    def logdensity(x):
        return kappa * x[2]

    (state, parameters), _ = hj.window_adaptation(hj.nuts, logdensity, SPHERE).run(key)
    return hj.nuts(logdensity, SPHERE, **parameters).step(key, state)[0].position[2]


def hmc_step(key, kappa):
    kernel = hj.hmc(lambda x: kappa * x[2], SPHERE, retry=True)
    return kernel.step(key, kernel.init(np.eye(3)[0]))[0].position[2]


def tempered_slope(key, kappa):
    def height(kappa):
        return hj.expectation(key, lambda x: x[2], lambda x: kappa * x[2], SPHERE, tempering=True)

    return jax.grad(height)(kappa)


def normalizer_slope(key, kappa):
    return jax.grad(lambda kappa: hj.log_normalizer(key, lambda x: kappa * x[2], SPHERE))(kappa)


def numpyro_run(key, kappa):
    def model():
        numpyro.factor("pull", kappa * numpyro.sample("x", Uniform(SPHERE))[2])

    mcmc = MCMC(HMC(model), num_warmup=10, num_samples=10, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()["x"][0, 2]


def checked_data(key, kappa):
    data = jnp.asarray(np.eye(3))

    def logdensity(x):
        squares = SPHERE.distance(x, data[::-1]) ** 2 + SPHERE.distance(np.eye(3), x) ** 2
        return x @ (kappa + data[0]) - squares.sum()

    return hj.sample(key, logdensity, SPHERE, num_warmup=0, num_samples=2).draws[0, 0, 2]


@pytest.mark.parametrize(
    "function", [checked_data, hmc_step, tuned_step, tempered_slope, normalizer_slope, numpyro_run]
)
def test_programs_lower_with_strict_promotion_inside_shard_map(function):
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("runs",)), jax.P("runs")
    sharded = jax.shard_map(
        lambda keys, kappas: function(keys[0], kappas[0])[None],
        mesh=mesh,
        in_specs=spec,
        out_specs=spec,
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.jit(sharded).lower(KEY[None], jnp.ones(1)).out_info.shape == (1,)


def test_the_users_own_function_keeps_its_strict_checks():
    def careless(x):
        return jnp.sum(jnp.eye(3) * x)

    with jax.numpy_rank_promotion("raise"):
        for call in (
            lambda: hj.sample(KEY, careless, SPHERE),
            lambda: hj.expectation(KEY, careless, jnp.sum, SPHERE),
            lambda: hj.log_normalizer(KEY, careless, SPHERE),
            lambda: hj.hmc(careless, SPHERE).init(np.eye(3)[0]),
        ):
            with pytest.raises(ValueError, match="rank_promotion"):
                call()
            assert jax.numpy_rank_promotion.value == "raise"


TWO_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, pytest, homjax as hj

mesh, spec = jax.sharding.Mesh(jax.devices(), ("runs",)), jax.P("runs")
key, kappas = jax.random.key(0), np.array([1.0, 5.0])


def log_z(shared, own):
    return hj.log_normalizer(key, lambda x: shared * own[0] * x[2], hj.Sphere(2))[None]


sharded = jax.shard_map(log_z, mesh=mesh, in_specs=(jax.P(), spec), out_specs=spec)
total = jax.value_and_grad(lambda *both: sharded(*both).sum(), (0, 1))
value, (by_shared, by_own) = jax.jit(total)(1.0, kappas)
means = 1 / np.tanh(kappas) - 1 / kappas
assert abs(value - np.log(np.sinh(kappas) / kappas).sum()) < 0.05, value
assert np.allclose(by_own, means, atol=0.04) and abs(by_shared - kappas @ means) < 0.08
with pytest.raises(TypeError, match="Add jax.jit"):
    sharded(1.0, kappas)

with jax.set_mesh(jax.make_mesh((2,), ("data",))), jax.numpy_dtype_promotion("strict"):
    pulls = jax.device_put(jnp.array([1.0, 4.0]), jax.P("data"))
    result = hj.sample(key, lambda x: jnp.sum(pulls * x[2]), hj.Sphere(2), num_warmup=200)
    assert abs(np.mean(np.asarray(result.draws)[..., 2]) - 0.8) < 0.02

explicit = jax.make_mesh((2,), ("runs",), axis_types=(jax.sharding.AxisType.Explicit,))
batch = jax.device_put(jnp.array([1.0, 2.0, 3.0, 5.0]), jax.NamedSharding(explicit, spec))


def of_kappa(call, **options):
    return lambda kappa: call(key, lambda x: kappa * x[2], hj.Sphere(2), **options)


with jax.set_mesh(explicit):
    for call in hj.sample, hj.log_normalizer, hj.laplace:
        with pytest.raises(ValueError, match="explicit axis 'runs'.*jax.shard_map"):
            jax.jit(jax.vmap(of_kappa(call))).trace(batch)
    cure = jax.shard_map(jax.vmap(of_kappa(hj.log_normalizer)), in_specs=spec, out_specs=spec)
    exact = np.log(np.sinh(np.asarray(batch)) / np.asarray(batch))
    assert np.allclose(jax.jit(cure)(batch), exact, atol=0.05)

    both = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result)
    both = jax.device_put(both, spec)
    assert np.array_equal(both.map(lambda x: x[2]).draws[1], np.asarray(result.draws)[..., 2])
    assert jax.eval_shape(lambda results: results.converged, both).shape == (2,)

whole = jax.device_put(jnp.float32(5), jax.NamedSharding(explicit, jax.P()))
assert jax.eval_shape(of_kappa(hj.sample, num_warmup=0), whole).draws.shape == (4, 1000, 3)

second = jax.devices()[1]
with jax.default_device(second):
    result = hj.sample(key, lambda x: 5 * x[2], hj.Sphere(2), num_warmup=200)
    assert result.draws.devices() == {second} and result.converged
"""


def test_shards_get_their_own_values_and_derivatives_and_a_mesh_may_be_set():
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "0"}
    with child(TWO_DEVICES, env=settings, stderr=subprocess.PIPE) as process:
        errors = process.communicate()[1]
    assert process.returncode == 0, errors
