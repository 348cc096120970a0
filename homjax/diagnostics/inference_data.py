"""`Result.to_arviz`.

Each group is built as a dataset of its own. ArviZ's `from_dict` would give a statistic the
dimensions of a variable with the same name, and its arguments differ between versions.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from homjax.diagnostics.mapping import map_draws
from homjax.diagnostics.variables import names_of, on_host, pooled
from homjax.extras import require
from homjax.spaces.base import Space
from homjax.spaces.statistics import Quantity, quantities

_SAMPLE_DIMS = "chain", "draw"


class _Variable(NamedTuple):
    """`last` is the name and the labels of a last axis that is ours, and not the user's."""

    values: np.ndarray
    last: tuple[str, list] | None = None
    observed: np.ndarray | None = None  # which entries to keep, along the first of the user's axes


def to_arviz(
    space: Space | None,
    draws: Any,
    stats: dict,
    *,
    log_likelihood: Any = None,
    posterior_predictive: Any = None,
    observed_data: Any = None,
    coords: Mapping | None = None,
    dims: Mapping | None = None,
    masks: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """The draws under their names, and the other groups, in the form of the installed ArviZ.

    In those groups, a variable that `masks` names keeps only the entries where its mask is true.
    """
    draws, stats = on_host(draws, stats, "to_arviz()")
    arviz, shape = require("arviz", "arviz"), stats["diverging"].shape
    if callable(log_likelihood):
        log_likelihood = map_draws(log_likelihood, draws, name="log_likelihood")
        if getattr(log_likelihood, "shape", None) == shape:
            raise ValueError(
                "log_likelihood returned one number. Return an array with a term for each "
                "observation, and not their sum."
            )
    data = {
        "log_likelihood": _arrays("log_likelihood", log_likelihood, shape),
        "posterior_predictive": _arrays("posterior_predictive", posterior_predictive, shape),
        "observed_data": _arrays("observed_data", observed_data, ()),
    }
    # ArviZ pairs these groups by name, so a lone array takes the name that the others agree on.
    named = {
        name for leaves in data.values() for name in names_of(filter(None, leaves), "y").values()
    }
    root = named.pop() if len(named) == 1 else "y"
    groups = {"posterior": _posterior(space, draws, shape)}
    for group, leaves in data.items():
        if leaves:
            names = _names(leaves, root if () in leaves else "y")
            groups[group] = {
                names[path]: _real(x)._replace(observed=(masks or {}).get(names[path]))
                for path, x in leaves.items()
            }

    known = [name for variables in groups.values() for name in variables]
    if unknown := [name for name in dims or {} if name not in known]:
        raise ValueError(f"dims names {unknown[0]!r}, which is no variable. Use one of {known}.")
    sets = {name: _dataset(name, group, dims or {}, coords or {}) for name, group in groups.items()}
    statistics = {name: _Variable(values) for name, values in stats.items()}
    sets["sample_stats"] = _dataset("sample_stats", statistics, {}, coords or {})
    if _is_old():
        return arviz.InferenceData(**sets)
    return require("xarray", "arviz").DataTree.from_dict(sets)


def _is_old() -> bool:
    return require("arviz", "arviz").__version__.startswith("0.")


def _arrays(group: str, tree: Any, shape: tuple[int, ...]) -> dict[tuple, np.ndarray]:
    """The leaves of a user's group by their paths, if each begins with the axes `shape`."""
    arrays = {}
    # Observations often come as lists of numbers.
    is_leaf = None if shape else lambda node: isinstance(node, list)
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf):
        arrays[path] = np.atleast_1d(leaf)
        if callable(leaf) or arrays[path].shape[: len(shape)] != shape:
            found = "is a function" if callable(leaf) else f"has shape {arrays[path].shape}"
            wanted = f"with leading axes (chain, draw) = {shape}, such as `predict` returns"
            raise ValueError(
                f"{group}{jax.tree_util.keystr(path)} {found}. Pass arrays "
                f"{wanted if shape else 'of observations'}."
            )
    return arrays


def _names(paths: Iterable[tuple], root: str) -> dict[tuple, str]:
    return names_of(paths, root, taken=(*_SAMPLE_DIMS, "part"))


def _real(x: np.ndarray) -> _Variable:
    """ArviZ knows only real arrays, so a complex one gains a last dimension."""
    if np.iscomplexobj(x):
        return _Variable(np.stack([x.real, x.imag], axis=-1), ("part", ["re", "im"]))
    return _Variable(x)


