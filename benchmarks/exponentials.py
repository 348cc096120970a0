"""Accuracy, speed, derivatives and lowering of each exponential.

`python -m benchmarks.exponentials` prints a table. The tests take their hard matrices and their
reference from here.
"""

import functools
import os
import platform
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

from benchmarks.tables import markdown
from homjax.linalg.exponential import METHODS

NORMS = (0.0, 1e-8, 1e-3, 0.1, 0.3, 0.6, 1.0, 3.0, 10.0, 100.0, 1000.0)
STEP = 0.3  # the norm of a typical drift
BATCH = 1024
PEER = "jax.scipy.linalg.expm"

# The domain in words, then the kinds of matrix and the size on which the method is measured. It is
# timed on the first kind.
CASES = {
    "auto": ("any", ("so", "su", "normal", "general"), 5),
    "taylor": ("‖A‖ ≤ δ", ("so", "su", "normal", "general"), 5),
    "scaling_squaring": ("any", ("so", "su", "normal", "general"), 5),
    "rodrigues": ("so(2), so(3)", ("so",), 3),
    "so5": ("so(4), so(5)", ("so",), 5),
    "projectors": ("so(n)", ("so",), 5),
    "su2": ("su(2)", ("su",), 2),
    "su3": ("su(3)", ("su",), 3),
    "diagonalize": ("normal", ("so", "su", "normal"), 5),
    "schur": ("any", ("so", "su", "normal", "general"), 5),
    "splitting": ("any", ("so", "general"), 5),
    "cayley": ("no eigenvalue 2", ("so", "general"), 5),
    "pade": ("no eigenvalue at a pole", ("so", "general"), 5),
    PEER: ("any", ("so", "su", "normal", "general"), 5),
}
APPROXIMATE = ("splitting", "cayley", "pade")


def hard_matrices(kind: str, n: int, seed: int = 0) -> np.ndarray:
    """Matrices of spectral norm 1, with distinct, repeated, close and vanishing eigenvalues."""
    rng = np.random.default_rng(seed)
    spectra = [rng.normal(size=n), np.ones(n), 1 + 1e-5 * np.arange(n), 1e-3 ** np.arange(n)]
    real, imaginary = rng.normal(size=(2, n, n))
    Q = np.linalg.qr(real + 1j * imaginary if kind in ("su", "normal") else real)[0]
    if kind == "so":
        planes = [np.diag(s[1:] * (np.arange(n - 1) % 2 == 0), 1) for s in spectra[:3]]
        planes.append(np.diag(np.sqrt(spectra[3][:-1]) * (np.arange(n - 1) % 2 == 0), 1))
        matrices = [Q @ D @ Q.T - (Q @ D @ Q.T).T for D in planes]
    elif kind == "su":
        signs = (1, 1, -1, 1)
        traceless = [
            c * np.append(s[:-1], -s[:-1].sum()) for c, s in zip(signs, spectra, strict=True)
        ]
        matrices = [1j * (Q * s) @ Q.conj().T for s in traceless]
        matrices = [A - A.conj().T for A in matrices]
    elif kind == "normal":
        values = [1j * np.roll(s, 1) + np.append(s[:-1] - s.max(), 0) for s in spectra]
        matrices = [(Q * s) @ Q.conj().T for s in values]
    elif kind == "symmetric":
        matrices = [(Q * np.append(-np.abs(s[:-1]), 0)) @ Q.T for s in spectra]
        matrices = [A + A.T for A in matrices]
    else:
        # Each has its rightmost eigenvalue near zero, so that exp(1000 A) neither under- nor
        # overflows: a dense matrix, a Jordan block, a nearly defective triangle, a Markov chain.
        matrices = [
            imaginary - np.linalg.eigvals(imaginary).real.max() * np.eye(n),
            np.eye(n, k=1),
            np.triu(real, 1) - np.diag(1e-3 * np.arange(n)),
            real**2 - np.diag((real**2).sum(axis=1)),
        ]
    return np.stack([A / np.linalg.norm(A, 2) for A in matrices])


def rounded(A: np.ndarray, bits: int) -> np.ndarray:
    """A in float32 or float64, or their complex counterparts."""
    return A.astype(f"complex{2 * bits}" if np.iscomplexobj(A) else f"float{bits}")


def exact(A: np.ndarray) -> np.ndarray:
    """exp(A) from 30-digit arithmetic."""
    with mpmath.workdps(30):
        X = np.array(mpmath.expm(mpmath.matrix(A.tolist())).tolist(), complex)
    return X if np.iscomplexobj(A) else X.real


def condition(A: np.ndarray) -> float:
    """The relative condition number of exp at A in the Frobenius norm, or 1 if that is larger."""
    # The derivative as a matrix, D = ∫ exp(sAᵀ) ⊗ exp((1 − s)A) ds, by doubling from a tiny A.
    # SciPy's `expm_cond` agrees, but spends most of its time waking threads.
    identity = np.eye(len(A))
    change, D = A / 2**30 + A @ A / 2**61, np.eye(A.size)
    for _ in range(30):
        X = identity + change
        D = (np.kron(X.T, identity) + np.kron(identity, X)) @ D / 2
        change = 2 * change + change @ change
    return max(1.0, np.linalg.norm(D, 2) * np.linalg.norm(A) / np.linalg.norm(identity + change))


