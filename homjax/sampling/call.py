"""The arguments of `sample`, once they have been checked."""

from typing import Any, NamedTuple

from jax import Array

from homjax.sampling.lane import Method, Model
from homjax.sampling.plan import Plan


class Call(NamedTuple):
    """Everything that the draws depend on."""

    method: Method
    plan: Plan
    model: Model
    key: Array
    init: Any
