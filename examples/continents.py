"""The rotation that carries the coast of Brazil back onto that of Africa.

A rigid plate moves over the globe by a rotation R. Each of a row of points on today's Brazilian
coast is taken by R to within a gap σ of some point of the African coast; which one is summed over.
R is uniform a priori, and σ is half-normal with scale 500 km. The coasts are NOAA's GLOBE data.
"""

from pathlib import Path

import contourpy
import jax
import jax.numpy as jnp
import numpy as np
from global_land_mask import globe

import homjax as hj
from homjax import plot

SPHERE, EARTH = hj.Sphere(2), 6371.0  # its radius, in km
ORANGE = "#d55e00"


def coast(west, east, south, north, spacing):
    """Points `spacing` km apart along the longest shore in a box, from north to south."""
    longitude, latitude = np.arange(west, east, 0.25), np.arange(south, north, 0.25)
    land = globe.is_land(latitude[:, None], longitude[None, :])
    line = max(contourpy.contour_generator(longitude, latitude, land).lines(0.5), key=len)
    line = line if line[0, 1] > line[-1, 1] else line[::-1]
    x = np.asarray(SPHERE.from_degrees(line[:, 1], line[:, 0]))
    along = EARTH * np.cumsum(np.linalg.norm(np.diff(x, axis=0, prepend=x[:1]), axis=1))
    return x[np.searchsorted(along, np.arange(0, along[-1], spacing))]


brazil, africa = coast(-48, -30, -25, 0, spacing=250), coast(-15, 20, -28, 8, spacing=30)
space = {"rotation": hj.SO(3), "gap": hj.Positive()}


def logdensity(point):
    moved, gap = brazil @ point["rotation"].T, point["gap"]
    squares = EARTH**2 * jnp.sum((moved[:, None] - africa) ** 2, axis=-1)
    each = jax.nn.logsumexp(-0.5 * squares / gap**2, axis=1) - 2 * jnp.log(gap)
    return jnp.sum(each) - 0.5 * (gap / 500) ** 2


def run(**options):
    return hj.sample(jax.random.key(0), logdensity, space, **options)


def euler_pole(point):
    """The rotation as geologists give it: where its axis meets the Earth, and its angle."""
    R = point["rotation"]
    axis = jnp.stack([R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1]])
    latitude, longitude = SPHERE.to_degrees(SPHERE.project(axis))
    return {
        "latitude": latitude,
        "longitude": longitude,
        "angle": jnp.degrees(jnp.arctan2(jnp.linalg.norm(axis), jnp.trace(R) - 1)),
        "gap": point["gap"],
    }


def draw(result):
    america, opposite = coast(-85, -30, -58, 13, spacing=50), coast(-20, 55, -37, 33, spacing=50)
    ax = plot.globe(
        brazil, center=SPHERE.from_degrees(-8, -12), s=10, label="Points that are fitted"
    )
    plot.paths(america, ax=ax, linewidth=0.7, label="Today's coasts")
    plot.paths(opposite, ax=ax, linewidth=0.7)
    some = np.asarray(result.draws["rotation"][:, ::100])
    plot.paths(america @ some.mT, ax=ax, color=ORANGE, linewidth=0.4, alpha=0.3)
    ax.plot([], [], color=ORANGE, label="South America, moved by posterior draws")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)
    return ax.figure


if __name__ == "__main__":
    result = run()
    print(result.summary(euler_pole))
    draw(result).savefig(Path(__file__).with_suffix(".png"), dpi=130, bbox_inches="tight")