@functools.cache
def problems(kind: str, n: int, bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Hard matrices at each norm, their exponentials, and their condition numbers."""
    A = rounded(np.concatenate([norm * hard_matrices(kind, n) for norm in NORMS]), bits)
    return A, np.stack([exact(a) for a in A]), np.array([condition(a) for a in rounded(A, 64)])


def errors(function: Callable, kind: str, n: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Relative errors by (norm, matrix), plain and in roundings times the condition number."""
    A, truth, conditions = problems(kind, n, bits)
    with jax.enable_x64(bits == 64):
        X = np.asarray(function(A))
    assert X.dtype == A.dtype
    with np.errstate(over="ignore"):  # an approximation may be wildly off at a large norm
        error = np.linalg.norm(X - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    scaled = error / (np.finfo(A.dtype).eps / 2 * conditions)
    return error.reshape(len(NORMS), -1), scaled.reshape(len(NORMS), -1)


def lowers(function: Callable, A: np.ndarray, target: str) -> bool:
    """Whether JAX can lower the function for a platform, which takes no such device."""
    try:
        jax.export.export(jax.jit(function), platforms=[target])(A)
    except NotImplementedError:
        return False
    return True


def nanoseconds(function: Callable, A: np.ndarray) -> float:
    """The least time for one matrix of a batch, over repeated calls."""
    compiled, batch = jax.jit(function), jnp.asarray(A)
    jax.block_until_ready(compiled(batch))
    times: list[float] = []
    while len(times) < 3 or sum(times) < 0.1:
        start = time.perf_counter()
        jax.block_until_ready(compiled(batch))
        times.append(time.perf_counter() - start)
    return 1e9 * min(times) / len(A)


def steps(kind: str, n: int) -> np.ndarray:
    """A float32 batch of random generators, each the size of a typical drift."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, BATCH, n, n))
    A = real + 1j * imaginary if kind == "su" else real
    A = A - A.conj().mT
    A -= np.trace(A, axis1=1, axis2=2)[:, None, None] * np.eye(n) / n
    return rounded(STEP * A / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True), 32)


@functools.cache
def default_nanoseconds(kind: str, n: int) -> float:
    """The default's time, to set beside a method that is timed on other matrices."""
    return nanoseconds(METHODS["auto"].function, steps(kind, n))


def accuracy(name: str, function: Callable, bits: int) -> float | None:
    """The worst error over the method's cases, or None if one of them gives NaN."""
    _, kinds, n = CASES[name]
    plain, scaled = np.concatenate([errors(function, kind, n, bits) for kind in kinds], axis=-1)
    if name in APPROXIMATE:
        return float(plain[NORMS.index(STEP)].max())
    worst = np.nanmax(scaled) if name == "taylor" else scaled.max()  # NaN outside its domain
    return float(worst) if np.isfinite(worst) else None


def measure(name: str) -> dict:
    """One row of the table."""
    function = jax.jit(jax.scipy.linalg.expm if name == PEER else METHODS[name].function)
    domain, (kind, *_), n = CASES[name]
    A = steps(kind, n)
    gradient = jax.jit(jax.grad(lambda A: jnp.sum(jnp.real(function(A)) ** 3)))
    return {
        "domain": domain,
        "error_float32": None if name in APPROXIMATE else accuracy(name, function, 32),
        "error_float64": accuracy(name, function, 64),
        "timed_on": f"{kind}({n})",
        "ns": default_nanoseconds(kind, n) if name == "auto" else nanoseconds(function, A),
        "ns_default": default_nanoseconds(kind, n),
        "ns_grad": nanoseconds(gradient, A),
        "grad_finite_at_zero": bool(np.isfinite(gradient(np.zeros_like(A))).all()),
        "lowers": [target for target in ("cuda", "tpu") if lowers(function, A, target)],
    }


def table(results: dict) -> str:
    """The table, with the setting of its measurements."""

    def row(name: str, result: dict) -> list[str]:
        pair = result["error_float32"], result["error_float64"]
        if name in APPROXIMATE:
            error = f"relative {pair[1]:.0e} at ‖A‖ = {STEP}"
        else:
            error = " / ".join("NaN" if value is None else f"{value:,.1f}" for value in pair)
        return [
            f"`{name}`",
            result["domain"],
            error,
            result["timed_on"],
            f"{result['ns']:,.0f}",
            f"{result['ns'] / result['ns_default']:.2f}",
            f"{result['ns_grad']:,.0f}" if result["grad_finite_at_zero"] else "NaN at 0",
            ", ".join(result["lowers"]) or "neither",
        ]

    header = ["Method", "Domain", "Error, float32 / float64", "Timed on", "ns", "Time / `auto`"]
    rows = [row(*item) for item in results["methods"].items()]
    text = markdown([*header, "`grad`, ns", "GPU, TPU"], rows)
    return f"{text}\n\nMeasured with JAX {results['jax']} on {results['machine']}."


def main() -> None:
    results = {
        "jax": jax.__version__,
        "machine": f"{os.cpu_count()} {platform.machine()} CPU cores",
        "methods": {name: measure(name) for name in [*METHODS, PEER]},
    }
    print(table(results))


if __name__ == "__main__":
    main()
