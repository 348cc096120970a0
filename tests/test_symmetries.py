"""Ready-made quotients, against the same groups listed in full, and runs on them."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax.diagnostics.factors import feature_owners
from homjax.dynamics.positions import num_features
from homjax.search import stage
from homjax.spaces.product import as_space
from homjax.spaces.separation import separation, weights_round
from homjax.storage.encoding import decode, encode
from homjax.symmetries import columns, crystal, labels
from tests.cases import as_users, exhaustive, sample_of
from tests.catalogue import assert_close
from tests.truths import Z_LIMIT, z_score

KEY = jax.random.key(0)
ORDERS = list(itertools.permutations(range(3)))
CHANGES = list(itertools.product(ORDERS, itertools.product([1, -1], repeat=3)))
MIXED = {"m": hj.Euclidean(3, 2), "w": hj.Simplex(3), "a": hj.Torus(3), "c": hj.Positive()}
CURVED = {"m": hj.Positive(3), "d": hj.Power(hj.Sphere(2), 3), "i": hj.Interval(0, 2, 3)}
SVD = {"U": hj.Stiefel(4, 3), "V": hj.Euclidean(2, 3), "m": hj.Positive(3)}
AXES = {"U": hj.SO(3), "m": hj.Positive(3)}
SPACES = {
    "labels": labels(MIXED, ["m", "w", "a"]),
    "curved labels": labels(CURVED, ["m", "d", "i"]),
    "columns": columns(SVD, ["U", "V"], "m"),
    "axes": columns(AXES, "U", "m"),
}


def orbit(name, x):
    """Every copy of a point, in NumPy, on a leading axis."""

    def copy(order, signs):
        moved = {key: x[key][order] for key in x.keys() & set("mwadi")}
        return x | moved | {key: x[key][:, order] * signs for key in x.keys() & set("UV")}

    changes = [(order, 1) for order in ORDERS] if "labels" in name else CHANGES
    copies = [copy(list(order), signs) for order, signs in changes]
    copies = [x for x in copies if name != "axes" or np.linalg.det(x["U"]) > 0]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *copies)


@sample_of("name", SPACES, "columns", "axes")
def test_an_assignment_does_what_listing_the_group_would(name):
    space = SPACES[name]
    cloud = jax.device_get(jax.jit(jax.vmap(space.random))(jax.random.split(KEY, 9)))
    x, near = (jax.tree.map(lambda leaf, i=i: leaf[i], cloud) for i in range(2))
    copies = orbit(name, x)
    if name == "axes":  # Between far rotations, the nearest copy of all may be a reflection.
        near = {"U": copies["U"][7], "m": 1.1 * copies["m"][7]}

    @jax.jit
    def examine(x, copies):
        weights = weights_round(space, x, cloud)
        fine = jax.tree.map(lambda w: 1e8 * w, weights)

        def of_copy(y):
            same = space.align(y, near, weights), space.reported_copy(y, None, fine)
            return separation(space.space, y, near, weights), *same, space.features(space.lift(y))

        return jax.vmap(of_copy)(copies), space.log_copies(x, fine), space.relabel(KEY, x)

    (gaps, aligned, reported, features), log_copies, other = jax.device_get(examine(x, copies))
    best = np.full(len(gaps), np.argmin(gaps))
    assert_close(aligned, jax.tree.map(lambda leaf: leaf[best], copies), 1e-12)
    for same in jax.tree.leaves((reported, features)):
        assert_close(same - same[0], 0, 1e-12)
    assert np.all(np.diff(reported["m"][0].reshape(3, -1)[:, 0]) < 0)
    assert log_copies == pytest.approx(math.log(len(gaps)))
    matches = [(copies[key] == other[key]).reshape(len(gaps), -1).all(1) for key in x]
    assert np.all(matches, axis=0)[1:].any()
    if "U" in x:
        U = reported["U"][0]
        leaders = U[np.abs(U).argmax(axis=0), range(3)]
        assert np.all(leaders[:2] > 0) and (np.linalg.det(U) if name == "axes" else leaders[2]) > 0


def test_ten_labels_are_matched_as_scipy_matches_them():
    space, rng = labels({"m": hj.Euclidean(10, 2)}, "m"), np.random.default_rng(0)
    xs, near = rng.normal(size=(6, 10, 2)), rng.normal(size=(10, 2))
    xs[-1, 0] = np.nan  # A failed run has such draws, and the solver must return.
    found = jax.jit(jax.vmap(space.align, (0, None)))({"m": xs}, {"m": near})["m"]
    for x, aligned in zip(xs[:-1], found, strict=False):
        _, order = optimize.linear_sum_assignment(((near[:, None] - x) ** 2).sum(-1))
        assert_close(aligned, x[order], 0)


def test_components_that_coincide_make_fewer_copies():
    space = columns({"V": hj.Euclidean(1, 4)}, "V")
    found = jax.jit(space.log_copies)({"V": np.array([[5.0, -5, 0, 9]])})
    assert found == pytest.approx(math.log(24 * 16 / (2 * 2)))


def test_features_tell_apart_points_that_differ_only_in_what_goes_with_what():
    space = columns({"V": hj.Euclidean(2, 2), "m": hj.Euclidean(2)}, "V", "m")
    V = np.array([[1.0, 3], [2, 4]])
    points = {"V": np.stack([V, V[:, ::-1], V * [[1], [-1]]]), "m": np.tile([0.0, 5], (3, 1))}
    features = np.asarray(jax.jit(jax.vmap(space.features))(points))
    assert np.abs(features[1:] - features[0]).max(axis=1).min() > 0.5


def test_every_feature_has_an_owner_for_the_warnings_to_name():
    space = as_space({"a": hj.Power(SPACES["axes"], 2), "b": hj.Positive()})
    factors, owners = feature_owners(space)
    assert len(owners) == num_features(space)
    counts = {factor.name: np.sum(owners == i) for i, factor in enumerate(factors)}
    assert counts == {"a.U": 18, "a.m": 6, "b": 1, "the components": 36}


def test_the_reference_of_tempering_is_the_mean_over_every_copy():
    parts = {"m": hj.Euclidean(3), "w": hj.Simplex(3), "P": hj.Power(hj.Simplex(3), 3)}
    space, rng = labels(parts, ["m", "w"], transitions="P"), np.random.default_rng(0)
    x = {"m": rng.normal(size=3), "w": rng.dirichlet([3] * 3), "P": rng.dirichlet([3] * 3, 3)}
    orders = np.array(ORDERS)
    copies = {key: part[orders] for key, part in x.items()}
    copies["P"] = x["P"][orders[:, :, None], orders[:, None]]

    @jax.jit
    def logs(x, mean, scale):
        law = space.invariant_law(mean, scale)
        each = jax.vmap(lambda y: space.space.log_gaussian(y, *law))(copies)
        return space.log_gaussian(x, *law), each

    whole, each = logs(x, rng.normal(size=11), rng.uniform(1, 2, 11))
    assert np.ptp(each) > 0.01 and whole == pytest.approx(special.logsumexp(each) - math.log(6))


def test_a_stored_space_comes_back_whole():
    parts, arrays = {"m": hj.Power(hj.Sphere(2), 9), "a": hj.Torus()}, {}
    space = labels(parts, "m", near={"m": Rotation.random(9, 0).apply([1, 0, 0]), "a": 0.0})
    assert decode(encode(space, arrays, "space"), arrays, []) == space != labels(parts, "m")


def test_a_crystals_distance_is_the_disorientation():
    x, group = Rotation.random(9, 0), Rotation.create_group("D6")
    found = crystal("D6").distance(Rotation.identity(), x)
    assert_close(found, x.reduce(right=group).magnitude(), 1e-12)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: labels(hj.Euclidean(3), "m"), "must be a dict of spaces"),
        (lambda: labels(MIXED, []), "names is empty"),
        (lambda: labels(MIXED, "mean"), "'mean', which is no factor"),
        (lambda: labels(MIXED, ["m", "m"]), "named twice"),
        (lambda: labels(MIXED, ["m", "c"]), r"space\['c'\] is Positive\(\)"),
        (lambda: labels({"o": hj.Ordered(3)}, "o"), "cannot be reordered"),
        (lambda: labels({"i": hj.Interval(0, [1, 2])}, "i"), "the same bounds"),
        (lambda: labels(SVD, ["m", "V"]), r"has 3, space\['V'\] has 2"),
        (lambda: labels(MIXED, "w", transitions="m"), "`transitions` must be Power"),
        (lambda: columns({"X": hj.Grassmann(4, 2)}, "X"), "`frame` must be Stiefel"),
        (lambda: crystal("cubic"), 'Cubic crystals are "O"'),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


# Ten clusters in raw units, so far apart that each mean has a normal posterior.
CENTRES = 5000 + 60.0 * np.arange(9, -1, -1)
READINGS = np.random.default_rng(0).normal(CENTRES, 4, (25, 10))
TEN = labels({"m": hj.Euclidean(10), "w": hj.Simplex(10)}, ["m", "w"])


def ten_clusters(x):
    terms = jnp.log(x["w"]) + norm.logpdf(READINGS.reshape(-1, 1), x["m"], 4)
    return jax.nn.logsumexp(terms, axis=1).sum() + norm.logpdf(x["m"], 5300, 1000).sum()


def has_every_cluster(result):
    return np.abs(np.mean(result.draws["m"], (0, 1)) - CENTRES).max() < 5


@as_users
@pytest.mark.filterwarnings("error::homjax.SamplingWarning")
def test_ten_clusters_are_found_in_order_with_no_start():
    with jax.enable_x64(False):
        results = [hj.sample(jax.random.key(seed), ten_clusters, TEN) for seed in range(3)]
    for result in results:
        errors = (np.asarray(result.draws["m"], float) - READINGS.mean(0)) / 0.8
        assert z_score(errors, 0) < Z_LIMIT and z_score(errors**2, 1) < Z_LIMIT
        assert z_score(result.draws["w"], 0.1) < Z_LIMIT < z_score(errors**2, 1.3)
        assert np.sum(result.num_gradients["sampling"]) < 20_000


@exhaustive
@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
def test_without_splits_the_search_misses_clusters(monkeypatch):
    monkeypatch.setattr(stage, "with_splits", lambda land, seed, effort, found: found)
    results = (hj.sample(jax.random.key(seed), ten_clusters, TEN) for seed in range(3))
    assert not all(map(has_every_cluster, results))


@exhaustive
def test_ten_clusters_under_jit_and_from_a_saved_state(tmp_path):
    result = jax.jit(lambda key: hj.sample(key, ten_clusters, TEN))(KEY)
    assert result.converged and has_every_cluster(result)
    result.save(tmp_path / "run.npz")
    loaded = hj.load(tmp_path / "run.npz")
    assert has_every_cluster(hj.sample(KEY, ten_clusters, loaded.space, init=loaded.state))
    with pytest.raises(ValueError, match="depends on the order of the components of 'm', 'w'"):
        hj.sample(KEY, lambda x: ten_clusters(x) + 5 * jnp.log(x["w"][0]), TEN)


@exhaustive
def test_every_estimate_of_the_normaliser_counts_every_copy():
    space, centres = labels({"m": hj.Euclidean(3), "w": hj.Simplex(3)}, ["m", "w"]), np.r_[-9, 0, 9]

    def logdensity(x):  # Six copies of a normal law, times a Dirichlet whose constant is 1/120.
        copies = norm.logpdf(x["m"], centres[np.array(ORDERS)]).sum(1)
        return jax.nn.logsumexp(copies) + jnp.log(x["w"]).sum()

    plain, tempered = (hj.sample(KEY, logdensity, space, tempering=t) for t in (False, True))
    estimates = [
        hj.log_normalizer(KEY, logdensity, space, result=plain),
        np.mean(tempered.stats["log_normalizer"]),
    ]
    assert_close(np.array(estimates), math.log(6 / 120), 0.06)
    assert z_score(tempered.draws["m"], centres[::-1]) < Z_LIMIT


@exhaustive
@pytest.mark.filterwarnings("error::homjax.SamplingWarning")
def test_eight_columns_come_largest_first_for_every_key():
    scales, rng = 1.45 ** np.arange(8, 0, -1), np.random.default_rng(0)
    data = rng.normal(size=(400, 12)) * np.r_[scales, np.ones(4)]
    space = columns({"U": hj.Stiefel(12, 8), "s": hj.Positive(8)}, "U", "s")

    def logdensity(x):
        variances, squares = 1 + x["s"] ** 2, jnp.sum(x["U"] * (data.T @ data @ x["U"]), axis=0)
        terms = squares * (1 - 1 / variances) - len(data) * jnp.log(variances)
        return terms.sum() / 2 - x["s"].sum() / 20

    for seed in range(3):
        mean = hj.sample(jax.random.key(seed), logdensity, space).summary().mean
        assert np.diag(mean["U"]).min() > 0.9
        assert_close(np.sqrt(1 + mean["s"] ** 2) / scales, 1, 0.12)
