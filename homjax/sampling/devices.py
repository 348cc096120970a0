"""The devices of a run, the processes that own them, and where its result is put."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from homjax.backend import PyTree
from homjax.platforms import chosen_device, default_device
from homjax.sampling.layout import Device
from homjax.sampling.result import Result


def accept_devices(devices: Sequence[Device] | None, traced: bool) -> tuple[Device, ...]:
    """The devices to run on."""
    if devices is None:
        uses_all = not traced and chosen_device() is None
        return tuple(jax.devices()) if uses_all else (default_device(),)
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(device, jax.Device) for device in devices)
    ):
        raise TypeError(f"devices must list JAX devices, not {devices!r}. Pass jax.devices()[:2].")
    if len(set(devices)) < len(devices) or len({device.platform for device in devices}) > 1:
        raise ValueError(f"devices must be distinct and of one kind, not {devices!r}.")
    if not _local(devices):
        raise ValueError(
            "devices has none of this process's. Pass jax.devices() or jax.local_devices()."
        )
    return tuple(devices)


def _local(devices: Sequence[Device]) -> list[Device]:
    return [device for device in devices if device.process_index == jax.process_index()]


def place(result: Result, devices: Sequence[Device]) -> Result:
    """Split draws by chain if they divide evenly over `devices`, else put them on the first.

    Each process gets the whole result on its own devices, so that it can summarise and save it.
    """
    local = _local(devices)
    if len(local) == 1 or len(result.stats["lp"]) % len(local):
        # Uncommitted where that comes to the same, so that it mixes with arrays from anywhere.
        device = None if local[0] == default_device() else local[0]
        return jax.device_put(result, device, may_alias=True)
    return jax.device_put(result, shardings(result, Mesh(np.array(local), ("ensembles",))))


def shardings(result: Result, mesh: Mesh) -> Result:
    """For each array, a split by chain if it is of draws and divides evenly, or else copies."""

    def everywhere(tree: PyTree, *axes: str) -> PyTree:
        return jax.tree.map(lambda _: NamedSharding(mesh, PartitionSpec(*axes)), tree)

    axes = () if len(result.stats["lp"]) % mesh.size else mesh.axis_names
    draws, stats = everywhere((result.draws, result.stats), *axes)
    return dataclasses.replace(everywhere(result), draws=draws, stats=stats)


class Processes:
    """The processes that run one call. They must make the same moves, though clocks differ."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self._devices = tuple(devices)
        self.alone = len(_local(devices)) == len(devices)
        self.leads = devices[0].process_index == jax.process_index()

    def largest(self, *numbers: float) -> Sequence[float]:
        """The largest of each number over the processes. It waits for all of them."""
        if self.alone:
            return numbers
        by_device, maximum = _maximum(self._devices)
        row = np.array([numbers], np.float32)
        shape = (len(self._devices), len(numbers))
        return maximum(jax.make_array_from_callback(shape, by_device, lambda _: row)).tolist()

    def agree(self, data: bytes) -> bool:
        """Whether every process has the same bytes, given that all have as many."""
        both = self.largest(*data, *(-byte for byte in data))
        return list(both[: len(data)]) == [-number for number in both[len(data) :]]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If one process fails in this context all do, and none is left waiting."""
        try:
            yield
        except Exception:
            self.largest(1)
            raise
        if self.largest(0)[0]:
            raise RuntimeError("Another process could not use the checkpoint. See its error.")


@functools.cache
def _maximum(devices: tuple[Device, ...]) -> tuple[NamedSharding, Callable]:
    mesh = Mesh(np.array(devices), ("devices",))
    everywhere = NamedSharding(mesh, PartitionSpec())
    maximum = jax.jit(lambda rows: rows.max(axis=0), out_shardings=everywhere)
    return NamedSharding(mesh, PartitionSpec("devices")), maximum
