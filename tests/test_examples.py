"""Each example runs, in the default precision, and agrees with another source.

Each compiles a sampler of its own, so they run in `make test-as-users`.
"""

import itertools
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.transform import Rotation
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale

import homjax as hj
from examples import attitude, covariance, gallery, karate, lattice, network, pca, stool
from tests.cases import as_users
from tests.closed_forms import derivative, rotation_fisher_log_z
from tests.truths import Z_LIMIT, z_score

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def single_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


@as_users
def test_pca_converges_to_the_classical_answer():
    result = pca.run()
    summary, classical = result.summary(), PCA(3).fit(scale(pca.tumours.data))
    assert summary["r_hat"].max() < 1.01 and not summary.warnings
    mean = summary.mean
    assert_allclose(np.abs(classical.components_ @ mean["loadings"]), np.eye(3), atol=0.03)
    assert_allclose(mean["noise"] ** 2, classical.noise_variance_, rtol=0.02)
    variances = mean["scales"] ** 2 + mean["noise"] ** 2
    assert_allclose(variances, classical.explained_variance_, rtol=0.03)
    assert pca.angle_to_classical(mean["loadings"]) < 1
    assert pca.angle_to_classical(np.eye(30, 3)) > 45
    assert_allclose(
        pca.draw(result).axes[2].lines[1].get_xdata(), mean["loadings"][:, 2], atol=0.01
    )


def test_pca_density_is_the_gaussian_likelihood_times_its_priors():
    def by_scipy(point):
        W, s, noise = (np.asarray(point[name], float) for name in ("loadings", "scales", "noise"))
        rows = stats.multivariate_normal(cov=W * s**2 @ W.T + noise**2 * np.eye(30))
        prior = stats.halfnorm(scale=5).logpdf(s).sum() + stats.halfnorm.logpdf(noise)
        return rows.logpdf(scale(pca.tumours.data)).sum() + prior

    a = {"loadings": np.eye(30, 3), "scales": np.array([3.0, 1, 2]), "noise": 0.7}
    b = {"loadings": pca.classical, "scales": np.array([9.0, 2, 1]), "noise": 1.5}
    difference = pca.logdensity(a) - pca.logdensity(b)
    assert difference == pytest.approx(by_scipy(a) - by_scipy(b), abs=0.02)


@as_users
def test_network_predicts_who_meets():
    result = network.run(num_warmup=200, num_samples=100)
    fitted, upper = network.mean_probabilities(result), network.pairs > 0
    assert roc_auc_score(network.edges[upper], fitted[upper]) > 0.9
    # The mean score of the intercept is zero, so the expected number of edges is the observed one.
    assert fitted[upper].sum() == pytest.approx(network.graph.number_of_edges(), abs=10)
    assert len(network.draw(result).axes[0].lines[0].get_xdata()) == network.edges.sum()


@as_users
def test_karate_embedding_foretells_the_split():
    result = karate.run()
    assert not result.warnings
    assert np.sum(karate.sides(result) == karate.with_instructor) >= 32
    members = karate.draw(result, karate.one_layout(result)).axes[0].collections[0].get_offsets()
    assert members.shape == (34, 2) and np.hypot(*members.T).max() < 1


def pairings_of_the_stool():
    """For each way to pair points with corners, the best rotation and the log of the mass.

    The position integrates out as a Gaussian. That leaves a matrix Fisher density, whose integral
    under Haar measure is one of Bessel functions over an interval.
    """
    y, count = stool.points, len(stool.points)
    m = np.array(list(itertools.product(stool.corners, repeat=count)))
    P = np.linalg.inv(stool.NOISE**2 * np.eye(count) + stool.ROOM**2)
    U, singular, Vt = np.linalg.svd(y.T @ P @ m)
    sign = np.linalg.det(U @ Vt)
    U[..., 2] *= sign[:, None]
    a, b, c = singular.T[..., None]
    t = (np.arange(500) + 0.5) / 500
    bessels = special.i0e((a - b) * t**2) * special.i0e((a + b) * (1 - t**2))
    exponent = a + (b + sign[:, None] * c) * (1 - 2 * t**2)
    rotation = special.logsumexp(exponent, b=2 * t * bessels / len(t), axis=1)
    position = 1.5 * np.log(2 * np.pi / (count / stool.NOISE**2 + 1 / stool.ROOM**2))
    squares = np.sum(y * (P @ y)) + np.sum(m * (P @ m), axis=(1, 2))
    return U @ Vt, rotation + position - squares / 2


@as_users
def test_stool_has_the_modes_and_shares_of_a_sum_over_pairings():
    result = stool.run(num_warmup=500, num_samples=500)
    summary, (rotations, masses) = result.summary(), pairings_of_the_stool()
    assert len(summary.modes) == 3 and not summary.warnings
    centres = np.array([mode.mean["rotation"] for mode in summary.modes])
    turns = Rotation.from_matrix(centres @ rotations[np.argsort(-masses)[:3]].mT)
    assert np.degrees(turns.magnitude()).max() < 2
    nearest = np.einsum("nij,mij->nm", rotations, centres).argmax(axis=1)
    shares, errors = np.array([(mode.share, mode.error) for mode in summary.modes]).T
    exact = np.bincount(nearest, special.softmax(masses))
    assert np.abs((shares - exact) / errors).max() < 4
    page = (Path(__file__).parents[1] / "docs/examples.md").read_text("utf-8")
    assert "shares of {:.2f}, {:.2f} and {:.2f}.".format(*exact) in page
    # A stool with three equal legs would have equal shares.
    assert np.abs((shares - 1 / 3) / errors).max() > 8
    error = summary.log_normalizer - special.logsumexp(masses)
    assert abs(error) < 4 * summary.log_normalizer_error < 0.3
    dots = [len(line.get_xdata()) for line in stool.draw(result, summary.modes).axes[1].lines]
    assert_allclose(np.divide(dots, sum(dots)), shares, atol=0.01)


