"""A network that reads a drone's sensors, and gives a density for its attitude on SO(3).

An accelerometer measures which way is up, and a compass which way is north, both in the drone's own
axes and with noise. Half of the time the compass is jammed and reads only noise. The heading is
then unknown, so the right answer is a whole circle of rotations. The network is told none of this.
It learns from simulated pairs of readings and attitudes, by maximum likelihood.

Each example keeps its own chains from one visit to the next. They estimate the gradient of log Z,
so the density needs no normalising constant, and `logdensity` may be any JAX function.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax import plot

SPACE = hj.SO(3)
NOISE, WIDTH, BATCH = 0.2, 64, 64


def simulate(rng, count):
    """Readings (example, 6), attitudes (example, 3, 3), and whether each compass was jammed."""
    attitudes = Rotation.random(count, rng).as_matrix()  # from the drone's axes to the world's
    jammed = np.arange(count) % 2 == 1
    north, up = attitudes[:, 0] * ~jammed[:, None], attitudes[:, 2]
    readings = np.hstack([north, up]) + NOISE * rng.normal(size=(count, 6))
    return readings.astype(np.float32), attitudes.astype(np.float32), jammed


def first_weights(key):
    """The last layer is zero, so every density starts out uniform."""
    hidden = jax.random.normal(key, (7, WIDTH)) / np.sqrt(6)
    return {"hidden": hidden, "last": jnp.zeros((WIDTH, 9))}


def logdensity(weights, reading):
    """The network runs once for a reading. Only the function that it returns runs in the chains."""
    hidden = jax.nn.leaky_relu(jnp.append(reading, 1) @ weights["hidden"])
    pull = (hidden @ weights["last"]).reshape(3, 3)
    return lambda R: jnp.sum(pull * R)


def loss(weights, key, reading, attitude, state):
    """Its gradient is that of the negative log likelihood. Its value is not, and hovers near 0."""
    live, frozen = logdensity(weights, reading), logdensity(jax.lax.stop_gradient(weights), reading)
    options = {"init": state, "num_samples": 20, "return_state": True}
    mean, state = hj.expectation(key, live, frozen, SPACE, **options)
    return mean - live(attitude), state


def first_states(key, count):
    """One cheap run of the uniform density gives every example its first state."""
    state = hj.sample(key, lambda R: 0.0, SPACE, num_chains=2).state
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), state)


def train(key, readings, attitudes, num_steps=800):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, num_steps))

    def batch_loss(weights, *batch):
        losses, states = jax.vmap(functools.partial(loss, weights))(*batch)
        return losses.mean(), states

    @functools.partial(jax.jit, donate_argnames="states")
    def step(key, weights, optimiser_state, states):
        rows_key, chains_key = jax.random.split(key)
        rows = jax.random.choice(rows_key, len(readings), (BATCH,), replace=False)
        batch = jax.tree.map(lambda all_: jnp.asarray(all_)[rows], (readings, attitudes, states))
        keys = jax.random.split(chains_key, BATCH)
        gradient, moved = jax.grad(batch_loss, has_aux=True)(weights, keys, *batch)
        updates, optimiser_state = optimiser.update(gradient, optimiser_state)
        states = jax.tree.map(lambda all_, some: all_.at[rows].set(some), states, moved)
        return optax.apply_updates(weights, updates), optimiser_state, states

    weights_key, states_key, *keys = jax.random.split(key, num_steps + 2)
    weights = first_weights(weights_key)
    carry = weights, optimiser.init(weights), first_states(states_key, len(readings))
    for step_key in keys:
        carry = step(step_key, *carry)
    return carry[0]


@jax.jit
def predict(key, weights, readings):
    """A run for each reading, each with its own warm-up and verdict."""

    def fit(key, reading):
        return hj.sample(key, logdensity(weights, reading), SPACE)

    return jax.vmap(fit)(jax.random.split(key, len(readings)), readings)


def draw(results, attitudes):
    """Where the drone's nose may point, for a clear reading and a jammed one."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
    for i, title in enumerate(["The compass works", "The compass is jammed"]):
        noses = np.reshape(results.draws[i, ..., 0], (-1, 3))
        plot.equal_area(noses[::4], ax=axes[i])
        plot.equal_area(attitudes[i, None, :, 0], ax=axes[i], color="#d55e00", s=90, marker="*")
        axes[i].set_title(title)
    figure.suptitle("Draws of where the nose points, and the truth as a star")
    return figure


if __name__ == "__main__":
    rng, (train_key, test_key) = np.random.default_rng(0), jax.random.split(jax.random.key(0))
    weights = train(train_key, *simulate(rng, 4096)[:2])
    readings, attitudes, jammed = simulate(rng, 64)
    results = predict(test_key, weights, readings)
    print(f"{np.sum(results.converged)} of {len(readings)} runs converged.")
    errors = np.degrees(SPACE.distance(results.draws, attitudes[:, None, None]))
    for name, chosen in ("works", ~jammed), ("is jammed", jammed):
        print(f"When the compass {name}, a draw is {errors[chosen].mean():.0f}° from the truth.")
    draw(results, attitudes).savefig(Path(__file__).with_suffix(".png"), dpi=100)
