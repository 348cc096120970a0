"""Accuracy and cost of derivatives: trajectories, `expectation` and `log_normalizer`.

`python -m benchmarks.gradients` writes benchmarks/results/gradients.json and the tables in
docs/gradients.md. The tests take their closed forms from here.
"""

import concurrent.futures
import json
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import integrate, special

import homjax as hj
from benchmarks.tables import markdown, replace_table
from homjax.estimators.expectation import expectation
from homjax.estimators.normalizer import log_normalizer
from homjax.linalg.products import as_real
from homjax.spaces.homogeneous import Homogeneous
from homjax.spaces.product import as_space

ROOT = Path(__file__).parent.parent

# Closed forms. Each log Z refers to the uniform law, of total mass 1.


def von_mises_fisher_log_z(kappa: float, n: int) -> float:
    """Of exp(κ μ·x) on Sⁿ."""
    order = (n - 1) / 2
    scale = special.gammaln(order + 1) + order * np.log(2 / kappa)
    return scale + kappa + np.log(special.ive(order, kappa))


def bingham_log_z(values: np.ndarray) -> float:
    """Of exp(−Σ λᵢxᵢ²) with λ ≥ 0, by inverting its Laplace transform in the squared radius."""

    def transform(s: Any) -> Any:
        return 1 / mpmath.fprod(mpmath.sqrt(s + float(value)) for value in values)

    with mpmath.workdps(40):
        return float(mpmath.log(mpmath.gamma(len(values) / 2) * mpmath.invertlaplace(transform, 1)))


def rotation_fisher_log_z(s: np.ndarray) -> float:
    """Of exp(Σ sᵢRᵢᵢ) on SO(3), with s₁ ≥ s₂ ≥ |s₃|, as an integral over u = R₃₃."""

    def marginal(u: float) -> float:
        bessels = special.i0e((s[0] - s[1]) * (1 - u) / 2) * special.i0e(
            (s[0] + s[1]) * (1 + u) / 2
        )
        return bessels * np.exp((s[1] + s[2]) * (u - 1)) / 2

    return sum(s) + np.log(integrate.quad(marginal, -1, 1, points=[0.9, 0.99], epsabs=0)[0])


def frame_fisher_log_z(s: np.ndarray, n: int) -> float:
    """Of exp(s₁X₁₁ + s₂X₂₂) on Stiefel(n, 2): ₀F₁ of a 2 × 2 matrix, as a series of scalar ones."""
    c, product, total = n / 2, mpmath.mpf(float(s[0] * s[1] / 4)), float(s[0] ** 2 + s[1] ** 2) / 4

    def term(k: int) -> Any:
        divisor = mpmath.rf(c - 0.5, k) * mpmath.rf(c, 2 * k) * mpmath.factorial(k)
        return product ** (2 * k) / divisor * mpmath.hyp0f1(c + 2 * k, total)

    return float(mpmath.log(mpmath.fsum(map(term, range(int(max(s)) + 30)))))


def derivative(function: Callable[[float], Any], x: float, h: float = 1e-2) -> Any:
    """By central differences of fourth order."""
    near, far = (function(x + step) - function(x - step) for step in (h, 2 * h))
    return (8 * near - far) / (12 * h)


def second_derivative(function: Callable[[float], float], x: float) -> float:
    return derivative(lambda y: derivative(function, y), x)


class Family(NamedTuple):
    """The densities base(x) exp(θ statistic(x)), whose cumulants are derivatives of log Z(θ)."""

    space: hj.Space
    statistic: Callable
    log_z: Callable[[float], float]
    theta: float
    base: Callable = lambda x: 0.0

    def logdensity(self, theta: Any) -> Callable:
        return lambda x: self.base(x) + theta * self.statistic(x)


def von_mises_fisher(n: int, kappa: float) -> Family:
    return Family(hj.Sphere(n), lambda x: x[0], lambda k: von_mises_fisher_log_z(k, n), kappa)


def bingham(values: np.ndarray) -> Family:
    space = hj.Sphere(len(values) - 1)
    return Family(
        space, lambda x: -jnp.sum(values * x**2), lambda t: bingham_log_z(t * values), 1.0
    )


def rotation_fisher(*s: float) -> Family:
    F = np.diag(s)
    return Family(
        hj.SO(3), lambda R: jnp.sum(F * R), lambda t: rotation_fisher_log_z(t * np.array(s)), 1.0
    )


def frame_fisher(n: int, *s: float) -> Family:
    F, space = np.eye(n, 2) * s, hj.Stiefel(n, 2)
    return Family(
        space, lambda X: jnp.sum(F * X), lambda t: frame_fisher_log_z(t * np.array(s), n), 1.0
    )


def wishart(n: int, freedom: float) -> Family:
    """With scale matrix I/θ."""
    return Family(
        hj.SPD(n, "lebesgue"),
        lambda S: -jnp.trace(S) / 2,
        lambda t: n * freedom / 2 * np.log(2 / t) + special.multigammaln(freedom / 2, n),
        1.0,
        lambda S: (freedom - n - 1) / 2 * jnp.linalg.slogdet(S)[1],
    )


