"""What makes a run this run and no other, so that a checkpoint never joins two.

A function is known by its formula, in which every number has its place. Another version of JAX may
spell a formula otherwise, and version 1 files have none. Then the function is known by its values
at stored points, and by the set of numbers in it, which shows a change that rounding would hide.
Where a later release has respelt a law that the function calls, its values alone are compared.
"""

import dataclasses
import functools
import hashlib
import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.runtime.cost import MATHEMATICS
from homjax.runtime.guard import guarded_jit
from homjax.runtime.jaxprs import equations, inner_programs, opened, source_files
from homjax.runtime.signature import checksum
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Point, Position, Space
from homjax.storage.archive import Archive
from homjax.storage.encoding import Arrays, encode
from homjax.storage.formula import formula

_FUNCTIONS = ("logdensity", "keep", "reference")
_LAST_RESPELLING = 4  # the version of the format at which a law or a space last changed its formula
_RANDOM_PROBES = 6
_START_PROBES = 2  # Here, if nowhere else, the density is finite.


class Identity(NamedTuple):
    """All that the draws of a run depend on."""

    space: Space
    key: Array
    settings: dict[str, Any]  # numbers, strings and tuples of them, `num_warmup` and `thin` too
    defaults: dict[str, Any]  # what a setting counts as in a file that is older than it is
    given: dict[str, Any]  # the arguments that hold arrays, by name
    logdensity: Traced
    keep: Traced | None
    reference: Traced | None


def probes_for(space: Space, Q: Position) -> list[np.ndarray]:
    """Points to compare functions at: some at random, and the first of the positions."""
    return _leaves(_probes(space, jax.tree.map(lambda leaf: leaf[:_START_PROBES], Q)))


def fingerprint(call: Identity, probes: list[np.ndarray]) -> dict[str, Any]:
    """Entries for a state file."""
    return {
        "settings": _settings(call),
        "fingerprint": {
            "jax": jax.__version__,
            "space": _space_digest(call.space),
            "init": _leaves(call.given),
            "probes": probes,
            "formulas": {name: tuple(formula(getattr(call, name))) for name in _FUNCTIONS},
            **_functions(call, probes),
        },
    }


def difference(call: Identity, state: Archive) -> str | None:
    """How a call differs from the one that wrote a state, in words."""
    old, space = state.get("fingerprint"), call.space
    settings, old_settings = _settings(call), call.defaults | state.get("settings")
    if settings["precision"] != old_settings["precision"]:
        return f"it is in {old_settings['precision']}, and JAX is set to {settings['precision']}"
    if old["space"] != _space_digest(space) and state.get("space") != space:
        return f"its space is {state.get('space')!r}, and this call's is another, {space!r}"
    if settings["key"] != old_settings["key"]:
        return "it has another key"
    for name, value in settings.items():
        if old_settings.get(name) != value:
            return f"it has {name}={old_settings.get(name)!r}, and this call has {value!r}"
    if argument := _other_argument(old["init"], call.given, state.version):
        return f"it has another {argument}"
    return _other_function(call, old, state.version)


def _other_function(call: Identity, old: dict[str, Any], version: int) -> str | None:
    same_jax = old["jax"] == jax.__version__
    probe = functools.cache(lambda evaluate: _functions(call, old["probes"], evaluate))
    ways = [_evaluate] if "formulas" in old else [_evaluate, _evaluate_as_version_1]
    # Before version 4, a reference is known by its numbers alone.
    for name in filter(old.__contains__, _FUNCTIONS):
        function, was = getattr(call, name), old[name]
        new, (whole, outline, _) = formula(function), old.get("formulas", {}).get(name, [None] * 3)
        if was["tree"] != _paths(function):
            return f"its {name} gave other values"
        if new.whole == whole and new.complete:
            continue
        respelt = version < _LAST_RESPELLING and new.outline != outline and _calls_homjax(function)
        now, tight = probe(_evaluate)[name], same_jax and not respelt
        if not any(_alike(was["values"], probe(way)[name]["values"], tight) for way in ways):
            return f"its {name} gave other values"
        if respelt:
            continue
        # Some constants come from inside JAX's own functions, and change with its version.
        for part in ("data", "constants") if same_jax else ("data",):
            if was[part] != now[part]:
                return f"its {name} had other {part}"
        if new.whole != whole and new.outline == outline:
            return f"its {name} had other numbers, or the same ones in other places"
        # Earlier formulas included any precision that was asked of a product.
        comparable = same_jax and not (version < _LAST_RESPELLING and _has_products(function))
        if new.whole != whole and whole is not None and comparable:
            return f"its {name} had another formula"
    return None


def _has_products(function: Traced | None) -> bool:
    steps = equations(function.code.jaxpr) if function else []
    return any("precision" in equation.params for equation in steps)


def _calls_homjax(function: Traced | None) -> bool:
    """Whether some of a function is homjax's own mathematics, which a release may have mended."""
    steps = equations(function.code.jaxpr) if function else []
    return any(file.startswith(MATHEMATICS) for step in steps for file in source_files(step))


def digest(call: Identity, extra: Any = None) -> bytes:
    """For the processes of one run to compare: the settings, `init`, the data and `extra`."""
    leaves = jax.tree.leaves((call.logdensity, call.keep, call.given))
    # An array that spans processes is the same for all of them.
    own = [checksum(leaf) for leaf in leaves if getattr(leaf, "is_fully_addressable", True)]
    return hashlib.sha256(repr((_settings(call), extra, own)).encode()).digest()


