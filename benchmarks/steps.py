"""The time of one leapfrog step: against the same step by `expm`, and as the dimension grows.

python -m benchmarks.steps
"""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import homjax as hj
from benchmarks.tables import markdown, replace_table

ROOT = Path(__file__).parent.parent
STEP_SIZE = 0.05


def seconds(function: Callable, *arguments: Any) -> float:
    """The least time of a call, over at least five calls and a second."""
    jax.block_until_ready(function(*arguments))
    times: list[float] = []
    while len(times) < 5 or sum(times) < 1:
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    return min(times)


def linear_density(space: hj.Space) -> Callable[[Array], Array]:
    F = np.random.default_rng(0).normal(size=space.template.shape)
    return lambda x: jnp.sum(F * x)


def starts(space: hj.Space, chains: int) -> hj.PhasePoint:
    keys = jax.random.split(jax.random.key(0), chains)
    return jax.jit(jax.vmap(lambda key: hj.PhasePoint.random(key, space)))(keys)


def ours(space: hj.Space, steps: int) -> Callable:
    logdensity, size = linear_density(space), STEP_SIZE / np.sqrt(space.dim / 3)
    return jax.jit(jax.vmap(lambda start: hj.trajectory(logdensity, space, start, size, steps).Q))


def by_expm(steps: int) -> Callable:
    """Leapfrog on SO(3) as the paper prints it, with JAX's exponential and no re-projection."""
    gradient = jax.grad(linear_density(hj.SO(3)))

    def force(Q: Array) -> Array:
        M = Q.T @ gradient(Q)
        return M - M.T

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        Q, P, F = state
        P += STEP_SIZE / 2 * F
        Q = Q @ jax.scipy.linalg.expm(STEP_SIZE * P)
        F = force(Q)
        return (Q, P + STEP_SIZE / 2 * F, F), None

    def run(start: hj.PhasePoint) -> Array:
        P = jnp.cross(jnp.eye(3), start.P)
        return jax.lax.scan(step, (start.Q, P, force(start.Q)), length=steps)[0][0]

    return jax.jit(jax.vmap(run))


def rotation_step(chains: int = 1024, steps: int = 100) -> dict[str, float]:
    start, programs = starts(hj.SO(3), chains), (ours(hj.SO(3), steps), by_expm(steps))
    np.testing.assert_allclose(programs[0](start), programs[1](start), atol=1e-9)
    homjax, expm = (seconds(program, start) / (chains * steps) for program in programs)
    return {"homjax": homjax, "expm": expm}


def growth(spaces: list[hj.Space], steps: int = 100) -> dict[str, float]:
    return {repr(space): seconds(ours(space, steps), starts(space, 1)) / steps for space in spaces}


FAMILIES = [
    [hj.Sphere(10**power) for power in range(2, 6)],
    [hj.Stiefel(10**power, 5) for power in range(2, 5)],
]


def growth_rows(float32: dict[str, float], float64: dict[str, float]) -> list[list[str]]:
    def cells(times: dict[str, float], space: hj.Space, smaller: hj.Space | None) -> list[str]:
        ratio = f"{times[repr(space)] / times[repr(smaller)]:.1f}" if smaller else ""
        return [f"{1e6 * times[repr(space)]:.1f}", ratio]

    return [
        [f"`{space!r}`", *cells(float32, space, smaller), *cells(float64, space, smaller)]
        for family in FAMILIES
        for smaller, space in zip([None, *family], family, strict=False)
    ]


def main() -> None:
    spaces = [space for family in FAMILIES for space in family]
    float32 = growth(spaces)
    jax.config.update("jax_enable_x64", True)
    float64, rotation = growth(spaces), rotation_step()
    results = {"SO(3)": rotation, "float32": float32, "float64": float64}
    (ROOT / "benchmarks/results/steps.json").write_text(json.dumps(results, indent=1) + "\n")

    times = [f"{1e9 * rotation[name]:.0f}" for name in ("homjax", "expm")]
    row = [*times, f"{rotation['expm'] / rotation['homjax']:.1f}"]
    header = ["Space", "float32, µs", "Growth", "float64, µs", "Growth"]
    for name, table in {
        "rotation-step": markdown(["homjax, ns", "With `expm`, ns", "Ratio"], [row]),
        "step-growth": markdown(header, growth_rows(float32, float64)),
    }.items():
        print(table)
        replace_table(ROOT / "docs/benchmarks.md", name, table)


if __name__ == "__main__":
    main()
