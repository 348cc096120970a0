"""The spaces on which every law is tested. List a new one here, and it is tested too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import homjax as hj
from homjax.spaces.homogeneous import Homogeneous
from homjax.spaces.product import Product, as_space


def unit(n, i, j):
    return np.outer(np.eye(n)[i], np.eye(n)[j])


def so(n):
    return np.array([unit(n, i, j) - unit(n, j, i) for i in range(n) for j in range(i)])


def symmetric(n):
    pairs = itertools.combinations_with_replacement(range(n), 2)
    return np.array([unit(n, i, j) + unit(n, j, i) for i, j in pairs])


def u(n):
    return np.concatenate([so(n).reshape(-1, n, n), 1j * symmetric(n)])


def su(n):
    """One generator more than it needs."""
    return np.array([A - np.trace(A) * np.eye(n) / n for A in u(n)])


def lorentz(n):
    """so(n, 1), with the time-like coordinate first."""
    return np.diag([-1.0] + [1.0] * n) @ so(n + 1)


def euclidean_motions(n):
    rotations = np.pad(so(n), ((0, 0), (0, 1), (0, 1)))
    return np.concatenate([rotations, [unit(n + 1, i, n) for i in range(n)]])


def congruence(generators):
    """The action X → A X + X A†, as matrices on X.ravel()."""
    one = np.eye(generators.shape[-1])
    return np.array([np.kron(A, one) + np.kron(one, A.conj()) for A in generators])


def flag(*eigenvalues):
    return Homogeneous(congruence(so(len(eigenvalues))), np.diag(eigenvalues).ravel())


_SPACES = [
    hj.Sphere(1),
    hj.Sphere(3),
    hj.RealProjective(2),
    hj.ComplexProjective(2),
    hj.Torus(2),
    hj.Torus(),
    hj.Euclidean(),
    hj.Positive(2, 2),
    hj.Simplex(3),
    hj.Interval([-1.0, 2.0, -3.0], [3.0, 2.5, 0.0]),
    hj.Ordered(3),
    hj.Correlation(4),
    hj.Hyperbolic(1),
    hj.Hyperbolic(3),
    hj.DeSitter(2),
    hj.SO(2),
    hj.SO(3),
    hj.SO(6),
    hj.SO(3, expm="cayley"),
    hj.SE(2),
    hj.SE(3),
    hj.SE(4),
    hj.U(1),
    hj.U(2),
    hj.SU(2),
    hj.SU(3),
    hj.Stiefel(3, 1),
    hj.Stiefel(3, 2),
    hj.Stiefel(8, 6),
    hj.Stiefel(4, 2, expm="auto"),
    hj.Grassmann(4, 2),
    hj.SPD(1, "lebesgue"),
    hj.SPD(3, "lebesgue"),
    hj.SPD(2, "invariant", expm="diagonalize"),
    hj.Power(hj.Sphere(2), 2, 2),
]

SPACES = {repr(space): space for space in _SPACES} | {
    "nested product": as_space(
        {"a": (hj.Sphere(1), [hj.Positive()]), "b": hj.Power({"c": hj.Hyperbolic(2)}, 2)}
    ),
    "lifted sphere": Homogeneous(so(3), np.eye(3)[0]),
    "lifted hyperboloid": Homogeneous(lorentz(2), np.eye(3)[0]),
    "lifted complex sphere": Homogeneous(su(3), np.eye(3)[0]),
    "flag": flag(1.0, 2.0, 4.0),
}
COMPACT = {name: space for name, space in SPACES.items() if space.compact}
# Each of these runs the code of a sibling of another size or kind, so `make test` may leave it out.
REPEATS = (
    "Sphere(1)",
    "Torus()",
    "RealProjective(2)",
    "Hyperbolic(1)",
    "U(1)",
    "Stiefel(4, 2, expm='auto')",
    "SPD(1, measure='lebesgue')",
    "lifted sphere",
    "lifted hyperboloid",
    "Stiefel(3, 1)",
    "Stiefel(8, 6)",
)


def embed(space, x):
    """A point as a real vector that is smooth in it, and the same for all its arrays."""
    if isinstance(space, Product):
        parts = map(embed, space.factors, space.tree.flatten_up_to(x))
        return jnp.concatenate(list(parts))
    if isinstance(space, hj.Power):
        return jax.vmap(lambda copy: embed(space.space, copy))(_copies(space, x)).ravel()
    if isinstance(space, hj.Torus):
        x = jnp.exp(1j * x)
    if space.ambiguity:
        x = x.reshape(len(x), -1)
        x = x @ x.conj().T
    x = jnp.ravel(x)
    return jnp.concatenate([x.real, x.imag]) if jnp.iscomplexobj(x) else x


def log_measure(space, x):
    """The log density of the documented measure, with respect to surface area after `embed`."""
    if isinstance(space, Product):
        return sum(map(log_measure, space.factors, space.tree.flatten_up_to(x)))
    if isinstance(space, hj.Power):
        return jax.vmap(lambda copy: log_measure(space.space, copy))(_copies(space, x)).sum()
    if isinstance(space, hj.Hyperbolic | hj.DeSitter) or space == SPACES["lifted hyperboloid"]:
        return -jnp.log(jnp.linalg.norm(x))
    if isinstance(space, hj.Simplex):
        return jnp.asarray(-np.log(space.n) / 2)
    if isinstance(space, hj.SPD | hj.Correlation):
        # Each entry below the diagonal is embedded twice.
        lebesgue = -space.n * (space.n - 1) / 4 * np.log(2)
        power = (space.n + 1) / 2 * (getattr(space, "measure", None) == "invariant")
        return lebesgue - power * jnp.linalg.slogdet(x)[1]
    return jnp.zeros(())


def _copies(power, x):
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(power.shape) :]), x)


def bumpy(space, strength=1.0):
    """A smooth, bounded log density with no symmetry to hide a mistake behind."""

    def logdensity(x):
        e = embed(space, x)
        a = np.random.default_rng(0).standard_normal((2, e.size)) / np.sqrt(e.size)
        return strength * jnp.sum(jnp.sin(1 + jnp.sum(a.astype(e.dtype) * e, axis=1)))

    return logdensity


def dense_mass(space):
    A = np.random.default_rng(1).standard_normal((space.num_generators,) * 2)
    return np.eye(len(A)) + A @ A.T / len(A)


def assert_close(actual, wanted, tolerance):
    """Pytrees agree to an absolute tolerance, and hold no NaN."""
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=tolerance, equal_nan=False),
        actual,
        wanted,
    )
