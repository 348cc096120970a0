"""Users' products are in full precision wherever they run, which a GPU's are not by default."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC

import homjax as hj
from homjax.interop.numpyro import HMC, Uniform
from tests import truths
from tests.cases import as_users
from tests.closed_forms import bingham_log_z
from tests.gpu.emulation import accelerator_form, tensor_float_32
from tests.truths import Z_LIMIT

KEY, SPHERE = jax.random.key(0), hj.Sphere(2)
MATRIX = np.arange(21, dtype=np.float32).reshape(7, 3)


def product(x):
    return jnp.sum(MATRIX @ x)


def kernel_step(algorithm, key):
    kernel = algorithm(product, SPHERE)
    return kernel.step(key, kernel.init(np.eye(3)[0]))


def numpyro_run(key):
    def model():
        numpyro.factor("pull", numpyro.deterministic("y", product(numpyro.sample("x", prior))))

    prior, mcmc = Uniform(SPHERE), MCMC(HMC(model), num_warmup=0, num_samples=2, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()


def short(key, **options):
    return hj.sample(key, jnp.sum, SPHERE, num_warmup=0, num_samples=2, **options)


WAYS = {
    "keep": lambda key: short(key, keep=product).draws,
    "map": lambda key: short(key).map(product).draws,
    "laplace": lambda key: hj.laplace(key, product, SPHERE).mode,
    "log_normalizer": lambda key: hj.log_normalizer(key, product, SPHERE),
    "expectation": lambda key: hj.expectation(key, product, product, SPHERE, num_warmup=0),
    "hmc": lambda key: kernel_step(hj.hmc, key),
    "nuts": lambda key: kernel_step(hj.nuts, key),
    "trajectory": lambda key: hj.trajectory(
        product, SPHERE, hj.PhasePoint.random(key, SPHERE), 0.1, 2
    ),
    "shadow_hamiltonian": lambda key: hj.shadow_hamiltonian(
        product, SPHERE, hj.PhasePoint.random(key, SPHERE), 0.1
    ),
    "NumPyro": numpyro_run,
}


def precisions(function):
    """Those of all the products that a GPU would run."""
    text = jax.jit(function).trace(KEY).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert any("7x3" in line or "3x7" in line for line in products)
    return {"".join(re.findall(r"precision = \[(\w+)", line)) for line in products}


@pytest.mark.parametrize("way", WAYS)
def test_every_product_is_in_full_precision(way):
    assert precisions(WAYS[way]) == {"HIGHEST"}


@pytest.mark.parametrize("way", ["log_normalizer", "hmc", "trajectory"])
def test_a_precision_that_the_user_chose_is_kept_for_their_own_products(way):
    with jax.default_matmul_precision("high"):
        assert precisions(WAYS[way]) == {"HIGH", "HIGHEST"}


@as_users
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="A GPU needs no imitation.")
class TestWithTheRoundingOfAGpu:
    @pytest.fixture(autouse=True, scope="class")
    @classmethod
    def _as_on_a_gpu(cls):
        with jax.enable_x64(False), tensor_float_32(), accelerator_form():
            yield

    def test_the_mean_direction_of_many_vectors_is_right_only_in_full_precision(self):
        X = truths.von_mises_fisher(np.random.default_rng(0), 2000, np.array([0.48, 0.6, 0.64]), 9)
        X = X.astype(np.float32)
        total = 9 * X.sum(axis=0, dtype=float)
        kappa = np.linalg.norm(total)

        def logdensity(x):
            return 9 * jnp.sum(X @ x)

        result = hj.sample(KEY, logdensity, SPHERE)
        # κ (1 − cos θ) is exponential with mean 1.
        energies = kappa * np.sum((result.draws - total / kappa) ** 2, axis=-1) / 2
        assert result.converged and truths.z_score(np.asarray(energies), 1) < Z_LIMIT
        with jax.default_matmul_precision("tensorfloat32"), pytest.warns(hj.SamplingWarning):
            hj.sample(KEY, logdensity, SPHERE)

    def test_a_density_of_a_subspace_is_accepted_and_normalised(self):
        """A plane is known by its normal, whose law is Bingham's."""
        Y = np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32) * np.float32(
            [3, 2, 1]
        )
        space, scatter = hj.Grassmann(3, 2), 0.1 * Y.T.astype(float) @ Y

        def logdensity(U):
            return 0.1 * jnp.sum((Y @ U) ** 2)

        exact = np.trace(scatter) + bingham_log_z(np.linalg.eigvalsh(scatter))
        assert hj.laplace(KEY, logdensity, space).log_normalizer == pytest.approx(exact, abs=0.05)
        found = hj.log_normalizer(KEY, logdensity, space, details=True)
        assert abs(found.value - exact) < Z_LIMIT * found.standard_error < 0.1
