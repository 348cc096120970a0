"""Tests run in float64; those about float32 switch with `jax.enable_x64(False)`."""

import os
import subprocess
import sys

import jax
import pytest

if jax.__version_info__ < (0, 11):
    # Compiling is most of the suite's time, and this halves it. The manual's code runs without it.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ 0.23 writes a stamp on its first import of the day, on which workers can collide."""
    subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=True)


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Each holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
