"""Tests run in float64; those about float32 switch with `jax.enable_x64(False)`."""

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Each holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
