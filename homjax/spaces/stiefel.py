"""Frames and subspaces, followed on their k columns alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import count
from homjax.linalg.exponential import METHODS, check_drift
from homjax.linalg.orthonormal import gram_schmidt
from homjax.linalg.products import matmul, squared_norm
from homjax.linalg.small import determinant, solve_accretive
from homjax.spaces.base import Frame, gaussian, real
from homjax.spaces.parts.anchored import Anchored, anchor, carry, projector_entries
from homjax.spaces.parts.logarithms import log_rotation
from homjax.spaces.parts.reflections import from_origin, to_origin, turns_to_origin
from homjax.spaces.parts.shooting import implicit, shoot
from homjax.spaces.parts.triangles import from_triangle, to_triangle

_MOST_TURNS = 100  # of the columns that complete a frame, in the search for a logarithm


@dataclasses.dataclass(frozen=True, repr=False)
class _Columns(Anchored):
    """Generators are A = B Yᵀ − Y Bᵀ + Y Ω Yᵀ, with Y the anchor, YᵀB = 0 and Ω antisymmetric.

    P lists the entries of B, and then, on a Stiefel manifold, the lower triangle of Ω.
    """

    n: int
    k: int
    expm: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}(n, k)"
        object.__setattr__(self, "n", count(f"n in {name}", self.n))
        object.__setattr__(self, "k", count(f"k in {name}", self.k))
        if self.k > self.n:
            raise ValueError(
                f"{self!r} is empty: {self.k} orthonormal columns do not fit in {self.n} "
                "dimensions. Pass the number of rows first."
            )
        if self.expm is not None:
            check_drift(self.expm, 3 * self.k, "general")

    @property
    def _num_spins(self) -> int:
        """The number of coordinates in Ω."""
        return self.dim - self.k * (self.n - self.k)

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(self.n, self.k)

    @property
    def columns(self) -> tuple[int, int]:
        return self.n, self.k

    @property
    def num_generators(self) -> int:
        return self.n * self.k + self._num_spins

    def _split(self, P: Array) -> tuple[Array, Array]:
        return P[: self.n * self.k].reshape(self.n, self.k), P[self.n * self.k :]

    def _omega(self, spin: Array) -> Array:
        return from_triangle(spin, self.k, -1, -1) if spin.size else jnp.zeros((self.k, self.k))

    def _from_origin(self, v: Array) -> Array:
        """`exp` at the origin, where v lists the last n − k rows of B, and then Ω."""
        k, size = self.k, self.dim - self._num_spins
        B, one = v[:size].reshape(-1, k), jnp.eye(k)
        a, b = _exponential("auto", self._omega(v[size:]), matmul(B.T, B), one, 0 * one)
        return jnp.vstack([one + a, matmul(B, b)])

    def _seen_from(self, base: Array, x: Array) -> Array:
        """x, rotated as `base` is to the origin."""
        return jnp.eye(self.n, self.k) + to_origin(turns_to_origin(base), x - base)

    def exp_at(self, base: Array, v: Array) -> Array:
        step = self._from_origin(v) - jnp.eye(self.n, self.k)
        return base + from_origin(turns_to_origin(base), step)

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        Y = anchor(frame, Q)
        B, spin = self._split(W)
        B = B - matmul(Y, matmul(Y.T, B))
        omega = self._omega(spin)
        momentum, spin_momentum = self._split(P)
        # Only the paper's frame promises geodesics. Elsewhere the cheapest valid map will do.
        method = self.expm or ("auto" if frame is None else "cayley")
        # Z = (Q, momentum) is rotated as one, but XLA is far quicker over k × k products.
        YZ, BZ = (jnp.hstack([matmul(U.T, Q), matmul(U.T, momentum)]) for U in (Y, B))
        blocks = omega, matmul(B.T, B), YZ, BZ
        a, b = _cayley(*blocks) if method == "cayley" else _exponential(method, *blocks)
        Q, rotated = (
            Z + matmul(Y, a[:, columns]) + matmul(B, b[:, columns])
            for Z, columns in ((Q, np.s_[: self.k]), (momentum, np.s_[self.k :]))
        )
        return Q, jnp.concatenate([carry(frame, momentum, rotated).ravel(), spin_momentum])

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        Y = anchor(frame, Q)
        C, D = matmul(Q.T, Y), matmul(gradient.T, Y)
        torque = matmul(D.T, C) - matmul(C.T, D)
        B = matmul(gradient, C) - matmul(Q, D) - matmul(Y, torque)
        spin = [to_triangle(torque, -1)] if self._num_spins else []
        return jnp.concatenate([B.ravel(), *spin])

    def horizontal(self, Q: Array, P: Array) -> Array:
        B, spin = self._split(P)
        return jnp.concatenate([(B - matmul(Q, matmul(Q.T, B))).ravel(), spin])

    def tie(self, frame: Frame, values: Array) -> tuple[Array, Array]:
        # A moving frame rotates each column of B, so each may keep a mass of its own.
        B, spin = self._split(values)
        means = jnp.concatenate([jnp.tile(jnp.mean(B, axis=0), self.n), spin])
        tied = ~frame.fixed & (np.arange(values.size) < B.size)
        return jnp.where(tied, means, values), tied

    @property
    def least_mass(self) -> np.ndarray:
        return np.full(self.num_generators, (self.n - 1) / 2)


def _cayley(omega: Array, BB: Array, YZ: Array, BZ: Array) -> tuple[Array, Array]:
    """The a and b for which cayley(A) Z = Z + Y a + B b, by one k × k solve."""
    b = solve_accretive(jnp.eye(len(omega)) - omega / 2 + BB / 4, YZ - BZ / 2)
    return 2 * (b - YZ), b


def _exponential(method: str, omega: Array, BB: Array, YZ: Array, BZ: Array) -> tuple[Array, Array]:
    """The a and b for which exp(A) Z = Z + Y a + B b.

    A acts on the span of (Y, B) as a 2k × 2k matrix K. Bordering K also gives k columns of
    (exp K − I)/K, which extend the action to any Z with no inverse.
    """
    k = len(omega)
    one, zero = jnp.eye(k), jnp.zeros((k, k))
    bordered = jnp.block([[omega, -BB, one], [one, zero, zero], [zero, zero, zero]])
    E = METHODS[method].function(bordered)[: 2 * k]
    coefficients = matmul(E[:, :k] - jnp.eye(2 * k, k), YZ) - matmul(E[:, 2 * k :], BZ)
    return coefficients[:k], coefficients[k:]


def _rough_logarithm(X: Array) -> Array:
    """Zimmermann's iteration for the logarithm of a frame, at the origin.

    It completes X to a rotation of at most 2k dimensions, and turns the added columns until the
    rotation's logarithm is shortest. It converges from afar, but only linearly.
    """
    k = X.shape[1]
    basis, N = jnp.linalg.qr(X[k:])
    X = jnp.vstack([X[:k], N])
    rest = jnp.linalg.qr(X, mode="complete")[0][:, k:]
    U, _, Vt = jnp.linalg.svd(rest[k:])
    rest = matmul(rest, Vt.T)
    sign = jnp.sign(determinant(jnp.hstack([X, matmul(rest, U.T)])))
    rest = matmul(rest.at[:, -1].multiply(sign), U.T)

    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, _, count = state
        L = log_rotation(jnp.hstack([X, rest]))
        return matmul(rest, METHODS["auto"].function(-L[k:, k:])), L, count + 1

    L = jax.lax.while_loop(
        lambda state: (squared_norm(state[1][k:, k:]) > 1e-6) & (state[2] < _MOST_TURNS),
        turn,
        (rest, jnp.ones((len(X), len(X))), jnp.int32(0)),
    )[1]
    return jnp.concatenate([matmul(basis, L[k:, :k]).ravel(), to_triangle(L[:k, :k], -1)])


class Stiefel(_Columns):
    """Orthonormal frames: the Stiefel manifold SO(n)/SO(n − k), with its canonical metric.

    A point is an `(n, k)` matrix with orthonormal columns, k < n. Densities refer to the uniform
    measure. A step costs O(nk²). `expm` names the exponential to drift with; by default
    `trajectory` follows geodesics and `sample` uses the cheaper Cayley transform.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k == self.n == 1:
            raise ValueError(
                f"{self!r} is the two points +1 and −1, which no trajectory joins. Sum the sign "
                "out of the density, with jnp.logaddexp."
            )
        if self.k == self.n:
            raise ValueError(
                f"{self!r} has two components, of determinant +1 and −1, that no trajectory "
                f"joins. Use SO({self.n}), and flip a column inside the density for the other one."
            )

    @property
    def dim(self) -> int:
        return self.n * self.k - self.k * (self.k + 1) // 2

    def log_at(self, base: Array, x: Array) -> Array:
        def residual(v: Array, X: Array) -> Array:
            return (self._from_origin(v) - X).ravel()

        def solve(X: Array) -> Array:
            return shoot(lambda v: residual(v, X), _rough_logarithm(X), self.k**0.5)

        return implicit(residual, solve, self._seen_from(base, x))

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        # A spin moves two columns, so the ambient metric counts it twice.
        B, spin = self._split(self.force(frame, Q, Q - origin))
        return jnp.concatenate([B.ravel(), spin / 2])


