"""Rotation objects, data frames and degrees go in as people hold them."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.spatial.transform import Rotation as JaxRotation
from numpy.testing import assert_allclose
from scipy.spatial import transform
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax import distributions as hd
from homjax.spaces.membership import accept_points

TURNS, EYE, SPHERE = Rotation.random(4, 0), np.eye(3), hj.Sphere(2)
TABLE = pd.DataFrame([[1, 0.0, 0], [0, 0.6, 0.8]], index=["p", "q"], columns=["x", "y", "z"])


@pytest.mark.parametrize(
    "turns",
    [TURNS, list(TURNS), JaxRotation(TURNS.as_quat())],
    ids=["SciPy's", "a list", "JAX's"],
)
def test_a_rotation_is_its_matrices(turns):
    assert_allclose(hj.SO(3).log(EYE, turns), TURNS.as_rotvec(), atol=1e-12)
    assert_allclose(hd.IsotropicGaussian(turns, 1.0).mean, TURNS.as_matrix(), atol=1e-12)
    start = accept_points(hj.Power({"R": hj.SO(3)}, 4), {"R": turns}, "init")
    assert_allclose(start["R"], TURNS.as_matrix(), atol=1e-12)
    with pytest.raises(TypeError, match="is a Rotation, which stands for a matrix"):
        SPHERE.distance(EYE[0], turns)  # Its rows would pass for three directions.


def test_a_traced_rotation_is_its_matrices():
    found = jax.jit(jax.vmap(lambda R: hj.SO(3).log(EYE, R)))(JaxRotation(TURNS.as_quat()))
    assert_allclose(found, TURNS.as_rotvec(), atol=1e-12)


@pytest.mark.skipif(not hasattr(transform, "RigidTransform"), reason="It came with SciPy 1.16.")
def test_a_rigid_transform_is_a_pose():
    poses, space = transform.RigidTransform.from_components(np.eye(4, 3), TURNS), hj.SE(3)
    assert_allclose(space.inverse(poses), poses.inv().as_matrix(), atol=1e-12)
    assert_allclose(space.pose(TURNS, np.eye(4, 3)), poses.as_matrix(), atol=1e-12)


@pytest.mark.parametrize(
    "table", [TABLE, TABLE.convert_dtypes(), TABLE.convert_dtypes().to_numpy()]
)
def test_a_table_of_numbers_is_an_array(table):
    assert_allclose(SPHERE.distance(EYE[0], table), [0, np.pi / 2], atol=1e-12)
    assert_allclose(hd.VonMisesFisher(table, 1.0).mean, TABLE)


@pytest.mark.parametrize("table", [TABLE, TABLE.convert_dtypes()], ids=["NaN", "NA"])
def test_a_missing_value_is_named(table):
    table, place = table.mask(TABLE == 0.6), "has a missing value in row 'q', column 'y'"
    for name, use in {
        "x": lambda: hd.Bingham(EYE).log_prob(table),
        "mean": lambda: hd.VonMises(table["y"], 1.0),
        "latitude": lambda: SPHERE.from_degrees(table["y"], 0),
        "init['a']": lambda: hj.sample(
            jax.random.key(0), lambda x: x["a"][0], {"a": SPHERE}, init={"a": table}, num_chains=2
        ),
    }.items():
        with pytest.raises(ValueError, match=re.escape(f"{name} {place}")):
            use()


def test_a_distance_to_a_row_with_a_nan_is_nan_and_says_so():
    with pytest.warns(UserWarning, match="y has a missing value in row 'q', column 'y'"):
        assert_allclose(SPHERE.distance(EYE[0], TABLE.mask(TABLE == 0.6)), [0, np.nan])


def test_a_column_of_words_is_named():
    with pytest.raises(TypeError, match="it has 'up' in row 'p', column 'z'"):
        SPHERE.distance(EYE[0], TABLE.assign(z="up"))


def test_degrees_go_to_vectors_and_back(precision):
    latitude, longitude = np.array([0, 0, 90, -30, 10, 10]), np.array([0, 90, 0, 400, 180, -180])
    x = SPHERE.from_degrees(latitude, longitude)
    assert_allclose(x[:3], EYE, atol=1e-6)
    found = np.array(SPHERE.to_degrees(x))
    assert_allclose(found[0], latitude, atol=1e-4)
    assert_allclose(found[1, [0, 1, 3, 4, 5]], [0, 90, 40, -180, -180], atol=1e-4)
    assert np.all((found[1] >= -180) & (found[1] < 180))


def test_swapped_degrees_are_refused_or_give_nan():
    with pytest.raises(ValueError, match=r"it has -122\. Pass the latitude first"):
        SPHERE.from_degrees([-122, 10], [37, 20])
    assert np.isnan(jax.jit(SPHERE.from_degrees)(-122.0, 37.0)).all()
    with pytest.raises(ValueError, match="is for Sphere"):
        hj.Sphere(3).to_degrees(np.eye(4))
