"""Pytrees and spaces as JSON that refers to named arrays.

Decoding imports nothing and calls no constructor but those of homjax's spaces. A user's class is
restored if it is already imported, and is otherwise replaced by something that holds the same data.
"""

import collections
import dataclasses
import enum
import functools
import re
import sys
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.spaces.base import Point, Space
from homjax.spaces.components import Components
from homjax.spaces.correlation import Correlation
from homjax.spaces.flat import Euclidean, Positive, Simplex, Torus
from homjax.spaces.groups import SO, SU, U
from homjax.spaces.homogeneous import Homogeneous
from homjax.spaces.hyperbolic import DeSitter, Hyperbolic
from homjax.spaces.interval import Interval
from homjax.spaces.ordered import Ordered
from homjax.spaces.parts.algebra import Split
from homjax.spaces.parts.anchored import Anchor
from homjax.spaces.power import Power
from homjax.spaces.product import Product, as_space
from homjax.spaces.quotient import Quotient
from homjax.spaces.rigid import SE
from homjax.spaces.spd import SPD
from homjax.spaces.sphere import ComplexProjective, RealProjective, Sphere
from homjax.spaces.stiefel import Grassmann, Stiefel
from homjax.storage import names

Arrays: TypeAlias = dict[str, np.ndarray]

# Stored as the arguments of their public constructors, which outlast any change to their insides.
_SPACES = {
    kind.__name__: kind
    for kind in (
        *(Sphere, RealProjective, ComplexProjective, Stiefel, Grassmann, SO, SU, U, SPD),
        *(Hyperbolic, DeSitter, Euclidean, Positive, Simplex, Torus, Power),
        *(SE, Correlation, Interval, Ordered),
    )
}
names.register("Anchor", Anchor)


@dataclasses.dataclass(frozen=True, repr=False)
class Missing(Space):
    """Stands in for a stored space whose class is not at hand."""

    name: str
    dimension: int
    like: Point = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return self.name

    @property
    def dim(self) -> int:
        return self.dimension

    @property
    def template(self) -> Point:
        return self.like

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(f"{self.name} was loaded without its class. Import that before loading.")

    random = nearest = violations = drift = _refuse


def encode(value: Any, arrays: Arrays, name: str) -> Any:
    """`value` as JSON. Its arrays are added to `arrays`, in order, under extensions of `name`."""

    def child(label: Any, item: Any) -> Any:
        return encode(item, arrays, name + "." + re.sub(r"\W+", "_", str(label))[:60])

    if isinstance(value, enum.Enum):
        return {"type": "enum", "class": _address(value), "name": value.name}
    if isinstance(value, np.ndarray | np.generic | Array):
        while name in arrays:
            name += "_"
        array = np.asarray(value)
        if array.dtype.hasobject:
            raise TypeError(f"{name} is an array of objects, which cannot be stored.")
        arrays[name] = array
        return {"type": "array", "name": name, "dtype": array.dtype.name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, bytes):
        return {"type": "bytes", "hex": value.hex()}
    if isinstance(value, jax.ShapeDtypeStruct):
        return {"type": "template", "shape": list(value.shape), "dtype": value.dtype.name}
    if isinstance(value, Space):
        return _encode_space(value, child)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        fields = {key: child(key, item) for key, item in zip(value._fields, value, strict=True)}
        if stable := names.name_of(type(value)):
            return {"type": "record", "name": stable, "fields": fields}
        return {"type": "namedtuple", "class": _address(value), "fields": fields}
    if type(value) in (tuple, list):
        return {"type": type(value).__name__, "items": [child(*pair) for pair in enumerate(value)]}
    if isinstance(value, dict):
        pairs = [[_encode_key(key), child(key, item)] for key, item in value.items()]
        ordered = isinstance(value, collections.OrderedDict)
        return {"type": "ordered_dict" if ordered else "dict", "items": pairs}
    if jax.tree_util.all_leaves([value]):
        raise TypeError(f"{name} is a {type(value).__name__}, which cannot be stored.")
    paths = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    children = {jax.tree_util.keystr(path, simple=True): item for path, item in paths}
    fields = {key: child(key, item) for key, item in children.items()}
    static = _attributes(value, child, set(fields)) if dataclasses.is_dataclass(value) else None
    return {"type": "node", "class": _address(value), "fields": fields, "attributes": static}


def _encode_key(key: Any) -> Any:
    arrays: Arrays = {}
    try:
        node = encode(key.item() if isinstance(key, np.generic) else key, arrays, "key")
    except TypeError:
        return repr(key)
    return repr(key) if arrays else node


