"""Saving a run as it goes, and working out what is left of it.

A run is a function of its call, so whatever is lost can be computed again from an earlier state.
"""

import math
import secrets
import time
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import jax
import numpy as np

from homjax.storage import archive
from homjax.storage.directory import Directory, blank
from homjax.storage.fingerprint import Identity, difference, fingerprint, probes_for
from homjax.storage.results import FIELDS

# Saves come a tenth of the run so far apart, within these bounds, unless they are slow.
_LEAST_SECONDS, _MOST_SECONDS = 1.0, 60.0
_WORK_PER_SAVE = 30  # in units of the time that saving takes
_DRAWS_PER_STATE = 4  # An old state is kept for each this many times its size in draws.


class Snapshot(NamedTuple):
    """A run between two iterations. Storage does not interpret the sampler's own `arrays`."""

    iteration: int
    fields: dict[str, Any]  # the `FIELDS` of the result so far; read back, it has no draws
    arrays: dict[str, np.ndarray]
    layout: dict[str, Any]  # plain numbers that say how the arrays are arranged


class Gap(NamedTuple):
    """Work to do: from a snapshot, or else from where the run is, until `stop` draws exist."""

    start: Snapshot | None
    stop: int


class Checkpoint:
    """The directory of one run: `claim`, `open`, `resume`, `save` when it is `due`, and `close`.

    Of several processes that share a run, only one `writes`.
    """

    def __init__(self, path: Path, writes: bool = True) -> None:
        self._directory, self._writes = Directory(path), writes
        self._lock: BinaryIO | None = None
        self._run: str | None = None
        self._probes: list[np.ndarray] | None = None
        self._fingerprint: dict[str, Any] = {}
        self._stored = np.zeros(0, bool)  # (draw,): which are known to be in its files
        self._extent = -1  # the latest iteration of which it had a state when it was opened
        self._began = self._next_save = time.monotonic()

    def claim(self) -> archive.Archive | None:
        """Take the directory. Returns its latest state, if it has one."""
        directory = self._directory
        if self._writes:
            self._lock = directory.claim()
        state = directory.latest_state(math.inf)
        if state is None and directory.numbers("draws"):
            raise directory.no_state()
        return state

    def open(self, identity: Identity, state: archive.Archive | None, as_stored: Identity) -> None:
        """Check that the state that `claim` found, if any, is of the run that is `as_stored`."""
        directory, self._identity = self._directory, identity
        self._num_warmup, self._thin = identity.settings["num_warmup"], identity.settings["thin"]
        if state is None:
            return
        if cause := difference(as_stored, state):
            raise ValueError(
                f"checkpoint {directory.path} is of another run: {cause}. Repeat that run's call, "
                "or pass a new directory. homjax.load reads the draws that are there."
            )
        self._run, self._probes = state.get("run"), state.get("fingerprint")["probes"]
        self._extent = state.get("number")

    def close(self) -> None:
        if self._lock is not None:
            self._lock.close()

    def is_ahead_of(self, iteration: int) -> bool:
        """Whether an earlier call got further, so that there is something to `resume`."""
        return self._extent > iteration

    def has_draws(self, count: int) -> bool:
        """Whether `resume` found all of the first so many."""
        return bool(self._stored[:count].sum() == count)

    def resume(self, draws: Any, stats: dict[str, np.ndarray]) -> list[Gap]:
        """Fill the stored draws into NumPy buffers with axes (chain, draw), and plan the rest.

        The last gap may be empty, since the result needs the state after the last draw. A
        statistic that a file lacks is NaN, or else zero.
        """
        wanted = stats["lp"].shape[1]
        self._stored = np.zeros(wanted, bool)
        if self._run is None:
            return [Gap(None, wanted)]
        self._read_draws(draws, stats)
        self._next_save = time.monotonic() + _LEAST_SECONDS
        gaps, reached = list[Gap](), 0
        for first, stop in [*_runs(~self._stored), (wanted, wanted)]:
            state = self._directory.latest_state(self._num_warmup + first * self._thin)
            if state is not None and (state.get("number") > reached or not gaps):
                gaps.append(Gap(_snapshot(state), stop))
            else:
                gaps.append(Gap(None, stop))
            reached = self._num_warmup + stop * self._thin
        return gaps

    def _read_draws(self, draws: Any, stats: dict[str, np.ndarray]) -> None:
        wanted = len(self._stored)
        numbers = [number for number in self._directory.numbers("draws") if number < wanted]
        for chunk in self._directory.read("draws", numbers):
            first, stop = chunk.get("number"), min(chunk.get("stop"), wanted)
            buffers, sources = jax.tree.leaves(draws), chunk.leaves("draws")
            if list(map(_of_one_draw, buffers)) != list(map(_of_one_draw, sources)):
                self._directory.damaged.add(chunk.path)
                continue
            for buffer, source in zip(buffers, sources, strict=True):
                buffer[:, first:stop] = source[:, : stop - first]
            columns = chunk.get("stats")
            for name, buffer in stats.items():
                known = name in columns
                buffer[:, first:stop] = columns[name][:, : stop - first] if known else blank(buffer)
            self._stored[first:stop] = True

    def due(self) -> bool:
        return self._writes and time.monotonic() >= self._next_save

    def save(self, snapshot: Snapshot, amend: bool = False) -> None:
        """Store the draws that are new, and then the state after them.

        The first save stores a few of the positions, at which later calls compare their density.
        A state that is already stored is written again only in order to `amend` it.
        """
        fields, Q = snapshot.fields, snapshot.fields["state"].Q
        if not self._fingerprint:  # Every process takes part, since the data may span them.
            self._run = self._run or secrets.token_hex(16)
            self._probes = self._probes or probes_for(self._identity.space, Q)
            self._fingerprint = fingerprint(self._identity, self._probes)
        if not self._writes:
            return
        began = time.monotonic()
        try:
            self._write(snapshot, {name: fields[name] for name in FIELDS}, amend)
        except OSError as error:
            error.add_note(
                "What the checkpoint held is intact. Make room or mend the disk, and repeat the "
                "call to resume."
            )
            raise
        now = time.monotonic()
        wait = min(max(_LEAST_SECONDS, (now - self._began) / 10), _MOST_SECONDS)
        self._next_save = now + max(wait, _WORK_PER_SAVE * (now - began))

    def _write(self, snapshot: Snapshot, fields: dict[str, Any], amend: bool) -> None:
        directory = self._directory
        directory.sweep()
        arrays = {name: fields.pop(name) for name in ("draws", "stats")}
        count = arrays["stats"]["lp"].shape[1]
        self._stored = np.pad(self._stored, (0, max(count - len(self._stored), 0)))
        for first, stop in _runs(~self._stored[:count]):
            chunk = jax.tree.map(lambda leaf, part=slice(first, stop): leaf[:, part], arrays)
            place = {"run": self._run, "number": first, "stop": stop}
            archive.write(directory.file("draws", first), "draws", place | chunk)
            self._stored[first:stop] = True
        path = directory.file("state", snapshot.iteration)
        if amend or not path.exists():
            place = {"run": self._run, "number": snapshot.iteration}
            sampler = {"layout": snapshot.layout, "sampler": snapshot.arrays}
            archive.write(path, "state", place | self._fingerprint | fields | sampler)
            per_draw = sum(leaf[:, :1].nbytes for leaf in jax.tree.leaves(arrays))
            self._prune(per_draw / self._thin, path.stat().st_size)

    def _prune(self, bytes_per_iteration: float, state_bytes: int) -> None:
        """Keep the newest two states, the one that ends warm-up, and a few to recompute from."""
        num_warmup, kept = self._num_warmup, None
        for number in self._directory.numbers("state")[:-2]:
            if number >= num_warmup and (
                kept is None
                or (number - kept) * bytes_per_iteration >= _DRAWS_PER_STATE * state_bytes
            ):
                kept = number
            else:
                self._directory.file("state", number).unlink()


def _snapshot(state: archive.Archive) -> Snapshot:
    fields = {name: state.get(name) for name in ("state", "health", "num_gradients")}
    arrays = state.get("sampler") if state.version > 1 else {}
    return Snapshot(state.get("number"), fields, arrays, state.get("layout"))


def _of_one_draw(array: np.ndarray) -> tuple:
    return len(array), array.shape[2:], array.dtype


def _runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """Where each run of true flags starts and stops."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
