"""Any naturally reductive G/K, from generators of G: the paper's lifted step."""

import copy
import functools
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load when first used.
from jax import Array

from homjax.arguments import is_traced
from homjax.data import unwrapped
from homjax.linalg.exponential import METHODS, check_drift
from homjax.linalg.products import as_real, matmul, squared_norm
from homjax.spaces.base import AnyMass, Frame, complex_, real
from homjax.spaces.parts import algebra
from homjax.spaces.parts.anchored import Anchor
from homjax.spaces.parts.equations import Equations
from homjax.spaces.parts.orbit import solve_orbit
from homjax.spaces.parts.shooting import implicit, shoot

# Each factor of a random element shrinks its bias from Haar measure at least threefold.
_HAAR_FACTORS = 24
_NUM_STARTS = 64
# A fixed frame is kept if it overlaps the moving one this much: 1 at the reference, 0 at random.
_WORTH_FIXING = 0.8


class Homogeneous(AnyMass):
    """The orbit G/K of a base point under a connected matrix group G, which K leaves in place.

    A point is `Q @ base_point`, and the position Q is an element of G. Densities refer to the
    invariant measure. The momentum lists coordinates on `p`. A drift costs O(n³ + n² dim), and
    undoing rounding O(n⁴), so prefer a space's own class where there is one.

    Args:
        generators: Real or complex matrices `(d, n, n)` whose real span is the Lie algebra of G.
            They need be neither orthonormal nor independent.
        base_point: A vector `(n,)` or a matrix `(n, m)`.
        expm: The exponential to drift with.

    Raises:
        ValueError: If the generators are not closed under the bracket, the split g = k ⊕ p is not
            naturally reductive, or the metric is not positive. The message says which.
    """

    base_point: np.ndarray
    expm: str | None
    _split: algebra.Split
    _equations: Equations
    _compact: bool
    _name: str

    def __init__(self, generators: Any, base_point: Any, *, expm: str | None = None) -> None:
        generators, base_point = _checked(generators, base_point)
        split = algebra.derive_split(generators, base_point)
        compact = algebra.is_compact(split.g)
        if expm is not None:
            _check_exponential(expm, split, compact)
        for array in (base_point, *split):
            array.flags.writeable = False
        options = "" if expm is None else f", expm={expm!r}"
        vars(self).update(
            base_point=base_point,
            expm=expm,
            _split=split,
            _equations=Equations(split.g),
            _compact=compact,
            _name=f"Homogeneous({_digest(generators)}, {_digest(base_point)}{options})",
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Spaces are immutable. Make a new Homogeneous to change {name}.")

    def __repr__(self) -> str:
        return self._name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Homogeneous) and self._name == other._name

    def __hash__(self) -> int:
        return hash(self._name)

    @property
    def p(self) -> np.ndarray:
        """The generators Tᵢ: an orthonormal basis of the directions that move the base point."""
        return self._split.p

    @property
    def k(self) -> np.ndarray:
        """A basis of the Lie algebra of K."""
        return self._split.k

    @property
    def group(self) -> "Homogeneous":
        """G itself, for `trajectory`: a point is Q, and the momentum is on `p` and then on `k`."""
        group = copy.copy(self)
        vars(group).update(
            base_point=np.eye(len(self.base_point), dtype=self.base_point.dtype),
            _split=algebra.Split(self._split.g, self.k[:0]),
            _name=f"{self._name}.group",
        )
        return group

    def momentum_map(self, P: Array) -> Array:
        """The part along `k` of momenta on `group`. Leading axes are a batch.

        If it starts at zero, it stays there just when the potential on G is invariant under K.
        """
        if jnp.shape(P)[-1:] != (len(self._split.g),):
            raise ValueError(
                f"P has shape {jnp.shape(P)}, but G has {len(self._split.g)} generators. Pass the "
                "momentum of a trajectory on space.group."
            )
        return P[..., self.dim :]

    # Points

    @property
    def dim(self) -> int:
        return len(self.p)

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return (complex_ if np.iscomplexobj(self.base_point) else real)(*self.base_point.shape)

    @property
    def compact(self) -> bool:
        return self._compact

    def random(self, key: Array) -> Array:
        if not self.compact:
            return self.point(self._exp(jax.random.normal(key, (self.dim,)) / math.sqrt(self.dim)))
        wide = self._wide

        def multiply(Q: Array, W: Array) -> tuple[Array, None]:
            return self.restore(matmul(Q, METHODS["auto"].function(_combine(W, wide)))), None

        noise = jax.random.normal(key, (_HAAR_FACTORS, len(wide)))
        return self.point(jax.lax.scan(multiply, self._identity, noise)[0])

    def nearest(self, x: Array) -> Array:
        return self.point(self.lift(x))

    def violations(self, x: Array) -> dict[str, Array]:
        nearest = self.nearest(x)
        gap = jnp.max(jnp.abs(x - nearest)) / jnp.max(jnp.abs(nearest))
        return {"it is {} from the orbit of the base point, relatively": gap}

    def _from_base_point(self, v: Array) -> Array:
        return self.point(METHODS["auto"].function(_combine(v, self.p)))

    def exp_at(self, base: Array, v: Array) -> Array:
        moved = self._from_base_point(v).reshape(self._columns.shape)
        return matmul(self.lift(base), moved).reshape(base.shape)

    def log_at(self, base: Array, x: Array) -> Array:
        def residual(v: Array, y: Array) -> Array:
            return as_real(self._from_base_point(v)) - y

        def solve(y: Array) -> Array:
            return shoot(lambda v: residual(v, y), jnp.zeros(self.dim), jnp.sqrt(squared_norm(y)))

        seen = matmul(self._equations.inverse(self.lift(base)), x.reshape(self._columns.shape))
        return implicit(residual, solve, as_real(seen))

    # Positions

    def lift(self, x: Array) -> Array:
        return _lift(self, x)

    def point(self, Q: Array) -> Array:
        return matmul(Q, _constant(self._columns)).reshape(*Q.shape[:-2], *self.base_point.shape)

    def restore(self, Q: Array) -> Array:
        return self._equations.restore(Q)

    def features(self, Q: Array) -> Array:
        return as_real(self.point(Q))

    @property
    def _columns(self) -> np.ndarray:
        return self.base_point.reshape(len(self.base_point), -1)

    @property
    def _identity(self) -> Array:
        return jnp.eye(len(self.base_point), dtype=self.template.dtype)

    @property
    def _wide(self) -> np.ndarray:
        """A basis of a compact g, so long that even the slowest rotation makes several turns."""
        g = self._split.g
        rates = np.linalg.eigvals(-np.sum(g @ g, axis=0)).real
        return g * 30 / math.sqrt(rates[rates > algebra.TOLERANCE * rates.max()].min())

    @property
    def _starts(self) -> np.ndarray:
        """The identity, so that the base point lifts to it, and elements scattered over G."""
        directions = algebra.generic(self._wide if self.compact else self._split.g, _NUM_STARTS)
        return scipy.linalg.expm(np.linspace(0, 1, _NUM_STARTS)[:, None, None] * directions)

    # Dynamics

    def _exp(self, W: Array) -> Array:
        return METHODS[self.expm or "auto"].function(_combine(W, self.p))

    def _seen_from(self, frame: Frame, Q: Array) -> tuple[Array, Array]:
        """R and R⁻¹Q, for the R at which the generators are taken: a drift is R exp(W) R⁻¹Q."""
        if not self.needs_reference:
            # Acting on the left, they are the same for every Q above a point when K is finite.
            return self._identity, Q
        relative = matmul(self._equations.inverse(frame.reference), Q)
        R = jnp.where(frame.fixed, frame.reference, Q)
        return R, jnp.where(frame.fixed, relative, self._identity)

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        if frame is None:
            return matmul(Q, self._exp(W)), P
        R, relative = self._seen_from(frame, Q)
        # As an increment, so that rounding in R R⁻¹ does not push Q the same way at every step.
        return Q + matmul(R, matmul(self._exp(W) - self._identity, relative)), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        if frame is None:
            M = matmul(Q.T, gradient)
        else:
            R, relative = self._seen_from(frame, Q)
            M = matmul(matmul(R.T, gradient), relative.T)
        return jnp.sum(jnp.real(_constant(self.p) * M[None]), axis=(1, 2))

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        base, inverse = _constant(self._columns), self._equations.inverse
        behind = matmul(inverse(Q), matmul(origin, base))
        W = _combine(as_real(base - behind), algebra.duals(self.p @ self._columns))
        if frame is None:
            return W
        _, relative = self._seen_from(frame, Q)
        return self._along_p(matmul(matmul(relative, _combine(W, self.p)), inverse(relative)))

    def _along_p(self, A: Array) -> Array:
        return _combine(as_real(A), algebra.duals(self._split.g)[:, : self.dim])

    # Tuning

    @property
    def origin(self) -> Array:
        return _constant(self.base_point)

    @property
    def needs_reference(self) -> bool:
        return len(self.k) > 0

    def frame(self, Q: Array, fixed: bool) -> Frame:
        return Anchor(Q, jnp.asarray(fixed)) if self.needs_reference else ()

    def fit_frame(self, Q: Array, gradient: Array) -> Frame:
        if not self.needs_reference:
            return ()
        inverse, cloud = self._equations.inverse, Q.reshape(-1, *Q.shape[2:])
        points = jax.vmap(self.features)(cloud)
        R = cloud[jnp.argmin(squared_norm(points - jnp.mean(points, axis=0)[None], axis=1))]

        # The fixed generators lose rank as they turn into the stabiliser of the point. One random
        # element of k for each draw measures that, on average, in O(n³).
        def leak(relative: Array, weights: Array) -> Array:
            turned = matmul(matmul(relative, _combine(weights, self.k)), inverse(relative))
            return squared_norm(self._along_p(turned))

        weights = _constant(algebra.generic(np.eye(len(self.k)), len(cloud)))
        leaks = jax.vmap(leak)(matmul(inverse(R), cloud), weights).reshape(Q.shape[:2])
        overlap = 1 - jnp.mean(leaks, axis=1) * (len(self._split.g) / self.dim)
        return Anchor(R, jnp.min(overlap) > _WORTH_FIXING)

    def tie(self, frame: Frame, values: Array) -> tuple[Array, Array]:
        if not self.needs_reference:
            return super().tie(frame, values)
        tied = jnp.broadcast_to(~frame.fixed, values.shape)
        return jnp.where(tied, jnp.mean(values), values), tied

    @property
    def least_mass(self) -> np.ndarray:
        if not self.compact:
            return np.zeros(self.dim)
        # The Laplacian's eigenvalue on the coordinates of a point, which is n on Sⁿ.
        velocities = self.p @ self._columns
        laplacian = np.sum(self.p @ velocities, axis=0)
        return np.full(self.dim, (np.linalg.norm(laplacian) / np.linalg.norm(velocities)) ** 2 / 2)


