"""The programs of a direct call."""

import jax
import jax.numpy as jnp
import numpy as np

import homjax as hj
from homjax.runtime import compiler
from homjax.sampling.engine import host_for
from homjax.sampling.job import prepare
from tests.sampling.long_runs import logdensity


def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    monkeypatch.setitem(compiler._QUICK, "xla_cpu_retired_switch", True)
    sizes = {"num_chains": 1, "num_warmup": 0, "num_samples": 1}
    host = host_for(prepare(jax.random.key(0), logdensity, hj.Sphere(2), **sizes))
    assert "xla_cpu_retired_switch" in dict(host.options)
    np.testing.assert_allclose(host.program(jnp.sin, ())(np.ones(2)), np.sin(1))
