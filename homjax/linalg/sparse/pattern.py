"""The pattern of a symmetric matrix from a few of its products, by group testing."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy  # Its submodules load when first used.

from homjax.linalg.sparse.colouring import colour_columns, dense_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

BATCH = 8  # vectors in each call of `product`
SPLIT = 4  # parts into which each round cuts a block of columns


def find_pattern(
    product: Callable[[np.ndarray], np.ndarray], size: int, most_products: int
) -> csr_array | None:
    """Where H is not zero, and its diagonal, given `product(V) = V @ H` for V of one shape.

    Each round cuts the blocks of columns finer, and finds the blocks that each row touches. NaN
    counts as not zero. None if H is mostly full, or needs more than `most_products` vectors.
    """
    rng, left = np.random.default_rng(0), most_products

    def touched(groups: np.ndarray) -> np.ndarray | None:
        """Whether each group of columns touches each row. Group -1 is left out."""
        nonlocal left
        batches = np.arange(-(-(groups.max() + 1) // BATCH) * BATCH).reshape(-1, BATCH, 1)
        if (left := left - batches.size) < 0:
            return None
        weights = rng.uniform(1, 2, size)  # random, so that entries do not cancel
        return np.concatenate([np.asarray(product((groups == g) * weights)) != 0 for g in batches])

    found = scipy.sparse.eye_array(size, dtype=bool, format="csr")
    is_open = np.ones(size, bool)  # not yet set aside as dense
    starts = np.zeros(1, int)
    candidates = scipy.sparse.csr_array(np.ones((size, 1), bool))  # rows by blocks
    blocks, exact = SPLIT, False
    while is_open.any() and not (exact and len(starts) == size):
        blocks, is_check = blocks * SPLIT, len(starts) == size
        finer = np.unique(np.arange(blocks) * size // blocks) if blocks < size else np.arange(size)
        candidates, starts = candidates[:, np.searchsorted(starts, finer, "right") - 1], finer
        widest = max(1, np.diff(candidates.indptr).max())
        if widest > left:
            return None
        colours = colour_columns(candidates)
        # Columns in no useful order need very many colours. Sharing colours lets a few false
        # candidates through, which later rounds remove.
        exact = is_check or colours.max() < 2 * widest
        if not exact:
            colours = rng.permutation(colours.max() + 1)[colours] % (2 * widest)
        hits = touched(np.where(is_open, np.repeat(colours, np.diff(starts, append=size)), -1))
        if hits is None:
            return None
        rows, columns = candidates.nonzero()
        # A colour past the last product has only columns that were set aside.
        keep = (colours[columns] < len(hits)) & hits[colours[columns] % len(hits), rows]
        rows, columns = rows[keep], columns[keep]
        if len(starts) >= 64 and len(rows) > 0.75 * size * len(starts):
            return None

        dense = dense_rows(SPLIT * np.bincount(rows, minlength=size))
        if len(dense) and len(starts) < size:
            groups = np.full(size, -1)
            groups[dense] = np.arange(len(dense))
            if (hits := touched(groups)) is None:
                return None
            which, where = hits[: len(dense)].nonzero()
            found += _pattern(dense[which], where, found.shape)
            is_open[dense] = False
        candidates = _pattern(rows[is_open[rows]], columns[is_open[rows]], candidates.shape)

    if is_open.any():
        found += candidates.multiply(is_open).tocsr()
    found += found.T
    found.eliminate_zeros()
    return found if found.nnz <= 0.75 * size**2 else None


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