def gibbs_for_student_t(data, freedom, length):
    """Draws of Σ, by writing the Student-t as a normal with a Gamma weight on each row."""
    rng, (count, n) = np.random.default_rng(0), data.shape
    weights = np.ones(count)
    for _ in range(length):
        mean = np.average(data, axis=0, weights=weights)
        scatter = stats.invwishart.rvs(count - 1, (data - mean).T * weights @ (data - mean), 1, rng)
        y = data - rng.multivariate_normal(mean, scatter / weights.sum())
        distances = np.sum(y @ np.linalg.inv(scatter) * y, axis=1)
        weights = rng.gamma((freedom + n) / 2, 2 / (freedom + distances))
        yield scatter


@as_users
def test_covariance_matches_a_gibbs_sampler():
    data = covariance.wines.data[::4, [5, 6, 12]]
    result = covariance.run(data, init=None)
    gibbs = np.array(list(gibbs_for_student_t(data, covariance.FREEDOM, 4100)))[100:]
    ours, theirs = (
        np.reshape(S, (40, -1, 9)).mean(axis=1) for S in (result.draws["scatter"], gibbs)
    )
    assert np.abs(stats.ttest_ind(ours, theirs).statistic).max() < 4
    # Lebesgue measure in place of the invariant one would make Σ about a tenth larger.
    assert np.abs(stats.ttest_ind(1.1 * ours, theirs).statistic).max() > 6
    curves = covariance.draw(result, (0, 1)).axes[0].collections[0].get_segments()
    assert_allclose(np.mean(curves, axis=(0, 1)), data[:, :2].mean(axis=0), atol=0.2)


@as_users
def test_continents_fit_as_bullard_found():
    from examples import continents  # Loading the land mask takes a gigabyte.

    result = continents.run()
    assert not result.warnings
    # Bullard, Everett and Smith (1965) fitted the continental shelves: 57° about 44° N, 30.6° W.
    published = Rotation.from_rotvec(
        57 * np.array(hj.Sphere(2).from_degrees(44.0, -30.6)), degrees=True
    )
    mean = Rotation.from_matrix(np.concatenate(result.draws["rotation"])).mean()
    assert np.degrees((mean * published.inv()).magnitude()) < 4
    pole = continents.euler_pole({"rotation": published.as_matrix(), "gap": 0})
    assert_allclose([pole["latitude"], pole["longitude"], pole["angle"]], [44, -30.6, 57], 1e-5)
    assert len(continents.draw(result).axes[0].collections[0].get_offsets()) == len(
        continents.brazil
    )


@pytest.mark.parametrize("beta", [0.5, 2.0, 6.0])
def test_exact_plaquette_of_a_large_lattice_is_a_bessel_ratio(beta):
    assert lattice.exact_plaquette(beta, 20) == pytest.approx(
        special.iv(2, beta) / special.iv(1, beta)
    )


@as_users
def test_lattice_matches_the_exact_plaquette():
    result = lattice.run(size=4)
    summary = result.summary()
    mean, error = summary["mean"][0], summary["mcse"][0]
    assert abs(mean - lattice.exact_plaquette(2.0, 4)) < 4 * error
    assert abs(mean - lattice.exact_plaquette(2.2, 4)) > 6 * error
    assert lattice.draw(result, size=4).axes[0].lines[0].get_xdata()[0] == pytest.approx(mean, 1e-4)


@as_users
def test_attitude_network_learns_the_posterior_of_its_simulation():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    weights = attitude.train(key, *attitude.simulate(rng, 2048)[:2], num_steps=300)
    readings, attitudes, jammed = attitude.simulate(rng, 400)

    def log_z(pull):
        U, singular, Vt = np.linalg.svd(pull)
        return rotation_fisher_log_z(singular * [1, 1, np.linalg.det(U @ Vt)])

    def score(pulls):
        """The log density at the true attitude, under each matrix Fisher law."""
        return np.sum(pulls * attitudes, axis=(1, 2)) - list(map(log_z, pulls))

    learnt = jax.vmap(lambda y: jax.grad(attitude.logdensity(weights, y))(np.eye(3)))(readings)
    learnt = np.asarray(learnt, float)
    # The best that one could do who was told which compasses are jammed.
    rows = readings[:, :3] * ~jammed[:, None], np.zeros((400, 3)), readings[:, 3:]
    shortfall = score(np.stack(rows, axis=1) / attitude.NOISE**2) - score(learnt)
    assert -0.1 < shortfall[jammed].mean() < 0.6 and -0.1 < shortfall[~jammed].mean() < 0.6
    assert score(learnt).mean() > 3  # The uniform density scores 0.

    results = attitude.predict(key, weights, readings[:8])
    assert results.converged.all()
    spread = 1 - np.linalg.norm(np.mean(results.draws[:, :, :, 0], axis=(1, 2)), axis=-1)
    assert np.median(spread[::2]) < 0.1 < np.median(spread[1::2])  # of north, in the drone's axes
    for pull, lp in zip(learnt, np.asarray(results.stats["lp"]), strict=False):
        mean = derivative(lambda t, pull=pull: log_z(t * pull), 1.0)
        assert z_score(lp, mean) < Z_LIMIT
    assert len(attitude.draw(results, attitudes).axes) == 2


def test_gallery_shows_every_figure():
    from homjax import plot

    axes = gallery.draw().axes
    assert sorted(ax.get_title("left") for ax in axes if ax.has_data()) == plot.__all__
