import dataclasses
import tracemalloc
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax.diagnostics import summary as summary_module
from homjax.diagnostics.health import Health, Outcome
from homjax.diagnostics.summary import summarise
from homjax.spaces.product import as_space
from tests.cases import sample_of
from tests.catalogue import SPACES, assert_close

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def summary_of(space, draws, function=None, *, max_rows=20, prob=0.9, axes=2):
    stats = {"diverging": np.zeros(jax.tree.leaves(draws)[0].shape[:axes], bool)}
    kept = space is None
    space = as_space(space or hj.Sphere(2))
    return summarise(Outcome(space, draws, stats, Health(), kept), function, max_rows, prob)


def row(summary, name):
    index = list(summary["name"]).index(name)
    return {column: values[index] for column, values in summary.table.items()}


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def projector(X):
    return X @ X.mT.conj()


def bases_near(rng, centre, shape, noise):
    """Subspaces around that of `centre`, each in a basis drawn at random."""
    X = np.linalg.qr(centre + noise * rng.normal(size=(*shape, *centre.shape)))[0]
    k = centre.shape[-1]
    return X @ stats.ortho_group.rvs(k, X[..., 0, 0].size, rng).reshape(*X.shape[:-2], k, k)


# By default, the spaces whose rule for a mean no other test takes.
@sample_of(
    "name",
    SPACES,
    *("Simplex(3)", "Correlation(4)", "SU(2)", "Stiefel(3, 2)", "nested product"),
    "Interval([-1.0, 2.0, -3.0], [3.0, 2.5, 0.0], 3)",
)
def test_mean_of_one_repeated_point_is_that_point(name):
    space = SPACES[name]
    x = jax.jit(space.random)(jax.random.key(0, impl="rbg"))
    summary = summary_of(space, jax.tree.map(lambda a: np.broadcast_to(a, (2, 20, *a.shape)), x))
    as_matrix = (lambda a: projector(a.reshape(len(a), -1))) if space.ambiguity else np.asarray
    for mean, point in zip(jax.tree.leaves(summary.mean), jax.tree.leaves(x), strict=True):
        np.testing.assert_allclose(as_matrix(mean), as_matrix(np.asarray(point)), atol=1e-7)
    assert len(set(summary["name"])) == len(summary["name"])
    assert not summary["sd"].any() and not summary.warnings


def test_angles_across_the_cut_have_circular_moments(rng):
    x = rng.vonmises(np.pi, 8.0, (4, 500, 200))
    summary = summary_of(hj.Torus(200), x)
    flat, circle = x.reshape(-1, 200), {"low": -np.pi, "high": np.pi, "axis": 0}
    np.testing.assert_allclose(summary.mean, stats.circmean(flat, **circle))
    np.testing.assert_allclose(summary["mean"], summary.mean)
    np.testing.assert_allclose(summary["sd"], stats.circstd(flat, **circle))
    assert np.std(np.sin(summary.mean) / summary["mcse"]) == pytest.approx(1, abs=0.15)


def test_intervals_are_central_and_those_of_angles_pass_the_cut(rng):
    draws = {"a": rng.vonmises(3.0, 8.0, (4, 5000, 1)), "s": rng.gamma(2, size=(4, 5000))}
    summary = summary_of({"a": hj.Torus(1), "s": hj.Positive()}, draws, prob=0.8)
    wanted = stats.vonmises(8.0, 3.0).interval(0.8), stats.gamma(2).interval(0.8)
    np.testing.assert_allclose([summary["lower"], summary["upper"]], np.transpose(wanted), 0.03)
    assert "80% intervals" in str(summary)