class Grassmann(_Columns):
    """Subspaces: the Grassmann manifold O(n)/(O(k) × O(n − k)).

    A point is an `(n, k)` orthonormal basis of the subspace, k < n, and a density must not depend
    on which. Densities refer to the uniform measure. A step costs O(nk²). `expm` is as for
    `Stiefel`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k == self.n:
            raise ValueError(f"{self!r} is a single point, the whole space. Pass k below n.")

    @property
    def dim(self) -> int:
        return self.k * (self.n - self.k)

    def log_at(self, base: Array, x: Array) -> Array:
        def residual(v: Array, X: Array) -> Array:
            Y = self._from_origin(v)
            return (matmul(Y, matmul(Y.T, X)) - X).ravel()

        def solve(X: Array) -> Array:
            U, cos, Vt = jnp.linalg.svd(X[: self.k])
            across = matmul(X[self.k :], Vt.T)
            angles = jnp.arctan2(jnp.sqrt(squared_norm(across, axis=0)), cos)
            return matmul(across / jnp.sinc(angles / jnp.pi)[None], U.T).ravel()

        return implicit(residual, solve, self._seen_from(base, x))

    def relabel(self, key: Array, x: Array) -> Array:
        return matmul(x, gram_schmidt(gaussian(key, real(self.k, self.k))))

    @property
    def ambiguity(self) -> str:
        return "the basis of the subspace"

    def features(self, Q: Array) -> Array:
        return projector_entries(Q)

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        return self.force(frame, Q, Q - matmul(origin, matmul(origin.T, Q)))