# Trajectories

INTEGRATORS = ("leapfrog", "position_leapfrog", "omelyan", "campostrini", "force_gradient")
STEPS, STEP_SIZE, BATCH = 50, 0.02, 32
SPACES = {
    repr(space): space
    for space in (
        hj.Sphere(9),
        hj.RealProjective(3),
        hj.ComplexProjective(3),
        hj.Torus(10),
        hj.Hyperbolic(3),
        hj.DeSitter(3),
        hj.SO(3),
        hj.SU(2),
        hj.U(2),
        hj.Stiefel(10, 2),
        hj.Grassmann(10, 2),
        hj.SPD(3, "invariant"),
        hj.Euclidean(10),
        hj.Positive(10),
        hj.Simplex(10),
        hj.Power(hj.Sphere(2), 4),
    )
} | {
    "(Sphere(2), Positive())": as_space((hj.Sphere(2), hj.Positive())),
    "Homogeneous, S²": Homogeneous(np.cross(np.eye(3)[:, None], np.eye(3)), np.eye(3)[0]),
}


def trajectory_loss(space: hj.Space, integrator: hj.Integrator) -> tuple[Callable, np.ndarray]:
    """A number from the ends of some trajectories, as a function of one vector, and that vector.

    It holds the density's parameters, the momenta and the step size.
    """
    keys = jax.random.split(jax.random.key(0), BATCH)
    starts = _starts(space, keys)
    rng = np.random.default_rng(0)
    size = jax.eval_shape(lambda x: _entries(space, x), space.template).size
    weights, probe = rng.normal(size=(2, size)) / np.sqrt(size)
    vector, unravel = ravel_pytree((weights, starts.P / 2, STEP_SIZE))

    def loss(vector: jax.Array) -> jax.Array:
        weights, P, step_size = unravel(vector)

        def logdensity(x: Any) -> jax.Array:
            return -jnp.sum((_entries(space, x) - weights) ** 2 * weights**2)

        def end(start: hj.PhasePoint) -> jax.Array:
            end = hj.trajectory(logdensity, space, start, step_size, STEPS, integrator=integrator)
            return jnp.sum(probe * _entries(space, space.point(end.Q))) + end.kinetic

        return jnp.mean(jax.vmap(end)(hj.PhasePoint(starts.Q, P)))

    return loss, np.asarray(vector)


_starts = jax.jit(
    jax.vmap(lambda space, key: hj.PhasePoint.random(key, space), (None, 0)), static_argnums=0
)


def _entries(space: hj.Space, x: Any) -> jax.Array:
    if isinstance(space, hj.Torus):  # An angle jumps at ±π.
        return jnp.sin(x)
    return jnp.concatenate([as_real(leaf) for leaf in jax.tree.leaves(x)])


def fastest(programs: list[Callable], argument: Any, rounds: int = 25) -> np.ndarray:
    """The least time of each program, in seconds. They take turns, to meet the same load."""

    def seconds(program: Callable) -> float:
        start = time.perf_counter()
        jax.block_until_ready(program(argument))
        return time.perf_counter() - start

    return np.min([list(map(seconds, programs)) for _ in range(rounds)], axis=0)


def measure_trajectories(space: hj.Space) -> dict:
    """For each integrator: the error of a directional derivative, and the cost of the gradient."""
    compiling = {}
    with concurrent.futures.ThreadPoolExecutor() as threads:  # Closed before anything is timed.
        for name in INTEGRATORS:
            loss, vector = trajectory_loss(space, getattr(hj, name))
            lowered = (jax.jit(f).lower(vector) for f in (loss, jax.grad(loss)))
            compiling[name] = [threads.submit(program.compile) for program in lowered]
    direction = vector * np.random.default_rng(1).normal(size=vector.shape)

    def measure(value: Callable, gradient: Callable) -> dict:
        slope = derivative(lambda t: float(value(vector + t * direction)), 0.0, 1e-3)
        value_time, gradient_time = fastest([value, gradient], jnp.asarray(vector))
        return {
            "error": abs(np.asarray(gradient(vector)) @ direction / slope - 1),
            "value_seconds": value_time,
            "cost": gradient_time / value_time,
        }

    return {name: measure(*(job.result() for job in jobs)) for name, jobs in compiling.items()}


def trajectory_table(results: dict) -> str:
    def text(cell: dict) -> str:
        return f"{cell['error']:.0e}, {cell['cost']:.1f}×"

    rows = [
        [f"`{space}`", *(text(cells[name]) for name in INTEGRATORS)]
        for space, cells in results.items()
    ]
    return markdown(["Space", *(f"`{name}`" for name in INTEGRATORS)], rows)


# Expectations

EXPECTATIONS = {
    "von Mises-Fisher on S², κ = 5": von_mises_fisher(2, 5.0),
    "Matrix Fisher on SO(3), F = diag(4, 2, 1)": rotation_fisher(4.0, 2.0, 1.0),
    "Wishart on SPD(3), 7 degrees of freedom": wishart(3, 7.0),
}
DRAWS = (1_000, 4_000, 16_000)
EXPECTATION_SEEDS = 32


