"""Write docs/reference.md from the docstrings, so that it can be read without building the manual.

python -m docs.scripts.reference
"""

import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import homjax as hj
from homjax.diagnostics.summary import Summary
from homjax.distributions.base import ExponentialFamily
from homjax.estimators.laplace import Laplace

PAGE = Path(__file__).parents[1] / "reference.md"
INTRODUCTION = """\
# API

<!-- `make docs-outputs` writes this page from the docstrings. Edit those instead. -->

This page has every public name, with `hj` for `homjax`. Newcomers should read the
[tutorial](tutorial.md) first.
"""
SAMPLING = "sample", "Result", "load", "SamplingWarning", "expectation", "log_normalizer", "laplace"
MODULES = {
    "Symmetries": "symmetries",
    "Distributions": "distributions",
    "Figures": "plot",
    "NumPyro": "interop.numpyro",
    "BlackJAX": "interop.blackjax",
}
# Users meet these as results or as base classes, and never by name.
UNNAMED = {"Sampling": [Summary, Laplace], "Distributions": [ExponentialFamily]}
# The members that are shown, of the classes whose other ones are the sampler's own.
MEMBERS = {
    "Space": [
        *("dim", "origin", "contains", "project", "random", "exp", "log", "distance"),
        *("lift", "point", "num_generators", "template", "compact", "nearest", "violations"),
        *("restore", "drift", "force", "log_volume", "horizontal", "relabel", "ambiguity"),
        *("exp_at", "log_at", "admits_mass", "needs_reference", "frame", "fit_frame", "tie"),
        *("least_mass", "features", "chord", "has_coordinates", "coordinates", "from_coordinates"),
    ],
    "Sphere": ["from_degrees", "to_degrees"],
    "SE": ["pose", "rotation", "translation", "inverse"],
    "Homogeneous": ["p", "k", "group", "momentum_map"],
    "Integrator": ["stages", "gradients"],
    "HMC": [],
}


def sections() -> dict[str, dict[str, Any]]:
    """Under each title, the objects by the names that they are written with."""
    exported = {name: getattr(hj, name) for name in hj.__all__}
    found: dict[str, dict[str, Any]] = {"Sampling": {}, "Spaces": {}, "Kernels and dynamics": {}}
    for name in dict.fromkeys([*SAMPLING, "Space", *sorted(exported, key=str.lower)]):
        value = exported[name]
        if inspect.ismodule(value) or isinstance(value, str | hj.Integrator):
            continue
        is_space = inspect.isclass(value) and issubclass(value, hj.Space)
        title = "Sampling" if name in SAMPLING else "Spaces" if is_space else "Kernels and dynamics"
        found[title][f"hj.{name}"] = value
    for title, path in MODULES.items():
        module = importlib.import_module(f"homjax.{path}")
        prefix = f"hj.{path}" if path in exported else f"homjax.{path}"
        names = sorted(module.__all__, key=str.lower)
        found[title] = {f"{prefix}.{name}": getattr(module, name) for name in names}
    for title, classes in UNNAMED.items():
        found[title] |= {each.__name__: each for each in classes}
    return found


def arguments(function: Any) -> str:
    """The signature, without types."""

    def plain(parameter: inspect.Parameter) -> str:
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        default = parameter.default
        if default is parameter.empty:
            return text
        names = [f"hj.{name}" for name in hj.__all__ if getattr(hj, name) is default]
        return f"{text}={names[0] if names else getattr(default, '__name__', repr(default))}"

    parts: list[str] = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(p[0] == "*" for p in parts):
            parts.append("*")
        if parameter.name not in ("self", "cls"):
            parts.append(plain(parameter))
    return "(" + ", ".join(parts).replace("'", '"') + ")"


def described(value: Any) -> str:
    """A docstring in Markdown, with a list for each of its sections such as `Args`."""

    def listed(section: re.Match) -> str:
        body = textwrap.dedent(section[2])
        items = re.sub(r"^([\w*, ]+): ", r"- `\1`: ", body, flags=re.M)
        title = "" if section[1] == "Args" else f"{section[1]}:\n\n"
        return title + items.replace("\n    ", "\n  ")

    text = inspect.cleandoc(value.__doc__ or "") + "\n"
    return re.sub(r"^(Args|Attributes|Returns|Raises):\n((?: .*\n)+)", listed, text, flags=re.M)


def _own_members(owner: type) -> list[str]:
    """Those that no other entry on the page describes."""
    if owner.__name__ in MEMBERS or issubclass(owner, hj.Space):
        return MEMBERS.get(owner.__name__, [])
    return [name for name in vars(owner) if not any(hasattr(b, name) for b in owner.__bases__)]


def members(owner: type) -> Iterator[str]:
    for name in _own_members(owner):
        member = inspect.getattr_static(owner, name)
        is_property = isinstance(member, property | functools.cached_property)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        if name.startswith("_") or not (is_property or is_method) or not member.__doc__:
            continue
        call = "" if is_property else arguments(getattr(owner, name))
        yield f"- `{name}{call}`: " + textwrap.indent(described(member), "    ").strip()


def entry(name: str, value: Any) -> str:
    parts = [f"### {name.rpartition('.')[2]}"]
    never_called = hj.Result, hj.Space, hj.SamplingWarning, hj.distributions.Distribution
    is_made_by_users = "." in name and value not in never_called
    if is_made_by_users:
        call = textwrap.fill(name + arguments(value), 100, subsequent_indent="    ")
        parts.append(f"```py\n{call}\n```")
    parts.append(described(value).strip())
    if inspect.isclass(value):
        parts.append("\n".join(members(value)))
    if value is hj.Integrator:
        made = (f"`hj.{each}`" for each in hj.__all__ if isinstance(getattr(hj, each), value))
        parts.append(f"[These are ready-made](method.md#integrators): {', '.join(made)}.")
    return "\n\n".join(filter(None, parts))


def page() -> str:
    found = sections()
    links = (f"[{title}](#{title.lower().replace(' ', '-')})" for title in found)
    parts = [INTRODUCTION.strip(), " · ".join(links)]
    for title, names in found.items():
        parts += [f"## {title}", *(entry(name, value) for name, value in names.items())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
