"""Tests run in float64, and those about float32 switch with `jax.enable_x64(False)`.

Compiling is most of the suite's time. So XLA optimises little, and all processes of a run share
what they compile. `--as-users` runs the tests that are marked `as_users` and no others, compiled as
for users. HOMJAX_EXHAUSTIVE=1 runs every case that way, as the manual's code always is.
"""

import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

from tests.cases import EXHAUSTIVE
from tests.compiling import optimise

if jax.__version_info__ < (0, 11) and not EXHAUSTIVE:
    # Every core has a worker, so compiling one program in parallel parts only adds work.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects, and each full collection sees all.
jax.config.update("jax_enable_x64", True)

if jax.config.jax_compilation_cache_dir is None:
    if "PYTEST_XDIST_WORKER" not in os.environ:
        _CACHE = tempfile.TemporaryDirectory(prefix="homjax-tests-")
        os.environ["HOMJAX_TEST_CACHE"] = _CACHE.name
    jax.config.update("jax_compilation_cache_dir", os.environ["HOMJAX_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_addoption(parser):
    parser.addoption("--as-users", action="store_true", help="run the tests marked as_users")


def pytest_configure(config):
    config.addinivalue_line("markers", "optimised: a module that runs for longer than it compiles")
    config.addinivalue_line("markers", "as_users: run by `make test-as-users`, not by `make test`")


def pytest_collection_modifyitems(config, items):
    wanted = config.getoption("--as-users")
    if wanted or not EXHAUSTIVE:
        others = {item for item in items if bool(item.get_closest_marker("as_users")) != wanted}
        config.hook.pytest_deselected(items=list(others))
        items[:] = [item for item in items if item not in others]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ 0.23 writes a stamp on its first import of the day, on which workers can collide."""
    subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=True)


@pytest.fixture(autouse=True, scope="module")
def _compile_cheaply_and_then_forget(request):
    """Each program holds memory mappings, of which a process may have only so many."""
    marked = request.node.get_closest_marker("optimised") is not None
    optimise(marked or EXHAUSTIVE or request.config.getoption("--as-users"))
    yield
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions, or in those that it is parametrised with indirectly."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