def measure_expectation(family: Family, seeds: int = EXPECTATION_SEEDS) -> dict:
    """The relative root mean square error of d/dθ E[statistic], for each number of draws."""
    truth = second_derivative(family.log_z, family.theta)
    chains, logdensity = 4, family.logdensity(family.theta)
    state = hj.sample(jax.random.key(0), logdensity, family.space, num_chains=chains).state

    def error(draws: int) -> float:
        def mean(theta: jax.Array, key: jax.Array) -> jax.Array:
            options = {"init": state, "num_warmup": 0, "num_samples": draws // chains}
            return expectation(
                key, family.statistic, family.logdensity(theta), family.space, **options
            )

        slope = jax.jit(jax.grad(mean))
        slopes = [slope(family.theta, jax.random.key(draws + seed)) for seed in range(seeds)]
        return _rms(np.array(slopes) / truth - 1)

    return {"truth": truth, "errors": {draws: error(draws) for draws in DRAWS}}


def expectation_table(results: dict) -> str:
    rows = [
        [name, f"{result['truth']:.4f}", *(f"{error:.1%}" for error in result["errors"].values())]
        for name, result in results.items()
    ]
    return markdown(["Density", "Derivative", *(f"{draws:,} draws" for draws in DRAWS)], rows)


# Normalisers

NORMALIZERS = {
    "von Mises-Fisher on S²⁰, κ = 1,000": von_mises_fisher(20, 1000.0),
    "Bingham on S⁴, λ = 0, 1, 10, 100, 1,000": bingham(np.array([0.0, 1, 10, 100, 1000])),
    "Matrix Fisher on SO(3), F = diag(100, 20, −5)": rotation_fisher(100.0, 20.0, -5.0),
}
SEEDS_BY_PARTICLES = {256: 16, 4096: 4}


def measure_normalizer(family: Family, num_particles: int, seeds: int) -> dict:
    """Errors of log Z and of its derivative in θ, with the standard errors that were claimed."""

    def log_z(theta: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = log_normalizer(
            key, family.logdensity(theta), family.space, num_particles=num_particles, details=True
        )
        return result.value, result.standard_error

    keys = jax.random.split(jax.random.key(num_particles), seeds)
    program = (
        jax.jit(jax.value_and_grad(log_z, has_aux=True)).lower(family.theta, keys[0]).compile()
    )
    start = time.perf_counter()
    runs = [jax.device_get(program(family.theta, key)) for key in keys]
    seconds = (time.perf_counter() - start) / seeds
    values, claimed, slopes = np.array([jax.tree.leaves(run) for run in runs], float).T
    return {
        "errors": (values - family.log_z(family.theta)).tolist(),
        "standard_errors": claimed.tolist(),
        "derivative_errors": (slopes / derivative(family.log_z, family.theta) - 1).tolist(),
        "seconds": seconds,
    }


def normalizer_table(results: dict) -> str:
    def row(name: str, particles: int, result: dict) -> list:
        errors, claimed = np.array(result["errors"]), np.array(result["standard_errors"])
        return [
            name,
            f"{particles:,}",
            len(errors),
            f"{_rms(errors):.3f}",
            f"{np.max(np.abs(errors)):.3f}",
            f"{_rms(claimed):.3f}",
            f"{np.sum(np.abs(errors) < 2 * claimed)} of {len(errors)}",
            f"{_rms(result['derivative_errors']):.0e}",
            f"{result['seconds']:.2f}",
        ]

    header = ["Density", "Particles", "Seeds", "Error", "Largest", "Standard error", "Within two"]
    rows = [row(name, *item) for name, sizes in results.items() for item in sizes.items()]
    return markdown([*header, "Derivative, relative error", "Seconds"], rows)


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def main() -> None:
    results: dict[str, Any] = {
        "jax": jax.__version__,
        "machine": f"{os.cpu_count()} {platform.machine()} CPU cores",
    }
    with jax.enable_x64(True):
        results["trajectory"] = {name: measure_trajectories(s) for name, s in SPACES.items()}
    results["expectation"] = {name: measure_expectation(f) for name, f in EXPECTATIONS.items()}
    results["log_normalizer"] = {
        name: {size: measure_normalizer(family, size, n) for size, n in SEEDS_BY_PARTICLES.items()}
        for name, family in NORMALIZERS.items()
    }
    path = ROOT / "benchmarks" / "results" / "gradients.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(results, indent=2) + "\n")

    setting = f"Measured with JAX {results['jax']} on {results['machine']}."
    for name, table in (
        ("trajectory", trajectory_table),
        ("expectation", expectation_table),
        ("log_normalizer", normalizer_table),
    ):
        text = f"{table(results[name])}\n\n{setting}"
        replace_table(ROOT / "docs" / "gradients.md", name, text)
        print(text, end="\n\n")


if __name__ == "__main__":
    main()