def _posterior(space: Space | None, draws: Any, shape: tuple[int, ...]) -> dict[str, _Variable]:
    """A point with several arrays, such as an axis, is joined by quantities that ignore which."""
    leaves = dict(jax.tree.leaves_with_path(draws))
    found = quantities(space, pooled(draws)) if space and space.ambiguity else []
    derived = [quantity for quantity in found if quantity.derived]
    names = _names([*leaves, *(quantity.path for quantity in derived)], "x")
    posterior = {names[path]: _real(x) for path, x in leaves.items()}
    for quantity in derived:
        name = "_".join(filter(None, (names[quantity.path], quantity.derived, quantity.part)))
        name = _unused(name, posterior)
        values = quantity.values.reshape(*shape, *quantity.values.shape[1:])
        posterior[name] = _Variable(values, (f"{name}_entry", _entry_labels(quantity)))
    return posterior


def _entry_labels(quantity: Quantity) -> list:
    if quantity.entries is None:
        return list(range(quantity.values.shape[-1]))
    return [f"{i}, {j}" for i, j in zip(*quantity.entries, strict=True)]


def _dataset(group: str, variables: dict[str, _Variable], dims: Mapping, coords: Mapping) -> Any:
    leading = () if group == "observed_data" else _SAMPLE_DIMS
    origin = require("arviz", "arviz").rcParams["data.index_origin"]
    axes, labels = {}, dict[str, Any]()
    for name, (values, last, _) in variables.items():
        count = values.ndim - len(leading) - (last is not None)
        own = dims.get(name, [])
        own = [own] if isinstance(own, str) else list(own)
        # An observation may be a vector, and still has one term of the likelihood.
        if len(own) > count and group != "log_likelihood":
            raise ValueError(f"dims[{name!r}] is {own}, but {name} has {count} axes to name.")
        own = own[:count] + [f"{name}_dim_{axis}" for axis in range(len(own), count)]
        axes[name] = [*leading, *own, *(last[:1] if last else ())]
        given = dict([last] if last else []) | dict(coords)
        for dim, size in zip(axes[name], values.shape, strict=True):
            labels.setdefault(dim, np.asarray(given.get(dim, origin + np.arange(size))))
            if labels[dim].shape != (size,):
                raise ValueError(
                    f"{name} has {size} entries along {dim!r}, which has {labels[dim].size} "
                    "labels. Make dims and coords agree with its shape."
                )

    arrays = {name: variable.values for name, variable in variables.items()}
    for name, (values, _, mask) in variables.items():
        if mask is None:
            continue
        masked = slice(len(leading), len(leading) + mask.ndim)
        if values.shape[masked] == mask.shape:
            arrays[name] = values[(slice(None),) * len(leading) + (mask,)]
            dim = _observed_dimension(name, axes[name][masked], axes)
            labels[dim] = _observed_labels([labels[own] for own in axes[name][masked]], mask)
            axes[name][masked] = [dim]
    labels = {dim: labels[dim] for own in axes.values() for dim in own}

    # A DataTree forbids a slash. It would drop a variable that has the name of a dimension, so the
    # dimension gives way.
    slash, names, renamed = "/" if _is_old() else ".", dict[str, str](), dict[str, str]()
    for new, old in (names, variables), (renamed, labels):
        for name in sorted(old, key=lambda name: "/" in name):
            new[name] = _unused(name.replace("/", slash), {*names.values(), *renamed.values()})
    return require("xarray", "arviz").Dataset(
        {names[name]: ([renamed[dim] for dim in axes[name]], arrays[name]) for name in axes},
        coords={renamed[dim]: values for dim, values in labels.items()},
        attrs={"inference_library": "homjax"},
    )


def _observed_dimension(name: str, masked: list[str], axes: dict[str, list[str]]) -> str:
    """One dimension for the entries that a mask leaves of some. A lone one keeps its name."""
    others = {dim for other in axes if other != name for dim in axes[other]}
    return masked[0] if len(masked) == 1 and masked[0] not in others else f"{name}_observed"


def _observed_labels(labels: list[np.ndarray], mask: np.ndarray) -> np.ndarray:
    kept = [along[index] for along, index in zip(labels, np.nonzero(mask), strict=True)]
    if len(kept) == 1:
        return kept[0]
    return np.array([", ".join(map(str, entry)) for entry in zip(*kept, strict=True)])


def _unused(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name