def _settings(call: Identity) -> dict[str, Any]:
    return {
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "key": [str(jax.random.key_impl(call.key)), *jax.random.key_data(call.key).tolist()],
        **call.settings,
    }


@functools.partial(jax.jit, static_argnums=0)
def _probes(space: Space, starts: Position) -> Point:
    random = jax.vmap(space.random)(jax.random.split(jax.random.key(0), _RANDOM_PROBES))
    return jax.tree.map(lambda *two: jnp.concatenate(two), random, jax.vmap(space.point)(starts))


def _values(functions: list[Any], points: Point) -> list[Any]:
    """Of the `_FUNCTIONS`, with the gradient of the first."""
    logdensity, *others = functions

    def at(x: Point) -> list[Any]:
        first = jax.value_and_grad(lambda x: logdensity(x).astype(float))(x)
        return [first, *(function and function(x) for function in others)]

    return jax.lax.map(at, points)


_evaluate = guarded_jit(_values)


def _evaluate_as_version_1(functions: list[Traced | None], points: Point) -> Any:
    """With scalars as constants and no guard, since that may decide how a long sum is computed."""

    def program(arrays: list[Any], points: Point) -> Any:
        folded = [
            f and dataclasses.replace(f, data=own + jax.device_get(f.data[len(own) :]))
            for f, own in zip(functions, arrays, strict=True)
        ]
        return _values(folded, points)

    arrays = [f and f.data[: len(f.data) - f.code.packed] for f in functions]
    return jax.jit(program)(arrays, points)


def _functions(
    call: Identity, probes: list[np.ndarray], evaluate: Any = _evaluate
) -> dict[str, dict[str, Any]]:
    functions = {name: getattr(call, name) for name in _FUNCTIONS}
    points = jax.tree.unflatten(jax.tree.structure(call.space.template), probes)
    found = {}
    for name, values in zip(functions, evaluate(list(functions.values()), points), strict=True):
        function = functions[name]
        arrays = _numbers(function) if function else []
        found[name] = {
            "tree": _paths(function),
            "values": _leaves(values),
            "data": _digest_of_set([a for a in arrays if a.size > 1]),
            # Lone integers are indices, which depend on how a formula is spelt.
            "constants": _digest_of_set([a for a in arrays if a.size == 1 and a.dtype.kind != "i"]),
        }
    return found


def _paths(function: Traced | None) -> list[str]:
    paths = jax.tree.leaves_with_path(function and function.code.output)
    return [jax.tree_util.keystr(path) for path, _ in paths]


def _numbers(function: Traced) -> list[np.ndarray]:
    """A function's data, its literals, and the data of the programs that it calls."""
    own = len(function.data) - function.code.packed
    found = [*function.data[:own], *(x for pack in function.data[own:] for x in np.asarray(pack))]
    for equation in equations(function.code.jaxpr):
        found += [atom.val for atom in equation.invars if hasattr(atom, "val")]
        found += [a for inner in inner_programs(equation) for a in opened(inner)[1]]
    keys = (isinstance(a, Array) and jnp.issubdtype(a.dtype, jax.dtypes.prng_key) for a in found)
    return [
        np.asarray(jax.random.key_data(a) if key else a) for a, key in zip(found, keys, strict=True)
    ]


def _digest_of_set(arrays: list[np.ndarray]) -> str:
    digests = {hashlib.sha256(np.ascontiguousarray(a).view(np.uint8).data).digest() for a in arrays}
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def _space_digest(space: Space) -> str:
    arrays: Arrays = {}
    text = json.dumps(encode(space, arrays, "space")) + _digest_of_set(list(arrays.values()))
    return hashlib.sha256(text.encode()).hexdigest()


def _leaves(tree: Any) -> list[np.ndarray]:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def _other_argument(old: list[np.ndarray], given: dict[str, Any], version: int) -> str | None:
    """The name of an argument whose arrays are not the stored ones, which lie in one list."""
    new = [(name, leaf) for name in sorted(given) for leaf in _leaves(given[name])]
    if len(old) == len(new):
        pairs = zip(old, new, strict=True)
        return next((name for a, (name, b) in pairs if not _close(a, b, None, False)), None)
    rest = (leaf for _, leaf in new)
    if version == 1 and old and all(any(_close(a, b, None, False) for b in rest) for a in old):
        return None  # A state may have gained fields since.
    return " or ".join(sorted(given))


def _alike(old: list[np.ndarray], new: list[np.ndarray], tight: bool) -> bool:
    """Each entry is judged on its own scale, lest a large gradient hide a change in a small one."""
    return len(old) == len(new) and all(
        _close(a, b, 0, tight) for a, b in zip(old, new, strict=True)
    )


def _close(a: np.ndarray, b: np.ndarray, axis: int | None, tight: bool) -> bool:
    """Equal but for the rounding that another processor, or if not `tight` compiler, may bring."""
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if not jnp.issubdtype(a.dtype, jnp.inexact):
        return np.array_equal(a, b)
    eps = float(jnp.finfo(a.dtype).eps)
    tolerance = max(32 * eps, 4e-11) if tight else eps ** (2 / 3)
    a, b = a.astype(complex), b.astype(complex)
    scale = np.max(np.abs(a), axis, initial=0, where=np.isfinite(a))
    with np.errstate(invalid="ignore"):
        near = np.abs(a - b) <= tolerance * scale
    return bool(np.all(near | (a == b) | (np.isnan(a) & np.isnan(b))))
