import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

from benchmarks.race.constraints import Orthonormality
from benchmarks.race.field import Field
from benchmarks.race.pose_graph import PoseGraph, parts
from benchmarks.race.reparametrisations import Embedding, Reparametrisation, chart_of, product


@pytest.mark.parametrize("factor", ["cholesky", "scaled"])
def test_weight_is_the_log_jacobian(factor):
    charts = Reparametrisation(factor=factor)
    chart = product([charts.SPD(3, "lebesgue"), charts.Power(charts.Positive(), 2)])

    def entries(z):
        Sigma, scales = chart.place(z)[0]
        return jnp.hstack([Sigma[np.tril_indices(3)], scales])

    @jax.jit
    def gap(z):
        return jnp.linalg.slogdet(jax.jacfwd(entries)(z))[1] - chart.place(z)[1]

    for z in np.random.default_rng(0).normal(size=(3, chart.size)):
        assert gap(z) == pytest.approx(3 * np.log(2))


@pytest.mark.parametrize("shell", [None, 0.1])
@pytest.mark.parametrize(("frames", "k"), [("qr", 3), ("polar", 3), ("sphere", 1)])
def test_expansion_commutes_with_rotations_and_so_is_uniform(shell, frames, k):
    charts = Reparametrisation(shell, frames)
    place = jax.jit((charts.Sphere(4) if k == 1 else charts.Stiefel(5, k)).place)
    Z, Q = np.random.default_rng(0).normal(size=(k, 5)), ortho_group.rvs(5, random_state=0)
    (X, weight), (turned, turned_weight) = place(Z.ravel()), place((Z @ Q.T).ravel())
    np.testing.assert_allclose(np.dot(np.transpose(X), X), np.eye(k), atol=1e-12)
    np.testing.assert_allclose(turned, Q @ np.asarray(X), atol=1e-12)
    assert turned_weight == pytest.approx(weight)


@pytest.mark.parametrize(("group", "n"), [("SO", 3), ("SU", 3)])
def test_the_charts_of_groups_give_haar_measure(group, n):
    chart = getattr(Reparametrisation(), group)(n)
    U = np.asarray(jax.jit(jax.vmap(chart.place))(chart.start(np.random.default_rng(0), 4000))[0])
    np.testing.assert_allclose(U @ U.conj().mT - np.eye(n), 0, atol=1e-12)
    np.testing.assert_allclose(np.linalg.det(U), 1)
    # The character of an irreducible representation has mean square 1.
    squares = np.abs(np.trace(U, axis1=1, axis2=2)) ** 2
    assert abs(squares.mean() - 1) < 4 * squares.std() / np.sqrt(len(squares))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(
    ("target", "entries"),
    [
        (PoseGraph(4), lambda g: parts(g).ravel()),
        (Field(5), lambda point: jnp.hstack([point["noise"], point["headings"]])),
    ],
)
def test_charts_of_the_large_models_are_weighted_by_their_volume(target, entries, centred):
    chart = chart_of(target, centred=centred)

    @jax.jit
    def gap(z):
        J = jax.jacfwd(lambda z: entries(chart.place(z)[0]))(z)
        return jnp.linalg.slogdet(J)[1] - chart.place(z)[1]

    zero = np.zeros(chart.size)
    assert gap(np.random.default_rng(0).normal(size=chart.size)) == pytest.approx(gap(zero))
    np.testing.assert_allclose(entries(chart.place(zero)[0]), entries(target.start), atol=1e-12)


def test_constraint_holds_on_the_space_and_has_the_right_derivatives():
    charts, rng = Embedding(), np.random.default_rng(0)
    chart = product([charts.Euclidean(2), charts.Power(charts.Stiefel(4, 2), 2)])
    constraint = Orthonormality(chart.frames, chart.size)
    z, M = rng.normal(size=chart.size), rng.normal(size=(6, chart.size))
    X = np.asarray(jax.jit(chart.place)(constraint.project(z))[0][1])
    np.testing.assert_allclose(X.mT @ X - np.eye(2), 0, atol=1e-12)
    np.testing.assert_allclose(constraint.value(constraint.project(z)), 0, atol=1e-12)

    def differences(f):  # Exact, as f is at most quadratic.
        return np.stack([(f(z + e) - f(z - e)) / 2 for e in np.eye(chart.size)], axis=-1)

    np.testing.assert_allclose(constraint.jacobian(z), differences(constraint.value), atol=1e-12)
    product_ = differences(lambda z: np.sum(M * constraint.jacobian(z)))
    np.testing.assert_allclose(constraint.hessian_product(z)(M), product_, atol=1e-12)


@pytest.mark.parametrize("shell", [None, 0.1])
def test_the_chart_of_su3_commutes_with_the_group_and_so_is_uniform(shell):
    place = jax.jit(Reparametrisation(shell).SU(3).place)
    z, other = np.random.default_rng(0).normal(size=(2, 12))
    (U, weight), (V, _) = place(z), place(other)
    rows = (z[:6] + 1j * z[6:]).reshape(2, 3) @ np.asarray(V)
    turned, turned_weight = place(np.hstack([rows.real.ravel(), rows.imag.ravel()]))
    np.testing.assert_allclose(U @ U.conj().T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(turned, U @ V, atol=1e-12)
    assert np.linalg.det(U) == pytest.approx(1) and turned_weight == pytest.approx(weight)
