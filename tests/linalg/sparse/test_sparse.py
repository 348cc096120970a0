"""Sparse patterns, entries and factors, against dense linear algebra in NumPy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from homjax.linalg import sparse


def path(n):
    return sp.diags_array([np.ones(n - 1), np.ones(n), np.ones(n - 1)], offsets=[-1, 0, 1])


def grid(n, block=1):
    return sp.kron(sp.kronsum(path(n), path(n)), np.ones((block, block)))


def shuffled(graph):
    order = np.random.default_rng(0).permutation(graph.shape[0])
    return sp.csr_array(graph)[order][:, order]


def with_dense_rows(graph, count):
    rim = np.ones((count, graph.shape[0]))
    return sp.block_array([[graph, rim.T], [rim, np.ones((count, count))]])


def tree(n):
    child = np.arange(1, n)
    return sp.coo_array((np.ones(n - 1), (child, (child - 1) // 3)), (n, n))


def matrix(graph):
    """Positive definite, with rows that nearly cancel, as those of a pose graph do."""
    W = sp.csr_array(graph, dtype=float)
    W.eliminate_zeros()
    W.data = np.random.default_rng(1).uniform(0.5, 2, W.nnz)
    W = W + W.T
    return sp.csr_array(sp.diags_array(W.sum(1) + 0.1) - W)


MIXED = shuffled(
    sp.block_diag(
        [with_dense_rows(sp.block_diag([grid(11, 3), tree(90), sp.eye(40)]), 2), path(60)]
    )
)
GRAPHS = {
    "diagonal": sp.eye(200),
    "short path": path(7),
    "grid": grid(20, 3),
    "shuffled grid": shuffled(grid(35)),
    "tree": tree(1000),
    "hierarchy": with_dense_rows(sp.eye(900), 30),
    "cliques": sp.block_diag([np.ones((n, n)) for n in (1, 2, 40, 3, 25, 1)] + [path(300)]),
    "mixed": MIXED,
}


def probe(H, most_products=2000):
    shapes = []

    def product(V):
        shapes.append(V.shape)
        return V.astype(H.dtype) @ H

    pattern = sparse.find_pattern(product, H.shape[0], most_products)
    assert len(set(shapes)) <= 1
    return pattern, sum(shape[0] for shape in shapes)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_pattern_is_exact_and_takes_few_products(name):
    H = matrix(GRAPHS[name]).astype(np.float32)
    pattern, products = probe(H)
    assert (pattern != (H != 0)).nnz == 0
    assert products < 400


def test_rows_that_sum_to_zero_and_nan_entries_are_found():
    H = sp.lil_array(path(500) - 3 * sp.eye(500))
    H[3, 400] = H[400, 3] = np.nan
    pattern = probe(H.tocsr())[0].toarray()
    assert pattern[H.toarray() != 0].all()
    assert pattern.sum() < 8 * 500


def test_the_search_gives_up_soon_on_a_full_matrix_and_keeps_to_its_budget():
    pattern, products = probe(np.ones((600, 600)))
    assert pattern is None and products <= 80
    H = matrix(MIXED)
    needed = probe(H)[1]
    assert probe(H, needed)[0] is not None
    pattern, products = probe(H, needed - 1)
    assert pattern is None and products < needed


def factorise(plan, H, s, shift):
    entries = sparse.recover(plan, lambda v: H @ v)
    factor = sparse.cholesky(plan, sparse.rescale(plan, entries, s), shift)
    return sparse.diagonal(plan, entries), factor


@jax.jit
def matrices(factor, identity):
    return [
        jax.vmap(f, out_axes=1)(identity)
        for f in (factor.solve, factor.times_root, factor.solve_root, factor.whiten)
    ]


@pytest.mark.parametrize(
    ("name", "x64"),
    [("mixed", True), ("mixed", False), ("diagonal", True), ("short path", True), ("dense", False)],
)
def test_the_factor_matches_dense_algebra(name, x64):
    H = matrix(GRAPHS.get(name, np.ones((37, 37))))
    size, tolerance = H.shape[0], 1e-11 if x64 else 1e-3
    plan = sparse.dense_plan(size) if name == "dense" else sparse.analyse(H, 10**6)
    H, (s, shift) = H.toarray(), np.random.default_rng(2).uniform(0.5, 2, (2, size))
    M, I = s[:, None] * H * s + np.diag(shift / 100), np.eye(size)
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        diagonal, factor = jax.jit(factorise)(plan, H, s, shift / 100)
        inverse, L, inverse_transpose, Lt = (np.asarray(A, float) for A in matrices(factor, I))
        selected = jax.jit(sparse.selected_inverse)(plan, factor)
        assert factor.log_determinant.dtype == (np.float64 if x64 else np.float32)
        # Barely indefinite, so that only a late pivot can tell.
        lowest = np.linalg.eigvalsh(s[:, None] * H * s)[0]
        for bad in (np.full(size, -1.05 * lowest), np.where(np.arange(size) == 3, np.inf, 0)):
            assert np.isnan(jax.jit(factorise)(plan, H, s, bad)[1].log_determinant)
    np.testing.assert_allclose(diagonal, np.diag(H), rtol=tolerance)
    np.testing.assert_allclose(L @ L.T, M, atol=tolerance * M.max() / 100)
    np.testing.assert_allclose(L.T @ inverse @ L, I, atol=tolerance / 10)
    np.testing.assert_allclose(L.T @ inverse_transpose, I, atol=tolerance / 10)
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(M)[1], rtol=tolerance)
    np.testing.assert_allclose(Lt, L.T, atol=tolerance)
    expected = np.linalg.inv(M)[... if name == "dense" else tuple(plan.pairs)]
    np.testing.assert_allclose(selected, expected, atol=tolerance * expected.max())
    if name == "dense":
        np.testing.assert_allclose(factor.root, np.linalg.cholesky(M), atol=tolerance)
        np.testing.assert_allclose(factor.inverse_root, np.linalg.inv(L), atol=tolerance)


def test_only_an_indefinite_matrix_is_damped():
    factorise = jax.jit(sparse.damped_cholesky)
    for coupling, damping in [(0.5, 0), (1.05, 0.1)]:
        H = np.array([[1, 2 * coupling], [2 * coupling, 4]])
        factor, damped = factorise(sparse.dense_plan(2), H)
        np.testing.assert_allclose(factor.root @ factor.root.T, H + damping * np.diag([1, 4]))
        assert damped == (damping > 0)
    assert np.isnan(factorise(sparse.dense_plan(2), H * np.nan)[0].log_determinant)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_plan_holds_all_the_fill_in_few_levels(name):
    H = matrix(GRAPHS[name])
    size, plan = H.shape[0], sparse.analyse(H, 10**6)
    own = np.concatenate([level.own for level in plan.levels], axis=None)
    order = own[own < size]
    assert sorted(order) == list(range(size))
    held = np.zeros((size + 1, size + 1), bool)
    for level in plan.levels:
        held[level.rows[:, :, None] % (size + 1), level.own[:, None]] = True
    L = np.linalg.cholesky(H.toarray()[np.ix_(order, order)])
    assert held[np.ix_(order, order)][L != 0].all()
    assert len(plan.levels) <= 6 and plan.num_entries < 130 * size and plan.num_products <= 48


def test_a_factor_that_is_too_large_has_no_plan():
    entries = sparse.analyse(MIXED, 10**6).num_entries
    assert sparse.analyse(MIXED, entries) is not None
    assert sparse.analyse(MIXED, entries - 1) is None
    assert sparse.analyse(sp.random_array((3000, 3000), density=0.002, rng=0), 10**5) is None


def test_a_factor_is_carried_through_a_batched_loop_that_lowers_for_gpus():
    def run(plan, H, b):
        def double(carry):
            return 2 * carry[0], factorise(plan, H, b, carry[0])[1]

        first = double((jnp.ones(()),))
        return jax.lax.while_loop(lambda c: jnp.isnan(c[1].log_determinant), double, first)[
            1
        ].solve(b)

    size = MIXED.shape[0]
    arguments = sparse.analyse(MIXED, 10**6), np.eye(size), np.ones((2, size))
    traced = jax.jit(jax.vmap(run, (None, None, 0))).trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text


def test_no_lapack_call_is_batched():
    """Batched ones that run at the same time can deadlock XLA's thread pool."""
    plan = sparse.analyse(MIXED, 10**6)
    assert len(plan.levels) >= 3  # so that the tests above pass updates through a middle level
    text = jax.jit(sparse.cholesky).lower(plan, np.ones(plan.pairs.shape[1]), 0.0).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d+)"', text)) == {"0"}
