"""Wrappers of three of NumPyro's methods, which act only for our kernels and our supports.

NumPyro shows a kernel neither the start of a run nor its end, nor the other chains if they run
apart. So a wrapper of `MCMC.run` warms all chains up together, and checks their draws afterwards.
"""

import functools
import types
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import ImproperUniform, constraints
from numpyro.infer import MCMC
from numpyro.infer.reparam import CircularReparam
from numpyro.util import is_prng_key

from homjax.arguments import is_traced
from homjax.diagnostics.problem import SamplingWarning
from homjax.diagnostics.wording import NUMPYRO, worded_for
from homjax.interop.numpyro.kernel import HMC
from homjax.interop.numpyro.report import problems
from homjax.interop.numpyro.supports import is_forgiving_circle, space_of
from homjax.interop.numpyro.uniform import PROPER
from homjax.runtime.context import standard_context
from homjax.runtime.signature import checksum
from homjax.runtime.tracing import trace

# The code and the data of the model in each MCMC's last run.
_MODELS = weakref.WeakKeyDictionary[MCMC, list]()


def install() -> None:
    """Wrap `MCMC.run`, `CircularReparam`, and `ImproperUniform.sample`, whose error is empty."""
    plain, plain_sample, plain_reparam = MCMC.run, ImproperUniform.sample, CircularReparam.__call__

    @functools.wraps(plain_reparam)
    def reparam(self: CircularReparam, name: str, fn: Any, obs: Any) -> Any:
        if is_forgiving_circle(fn.support):  # It asks for the very object `constraints.circular`.
            parts = {part: getattr(fn, part) for part in ("batch_shape", "event_shape", "log_prob")}
            fn = types.SimpleNamespace(support=constraints.circular, **parts)
        return plain_reparam(self, name, fn, obs)

    @functools.wraps(plain_sample)
    def sample(self: ImproperUniform, /, *args: Any, **kwargs: Any) -> Any:
        if (space := space_of(self.support, self.event_shape)) is None:
            return plain_sample(self, *args, **kwargs)
        cure = "Give the site the prior Uniform(space)." if space.compact else PROPER
        raise NotImplementedError(
            f"An improper prior on {space!r} is no distribution, so it has no draws. {cure} "
            "Or pass Predictive posterior draws of this site."
        )

    @functools.wraps(plain)
    def run(self: MCMC, /, *args: Any, **kwargs: Any) -> None:
        if not isinstance(self.sampler, HMC):
            return plain(self, *args, **kwargs)
        with standard_context(), worded_for(NUMPYRO):
            _run(plain, self, *args, **kwargs)
            state = self.last_state
            drew = not is_traced(state) and np.any(state.i > state.warm.num_warmup)
            found = problems(self) if drew else []
        for problem in found:
            warnings.warn(problem.text, SamplingWarning, stacklevel=2)

    MCMC.run, ImproperUniform.sample, CircularReparam.__call__ = run, sample, reparam


def _run(
    plain: Callable,
    mcmc: Any,
    /,
    rng_key: Array,
    *args: Any,
    extra_fields: Any = (),
    init_params: Any = None,
    **kwargs: Any,
) -> None:
    kernel, given = mcmc.sampler, mcmc.post_warmup_state
    _forget_stale_programs(mcmc, args, kwargs)
    if given is not None:
        mcmc.post_warmup_state = kernel.resume(given, args, kwargs)
    elif mcmc.num_chains > 1 and mcmc.chain_method != "vectorized":
        keys = jax.random.split(rng_key, mcmc.num_chains) if is_prng_key(rng_key) else rng_key
        # MCMC deals these out to the chains, and `init` passes each its own.
        init_params = kernel.warm_up(keys, mcmc.num_warmup, init_params, args, kwargs, True)
    try:
        plain(mcmc, rng_key, *args, extra_fields=extra_fields, init_params=init_params, **kwargs)
    finally:
        mcmc.post_warmup_state = given


def _forget_stale_programs(mcmc: Any, args: tuple, kwargs: dict) -> None:
    """MCMC keeps what it traced, even if a global or an array that the model reads has changed."""
    kernel, marks = mcmc.sampler, []

    def look(args: tuple, kwargs: dict) -> None:
        model = kernel.bind(args, kwargs)
        traced = trace(kernel.functions(model), model.space, "model")
        marks.extend([traced.code, *(checksum(a) for a in traced.data if not is_traced(a))])

    if mcmc._jit_model_args:
        jax.eval_shape(look, args, kwargs)
    else:
        look(args, kwargs)
    if marks != _MODELS.get(mcmc):
        mcmc._cache.clear()
    _MODELS[mcmc] = marks
