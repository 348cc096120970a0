"""The names under which files hold homjax's own named tuples, wherever their modules move."""

from collections.abc import Callable
from typing import Any, TypeAlias

Upgrade: TypeAlias = Callable[[dict[str, Any]], dict[str, Any]]

# Version 1 named classes by their modules.
VERSION_1 = {
    "homjax.sampling.start:ChainState": "ChainState",
    "homjax.dynamics.mass:Diagonal": "Diagonal",
    "homjax.dynamics.mass:Dense": "Dense",
    "homjax.dynamics.mass:LowRank": "LowRank",
    "homjax.spaces.anchored:Anchor": "Anchor",
}

_CLASSES: dict[str, tuple[Any, Upgrade]] = {}
_NAMES: dict[type, str] = {}


def register(name: str, kind: type, upgrade: Upgrade = dict) -> None:
    """Store a `NamedTuple` class under a name, which must never be given to another.

    Args:
        name: What files call it.
        kind: The class. A field that a file lacks takes its default.
        upgrade: Takes the fields that any release stored, as a dict, and returns today's.
    """
    _CLASSES[name], _NAMES[kind] = (kind, upgrade), name


def renamed(**new_names: str) -> Upgrade:
    """The upgrade for fields that had other names."""
    return lambda fields: {new_names.get(name, name): value for name, value in fields.items()}


def name_of(kind: type) -> str | None:
    return _NAMES.get(kind)


def build(name: str, fields: dict[str, Any]) -> Any:
    """The value that was stored under a name with these fields."""
    kind, upgrade = _CLASSES[name]
    return kind(**upgrade(fields))