@functools.partial(jax.jit, static_argnums=0)
def _lift(space: Homogeneous, x: Array) -> Array:
    base, inverse = space._columns, space._equations.inverse
    target = x.astype(space.template.dtype).reshape(base.shape)
    return space.restore(solve_orbit(space.p, base, space._starts, inverse, target))


def _constant(array: np.ndarray) -> Array:
    """An array in the precision that JAX is set to."""
    return jnp.asarray(array, complex if np.iscomplexobj(array) else float)


def _combine(weights: Array, basis: np.ndarray) -> Array:
    T = _constant(basis)
    return jnp.tensordot(weights.astype(T.dtype), T, 1, precision=jax.lax.Precision.HIGHEST)


def _digest(array: np.ndarray) -> str:
    content = hashlib.sha256(array.tobytes()).hexdigest()[:16]
    return f"<{'×'.join(map(str, array.shape))} {content}>"


def _checked(generators: Any, base_point: Any) -> tuple[np.ndarray, np.ndarray]:
    """Copies in double precision, both complex if either is."""
    T, base = _numbers("generators", generators), _numbers("base_point", base_point)
    if T.ndim != 3 or T.shape[1] != T.shape[2] or not T.size:
        raise ValueError(f"generators has shape {T.shape}. Pass d square matrices, as (d, n, n).")
    n = T.shape[1]
    if base.ndim not in (1, 2) or len(base) != n:
        raise ValueError(
            f"base_point has shape {base.shape}, but the generators are {n} × {n}. Pass a vector "
            f"({n},) or a matrix ({n}, m)."
        )
    dtype = np.result_type(T, base, np.float64)
    # Adding zero turns −0.0 into 0.0, so that equal arrays have equal bytes.
    return T.astype(dtype) + 0, base.astype(dtype) + 0


