"""Unconstrained coordinates for each space, as a user of NUTS would write them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.race.costly import Epidemic, LargeNetwork
from benchmarks.race.field import Field
from benchmarks.race.pose_graph import PoseGraph, parts, poses
from benchmarks.race.targets import Point, Target


@dataclass(frozen=True)
class Chart:
    """`place` maps `size` reals to a point, and to the log weight that gives it the right law.

    Chains start from normal coordinates of deviation `spread`. Each of `frames` indexes, a vector
    a row, coordinates that stand for orthonormal vectors.
    """

    size: int
    place: Callable[[Array], tuple[Point, Array]]
    frames: tuple[np.ndarray, ...] = ()
    spread: float = 1.0

    def pull_back(self, logdensity: Callable[[Point], Array]) -> Callable[[Array], Array]:
        def pulled(z: Array) -> Array:
            point, weight = self.place(z)
            return logdensity(point) + weight

        return pulled

    def start(self, rng: np.random.Generator, chains: int) -> np.ndarray:
        return self.spread * rng.normal(size=(chains, self.size))


def product(charts: Any) -> Chart:
    """One chart for a pytree of them."""
    factors, structure = jax.tree.flatten(charts)
    ends = np.cumsum([factor.size for factor in factors])

    def place(z: Array) -> tuple[Point, Array]:
        placed = [f.place(z[end - f.size : end]) for f, end in zip(factors, ends, strict=True)]
        points, weights = zip(*placed, strict=True)
        return jax.tree.unflatten(structure, points), sum(weights[1:], weights[0])

    frames = [i + end - f.size for f, end in zip(factors, ends, strict=True) for i in f.frames]
    return Chart(int(ends[-1]), place, tuple(frames), min(f.spread for f in factors))


def rotation(q: Array | np.ndarray) -> Array:
    """The rotation of a unit quaternion."""
    w, x, y, z = q
    return 2 * jnp.array(
        [
            [w * w + x * x - 0.5, x * y - w * z, x * z + w * y],
            [x * y + w * z, w * w + y * y - 0.5, y * z - w * x],
            [x * z - w * y, y * z + w * x, w * w + z * z - 0.5],
        ]
    )


def _gram_schmidt(Z: Array) -> Array:
    # The Q of QR. For a few columns this is faster than LAPACK, and no sign jumps.
    columns: list[Array] = []
    for z in Z.T:
        for q in columns:
            z = z - jnp.sum(q * z) * q
        columns.append(z / jnp.sqrt(jnp.sum(z**2)))
    return jnp.stack(columns, axis=1)


def _polar(Z: Array) -> Array:
    values, vectors = jnp.linalg.eigh(Z.T @ Z)
    return Z @ ((vectors / jnp.sqrt(values)) @ vectors.T)


@dataclass(frozen=True)
class Reparametrisation:
    """Stands in for homjax in `target.space`, and gives charts for spaces.

    Vectors and frames are expanded: any prior on z that depends on zᵀz alone leaves the direction
    uniform. With `shell=None` it is the standard normal; otherwise it holds the length of each
    column within a fraction `shell` of its root-mean-square under that normal, and the columns as
    near to orthogonal. `frames` is "qr" or "polar". `factor` is "cholesky", with a log diagonal,
    or "scaled", where each row of the factor is a multiple of its diagonal entry.
    """

    shell: float | None = None
    frames: str = "qr"
    factor: str = "cholesky"

    def Sphere(self, n: int) -> Chart:
        def place(z: Array) -> tuple[Array, Array]:
            r = jnp.sqrt(jnp.sum(z**2))
            radial = r if self.shell is None else (r / math.sqrt(n + 1) - 1) / self.shell
            return z / r, -0.5 * radial**2

        return Chart(n + 1, place, (np.arange(n + 1)[None],))

    def Stiefel(self, n: int, k: int) -> Chart:
        def place(z: Array) -> tuple[Array, Array]:
            Z = z.reshape(k, n).T
            X = {"qr": _gram_schmidt, "polar": _polar}[self.frames](Z)
            radial = Z if self.shell is None else (X.T @ Z / math.sqrt(n) - np.eye(k)) / self.shell
            return X, -0.5 * jnp.sum(radial**2)

        return Chart(n * k, place, (np.arange(n * k).reshape(k, n),))

    def SO(self, n: int) -> Chart:
        """SO(3), by a quaternion."""
        matrix, sphere = {3: rotation}[n], self.Sphere(3)

        def place(z: Array) -> tuple[Array, Array]:
            q, weight = sphere.place(z)
            return matrix(q), weight

        return Chart(4, place, sphere.frames)

    def SU(self, n: int) -> Chart:
        """SU(3), by Gram–Schmidt on two complex rows, which fix the third."""

        def place(z: Array) -> tuple[Array, Array]:
            a, b = jax.lax.complex(z[:6], z[6:]).reshape(2, 3)
            first = jnp.sqrt(jnp.sum(jnp.real(a * jnp.conj(a))))
            u = a / first
            overlap = jnp.sum(jnp.conj(u) * b)
            b = b - overlap * u
            second = jnp.sqrt(jnp.sum(jnp.real(b * jnp.conj(b))))
            v = b / second
            radial = z
            if self.shell is not None:
                factor = jnp.stack([first, second, overlap.real, overlap.imag]) / math.sqrt(6)
                radial = (factor - np.array([1, 1, 0, 0])) / self.shell
            return jnp.stack([u, v, jnp.conj(jnp.cross(u, v))]), -0.5 * jnp.sum(radial**2)

        return Chart({3: 12}[n], place)

    def SPD(self, n: int, measure: str) -> Chart:
        # |∂Σ/∂L| ∝ Π L_ii^(n − i), and the logarithm adds one power. Scaling row i adds i more.
        scaled = {"cholesky": False, "scaled": True}[self.factor]
        powers = {"lebesgue": n + 1 - (0 if scaled else np.arange(n))}[measure]
        below = np.tri(n, k=-1, dtype=bool)
        index = np.zeros((n, n), int)
        index[below] = np.arange(n, n + below.sum())

        def place(z: Array) -> tuple[Array, Array]:
            diagonal, lower = jnp.exp(z[:n]), jnp.where(below, z[index], 0)
            L = jnp.diag(diagonal) + (diagonal[:, None] * lower if scaled else lower)
            return L @ L.T, jnp.sum(powers * z[:n])

        # A triangle of standard normals is too ill-conditioned to start from.
        return Chart(n * (n + 1) // 2, place, spread=0.1)

    def Euclidean(self, *shape: int) -> Chart:
        return Chart(math.prod(shape), lambda z: (z.reshape(shape), jnp.zeros(())))

    def Positive(self, *shape: int) -> Chart:
        return Chart(math.prod(shape), lambda z: (jnp.exp(z).reshape(shape), jnp.sum(z)))

    def Power(self, chart: Chart, *shape: int) -> Chart:
        def place(z: Array) -> tuple[Array, Array]:
            points, weights = jax.vmap(chart.place)(z.reshape(-1, chart.size))
            return points.reshape(*shape, *points.shape[1:]), jnp.sum(weights)

        size = math.prod(shape) * chart.size
        frames = [i + first for first in range(0, size, chart.size) for i in chart.frames]
        return Chart(size, place, tuple(frames), chart.spread)


class Embedding(Reparametrisation):
    """Charts for a sampler that keeps `frames` orthonormal itself."""

    def Sphere(self, n: int) -> Chart:
        return replace(super().Sphere(n), place=lambda z: (z, jnp.zeros(())))

    def Stiefel(self, n: int, k: int) -> Chart:
        return replace(super().Stiefel(n, k), place=lambda z: (z.reshape(k, n).T, jnp.zeros(())))


def track(graph: PoseGraph, centred: bool) -> Chart:
    """Headings and positions, in units of one edge's noise. Chains start from the odometry, z = 0.

    If not `centred`, z holds the error of each step of the odometry. Both keep Haar measure.
    """
    count, turn, shift = len(graph.start), graph.turn_noise, graph.shift_noise
    steps = np.hstack([np.zeros((3, 1)), graph.measured[:, : count - 1]])
    origin = parts(graph.start, np) if centred else steps

    def place(z: Array) -> tuple[Array, Array]:
        angle, x, y = origin + np.array([[turn], [shift], [shift]]) * z.reshape(3, count)
        if not centred:
            after = jnp.cumsum(angle)
            c, s = jnp.cos(after - angle), jnp.sin(after - angle)
            angle, x, y = after, jnp.cumsum(c * x - s * y), jnp.cumsum(s * x + c * y)
        return poses(angle, x, y), jnp.zeros(())

    return Chart(3 * count, place, spread=0.0)


def drift(field: Field, centred: bool) -> Chart:
    """The logarithms of the noises, then the headings, or if not `centred` their standard slips."""
    count = len(field.turns)

    def place(z: Array) -> tuple[Point, Array]:
        noise = field.medians * jnp.exp(z[:2])
        errors = field.medians[1] * z[2:] if centred else noise[0] * jnp.cumsum(z[2:])
        weight = jnp.sum(z[:2]) + (0 if centred else count * z[0])
        return {"headings": field.start["headings"] + errors, "noise": noise}, weight

    # With no slip at all, the density would rise without bound as the gyroscope's noise shrinks.
    return Chart(count + 2, place, spread=0.15 if centred else 0.5)


def chart_of(target: Target, **coordinates: Any) -> Chart:
    if isinstance(target, PoseGraph):
        return track(target, **coordinates)
    if isinstance(target, Field):
        return drift(target, **coordinates)
    charts = target.space(Reparametrisation(**coordinates))
    # On these two, some chains from random starts stay in a mode of no mass. So peers get a hint.
    if isinstance(target, LargeNetwork):
        centre, unit = target.spectral_coordinates()
        plain = product(charts)
        return Chart(plain.size, lambda z: plain.place(centre + unit * z), spread=0.1)
    if isinstance(target, Epidemic):
        charts = replace(charts, spread=0.1)
    return product(charts)
