"""Every space follows the paper's lifted trajectory, computed here with SciPy's exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import homjax as hj
from tests.cases import sample_of
from tests.catalogue import (
    REPEATS,
    SPACES,
    assert_close,
    bumpy,
    embed,
    lorentz,
    so,
    su,
    symmetric,
    u,
    unit,
)

STEP, STEPS = 0.1, 20


def orthonormal(generators, norm=2.0):
    """A basis of the real span with Re tr A†B = norm δ."""
    flat = generators.reshape(len(generators), -1)
    U, sizes, _ = np.linalg.svd(np.hstack([flat.real, flat.imag]), full_matrices=False)
    keep = sizes > 1e-9
    return np.tensordot((U[:, keep] / sizes[keep]).T, generators, 1) * np.sqrt(norm)


def moving(generators, base):
    return np.array([T for T in generators if np.any(T @ base)])


def lifted(space):
    """Orthonormal generators of p, and the map from G to points; None if G is abelian."""
    if isinstance(space, hj.Sphere | hj.RealProjective):
        return moving(so(space.n + 1), np.eye(space.n + 1)[0]), lambda Q: Q[:, 0]
    if isinstance(space, hj.ComplexProjective):
        n = space.n + 1
        T = [z * unit(n, i, 0) - np.conj(z) * unit(n, 0, i) for i in range(1, n) for z in (1, 1j)]
        return np.array(T), lambda Q: Q[:, 0]
    if isinstance(space, hj.Hyperbolic | hj.DeSitter):
        i = int(isinstance(space, hj.DeSitter))
        return moving(lorentz(space.n), np.eye(space.n + 1)[i]), lambda Q: Q[:, i]
    if isinstance(space, hj.Stiefel | hj.Grassmann):
        k = space.k
        T = moving(so(space.n), np.eye(space.n, k))
        T = T if isinstance(space, hj.Stiefel) else np.array([A for A in T if np.any(A[k:])])
        return T, lambda Q: Q[:, :k]
    if isinstance(space, hj.SPD):
        return orthonormal(symmetric(space.n), norm=1), lambda Q: Q @ Q.T
    if isinstance(space, hj.SO | hj.SU | hj.U):
        algebra = {hj.SO: so, hj.SU: su, hj.U: u}[type(space)]
        return orthonormal(algebra(space.n)), lambda Q: Q
    if hasattr(space, "base_point"):
        return space.p, lambda Q: Q @ space.base_point
    return None


def follows_geodesics(space):
    return lifted(space) is not None and getattr(space, "expm", None) != "cayley"


GEODESIC = [name for name in SPACES if follows_geodesics(SPACES[name])]


LEFT_OUT = *REPEATS, "lifted complex sphere"


@sample_of("name", GEODESIC, *(name for name in GEODESIC if name not in LEFT_OUT))
def test_thin_path_follows_lifted_trajectory(name):
    space = SPACES[name]
    T, point = lifted(space)
    signs = np.ones(len(T))
    if isinstance(space, hj.DeSitter):
        signs = -np.einsum("ijk,ikj->i", T, T) / 2

    def logdensity(x):
        # The lifted step refers to the invariant measure, from which Lebesgue's differs by this.
        lebesgue = getattr(space, "measure", None) == "lebesgue"
        return bumpy(space)(x) - ((space.n + 1) / 2 * jnp.linalg.slogdet(x)[1] if lebesgue else 0)

    gradient = jax.jit(jax.grad(lambda Q: bumpy(space)(point(Q))))

    def force(Q):
        return np.einsum("jk,ijk->i", gradient(Q), Q @ T).real

    Q = scipy.linalg.expm(np.tensordot(np.random.default_rng(0).normal(0, 0.4, len(T)), T, 1))

    # Both start with the force as their momentum, which is one vector in two sets of coordinates.
    @jax.jit
    def thin(Q):
        P = space.force(None, Q, jax.grad(lambda Q: bumpy(space)(space.point(Q)))(Q))
        end = hj.trajectory(logdensity, space, hj.PhasePoint(Q, P), STEP, STEPS)
        return embed(space, space.point(end.Q)), end.kinetic

    actual, P = thin(Q if hasattr(space, "base_point") else space.lift(point(Q))), force(Q)
    for _ in range(STEPS):
        P = P + STEP / 2 * force(Q)
        Q = Q @ scipy.linalg.expm(STEP * np.tensordot(signs * P, T, 1))
        P = P + STEP / 2 * force(Q)
    wanted = np.asarray(embed(space, point(Q))), P @ (signs * P) / 2
    assert_close(actual, wanted, 1e-10 * max(1, np.abs(wanted[0]).max()))