def test_cones_and_intervals_cover_the_truth_as_often_as_they_claim(rng):
    """Each of 600 directions is seen once through von Mises-Fisher noise, under a uniform prior."""

    def noisy(centres, shape):
        height = 1 + np.log(rng.uniform(np.exp(-40), 1, (*shape, 1))) / 20
        across = unit(np.cross(centres, rng.normal(size=(*shape, 3))))
        return height * centres + np.sqrt(1 - height**2) * across

    space, truth = hj.Power(hj.Sphere(2), 600), unit(rng.normal(size=(600, 3)))
    summary = summary_of(space, noisy(noisy(truth, (600,)), (2, 200, 600)), prob=0.8)
    in_cone = np.arccos(np.sum(summary.mean * truth, axis=1)) < summary.radius
    in_interval = ((summary["lower"] < truth.ravel()) & (truth.ravel() < summary["upper"]))[::3]
    for covered in in_cone, in_interval:
        assert abs(covered.mean() - 0.8) < 3 * np.sqrt(0.8 * 0.2 / 600) < 0.05
    assert "Each of 600 in x: 80% within" in str(summary)


def test_a_pose_has_the_covariance_of_its_twists_and_a_line_in_two_parts(rng):
    root = 0.02 * np.linalg.qr(rng.normal(size=(6, 6)))[0] * [1, 1, 1, 2, 3, 4]
    twists = rng.normal(size=(500, 6)) @ root.T
    twists = np.vstack([twists, -twists])
    A = np.zeros((1000, 4, 4))
    A[:, [2, 0, 1], [1, 2, 0]], A[:, :3, 3] = twists[:, :3], twists[:, 3:]
    A[:, :3, :3] -= A[:, :3, :3].mT
    centre = expm(40 * A[0])
    poses = centre @ expm(A)
    draws = {"g": poses.reshape(2, 500, 4, 4), "w": rng.normal(size=(2, 500, 5, 2))}
    summary = summary_of({"g": hj.SE(3), "w": hj.Power(hj.Euclidean(2), 5)}, draws)
    np.testing.assert_allclose(summary.covariance["g"], np.cov(twists.T), atol=2e-5)
    np.testing.assert_allclose(
        summary.covariance["w"][3], np.cov(draws["w"][:, :, 3].reshape(-1, 2).T)
    )
    assert summary.radius["g"].shape == () and summary.radius["w"].shape == (5,)
    angle = np.degrees(np.quantile(np.linalg.norm(twists[:, :3], axis=1), 0.9))
    shift = np.quantile(np.linalg.norm((poses - centre)[:, :3, 3], axis=1), 0.9)
    line = (
        f"g: 90% within {angle:.2g}° of the mean rotation, and 90% within {shift:.2g} of the mean"
    )
    assert line in str(summary) and line in summary._repr_html_()


def test_chains_at_opposite_angles_disagree(rng):
    x = rng.vonmises(np.array([0, 0, 0, np.pi])[:, None, None], 8.0, (4, 500, 1))
    assert summary_of(hj.Torus(1), x)["r_hat"] > 1.2


