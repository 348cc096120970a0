"""Figures of draws, densities and trajectories. It needs matplotlib, from the `plot` extra.

Every function draws on the axes `ax`, or on a new figure, and returns the axes.
"""

from homjax.plot.hyperbolic import hyperboloid, poincare
from homjax.plot.matrices import ellipses, rotations
from homjax.plot.net import stereonet
from homjax.plot.regions import cone, poses
from homjax.plot.sphere import equal_area, globe
from homjax.plot.square import torus
from homjax.plot.trajectories import energies, paths

__all__ = [
    "cone",
    "ellipses",
    "energies",
    "equal_area",
    "globe",
    "hyperboloid",
    "paths",
    "poincare",
    "poses",
    "rotations",
    "stereonet",
    "torus",
]
