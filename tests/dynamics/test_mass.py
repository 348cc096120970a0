"""The Hessian as a mass, in the forms that a CPU gets for each number of chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from homjax.dynamics import mass
from homjax.linalg import sparse

SIZE = 130


@pytest.fixture(scope="module")
def hessian_and_factor():
    root = np.random.default_rng(0).normal(size=(SIZE, SIZE))
    hessian, plan = jnp.asarray(root @ root.T + np.eye(SIZE)), sparse.dense_plan(SIZE)
    return hessian, jax.jit(lambda: sparse.cholesky(plan, sparse.recover(plan, hessian.dot), 0.0))()


@pytest.mark.parametrize("slow_on_vectors", [False, True])
@pytest.mark.parametrize("chains", [1, 2, 5])
def test_velocities_solve_with_the_hessian(
    hessian_and_factor, chains, slow_on_vectors, monkeypatch
):
    monkeypatch.setattr(mass, "_SLOW_ON_VECTORS", slow_on_vectors)
    hessian, factor = hessian_and_factor
    momenta = np.random.default_rng(1).normal(size=(chains, SIZE))
    velocities = jax.jit(jax.vmap(mass.Cholesky(factor).velocity))
    np.testing.assert_allclose(velocities(momenta) @ hessian, momenta, atol=1e-9)
    has_lone_vector = f"f64[{SIZE}] = dot_general" in str(jax.make_jaxpr(velocities)(momenta))
    assert has_lone_vector == (chains < 5 and not slow_on_vectors)
