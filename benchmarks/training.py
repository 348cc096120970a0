"""The gradient of log Z for a batch of densities on SO(3), by each way that a training step has.

python -m benchmarks.training [--dry]

A density is a pull towards a rotation, plus a small network of the rotation, in float32.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import homjax as hj
from benchmarks.batch import compiled, timed
from benchmarks.race import results
from benchmarks.race.reparametrisations import rotation
from benchmarks.race.results import Record
from benchmarks.tables import markdown, number

PATH = results.FOLDER / "training.json"
SPACE, WIDTH, STEPS, FINEST = hj.SO(3), 64, 10, 2**20
PULLS = {"wide": 5.0, "narrow": 200.0}  # The spread about each axis is 1 / √(2 × pull) radians.

_rng = np.random.default_rng(0)
FIRST = _rng.normal(size=(9, WIDTH)).astype(np.float32) / 2
SECOND = _rng.normal(size=(WIDTH, WIDTH)).astype(np.float32) / np.float32(WIDTH**0.5)

# From a key, one density's parameters and a state, to a stand-in for log Z and the next state.
Way = Callable[[Array, dict[str, Array], Any], tuple[Array, Any]]


def logdensity(own: dict[str, Array], R: Array) -> Array:
    hidden = jax.nn.leaky_relu(jax.nn.leaky_relu(R.ravel() @ FIRST + own["bias"]) @ SECOND)
    return jnp.sum(own["pull"] * R) + jnp.sum(hidden) / WIDTH**0.5


def spiral(count: int) -> np.ndarray:
    """Evenly spread rotations: Alexa's super-Fibonacci spiral."""
    s = np.arange(count) + 0.5
    near, far = np.sqrt(s / count), np.sqrt(1 - s / count)
    a, b = 2 * np.pi * s / np.sqrt(2), 2 * np.pi * s / 1.533751168755204
    q = near * np.sin(a), near * np.cos(a), far * np.sin(b), far * np.cos(b)
    return np.moveaxis(rotation(np.array(q)), -1, 0)


def on_grid(grid: np.ndarray, key: Array, own: dict[str, Array], state: Any) -> tuple[Array, Any]:
    return jax.nn.logsumexp(jax.vmap(partial(logdensity, own))(grid)), state


def by_particles(key: Array, own: dict[str, Array], state: Any) -> tuple[Array, Any]:
    options = {"num_particles": 512, "spacing": 0.3}
    return hj.log_normalizer(key, partial(logdensity, own), SPACE, **options), state


def by_chains(key: Array, own: dict[str, Array], state: Any) -> tuple[Array, Any]:
    live, frozen = partial(logdensity, own), partial(logdensity, jax.lax.stop_gradient(own))
    return hj.expectation(key, live, frozen, SPACE, init=state, num_samples=100, return_state=True)


def ways() -> dict[str, Way]:
    return {
        "`expectation`, with persistent chains": by_chains,
        "`log_normalizer`, with 512 particles": by_particles,
        "A grid of 4,096 rotations": partial(on_grid, spiral(4096)),
        "A grid of 16,384 rotations": partial(on_grid, spiral(16384)),
    }


def problems(count: int, pull: float) -> dict[str, Array]:
    centres = jax.vmap(SPACE.random)(jax.random.split(jax.random.key(0), count))
    return {"pull": pull * centres, "bias": jax.random.normal(jax.random.key(1), (count, WIDTH))}


def error(found: dict[str, Array], truth: dict[str, Array], data: dict[str, Array]) -> float:
    """Of the gradient, over that of one example's likelihood, which is the noise of its datum."""

    def squares(other: dict[str, Array]) -> float:
        return sum(float(jnp.sum((other[name] - truth[name]) ** 2)) for name in truth)

    return (squares(found) / squares(data)) ** 0.5


def exactly(batch: dict[str, Array], finest: int) -> tuple[dict[str, Array], dict[str, Array]]:
    """The gradients of log Z on a fine grid, and those of the log density at one draw from it."""
    grid = jnp.asarray(spiral(finest))

    @jax.jit
    def both(key: Array, own: dict[str, Array], grid: Array) -> tuple:
        datum = grid[jax.random.categorical(key, jax.vmap(partial(logdensity, own))(grid))]
        truth = jax.grad(lambda own: on_grid(grid, key, own, None)[0])(own)
        return truth, jax.grad(logdensity)(own, datum)

    rows = [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(len(batch["pull"]))]
    found = [both(jax.random.key(i), own, grid) for i, own in enumerate(rows)]
    return jax.tree.map(lambda *each: jnp.stack(each), *found)


def measure(count: int, finest: int = FINEST) -> list[Record]:
    batches = {name: problems(count, pull) for name, pull in PULLS.items()}
    truths = {name: exactly(batch, finest) for name, batch in batches.items()}
    first = hj.sample(jax.random.key(0), lambda R: 0.0, SPACE).state
    first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), first)
    runs = []
    for title, way in ways().items():

        def total(batch: Any, key: Array, states: Any, way: Way = way) -> tuple[Array, Any]:
            values, states = jax.vmap(way)(jax.random.split(key, count), batch, states)
            return values.sum(), states

        arguments = batches["wide"], jax.random.key(0), first
        step, compiling = compiled(jax.grad(total, has_aux=True), arguments)
        run = {"target": title, "problems": count, "compiling": compiling}
        for name, batch in batches.items():
            states, seconds = first, []
            for seed in range(STEPS):
                (gradient, states), took = timed(step, batch, jax.random.key(seed), states)
                seconds.append(took)
            run[name] = {
                "seconds": statistics.median(seconds),
                "error": error(gradient, *truths[name]),
            }
        runs.append(run | {"setting": results.setting(["jax"])})
    return runs


def table(runs: list[Record]) -> str:
    def row(run: Record) -> list[str]:
        steps = " / ".join(number(1000 * run[name]["seconds"]) for name in PULLS)
        errors = " / ".join(f"{run[name]['error']:.1%}" for name in PULLS)
        return [run["target"], number(run["compiling"]), steps, errors]

    header = ["Compiling, s", "A step, ms: wide / narrow", "Error: wide / narrow"]
    text = markdown([f"{runs[0]['problems']} densities", *header], map(row, runs))
    return f"{text}\n\n{results.settings_of(runs)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dry", action="store_true", help="print the table, and write nothing")
    options = parser.parse_args()
    runs = measure(64)
    print(table(runs))
    for run in [] if options.dry else runs:
        results.merge(PATH, [run])


if __name__ == "__main__":
    main()
