"""Small products are laid out so that a loop becomes one kernel, which changes only its speed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from homjax.runtime.products import REWRITER


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("formula", ["ij,kj->ik", "ji,j->i", "ibj,jkb->bik", "ijk,kjl->il", "i,i"])
def test_products_keep_their_values(formula, size):
    sizes, rng = {"i": size, "j": size + 1, "k": 5, "l": 4, "b": 2}, np.random.default_rng(0)
    operands = formula.partition("->")[0].split(",")
    A, B = (rng.normal(size=[sizes[axis] for axis in axes]) for axes in operands)
    found = REWRITER.function(lambda A, B: jnp.einsum(formula, A, B))(A, B)
    np.testing.assert_allclose(found, np.einsum(formula, A, B), atol=1e-12)


@pytest.mark.parametrize("parts", [[1], [1, 1j]], ids=["real", "complex"])
def test_a_batch_of_small_products_is_written_out_with_its_gradient(parts):
    A = np.random.default_rng(0).normal(size=(2, 500, 3, 3, len(parts))) @ parts
    function = jax.value_and_grad(lambda A: jnp.sum(jnp.abs(A[0] @ A[1].mT) ** 2))
    rewritten = REWRITER.function(function)
    for found, expected in zip(jax.jit(rewritten)(A), jax.jit(function)(A), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert "dot_general" not in str(jax.make_jaxpr(rewritten)(A))


def test_a_product_keeps_a_lower_precision_that_was_chosen_for_it():
    rough = REWRITER.function(lambda A: jnp.matmul(A, A, precision="BF16_BF16_F32"))
    assert "BF16_BF16_F32" in str(jax.make_jaxpr(rough)(jnp.ones((3, 3), jnp.float32)))


def dispatches(function, directory, *arguments):
    program = jax.jit(function).lower(*arguments).compile({"xla_cpu_multi_thread_eigen": False})
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with jax.profiler.trace(directory, profiler_options=options):
        jax.block_until_ready(program(*arguments))
    profile = jax.profiler.ProfileData.from_file(str(next(directory.rglob("*.xplane.pb"))))
    return sum(len(list(line.events)) for plane in profile.planes for line in plane.lines)


@pytest.mark.skipif(
    jax.__version_info__ < (0, 12) or jax.default_backend() != "cpu",
    reason="Older XLA makes one kernel of tiny loops alone.",
)
@pytest.mark.parametrize("size", [10, 50])
def test_a_loop_of_gradients_is_dispatched_once(size, tmp_path):
    def descend(A, X):
        force = jax.vmap(jax.grad(lambda x: x @ A @ x))
        return jax.lax.fori_loop(0, 1000, lambda _, X: X - 1e-3 * force(X), X)

    arguments = jnp.eye(size), jnp.ones((4, size))
    assert dispatches(REWRITER.function(descend), tmp_path / "rewritten", *arguments) < 100
    assert dispatches(descend, tmp_path / "plain", *arguments) > 1000
