"""The random numbers of a transition, from one call of the generator, which is slow to compile."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import namespace
from homjax.linalg.storing import stored

# Named, so that a run does not depend on JAX's default. Of the others, Philox does not compile for
# several devices, and XLA can take exponential time over the unrolled rounds of threefry4x32.
GENERATOR = "threefry2x32"


def as_seed(key: Array) -> Array:
    """The two words from which `counted_noise` draws, for a key of any generator."""
    seed = jax.random.key_data(key)
    return seed if seed.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def draw_noise(key: Array, num_normal: int, num_uniform: int) -> tuple[Array, Array]:
    """Normal and uniform numbers."""
    bits = jax.random.bits(key, (num_normal + num_normal % 2 + num_uniform,), jnp.uint32)
    return _from_bits(bits, num_normal, num_uniform)


def counted_noise(
    seed: Any, counter: Any, num_normal: int, num_uniform: int = 0
) -> tuple[Array, Array]:
    """As `draw_noise`, from a seed and a counter. It saves deriving a key for each iteration."""
    bits = counted_bits(seed, counter, (num_normal + 1) // 2 + (num_uniform + 1) // 2)
    return _from_bits(bits, num_normal, num_uniform)


def counted_bits(seed: Any, counter: Any, num_pairs: int) -> Any:
    """Twice `num_pairs` random words. Different counters give independent ones.

    They are the same words in NumPy as in JAX.
    """
    xp = namespace(seed, counter)
    x, y = xp.full(num_pairs, counter, np.uint32), xp.arange(num_pairs, dtype=np.uint32)
    keys = seed[:1], seed[1:], seed[:1] ^ seed[1:] ^ np.uint32(0x1BD11BDA)
    x, y = x + keys[0], y + keys[1]
    for i in range(5):
        for turn in ((13, 15, 26, 6), (17, 29, 16, 24))[i % 2]:
            x = x + y
            y = x ^ ((y << turn) | (y >> 32 - turn))
        x, y = x + keys[(i + 1) % 3], y + keys[(i + 2) % 3] + (i + 1)
    return xp.concatenate([x, y])


def fixed_normal(*shape: int) -> np.ndarray:
    """Standard normal numbers that are the same at every call."""
    # A new object, since JAX remembers in which precision it first met an array.
    return _fixed_normal(shape).view()


@functools.lru_cache(maxsize=32)
def _fixed_normal(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def _from_bits(bits: Any, num_normal: int, num_uniform: int) -> tuple[Any, Any]:
    """Box and Muller's transform, which is quicker than jax.random.normal's erf_inv."""
    xp, pairs, u = namespace(bits), (num_normal + 1) // 2, (bits.astype(float) + 0.5) * 2.0**-32
    u = stored(u) if xp is jnp else u
    radius = xp.sqrt(-2 * xp.log(u[:pairs]))
    sin, cos = _sin_and_cos(math.pi * (u[pairs : 2 * pairs] - 0.5))
    normal = xp.concatenate([radius * (cos * cos - sin * sin), radius * 2 * sin * cos])
    return normal[:num_normal], u[2 * pairs : 2 * pairs + num_uniform]


def _sin_and_cos(angle: Array) -> tuple[Array, Array]:
    """Their series, for angles within ±π/2. It vectorises, where XLA's functions are calls."""
    square, sin, cos = angle * angle, 0 * angle, 0 * angle
    for j in reversed(range(7 if angle.dtype == jnp.float32 else 9)):
        sin = 1 / math.factorial(2 * j + 1) - square * sin
        cos = 1 / math.factorial(2 * j) - square * cos
    return angle * sin, cos
