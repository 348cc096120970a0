"""A warning from inside a compiled program, at no cost while there is nothing to say."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from homjax.backend import any_in_batch


def warn_if(found: Array, warning: type[Warning], message: str) -> Array:
    """Warn once for a whole batch, when the program runs. Returns where that could not be done.

    An exported program cannot call Python, so the caller must then spoil its result. The result
    must be used in any case, or JAX drops the warning with it.
    """
    return found & _alarm.bind(any_in_batch(found), warning=warning, message=message)


def _warn(found: Any, warning: type[Warning], message: str) -> np.bool_:
    if found:
        warnings.warn(message, warning, stacklevel=1)
    return np.False_


def _call_python(found: Array, **params: Any) -> Array:
    def call() -> Array:
        return jax.pure_callback(functools.partial(_warn, **params), found, found)

    return jax.lax.cond(found, call, lambda: found)


def _lower(context: mlir.LoweringRuleContext, found: Any, **params: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return [found]
    return mlir.lower_fun(_call_python, multiple_results=False)(context, found, **params)


# From whether there is something to say, to whether it went unsaid.
_alarm = Primitive("alarm")
_alarm.def_impl(lambda found, **params: jnp.asarray(_warn(found, **params)))
_alarm.def_abstract_eval(lambda found, **params: found)
mlir.register_lowering(_alarm, _lower)
