from functools import cache

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from sklearn.datasets import load_breast_cancer

from benchmarks.race import exact, references
from benchmarks.race.field import Field
from benchmarks.race.pose_graph import PoseGraph
from benchmarks.race.reparametrisations import Reparametrisation, product
from benchmarks.race.targets import TARGETS


@cache
def compiled(name):
    target = TARGETS[name]()
    chart = product(target.space(Reparametrisation()))
    place = jax.jit(chart.place)
    starts = chart.start(np.random.default_rng(0), 2)
    points = [jax.tree.map(np.asarray, place(z)[0]) for z in starts]
    return target, points, jax.jit(lambda x: (target.logdensity(x), target.functions(x)))


def relabel_columns(point):
    order, values = [2, 0, 1], "scales" if "scales" in point else "weights"
    return point | {"frame": point["frame"][:, order] * [1, -1, -1], values: point[values][order]}


@pytest.mark.parametrize(
    ("name", "symmetry"),
    [
        ("bingham", np.negative),
        ("pca", relabel_columns),
        ("network", relabel_columns),
    ],
)
def test_symmetries_leave_the_density_and_the_scored_functions_alone(name, symmetry):
    _, (point, _), evaluate = compiled(name)
    before, after = np.hstack(evaluate(point)), np.hstack(evaluate(symmetry(point)))
    np.testing.assert_allclose(after, before, atol=1e-10)
    assert len(before) - 1 == len(references.stored()[name]["mean"])


def pca(_, point):
    W, s, noise = point["frame"], point["scales"], point["noise"]
    rows = stats.multivariate_normal(cov=(W * s**2) @ W.T + noise**2 * np.eye(30))
    prior = stats.halfnorm(scale=5).logpdf(s).sum() + stats.halfnorm.logpdf(noise)
    return rows.logpdf(stats.zscore(load_breast_cancer().data)).sum() + prior


def network(target, point):
    U, weights, c = point["frame"], point["weights"], point["intercept"]
    pairs = np.tril_indices(77, -1)
    edges = stats.bernoulli(special.expit(c + U @ np.diag(weights) @ U.T)[pairs])
    prior = stats.norm(0, 16).logpdf(weights).sum() + stats.norm(0, 10).logpdf(c)
    return edges.logpmf(target.edges[pairs]).sum() + prior


def covariance(target, Sigma):
    rows = stats.multivariate_t(shape=Sigma, df=4)
    return rows.logpdf(target.data).sum() + stats.invwishart(15, np.eye(13)).logpdf(Sigma)


def voxel(target, point):
    D, height, noise = point["tensor"], point["height"], point["noise"]
    signal = height * np.exp(-np.einsum("ni,ij,nj->n", target.directions, D, target.directions))
    prior = stats.wishart(8, np.eye(3) / 4).logpdf(D) + stats.expon(scale=500).logpdf(height)
    prior += stats.expon(scale=50).logpdf(noise)
    z = target.readings * signal / noise**2  # Rice's law, whose logpdf in SciPy would underflow.
    rice = np.log(special.ive(0, z) / noise**2) - (target.readings - signal) ** 2 / (2 * noise**2)
    return rice.sum() + prior


def epidemic(target, rates):
    ill = integrate.odeint(target.flow, target.start_state, target.days, (rates,), rtol=1e-11)
    prior = stats.halfnorm(scale=[2, 1]).logpdf(rates).sum()
    return stats.poisson(ill[1:, 1]).logpmf(target.counts).sum() + prior


@pytest.mark.parametrize("model", [pca, network, covariance, voxel, epidemic])
def test_density_is_the_stated_model(model):
    target, (a, b), evaluate = compiled(model.__name__)
    tolerance = 1e-4 if model is epidemic else 1e-6  # Two solvers differ.
    expected = model(target, a) - model(target, b)
    assert evaluate(a)[0] - evaluate(b)[0] == pytest.approx(expected, rel=tolerance)


def test_exact_bingham_draws_match_kummers_function():
    squares = (
        exact.bingham_draws(np.random.default_rng(0), np.diag([0, 9, 9, 9]), 20_000)[:, 0] ** 2
    )

    def z(concentration):
        mean = special.hyp1f1(1.5, 3, concentration) / special.hyp1f1(0.5, 2, concentration) / 4
        return abs(squares.mean() - mean) / stats.sem(squares)

    assert z(9) < 4 < z(9.5)


def test_exact_pose_draws_share_out_half_a_unit_of_log_density_a_dimension():
    target = TARGETS["pose"]()
    draws = exact.pose_draws(np.random.default_rng(0), target, 5000)
    logdensity = np.asarray(jax.jit(jax.vmap(target.logdensity))(draws))
    U, _, Vt = np.linalg.svd(target.cross)
    R = U @ np.diag([1, 1, np.linalg.det(U @ Vt)]) @ Vt
    peak = target.logdensity({"rotation": R, "translation": target.y_mean - R @ target.x_mean})
    assert abs(peak - logdensity.mean() - 6 / 2) < 4 * stats.sem(logdensity)


def test_pose_graph_noise_is_as_its_density_says_and_odometry_drifts():
    graph = PoseGraph()
    logdensity, terms = jax.jit(graph.logdensity), 3 * len(graph.first)
    assert abs(-2 * logdensity(graph.truth) - terms) < 4 * np.sqrt(2 * terms)
    assert -2 * logdensity(graph.start) > 5 * terms


def test_field_is_the_stated_model_and_its_stored_means_are_those_of_quadrature():
    field, rng = Field(), np.random.default_rng(0)

    def gap(noise):
        headings = field.truth + 0.01 * rng.normal(size=len(field.truth))
        slips = stats.norm(field.turns, noise[0]).logpdf(np.diff(headings, prepend=0))
        misses = stats.norm(headings[field.seen], noise[1]).logpdf(field.readings)
        prior = stats.lognorm(field.prior_sd, scale=field.medians).logpdf(noise)
        point = {"headings": headings % (2 * np.pi), "noise": noise}
        return slips.sum() + misses.sum() + prior.sum() - jax.jit(field.logdensity)(point)

    assert gap(np.array([0.02, 0.03])) == pytest.approx(gap(np.array([0.01, 0.07])))
    np.testing.assert_allclose(references.stored()["field"]["mean"], exact.field_means(field))
