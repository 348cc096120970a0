"""Tests run in float64; those about float32 switch with `jax.enable_x64(False)`."""

import jax

jax.config.update("jax_enable_x64", True)
