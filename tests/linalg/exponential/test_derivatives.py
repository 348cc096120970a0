"""Derivatives against exponentials of block matrices, which hold them exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from benchmarks.exponentials import CASES, exact, hard_matrices, lowers, rounded
from homjax.linalg.exponential import METHODS, expm
from tests.cases import exhaustive

default = METHODS["auto"].function


def first(A, E):
    return exact(np.block([[A, E], [0 * A, A]]))[: len(A), len(A) :]


def second(A, E, F):
    def ordered(E, F):
        zero, n = 0 * A, len(A)
        blocks = np.block([[A, E, zero], [zero, A, F], [zero, zero, A]])
        return exact(blocks)[:n, -n:]

    return ordered(E, F) + ordered(F, E)


def points(kind, n, norms):
    """Matrices with distinct, repeated, close and tiny eigenvalues in turn, and two directions."""
    A = np.stack([norm * hard_matrices(kind, n)[i % 4] for i, norm in enumerate(norms)])
    return A, hard_matrices(kind, n, seed=1)[0], hard_matrices(kind, n, seed=2)[0]


@pytest.mark.parametrize(
    ("name", "kind", "n", "bits"),
    [
        ("auto", "general", 3, 64),
        pytest.param("auto", "su", 3, 32, marks=exhaustive),
        ("taylor", "general", 2, 64),
        pytest.param("scaling_squaring", "general", 2, 64, marks=exhaustive),
        ("rodrigues", "so", 3, 32),
        pytest.param("so5", "so", 4, 64, marks=exhaustive),
        pytest.param("projectors", "so", 3, 64, marks=exhaustive),
        ("su2", "su", 2, 32),
        ("su3", "su", 3, 32),
        ("diagonalize", "symmetric", 2, 64),
        ("schur", "general", 2, 64),
    ],
)
def test_gradient_and_hessian_are_right_at_zero_and_repeated_eigenvalues(name, kind, n, bits):
    A, E, F = points(kind, n, [0, 1e-4, 0.11, 0.3] + ([] if name == "taylor" else [9, 2]))
    G = np.random.default_rng(0).normal(size=(n, n)) * (1 + 2j if np.iscomplexobj(A) else 1)

    def derivatives(A, E, F, G):
        gradient = jax.grad(lambda A: jnp.sum(jnp.real(G * expm(A, name))))
        return [jnp.sum(jnp.real(X * E)) for X in jax.jvp(gradient, (A,), (F,))]

    batched = jax.jit(jax.vmap(derivatives, (0, None, None, None)))
    result = batched(*(rounded(X, bits) for X in (A, E, F, G)))
    expected = [[np.sum(G * X).real for X in (first(a, E), second(a, E, F))] for a in A]
    tolerance = 100 * np.finfo(f"float{bits}").eps
    np.testing.assert_allclose(np.transpose(result), expected, rtol=tolerance, atol=tolerance)


def test_default_has_the_other_second_derivatives_too():
    A, E, F = points("normal", 2, [0, 5, 30])

    def forward(A):
        return jax.jvp(default, (A,), (E,))[1]

    def reverse(A):
        return jnp.sum(E * jax.grad(lambda A: default(A)[0, 1], holomorphic=True)(A))

    @jax.jit
    @jax.vmap
    def derivatives(A):
        twice_reverse = jnp.sum(F * jax.grad(reverse, holomorphic=True)(A))
        return jax.jvp(forward, (A,), (F,))[1][0, 1], twice_reverse

    expected = [second(a, E, F)[0, 1] for a in A]
    np.testing.assert_allclose(derivatives(A), [expected, expected], atol=1e-13)


@pytest.mark.parametrize("bits", [32, 64])
def test_default_jacobian_holds_at_large_norms(bits):
    A = rounded(1000 * hard_matrices("so", 3)[0], bits)
    basis = np.eye(9).reshape(9, 3, 3)
    expected = np.stack([first(rounded(A, 64), E) for E in basis], -1).reshape(3, 3, 3, 3)
    tolerance = 5000 * np.finfo(A.dtype).eps
    np.testing.assert_allclose(jax.jit(jax.jacrev(default))(A), expected, atol=tolerance)


@pytest.mark.parametrize("name", ["cayley", "pade", "splitting"])
def test_approximations_are_differentiated_as_they_are(name):
    A = np.stack([np.zeros((2, 2)), np.eye(2), [[0.3, 1], [-0.2, 0.1]]])
    check_grads(jax.jit(METHODS[name].function), (A,), order=1)


def test_gradient_passes_through_scan_and_checkpoint():
    def corner(t):
        step = jax.checkpoint(lambda Q, _: (Q @ default(t * jnp.array([[0, -1], [1, 0]])), None))
        return jax.lax.scan(step, jnp.eye(2), length=3)[0][0, 0]

    assert jax.jit(jax.grad(corner))(2.0) == pytest.approx(-3 * np.sin(6), abs=1e-13)


def test_default_gradient_costs_a_small_multiple_of_the_value():
    def flops(function):
        return jax.jit(function).lower(np.eye(16)).compile().cost_analysis()["flops"]

    assert flops(jax.grad(lambda A: jnp.sum(default(A) ** 3))) < 4.5 * flops(default)


@pytest.mark.parametrize("target", ["cpu", "cuda", "tpu"])
def test_default_and_its_gradient_lower_without_library_calls(target):
    both = jax.jit(jax.value_and_grad(lambda A: default(A).real.sum()))
    exported = jax.export.export(both, platforms=[target])(np.eye(8, dtype=np.complex64))
    assert "custom_call" not in exported.mlir_module()


@pytest.mark.parametrize("name", METHODS)
def test_every_method_but_schur_lowers_for_accelerators(name):
    _, (kind, *_), n = CASES[name]
    A = rounded(hard_matrices(kind, n), 32)
    for target in ("cuda", "tpu"):
        assert lowers(METHODS[name].function, A, target) == (name != "schur")
