"""Compiling for an H100 with no device, and counting what a transition launches there.

It needs JAX's CUDA plugin and NVIDIA's assembler, which `make test-gpu` installs.
"""

import functools
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

# The data sheet of an H100 SXM, in the form that XLA takes.
_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_350_000_000_000,
}
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "fusion-done"}


@functools.cache
def h100():
    """A sharding on a device that exists only for the compiler."""
    jax.devices()  # This loads the plugin.
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    device = f"cuda_compute_capability {{ major: 9 }} {limits}"
    text = f'platform_name: "CUDA" gpu_device_info {{ {device} }}'
    found = topologies.get_topology_desc("h100", "cuda", target_config=text, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(found.devices[0])


def compiled(function, *arguments):
    """The optimised program, as text."""
    likes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=h100()), arguments
    )
    return jax.jit(function, out_shardings=h100()).lower(*likes).compile().as_text()


class Cost(NamedTuple):
    """Of one pass through a computation, with one turn of each loop and each cheapest branch."""

    launches: int = 0
    polled_loops: int = 0  # those whose length is not known when they start
    branches: int = 0

    def plus(self, other):
        return Cost(*(a + b for a, b in zip(self, other, strict=True)))


class Program:
    def __init__(self, text):
        found = re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
        self.lines = {name: body.splitlines() for name, body in found}

    def cost(self, name):
        """A loop's test of whether to go on is not counted."""
        total = Cost()
        for line in self.lines[name]:
            operation = re.search(r"[\]})] ([a-z][\w-]*)\(", line)[1]
            if operation == "while":
                own = Cost(polled_loops="known_trip_count" not in line)
                total = total.plus(own).plus(self.cost(_body(line)))
            elif operation == "conditional":
                total = total.plus(Cost(branches=1)).plus(min(map(self.cost, _branches(line))))
            elif operation not in _NO_LAUNCH:
                total = total.plus(Cost(launches=1))
        return total

    def transitions(self, marker):
        """The cost of a turn of each loop that holds the choice whether to retry.

        `marker` is the shape of an array that only those loops carry.
        """
        loops = [line for lines in self.lines.values() for line in lines if " while(" in line]
        bodies = [_body(line) for line in loops if marker in line and "known_trip" not in line]
        chosen = [b for b in bodies if any(" conditional(" in line for line in self.lines[b])]
        return [Cost(polled_loops=1).plus(self.cost(body)) for body in chosen]


def _body(line):
    return re.search(r"body=%?([\w.-]+)", line)[1]


def _branches(line):
    listed = re.search(r"branch_computations=\{(.*?)\}", line)
    if listed:
        return re.findall(r"[\w.-]+", listed[1])
    return re.findall(r"_computation=%?([\w.-]+)", line)
