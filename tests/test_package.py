"""The package as a whole: its layers, and what importing it does."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import homjax as hj
from homjax.extras import require

PACKAGE = Path(hj.__file__).parent
LAYERS = [
    *("data", "arguments", "extras", "platforms", "backend", "linalg", "spaces", "symmetries"),
    *("dynamics", "distributions", "kernels", "runtime", "search", "adaptation", "diagnostics"),
    *("storage", "sampling", "estimators", "interop", "plot", ""),
]


def import_graph(package):
    """For each module, those of the package that it imports anywhere, in functions too."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}

    def imported(name, node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if not isinstance(node, ast.ImportFrom):
            return []
        base = ".".join(filter(None, [*name.split(".")[: -node.level], node.module]))
        members = [f"{base}.{alias.name}" for alias in node.names]
        return [member if member in modules else base for member in members]

    def of_module(name):
        nodes = ast.walk(ast.parse(paths[name].read_text("utf-8")))
        return modules & {module for node in nodes for module in imported(name, node)}

    return {name.removesuffix(".__init__"): of_module(name) for name in paths}


def upward_imports(graph):
    def height(module):
        return LAYERS.index([*module.split("."), ""][1])

    return [(own, other) for own in graph for other in graph[own] if height(other) > height(own)]


def test_imports_point_down_the_layers():
    assert upward_imports(import_graph(PACKAGE)) == []


def test_no_modules_import_each_other():
    graph = import_graph(PACKAGE)
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("homjax.kernels.hmc") < order.index("homjax.sampling.moves.hmc")


@pytest.mark.parametrize(
    "late", ["import homjax.storage", "from homjax import storage", "from .storage import save"]
)
def test_the_checks_see_a_late_import(tmp_path, late):
    (package := tmp_path / "homjax").mkdir()
    (package / "storage.py").write_text("from homjax.runtime import run")
    (package / "runtime.py").write_text(f"def run():\n    {late}")
    assert upward_imports(import_graph(package)) == [("homjax.runtime", "homjax.storage")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(package)).prepare()


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    code = """
import sys, jax, optax, chex
settings = dict(jax.config.values)
import homjax
assert settings == dict(jax.config.values)
assert not {"arviz", "blackjax", "matplotlib", "numpyro", "tqdm"} & set(sys.modules)
assert not {"scipy.sparse", "scipy.stats"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)


def test_a_missing_extra_names_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install "\.\[arviz\]"'):
        require("arviz", "arviz")
