"""Groups of columns that one product can tell apart (Curtis, Powell and Reid, 1974)."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def colour_columns(pattern: csr_array) -> np.ndarray:
    """Greedy colours 0, 1, ... such that no two columns of one colour share a row."""
    by_column = pattern.tocsc()
    indices, colours = by_column.indices.tolist(), []
    seen = [0] * pattern.shape[0]  # the colours in each row, as bits
    for start, stop in pairwise(by_column.indptr.tolist()):
        rows, taken = indices[start:stop], 0
        for row in rows:
            taken |= seen[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            seen[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours, int)


def dense_rows(products: np.ndarray) -> np.ndarray:
    """The rows worth a product of their own, given how many each would need among the others."""
    order = np.argsort(-products, kind="stable")
    return order[: np.argmin(np.arange(len(order) + 1) + np.pad(products[order], (0, 1)))]
