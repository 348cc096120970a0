"""The geometry of a quotient, and runs on one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax.spaces.factors import coordinate_indices
from homjax.spaces.product import as_space
from homjax.storage.encoding import decode, encode
from tests.catalogue import assert_close

CUBE = Rotation.create_group("O")
SIGNS = [1.0, -1.0]


@pytest.fixture(scope="module")
def crystal():
    return hj.Quotient(hj.SO(3), lambda g, R: R @ g, CUBE.as_matrix())


@pytest.fixture(scope="module")
def line():
    return hj.Quotient(hj.Euclidean(), jnp.multiply, SIGNS)


def test_distance_and_alignment_are_those_of_the_nearest_copy(crystal):
    x, y = Rotation.random(20, 0), Rotation.random(None, 1)
    nearest = (y.inv() * x).reduce(right=CUBE)
    assert_close(crystal.distance(y.as_matrix(), x.as_matrix()), nearest.magnitude(), 1e-12)
    aligned = jax.jit(jax.vmap(crystal.align, (0, None)))(x.as_matrix(), y.as_matrix())
    assert_close(aligned, (y * nearest).as_matrix(), 1e-12)


def test_features_are_the_same_at_every_copy_and_relabelling_visits_all_the_others(crystal):
    x = Rotation.random(None, 0).as_matrix()
    copies = jax.jit(jax.vmap(crystal.relabel, (0, None)))(
        jax.random.split(jax.random.key(0), 300), x
    )
    assert len(np.unique(np.round(copies, 6), axis=0)) == 23
    features = np.asarray(jax.jit(jax.vmap(crystal.features))(np.vstack([copies, x[None]])))
    assert_close(features - features[-1], 0, 1e-12)


def test_each_copy_of_a_power_is_aligned_and_counted_alone(line):
    space = as_space({"a": hj.Power(line, 3), "b": hj.Euclidean()})
    x = space.as_points({"a": [1, -2, 0], "b": -1}, "x")
    reference = space.as_points({"a": [1, 1, 1], "b": 1}, "reference")
    assert space.aligns and not hj.Power(hj.Sphere(2), 2).aligns
    assert_close(space.align(x, reference), {"a": np.array([1.0, 2, 0]), "b": -1.0}, 0)
    assert_close(space.log_copies(x), np.log(4), 1e-12)
    pdf = stats.norm(0.5, 2).pdf
    wanted = np.sum(np.log((pdf(x["a"]) + pdf(-x["a"])) / 2)) + np.log(pdf(x["b"]))
    assert_close(space.log_gaussian(x, np.full(4, 0.5), np.full(4, 2.0)), wanted, 1e-12)


def test_angles_may_be_shifted_past_the_cut():
    space = hj.Quotient(hj.Torus(1), jnp.add, [0, np.pi])
    assert_close(space.align(np.array([3.0]), np.zeros(1)), 3 - np.pi, 1e-12)


def test_indices_pick_each_factor_out_of_the_coordinates(line):
    space = as_space(
        [hj.Euclidean(2), hj.Power({"a": line, "b": hj.Power(hj.Euclidean(3), 2)}, 2, 2)]
    )
    x = jax.tree.map(
        lambda like: np.random.default_rng(like.size).random(like.shape), space.template
    )
    v = np.asarray(space.log(space.origin, x))
    assert_close(
        jax.tree.map(lambda i, x: v[i].reshape(x.shape), coordinate_indices(space), x), x, 0
    )


@pytest.mark.parametrize(
    ("space", "act", "elements", "message"),
    [
        (
            hj.Euclidean(3),
            lambda g, x: x[g],
            list(itertools.permutations(range(3)))[:-1],
            "whole group",
        ),
        (hj.Euclidean(), jnp.multiply, [-1.0], "Include the identity"),
        (hj.Positive(), jnp.multiply, SIGNS, r"elements\[1\], x\) is not on Positive"),
        (hj.Positive(), lambda g, x: x**g, SIGNS, "changes the measure"),
        (hj.Euclidean(), jnp.multiply, [SIGNS], "leading axes"),
        (hj.Euclidean(), jnp.multiply, [], "first axis runs over the group"),
        (hj.Euclidean(), jnp.multiply, itertools.product(SIGNS), "not an array"),
        (hj.Euclidean(), SIGNS, jnp.multiply, "act must be a function"),
    ],
)
def test_what_is_no_symmetry_is_refused(space, act, elements, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hj.Quotient(space, act, elements)


def test_a_quotient_is_stored_without_its_code():
    spaces = []

    @jax.jit
    def build():
        spaces.append(hj.Quotient(hj.Euclidean(), lambda g, x: g["s"] * (x - 1) + 1, {"s": SIGNS}))

    build()
    arrays = {}
    node, name = encode(spaces[0], arrays, "space"), repr(spaces[0])
    assert decode(node, arrays, []) == spaces.pop()
    loaded = decode(node | {"fields": node["fields"] | {"fingerprint": "another"}}, arrays, [])
    assert repr(loaded) == name and not loaded.aligns and loaded.contains(2.0)
    with pytest.raises(TypeError, match="Build the Quotient again"):
        loaded.distance(0.0, 1.0)


def test_the_reported_copy_is_the_same_from_every_copy_and_breaks_near_ties():
    space = hj.Quotient(
        {"a": hj.Euclidean(2), "b": hj.Euclidean(2)},
        lambda order, x: jax.tree.map(lambda part: part[order], x),
        [[0, 1], [1, 0]],
    )
    weights = {"a": np.ones(2), "b": np.full(2, 1e20)}
    for a, b in itertools.product([[0, 1e-3], [1e-3, 0]], [[0, 1e-9], [1e-9, 0]]):
        x = space.as_points({"a": a, "b": b}, "x")
        assert_close(jax.jit(space.reported_copy)(x, None, weights)["b"], np.array([1e-9, 0]), 0)


def test_a_crystal_is_reported_in_its_fundamental_zone(crystal):
    x = Rotation.random(20, 0)
    found = jax.jit(jax.vmap(crystal.reported_copy, (0, None, None)))(
        x.as_matrix(), None, np.array([1e6])
    )
    assert_close(found, x.reduce(right=CUBE).as_matrix(), 1e-12)


def test_near_is_part_of_the_space_and_is_stored(line):
    space = hj.Quotient(hj.Euclidean(), jnp.multiply, SIGNS, near=-2)
    assert space != line and space.reported_copy(jnp.array(3.0), jnp.array(1.0), None) == -3
    arrays = {}
    node = encode(space, arrays, "space")
    assert decode(node, arrays, []) == space
    unknown = node | {"fields": node["fields"] | {"fingerprint": "another"}}
    assert decode(unknown, arrays, []).near == -2
    for near, message in [([1.0, 2], "near has leading axes"), (np.nan, "near has entries")]:
        with pytest.raises(ValueError, match=message):
            hj.Quotient(hj.Euclidean(), jnp.multiply, SIGNS, near=near)
