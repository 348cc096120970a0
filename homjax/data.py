"""Data as people hold them, made into arrays: rotation objects, data frames and masked arrays.

Each is known by what it can do or by its module's name, so that no library need be imported.
"""

import numbers
import warnings
from typing import Any

import jax
import numpy as np

TABLE_LIBRARIES = ("pandas", "polars", "xarray")

_MISSING_TYPES = ("NoneType", "NAType", "NaTType")


def unwrapped(name: str, value: Any, *, matrices: bool = False, nan_passes: bool = False) -> Any:
    """`value` with any object that stands for an array replaced by it, in nested lists too.

    Args:
        name: What errors call the value.
        value: Anything. What is not known here comes back as it is, for the caller to check.
        matrices: Whether the caller wants matrices, for which a rotation or a transform may stand.
        nan_passes: Whether a NaN in a table only warns, since the caller gives NaN for it.
    """
    refuse_masked(name, value)

    def unwrap(path: tuple, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if _is_table(leaf):
            return _numbers_of(where, leaf, nan_passes)
        return _matrices_of(where, leaf, matrices) if _is_transform(leaf) else leaf

    def is_wrapper(node: Any) -> bool:
        return _is_table(node) or _is_transform(node)

    if not any(map(is_wrapper, jax.tree.leaves(value, is_leaf=is_wrapper))):
        return value
    return jax.tree.map_with_path(unwrap, value, is_leaf=is_wrapper)


def refuse_missing(name: str, value: Any) -> None:
    """Raise if a table, or any in a pytree, has a missing value or a NaN."""
    for path, leaf in jax.tree.leaves_with_path(value):
        if _is_table(leaf):
            _numbers_of(name + jax.tree_util.keystr(path), leaf, nan_passes=False)


def refuse_masked(name: str, value: Any) -> None:
    """Raise if an array, or any in a pytree, has masked entries. Converting it drops the mask."""
    if any(map(np.ma.is_masked, jax.tree.leaves(value))):
        raise ValueError(
            f"{name} has masked entries, and JAX would read the numbers under the mask as data. "
            "Leave them out: `a.compressed()` does so for numbers, and `np.ma.compress_rows(a)` "
            "for the rows of a matrix."
        )


def _is_transform(value: Any) -> bool:
    """SciPy's `Rotation` and `RigidTransform`, and JAX's `Rotation`."""
    return callable(getattr(type(value), "as_matrix", None))


def _matrices_of(name: str, transform: Any, wanted: bool) -> Any:
    if not wanted:
        raise TypeError(
            f"{name} is a {type(transform).__name__}, which stands for a matrix, and no matrix is "
            "wanted here. Pass an array, such as the direction that its `apply` gives, or its "
            "`as_quat()`."
        )
    return transform.as_matrix()


def _is_table(value: Any) -> bool:
    """A data frame, a column, or the array of objects that a frame with nullable columns gives."""
    if isinstance(value, np.ndarray):
        return value.dtype == object
    library = type(value).__module__.partition(".")[0]
    return library in TABLE_LIBRARIES and hasattr(value, "__array__")


def _numbers_of(name: str, table: Any, nan_passes: bool) -> np.ndarray:
    cells = np.asarray(table)
    if cells.dtype == object:
        is_number = np.vectorize(lambda cell: isinstance(cell, numbers.Number), otypes=[bool])
        if (others := np.argwhere(~is_number(cells))).shape[0]:
            cell = cells[tuple(others[0])]
            if type(cell).__name__ in _MISSING_TYPES:
                raise ValueError(_missing(name, table, others[0]))
            raise TypeError(
                f"{name} is not an array of numbers: it has {cell!r}{_place(table, others[0])}. "
                "Pass only the columns that hold numbers."
            )
        is_complex = any(isinstance(cell, complex) for cell in cells.flat)
        cells = cells.astype(complex if is_complex else float)
    if cells.dtype.kind in "fc" and (gaps := np.argwhere(np.isnan(cells))).shape[0]:
        if not nan_passes:
            raise ValueError(_missing(name, table, gaps[0]))
        warnings.warn(_missing(name, table, gaps[0]), stacklevel=2)
    return cells


def _missing(name: str, table: Any, index: np.ndarray) -> str:
    return (
        f"{name} has a missing value{_place(table, index)}. Leave out the rows that have one, as "
        "a data frame's `dropna()` does."
    )


def _place(table: Any, index: np.ndarray) -> str:
    """Where a cell is, by the table's own labels if it has them."""
    if len(index) not in (1, 2):
        return f" at {index.tolist()}" if len(index) else ""
    is_pandas = hasattr(table, "iloc")
    row = table.index.tolist()[index[0]] if is_pandas else int(index[0])
    if len(index) == 1:
        column = getattr(table, "name", None)
    else:
        column = list(getattr(table, "columns", range(table.shape[1])))[index[1]]
    return f" in row {row!r}" + ("" if column in (None, "") else f", column {column!r}")