def _numbers(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it defines the space. Build it outside jax.jit.")
    value = unwrapped(name, value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has parts of different shapes. Pass one array.") from None
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} is not an array of numbers. Pass a real or complex array.")
    if not np.all(np.isfinite(array)):
        raise ValueError(f"{name} has entries that are NaN or infinite. Pass finite numbers.")
    return array


def _check_exponential(name: str, split: algebra.Split, compact: bool) -> None:
    p, kind = split.p, "general"
    if np.allclose(p, -algebra.dagger(p)):
        traceless = np.allclose(np.trace(p, axis1=1, axis2=2), 0)
        kind = "so" if np.isrealobj(p) else "su" if traceless else "u"
    elif np.allclose(p, algebra.dagger(p)):
        kind = "symmetric"
    check_drift(name, p.shape[-1], kind)
    if name in ("cayley", "pade"):
        # Their logarithms are odd series in A, and they have poles at real eigenvalues.
        A = algebra.generic(p, 1)
        odd_powers = np.concatenate([A @ A @ A, A @ A @ A @ A @ A])
        if not compact or algebra.distance_from(split.g, odd_powers) > algebra.TOLERANCE:
            raise ValueError(
                f"expm={name!r} cannot drift on these generators: it would leave the group. "
                "Leave expm out."
            )