def _encode_space(space: Any, child: Any) -> dict[str, Any]:
    kind = type(space)
    if kind is Product:
        return {"type": "product", "factors": child("of", space.tree.unflatten(space.factors))}
    if kind is Quotient:
        keys = ["space", "elements", "fingerprint"] + ["near"] * (space.near is not None)
        parts = {key: child(key, getattr(space, key)) for key in keys}
        return {"type": "quotient", "fields": parts}
    if kind is Components:
        named = {role: tuple(given) for role, given in space.names.items()}
        parts = named | {"space": space.space, "near": space.near}
        return {"type": "components", "fields": {key: child(key, parts[key]) for key in parts}}
    if kind is Homogeneous:
        parts = {key: child(key, getattr(space, key)) for key in ("p", "k", "base_point", "expm")}
        return {"type": "homogeneous", "repr": repr(space), "fields": parts}
    if _SPACES.get(kind.__name__) is kind:
        arguments: list[Any] = []
        options = {}
        for field in dataclasses.fields(space):
            value = getattr(space, field.name)
            if field.kw_only:
                options[field.name] = value
            else:
                arguments += value if isinstance(value, tuple) else [value]
        items = [child(*pair) for pair in enumerate(arguments)]
        return {"type": "space", "name": kind.__name__, "items": items, "options": options}
    return {
        "type": "user_space",
        "class": _address(space),
        "repr": re.sub(" at 0x[0-9a-fA-F]+", "", repr(space)),
        "dim": int(space.dim),
        "template": child("template", space.template),
        "attributes": None if kind is Missing else _attributes(space, child, set()),
    }


def _attributes(value: Any, child: Any, skip: set[str]) -> dict[str, Any] | None:
    """What else an object holds, or None if some of it cannot be stored."""
    held = [*getattr(value, "__dict__", ())]
    if dataclasses.is_dataclass(value):
        held += [field.name for field in dataclasses.fields(value)]
    try:
        return {
            name: child(name, getattr(value, name))
            for name in dict.fromkeys(held)
            if name not in skip
            and not isinstance(getattr(type(value), name, None), functools.cached_property)
        }
    except TypeError:
        return None


def _address(value: Any) -> str:
    return f"{type(value).__module__}:{type(value).__qualname__}"


def decode(node: Any, arrays: Arrays, missing: list[Missing]) -> Any:
    """The inverse of `encode`, with NumPy arrays. Stand-ins for spaces are added to `missing`."""
    if isinstance(node, list):
        raise TypeError("A list is stored with its type.")
    if not isinstance(node, dict):
        return node

    def child(node: Any) -> Any:
        return decode(node, arrays, missing)

    fields = {key: child(item) for key, item in node.get("fields", {}).items()}
    kind: Any = _imported(node["class"]) if "class" in node else object
    match node["type"]:
        case "array":
            return arrays[node["name"]]
        case "bytes":
            return bytes.fromhex(node["hex"])
        case "template":
            return jax.ShapeDtypeStruct(node["shape"], jnp.dtype(node["dtype"]))
        case "enum":
            members: Any = kind.__members__ if isinstance(kind, enum.EnumType) else {}
            return members.get(node["name"], node["name"])
        case "tuple":
            return tuple(map(child, node["items"]))
        case "list":
            return list(map(child, node["items"]))
        case "dict":
            return {child(key): child(item) for key, item in node["items"]}
        case "ordered_dict":
            return collections.OrderedDict((child(key), child(item)) for key, item in node["items"])
        case "record":
            return names.build(node["name"], fields)
        case "namedtuple" if node["class"] in names.VERSION_1:
            return names.build(names.VERSION_1[node["class"]], fields)
        case "namedtuple":
            if not issubclass(kind, tuple) or getattr(kind, "_fields", None) != tuple(fields):
                kind = _namedtuple(re.split("[:.]", node["class"])[-1], tuple(fields))
            return tuple.__new__(kind, fields.values())
        case "node":
            if node["attributes"] is None or not dataclasses.is_dataclass(kind):
                return fields
            static = {key: child(item) for key, item in node["attributes"].items()}
            return _instance(kind, fields | static) or fields
        case "product":
            return as_space(child(node["factors"]))
        case "space":
            return _SPACES[node["name"]](*map(child, node["items"]), **node["options"])
        case "quotient":
            return Quotient.from_file(**fields)
        case "components":
            return Components.from_file(**fields)
        case "homogeneous":
            return _homogeneous(node["repr"], **fields)
        case "user_space":
            if node["attributes"] is not None and issubclass(kind, Space):
                attributes = {key: child(item) for key, item in node["attributes"].items()}
                if space := _instance(kind, attributes):
                    return space
            missing.append(Missing(node["repr"], node["dim"], child(node["template"])))
            return missing[-1]
    raise ValueError(f"{node['type']!r} is not a type that this release of homjax stores.")


def _imported(address: str) -> Any:
    """The class at an address if its module has been imported, else `object`."""
    module, _, path = address.partition(":")
    found: Any = sys.modules.get(module)
    for name in path.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found if isinstance(found, type) else object


@functools.cache
def _namedtuple(name: str, fields: tuple[str, ...]) -> type:
    # Cached, since a space and its draws must have the same tree.
    return collections.namedtuple(name, fields, rename=True)


def _instance(kind: Any, attributes: dict[str, Any]) -> Any:
    """An object with these attributes, or None if its class has gained a field since."""
    if dataclasses.is_dataclass(kind) and any(
        field.name not in attributes for field in dataclasses.fields(kind)
    ):
        return None
    value: Any = object.__new__(kind)
    for name, attribute in attributes.items():
        object.__setattr__(value, name, attribute)
    return value


def _homogeneous(
    name: str, p: np.ndarray, k: np.ndarray, base_point: np.ndarray, expm: str | None
) -> Homogeneous:
    space = Homogeneous(np.concatenate([p, k]), base_point, expm=expm)
    # Deriving the bases again may turn them, and a stored mass matrix refers to the old ones.
    vars(space).update(_split=Split(p, k), _name=name)
    return space
