"""Linear algebra in a traced function gives LAPACK's answers, and no batch of it hangs."""

import itertools
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.linalg import elimination
from homjax.runtime import lapack
from homjax.runtime.jaxprs import equations
from homjax.runtime.tracing import trace
from tests.sampling.long_runs import child

RNG = np.random.default_rng(0)


def covariances(*shape):
    A = RNG.normal(size=(*shape, 2 * shape[-1]))
    return A @ A.mT + np.eye(shape[-1])


@pytest.mark.parametrize("n", [1, 3])
def test_lu_pivots_as_lapack_does_through_ties_and_zeros(n):
    ties = RNG.integers(-2, 3, (100, n, n)) ** 3 % 3 - 1.0
    A = np.concatenate([RNG.normal(size=(100, n, n)), ties, np.zeros((1, n, n))])
    for found, truth in zip(jax.jit(elimination.lu)(A), jax.lax.linalg.lu(A), strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-13)


def test_cholesky_reads_the_lower_triangle_and_is_nan_unless_positive_definite():
    A = covariances(5, 3)
    factorise = jax.jit(elimination.cholesky)
    np.testing.assert_allclose(np.tril(factorise(np.tril(A))), np.linalg.cholesky(A), atol=1e-13)
    bad = np.stack(
        [np.diag(np.where(np.arange(3) == i, x, 1)) for i in range(3) for x in (0, -1.0)]
    )
    assert np.isnan(factorise(bad)).all()


def test_triangular_solve_honours_every_option():
    A, B = RNG.normal(size=(2, 2, 3, 3))
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    for left, lower, transpose, unit in itertools.product([False, True], repeat=4):
        options = dict(zip(names, (left, lower, transpose, unit), strict=True))
        X = np.asarray(elimination.triangular_solve(A, B, **options))
        T = np.where(unit * np.eye(3), 1, np.tril(A) if lower else np.triu(A))
        T = T.mT if transpose else T
        np.testing.assert_allclose(T @ X if left else X @ T, B, atol=1e-10)


def wishart(S):
    L = jnp.linalg.cholesky(S)
    return jnp.linalg.slogdet(S)[1] + jnp.linalg.inv(S)[0, 1] + L[-1, 0] * jnp.linalg.det(S)


def test_tiny_matrices_need_no_library_to_second_order_and_export_to_other_platforms():
    def curvature(function):
        return jax.vmap(lambda S: jax.jvp(jax.grad(function), (S,), (S**2,)))

    S, traced = covariances(4, 3), trace(wishart, hj.Euclidean(3, 3), "f")
    ours = jax.jit(curvature(traced))
    np.testing.assert_allclose(ours(S), jax.jit(curvature(wishart))(S), rtol=1e-9)
    names = {equation.primitive.name for equation in equations(ours.trace(S).jaxpr)}
    assert names.isdisjoint({"cholesky", "lu", "triangular_solve"})
    exported = jax.export.export(ours, platforms=["cpu", "cuda", "tpu"])(S)
    np.testing.assert_allclose(exported.call(S), ours(S), rtol=1e-9)


def test_tiny_matrices_keep_their_types_inside_shard_map():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("runs",)), jax.P("runs")
    slopes = jax.vmap(jax.grad(lapack.REWRITER.function(lambda S: jnp.linalg.inv(S)[0, 0])))
    S = covariances(2, 2)
    found = jax.jit(jax.shard_map(slopes, mesh=mesh, in_specs=spec, out_specs=spec))(S)
    row = np.linalg.inv(S)[:, :1]
    np.testing.assert_allclose(found, -row.mT * row)


def test_batch_in_pieces_gives_the_same_values_and_derivatives(monkeypatch):
    def spectral(S):
        sizes = jnp.linalg.svd(S[1:], compute_uv=False)
        return jnp.linalg.eigvalsh(S)[0] + sizes[0] + jnp.linalg.slogdet(S)[1]

    monkeypatch.setattr(lapack, "HANGS", True)
    S = covariances(2, 7, 25)  # Twelve of these make a piece for LU.
    safe = jax.vmap(jax.vmap(jax.value_and_grad(lapack.without_hangs(spectral))))
    values, gradients = jax.jit(safe)(S)
    smallest, largest = np.linalg.eigvalsh(S)[..., 0], np.linalg.svdvals(S[..., 1:, :])[..., 0]
    np.testing.assert_allclose(values, smallest + largest + np.linalg.slogdet(S)[1])
    np.testing.assert_allclose(gradients[1, 6], jax.jit(jax.grad(spectral))(S[1, 6]), atol=1e-10)


TWO_AT_ONCE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, homjax as hj
from homjax.runtime.guard import guarded_jit
from homjax.runtime.tracing import trace

def f(S):
    return sum(jnp.linalg.slogdet(S + i)[1] + jnp.linalg.eigvalsh(S * i)[0] for i in (1, 2, 3))

S = np.broadcast_to(np.eye(8), (500, 8, 8))
for safe in (trace(f, hj.Euclidean(8, 8), "f"), guarded_jit(f)):
    run = jax.jit(jax.vmap(jax.grad(safe)))
    for _ in range(10):
        run(S).block_until_ready()
"""


@pytest.mark.skipif(not lapack.HANGS, reason="this jaxlib never deals a batch out")
def test_batches_that_would_block_every_thread_finish():
    with child(TWO_AT_ONCE, stdout=subprocess.PIPE) as process:
        try:
            assert process.wait(300) == 0
        finally:
            process.kill()
