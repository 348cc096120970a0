"""The symbolic analysis of a pattern: index arrays that recover and factorise its matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import scipy  # Its submodules load when first used.

from homjax.linalg.sparse.colouring import colour_columns, dense_rows
from homjax.linalg.sparse.dissection import dissect

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indices = jax.Array | np.ndarray
MOST_AT_ONCE = 16  # products in a batch, each of which takes the memory of a gradient or two


class Level(NamedTuple):
    """Fronts that are eliminated together. Coordinates are padded with the size of the matrix.

    All fronts lie, as square matrices, in one flat workspace. Each adds entry (i, j) of its Schur
    complement to its parent, at `parent_rows[i] + parent_columns[j]`.
    """

    own: Indices  # (fronts, k)
    rows: Indices  # (fronts, k + b): own + size + 1, then the boundary, as a factor needs them
    parent_rows: Indices  # (fronts, b)
    parent_columns: Indices  # (fronts, b)

    @property
    def workspace(self) -> int:
        return self.rows.size * self.rows.shape[1]


class Plan(NamedTuple):
    """How to recover and factorise matrices of one pattern. A dense plan lists no entries."""

    colours: Indices  # (size,) the product that each column is in
    batches: Indices  # (batches, products in each) the colours, padded with unused ones
    pairs: Indices  # (2, entries) rows and columns
    readings: Indices  # (2, entries) where each entry and its mirror image are among the products
    places: Indices  # of the entries in the workspace, then of the ones that pad its diagonals
    diagonal: Indices  # (size,) among the entries
    levels: tuple[Level, ...]

    @property
    def is_dense(self) -> bool:
        return self.places.shape[-1] == 0

    @property
    def num_products(self) -> int:
        """The products that `recover` takes, padding included."""
        return self.batches.shape[-2] * self.batches.shape[-1]

    @property
    def num_entries(self) -> int:
        """The numbers in L, padding included. A factor holds as many again for its inverse."""
        return sum(level.rows.size * level.own.shape[1] for level in self.levels)


def dense_plan(size: int) -> Plan:
    """The plan of a full matrix: one front, whose entries are a (size, size) array."""
    every, none = np.arange(size, dtype=np.int32), np.zeros((2, 0), np.int32)
    root = Level(every[None], every[None] + size + 1, none[:1], none[:1])
    return Plan(every, _batches(size), none, none, none[0], none[0], (root,))


def analyse(pattern: csr_array, most_entries: int) -> Plan | None:
    """The plan for a symmetric pattern, or None if `num_entries` would exceed `most_entries`."""
    size = pattern.shape[0]
    pattern = scipy.sparse.csr_array(pattern != 0)
    pattern = pattern + pattern.T + scipy.sparse.eye_array(size, dtype=bool, format="csr")
    dense = dense_rows(np.diff(pattern.indptr))
    if pattern.nnz > 2 * most_entries or (fronts := dissect(pattern, dense, most_entries)) is None:
        return None
    tables = [(_padded(own), _padded(boundary)) for own, boundary in fronts]

    # A dense column has a colour to itself, and gives its row by symmetry.
    sparse = np.setdiff1d(np.arange(size), dense)
    colours = np.empty(size, int)
    colours[dense] = np.arange(len(dense))
    colours[sparse] = len(dense) + colour_columns(pattern[sparse][:, sparse])
    i, j = pairs = np.stack(pattern.nonzero())
    readings = colours[pairs[::-1]] * size + pairs
    is_dense = colours[pairs] < len(dense)
    readings = np.where(is_dense & ~is_dense[::-1], readings[::-1], readings)

    places, levels = _assembly(tables, i, j, size)
    batches = _batches(colours.max() + 1)
    plan = Plan(colours, batches, pairs, readings, places, np.flatnonzero(i == j), levels)
    largest_index = max(readings.max(), sum(level.workspace for level in levels))
    if plan.num_entries > most_entries or largest_index >= 2**31:
        return None
    return jax.tree.map(lambda indices: indices.astype(np.int32), plan)


def _assembly(
    tables: list[tuple[np.ndarray, np.ndarray]], i: np.ndarray, j: np.ndarray, size: int
) -> tuple[np.ndarray, tuple[Level, ...]]:
    """Where in the workspace the entries (i, j) and the Schur complements go."""
    members = [np.hstack(table) for table in tables]
    width = np.concatenate([np.full(len(m), m.shape[1]) for m in members])
    start, first = np.cumsum(width**2) - width**2, np.cumsum(width) - width
    numbers = np.split(np.arange(len(width)), np.cumsum([len(m) for m in members])[:-1])
    owner = np.empty(size + 1, int)
    for number, (own, _) in zip(numbers, tables, strict=True):
        owner[own] = number[:, None]
    owner[size] = len(width) - 1
    keys = np.repeat(np.arange(len(width)), width) * (size + 1) + np.concatenate(members, axis=None)
    order, keys = np.argsort(keys), np.sort(keys)

    def locate(front: np.ndarray, coordinate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start of a coordinate's row in a front, and its column. Padding goes to row 0."""
        at = np.searchsorted(keys, front * (size + 1) + coordinate % size)
        column = np.where(coordinate < size, order.take(at, mode="clip") - first[front], 0)
        return start[front] + column * width[front], column

    levels, padding = [], []
    for number, (own, boundary) in zip(numbers, tables, strict=True):
        parent = owner[boundary].min(axis=1, keepdims=True, initial=owner[size])
        levels.append(Level(own, np.hstack([own + size + 1, boundary]), *locate(parent, boundary)))
        front, pivot = np.nonzero(own == size)
        padding.append(start[number[front]] + pivot * (width[number[front]] + 1))
    front = np.minimum(owner[i], owner[j])
    return np.concatenate([locate(front, i)[0] + locate(front, j)[1], *padding]), tuple(levels)


def _padded(sets: csr_array) -> np.ndarray:
    counts = np.diff(sets.indptr)
    table = np.full((len(counts), counts.max()), sets.shape[1])
    table[np.arange(counts.max()) < counts[:, None]] = sets.sorted_indices().indices
    return table


def _batches(count: int) -> np.ndarray:
    """Equal batches, so that one program serves them all."""
    batches = max(1, -(-count // MOST_AT_ONCE))
    return np.arange(batches * -(-count // batches), dtype=np.int32).reshape(batches, -1)