@pytest.mark.parametrize(
    "space, centre, labels",
    [
        (hj.RealProjective(2), [0.8, -0.6, 0], [1, 1, -1, -1]),
        (hj.ComplexProjective(2), [0.8, 0.6j, 0], [1, 1j, -1, -1j]),
    ],
)
def test_chains_that_differ_by_a_sign_or_phase_agree(rng, space, centre, labels):
    centre = np.array(centre)
    noise = rng.normal(size=(4, 500, 3 * centre.itemsize // 8)).view(centre.dtype)
    x = unit(centre + 0.05 * noise) * np.array(labels)[:, None, None]
    summary = summary_of(space, x)
    assert not summary.warnings and len(summary["name"]) == (9 if np.iscomplexobj(x) else 6)
    np.testing.assert_allclose(summary.mean, centre, atol=0.01)
    name = "im projector(x)[1, 0]" if np.iscomplexobj(x) else "projector(x)[1, 0]"
    expected = 0.48 if np.iscomplexobj(x) else -0.48
    assert row(summary, name)["mean"] == pytest.approx(expected, abs=0.02)
    assert "R-hat" in summary_of(None, x).warnings[0]


@pytest.mark.parametrize("n", [5, 300])
def test_mean_subspace_leads_the_mean_projector(rng, n):
    centres = np.linalg.qr(rng.normal(size=(2, n, 2)))[0]
    X = bases_near(rng, centres, (2, 30), 1 / np.sqrt(n))
    summary = summary_of(hj.Power(hj.Grassmann(n, 2), 2), X)
    mean = np.einsum("cdpik,cdpjk->pij", X, X, optimize=True) / 60
    leading = np.linalg.eigh(mean)[1][..., -2:]
    assert np.linalg.norm(projector(summary.mean) - projector(leading)) < 0.01
    assert row(summary, "projector(x)[1, 4, 3]")["mean"] == pytest.approx(mean[1, 4, 3])


def test_chains_in_different_subspaces_disagree(rng):
    X = np.stack([bases_near(rng, np.eye(40)[:, i : i + 2], (200,), 0.02) for i in (0, 1)])
    assert summary_of(hj.Grassmann(40, 2), X)["r_hat"].max() > 1.5


def test_mean_rotation_matches_scipy(rng):
    rotations = Rotation.from_rotvec([2, 1, 0]) * Rotation.from_rotvec(rng.normal(size=(200, 3)))
    summary = summary_of(hj.SO(3), rotations.as_matrix().reshape(2, 100, 3, 3))
    np.testing.assert_allclose(summary.mean, rotations.mean().as_matrix(), atol=1e-10)


def test_hyperbolic_mean_commutes_with_boosts(rng):
    spatial = rng.normal(size=(2, 50, 2))
    x = np.concatenate([np.sqrt(1 + np.sum(spatial**2, -1, keepdims=True)), spatial], -1)
    boost = np.array([[np.cosh(2), np.sinh(2), 0], [np.sinh(2), np.cosh(2), 0], [0, 0, 1]])
    before, after = (summary_of(hj.Hyperbolic(2), y).mean for y in (x, x @ boost))
    np.testing.assert_allclose(before @ boost, after)


def test_a_covariance_lists_each_entry_once(rng):
    x = stats.wishart.rvs(5, [[2, 1], [1, 3]], 200, rng).reshape(2, 100, 2, 2)
    summary = summary_of(hj.SPD(2, "lebesgue"), x)
    assert list(summary["name"]) == ["x[0, 0]", "x[1, 0]", "x[1, 1]"]
    np.testing.assert_allclose(summary["sd"], x.std((0, 1), ddof=1)[[0, 1, 1], [0, 0, 1]])


def test_a_users_ambiguous_space_is_judged_by_its_features(rng):
    @dataclasses.dataclass(frozen=True, repr=False)
    class Lines(hj.Sphere):
        ambiguity = "the sign"

        def features(self, Q):
            return jnp.outer(Q, Q).ravel()

    x = unit(np.eye(2) + 0.1 * rng.normal(size=(2, 500, 2, 2)))
    x[1] *= -1
    summary = summary_of(hj.Power(Lines(1), 2), x)
    assert summary["name"][-1] == "feature(x)[1, 3]" and not summary.warnings
    np.testing.assert_allclose(np.abs(summary.mean), np.eye(2), atol=0.02)


def test_parts_of_a_product_are_named_and_keep_their_geometry(rng):
    space = {"a": (hj.Positive(), hj.Power({"b": hj.Torus(1)}, 2))}
    draws = {"a": (rng.gamma(2, size=(2, 50)), {"b": rng.vonmises(np.pi, 50, (2, 50, 2, 1))})}
    summary = summary_of(space, draws)
    assert list(summary["name"]) == ["a.0", "a.1.b[0, 0]", "a.1.b[1, 0]"]
    assert np.all(np.abs(summary.mean["a"][1]["b"]) > 3)


@pytest.mark.parametrize("xp", [jnp, np])
def test_any_function_of_the_draws_is_summarised(rng, xp):
    x = unit(rng.normal(size=(2, 50, 3)))
    summary = summary_of(
        hj.Sphere(2), x, lambda x: {"up": x[2] > 0, "z": xp.exp(1j * x[0]), "one": x @ x}
    )
    assert list(summary["name"]) == ["one", "up", "re z", "im z"]
    assert summary.mean["up"] == np.mean(x[..., 2] > 0)
    assert summary.mean["z"] == pytest.approx(np.mean(np.exp(1j * x[..., 0])))
    assert row(summary, "one")["mcse"] == 0 and np.isnan(row(summary, "one")["r_hat"])
    z = np.exp(1j * x[..., 0]).ravel()
    np.testing.assert_allclose(summary.covariance["z"], np.cov(z.real, z.imag))
    assert summary.radius["z"] == pytest.approx(np.quantile(np.abs(z - z.mean()), 0.9))


def test_warnings_name_the_worst_row_and_say_nothing_twice(rng):
    x = rng.normal(size=(4, 500, 30))
    assert not summary_of(None, x).warnings
    x[0, :, 27] += 3
    summary = summary_of(None, x, max_rows=2)
    (warning,) = summary.warnings
    assert "R-hat" in warning and "ESS" in warning and "x[27]" in warning
    (marked,) = (line for line in str(summary).splitlines() if line.endswith("!"))
    assert marked.startswith("x[27]") and "28 hidden" in str(summary)
    assert "f[1]" in summary_of(None, x, lambda x: x[26:28]).warnings[-1]


@pytest.mark.parametrize("shape", [(1, 1), (4, 3)])
def test_too_few_draws_have_a_mean_and_a_warning(rng, shape):
    x = rng.normal(size=shape)
    summary = summary_of(hj.Euclidean(), x)
    assert summary.mean == pytest.approx(x.mean()) and np.isnan(summary["mcse"])
    assert "too few draws" in str(summary)


def test_a_batch_is_summarised_as_each_problem_would_be_alone(rng):
    space = {"v": hj.Sphere(2), "z": hj.Power(hj.RealProjective(1), 2)}
    shape = 2, 3, 4, 200
    draws = {
        "v": unit(3 + rng.normal(size=(*shape, 3))),
        "z": unit(rng.normal(size=(*shape, 2, 2))),
    }
    draws["v"][0, 1] = np.nan
    draws["v"][1, 2, 0] *= -1
    batch = summary_of(space, draws, axes=4, max_rows=6)
    alone = summary_of(space, jax.tree.map(lambda x: x[1, 0], draws))
    assert list(batch["name"]) == list(alone["name"])
    for part in (lambda s: (s.mean, s.radius, s.covariance), lambda s: [*s.table.values()][1:]):
        assert_close(jax.tree.map(lambda x: x[1, 0], part(batch)), part(alone), 1e-9)
    assert np.array_equal(np.isnan(batch.radius["v"]), [[0, 1, 0], [0, 0, 0]])
    text = str(batch)
    assert text.startswith("6 problems, each with 4 chains") and "v[1, 0]: 90% within" in text
    marked = [line.split(":")[0] for line in text.splitlines() if line.endswith("!")]
    assert marked == ["problem 0, 1"] * 3 + ["problem 1, 2"] * 3
    height = summary_of(space, draws, lambda x: x["v"][2], axes=4)
    np.testing.assert_allclose(height["mean"][..., 0], draws["v"][..., 2].mean((2, 3)))


def test_a_mode_that_alignment_splits_is_counted_once(rng):
    space = hj.Quotient(hj.Sphere(2), jnp.multiply, [1.0, -1.0])
    x = unit(
        np.eye(3)[rng.choice([2, 0], (4, 500), p=[0.6, 0.4])] + 0.05 * rng.normal(size=(4, 500, 3))
    )
    x, stats = x * np.sign(x[..., 2:]), {"diverging": np.zeros((4, 500), bool)}

    def shares(space):
        run = Outcome(space, x, stats, Health(round_trips=np.full(4, 99)), kept=False)
        modes = summarise(run, None, 20).modes
        return [mode.share for mode in modes]

    assert shares(space) == pytest.approx([0.6, 0.4], abs=0.04) and len(shares(hj.Sphere(2))) == 3


def test_nan_draws_are_reported():
    space = {"X": hj.Grassmann(3, 2), "a": hj.Torus(1)}
    draws = {"X": np.full((2, 9, 3, 2), np.nan), "a": np.full((2, 9, 1), np.nan)}
    summary = summary_of(space, draws)
    assert np.isnan(summary.mean["X"]).all() and "NaN" in str(summary)


@pytest.mark.parametrize("space", [hj.Euclidean(5000), hj.Torus(5000)])
def test_the_screen_finds_the_few_bad_rows_among_many(rng, space, monkeypatch):
    monkeypatch.setattr(summary_module, "_DIAGNOSED", 0)
    x = 0.3 * rng.normal(size=(4, 200, 5000)).astype(np.float32)
    x[0, :, 11] += 0.4
    x[1, :, 2222] *= 3
    x[:, :, 4999] = np.repeat(x[:, :10, 4999], 20, axis=1)
    x[2, 5, 3000] = np.nan
    summary = summary_of(space, x % (2 * np.pi) - np.pi if space.compact else x, max_rows=4)
    lines = str(summary).splitlines()
    assert [line.split()[0] for line in lines[2:6]] == ["x[11]", "x[2222]", "x[3000]", "x[4999]"]
    assert "4,996 hidden" in lines[6] and "screened" in lines[6]


def test_a_huge_subspace_needs_no_square_array(rng, monkeypatch):
    monkeypatch.setattr(summary_module, "_DIAGNOSED", 0)
    X = bases_near(rng, np.eye(10_000, 10), (2, 5), 1e-3).astype(np.float32)
    tracemalloc.start()
    summary = summary_of(hj.Grassmann(10_000, 10), X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 and len(str(summary).splitlines()) < 30
    assert np.sum(summary.mean[:10] ** 2) == pytest.approx(10, abs=0.03)


def test_text_and_html_show_the_same_cells(rng):
    x = {"a<b": 1000 + 1e-3 * rng.normal(size=(2, 500))}
    x["a<b"][0] += 1e-3
    summary = summary_of(None, x)
    page = ElementTree.fromstring(summary._repr_html_())
    cells = [cell.text for cell in page.find("table/tbody/tr") if cell.text]
    assert cells == repr(summary).splitlines()[2].split()
    assert abs(float(cells[1]) - x["a<b"].mean()) < summary["mcse"] / 10
    assert summary.warnings[0] in "".join(page.itertext())


def test_bad_arguments_are_named():
    x = np.zeros((2, 5))
    with pytest.raises(TypeError, match="function must be"):
        summary_of(None, x, 10)
    with pytest.raises(ValueError, match="nothing to summarise"):
        summary_of(None, x, lambda x: None)
    with pytest.raises(ValueError, match="max_rows"):
        summary_of(None, x, max_rows=0)
    with pytest.raises(ValueError, match="prob"):
        summary_of(None, x, prob=90)
    with pytest.raises(KeyError, match="r_hat"):
        summary_of(None, x)["rhat"]


def test_a_real_result_is_summarised_and_exported():
    result = hj.sample(jax.random.key(0), lambda x: -8 * jnp.cos(x[0]), hj.Torus(1))
    summary = result.summary()
    assert abs(np.sin(summary.mean)) < 4 * summary["mcse"] and np.cos(summary.mean) < 0
    assert not summary.warnings
    assert set(result.to_arviz()["sample_stats"].data_vars) == set(result.stats)

    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result)
    np.testing.assert_array_equal(stacked.summary()["upper"], [summary["upper"]] * 2)
    with pytest.raises(ValueError, match="vmap"):
        stacked.to_arviz()
    for method in (hj.Result.summary, hj.Result.to_arviz):
        with pytest.raises(TypeError, match="traced"):
            jax.jit(method)(result)
