"""Bad input gets an error that names the argument."""

import jax
import numpy as np
import pytest

import homjax as hj
from homjax.spaces.membership import accept_points
from homjax.spaces.product import as_space


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: hj.Sphere(0), ValueError, r"n in Sphere\(n\) must be at least 1"),
        (lambda: hj.Sphere(2.0), TypeError, "must be an integer"),
        (lambda: hj.Sphere(True), TypeError, "must be an integer"),
        (lambda: jax.jit(hj.Sphere)(2), TypeError, "is traced"),
        (lambda: hj.ComplexProjective(-1), ValueError, "ComplexProjective"),
        (lambda: hj.Hyperbolic(0), ValueError, "Hyperbolic"),
        (lambda: hj.Torus(0), ValueError, "Torus"),
        (lambda: hj.Simplex(1), ValueError, "at least 2"),
        (lambda: hj.Euclidean(2, 0), ValueError, "each size in Euclidean"),
        (lambda: hj.SO(1), ValueError, "at least 2"),
        (lambda: hj.SO(3, expm="exact"), ValueError, "expm='exact'"),
        (lambda: hj.SO(3, expm="taylor"), ValueError, "cannot drift"),
        (lambda: hj.SO(4, expm="rodrigues"), ValueError, "cannot drift"),
        (lambda: hj.SU(3, expm="cayley"), ValueError, "determinant"),
        (lambda: hj.Stiefel(3, 3), ValueError, r"two components.*SO\(3\)"),
        (lambda: hj.Stiefel(1, 1), ValueError, "two points.*Sum the sign out"),
        (lambda: hj.Stiefel(2, 3), ValueError, "rows first"),
        (lambda: hj.Stiefel(4, 2, expm="diagonalize"), ValueError, "cannot drift"),
        (lambda: hj.Grassmann(3, 3), ValueError, "single point"),
        (lambda: hj.SPD(2), TypeError, "needs a measure"),
        (lambda: hj.SPD(2, "haar"), ValueError, "measure must be one of"),
        (lambda: hj.Power(hj.Sphere(2)), ValueError, "needs a shape"),
        (lambda: hj.Power(hj.Sphere, 3), TypeError, "is the class Sphere"),
        (lambda: as_space({}), ValueError, "empty"),
        (lambda: as_space({"a": [hj.SO(3), None]}), TypeError, r"space\['a'\]\[1\] is None"),
    ],
)
def test_constructor_refuses(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("space", "x", "message"),
    [
        (hj.Sphere(1), [1.0, 1.0], "its length is 0.41 from 1"),
        (hj.Sphere(1), [1.0, 0, 0], r"has shape \(3,\)"),
        (hj.Sphere(1), [np.nan, 0], "NaN"),
        (hj.SO(2), np.diag([1.0, -1]), "reflection"),
        (hj.SU(2), 1j * np.eye(2), "determinant"),
        (hj.Hyperbolic(1), [-1.0, 0], r"x\[0\]"),
        (hj.SPD(2, "lebesgue"), np.diag([1.0, -1]), "not positive definite"),
        (hj.Simplex(2), [0.5, 0.7], "sum"),
        ({"a": hj.Positive()}, {"a": 0.0}, r"init\['a'\] is not on Positive"),
        ({"a": hj.Positive()}, {"b": 1.0}, "tree structure"),
    ],
)
def test_point_off_the_space_is_refused(space, x, message):
    with pytest.raises(ValueError, match=message):
        accept_points(as_space(space), x, "init")


def test_leading_axes_are_a_batch():
    x = np.array([[[1.0, 0], [3, 4]]])
    assert hj.Sphere(1).contains(x).tolist() == [[True, False]]
    np.testing.assert_allclose(hj.Sphere(1).project(x), [[[1, 0], [0.6, 0.8]]])
