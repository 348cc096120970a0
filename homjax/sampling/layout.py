"""What a run costs: how its chains are dealt into ensembles, and whether their draws will fit."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from homjax import platforms
from homjax.adaptation.options import Settings
from homjax.backend import PyTree, T
from homjax.dynamics.positions import position_size
from homjax.runtime import cost
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Space

Device: TypeAlias = Any  # a `jax.Device`, which JAX gives no type

# Below this much arithmetic a step, an ensemble is mostly overhead, and a core gains little.
_WORK_PER_CORE = 4000
_BUFFER_BYTES = 2**23
_MOST_DRAWS_A_CALL = 512
_NUM_STATS = 8
_COPIES_OF_A_POINT, _NUMBERS_OF_A_CHAIN = 16, 64  # that a moving chain holds, at least
_COPIES_OF_DRAWS = 4
_LOGARITHMS = "log", "log1p", "lgamma"
_MANY_LOGARITHMS = 512
_GRADIENT_WORK = 3  # times that of the density
_DRIFT_WORK = 20  # for each generator


class Layout(NamedTuple):
    num_ensembles: int
    ensemble_size: int  # Spare chains are dropped later.
    capacity: int  # the most draws that an ensemble returns at a time

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_ensembles, self.ensemble_size


def by_chain(tree: T, num_chains: int | None = None) -> T:
    """From leading axes (ensemble, chain) to one, with the first `num_chains` or all."""
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:])[:num_chains], tree)


def deal(num_chains: int, devices: Sequence[Device], work: int, kept: PyTree) -> Layout:
    """An ensemble for each device, or for each core if a chain's `work` in a step repays it."""
    most = len(devices)
    if most == 1 and platforms.is_cpu(devices[0]):
        most = max(1, min(_num_cores(), num_chains * work // _WORK_PER_CORE))
    size = math.ceil(num_chains / most)
    capacity = max(1, min(_MOST_DRAWS_A_CALL, _BUFFER_BYTES // (size * _bytes_per_draw(kept))))
    every_device = jax.process_count() > 1 and len(devices) > 1
    return Layout(most if every_device else math.ceil(num_chains / size), size, capacity)


def step_work(logdensity: Traced, space: Space) -> int:
    """Roughly how many numbers one chain reads for a gradient and a drift."""
    known = _GRADIENT_WORK * cost.work(logdensity) + _DRIFT_WORK * space.num_generators
    return max(known, _WORK_PER_CORE) if cost.is_unbounded(logdensity) else known


def has_many_logarithms(logdensity: Traced) -> bool:
    """Whether a density's value costs much more than its gradient, which needs none of them."""
    return cost.work(logdensity, _LOGARITHMS) >= _MANY_LOGARITHMS


def mesh_for(layout: Layout, devices: Sequence[Device]) -> Mesh | None:
    """A device for each ensemble, if there are enough."""
    if 1 < layout.num_ensembles <= len(devices):
        return Mesh(np.array(devices[: layout.num_ensembles]), ("ensembles",))
    return None


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _bytes_per_draw(kept: PyTree) -> int:
    """The size of one draw of one chain, with its statistics."""
    real = jax.dtypes.canonicalize_dtype(float).itemsize
    return _NUM_STATS * real + sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(kept))


def room_for_draws(kept: PyTree, num_chains: int, devices: Sequence[Device]) -> int:
    """How many of each chain can be held, and still be checked and copied to a larger array."""
    room = _memory(devices) / (_COPIES_OF_DRAWS * num_chains * _bytes_per_draw(kept))
    # A power of two, so that a run seldom depends on its machine.
    return 2 ** int(math.log2(min(max(room, 1), 2**30)))


def check_memory(
    settings: Settings, kept: PyTree, num_chains: int, num_samples: int, devices: Sequence[Device]
) -> None:
    """Refuse a run whose chains and draws could not be held."""
    draws = num_chains * num_samples * _bytes_per_draw(kept)
    # Each process holds all the draws, but moves only its own share of the chains.
    own_chains = num_chains / len({device.process_index for device in devices})
    chains = own_chains * settings.num_temperatures * _bytes_per_chain(settings.space)
    if draws + chains <= (available := _memory(devices)):
        return
    need = (
        f"need {(draws + chains) / 2**30:,.1f} GiB of memory, and there are "
        f"{available / 2**30:,.1f} GiB"
    )
    if chains > draws:
        ladder = f" × tempering={settings.num_temperatures}" if settings.tempered else ""
        raise MemoryError(
            f"num_chains={num_chains}{ladder} chains {need}. Ask for fewer, and let each make more "
            "draws."
        )
    raise MemoryError(
        f"num_chains={num_chains} × num_samples={num_samples} draws {need}. Ask for fewer, with "
        "`thin` to keep the run as long, or pass `keep` to store only a function of each point."
    )


def check_workspace(needed: int, num_chains: int, devices: Sequence[Device]) -> None:
    """Refuse a run whose compiled loop needs more bytes than there are, as a large density may."""
    if needed > (available := _memory(devices)):
        raise MemoryError(
            f"Evaluating logdensity for num_chains={num_chains} chains at once needs "
            f"{needed / 2**30:,.1f} GiB of memory, and there are {available / 2**30:,.1f} GiB. Ask "
            "for fewer chains, and let each make more draws."
        )


def _bytes_per_chain(space: Space) -> int:
    """Less than a chain takes while it moves, even if its density needs no room."""
    real = jax.dtypes.canonicalize_dtype(float).itemsize
    return real * (_COPIES_OF_A_POINT * position_size(space) + _NUMBERS_OF_A_CHAIN)


def _memory(devices: Sequence[Device]) -> float:
    """Bytes that the draws may take: they are gathered on the host, then put on the devices."""
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            continue
    local = [device for device in devices if device.process_index == jax.process_index()]
    limits.append(sum((d.memory_stats() or {}).get("bytes_limit", math.inf) for d in local))
    return min(limits)
