import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import homjax as hj
from homjax import plot

X = np.array([1.0, 0.0, 0.0])

MISTAKES = {
    r"points has shape \(5, 4\)": lambda: plot.globe(np.ones((5, 4))),
    r"points has shape \(0, 3\)": lambda: plot.equal_area(np.ones((0, 3))),
    r"Sphere\(2\).project": lambda: plot.equal_area(2 * X),
    "NaN or infinite": lambda: plot.torus([0, np.nan]),
    "not an array of real": lambda: plot.globe(1j * X),
    "different shapes": lambda: plot.torus([[0, 1], [0]]),
    "one part": lambda: plot.globe({"x": X}),
    "traced": lambda: jax.jit(plot.globe)(X),
    "two angles": lambda: plot.torus(X),
    r"off Hyperbolic\(2\)": lambda: plot.poincare(-X),
    r"off DeSitter\(2\)": lambda: plot.hyperboloid(hj.DeSitter(2), X),
    "space must be": lambda: plot.hyperboloid(hj.Hyperbolic(3)),
    "height must lie": lambda: plot.hyperboloid(hj.Hyperbolic(2), height=0.5),
    "one direction": lambda: plot.globe(center=(0, 0, 0)),
    "must be a function": lambda: plot.globe(X, X),
    "one real number": lambda: plot.torus(logdensity=lambda x: x),
    "finite nowhere": lambda: plot.torus(logdensity=lambda x: jnp.nan * x[0]),
    "one matplotlib Axes": lambda: plot.globe(ax=plt.subplots(2)[1]),
    "without `projection`": lambda: plot.globe(ax=plt.subplot(projection="polar")),
    "already shows": lambda: plot.torus(ax=plot.globe()),
    r"off SO\(3\)": lambda: plot.rotations(-np.eye(3)),
    "not a factor": lambda: plot.ellipses([[1, 0], [0.5, 1]]),
    "positive definite": lambda: plot.ellipses([[1, 2], [2, 1]]),
    "SPD.n. for n of 2": lambda: plot.ellipses(X),
    "two different indices": lambda: plot.ellipses(np.eye(3), pair=(0, 3)),
    "center has shape": lambda: plot.ellipses(np.eye(2), center=np.ones((3, 2))),
    "radians": lambda: plot.cone(X, 30),
    "both mean and covariance": lambda: plot.poses(mean=np.eye(3)),
    r"off SE\(2\)": lambda: plot.poses(2 * np.eye(3)),
    "one for each mean": lambda: plot.poses(mean=np.eye(4), covariance=np.eye(3)),
    "masked entries": lambda: plot.globe(np.ma.masked_equal(X, 0)),
    "shows no space": lambda: plot.paths([X, X], ax=plt.gca()),
    "so it has no steps": lambda: plot.paths(X, ax=plot.globe()),
    "values has shape": lambda: plot.paths([X, X], [1, 2, 3], ax=plot.globe()),
    "Pass values too": lambda: plot.paths([X, X], ax=plot.globe(), colorbar="δH"),
    "path=True": lambda: plot.energies(X),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_explained(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_matplotlib_is_needed_only_to_draw():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import homjax; "
        "assert 'homjax.plot' not in sys.modules; import homjax.plot; homjax.plot.globe()"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install matplotlib" in error.splitlines()[-1]
