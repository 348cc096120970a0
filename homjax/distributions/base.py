"""What every distribution shares: checks, batches and the pytree."""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import count, prng_key
from homjax.distributions.domains import Domain
from homjax.spaces.base import Space


class Distribution(abc.ABC):
    """A normalised distribution on a space, or a batch of them. It is a pytree of its parameters.

    Leading axes of the parameters are a batch. They broadcast against each other, and against the
    leading axes of points. A parameter or a point that is off its domain raises an error, or gives
    NaN where it is traced.
    """

    # A subclass lists its parameters, and writes the private methods for one law and one point.
    _parameters: ClassVar[dict[str, Domain]]
    _points: ClassVar[Domain]
    reparameterized: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __init__(self, *values: Any) -> None:
        for (name, domain), value in zip(self._parameters.items(), values, strict=True):
            setattr(self, name, domain.check(name, value))
        _broadcast(self._batch_shapes())

    @property
    @abc.abstractmethod
    def space(self) -> Space:
        """The space on which the draws lie."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one point."""
        return self.space.template.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast."""
        return _broadcast(self._batch_shapes())

    @property
    def mode(self) -> Array:
        """A point of greatest density. If there are several, it is one of them."""
        return _evaluate(self._unpadded(), "_mode")

    def log_prob(self, x: Any) -> Array:
        """The log density at x, whose leading axes are a batch.

        It refers to area on spheres, to length on circles, and elsewhere to the space's own
        measure, which on SO(n) is the uniform distribution.
        """
        x, event = self._check_point(x), self.event_shape
        batch = x.shape[: x.ndim - len(event)]
        if x.shape != batch + event:
            raise ValueError(
                f"x has shape {x.shape}, but the parameters put this distribution on "
                f"{self.space!r}. Pass points of shape {event}."
            )
        _broadcast(self._batch_shapes() | {"x": batch})
        return _log_prob(self._unpadded(), x)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact, independent draws, of shape `sample_shape + batch_shape + event_shape`.

        If `reparameterized` is true, they have derivatives in the parameters.
        """
        sizes = sample_shape if isinstance(sample_shape, Sequence) else [sample_shape]
        shape = tuple(count("each size in sample_shape", size, 0) for size in sizes)
        return _sample(self._unpadded(), prng_key(key), shape)

    def entropy(self) -> Array:
        """The mean of `-log_prob`."""
        return _evaluate(self._unpadded(), "_entropy")

    @abc.abstractmethod
    def _mode(self) -> Array: ...

    @abc.abstractmethod
    def _log_prob(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _sample(self, key: Array, size: int) -> Array: ...

    def _check_point(self, x: Any) -> Array:
        return self._points.check("x", x)

    def _accept(self, x: Array) -> Array:
        return self._points.accept(x)

    def _entropy(self) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} has no formula for its entropy. Estimate it as "
            "-law.log_prob(law.sample(key, (1000,))).mean(0)."
        )

    def _batch_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {name: jnp.shape(getattr(self, name)) for name in self._parameters}
        return {name: s[: len(s) - self._parameters[name].ndim] for name, s in shapes.items()}

    def _each(self, function: Callable[..., Array], *extra: tuple[Array, int]) -> Array:
        """`function(law, *values)` over the batch. Each extra is an array and its event rank."""
        domains = self._parameters.values()
        own = [(getattr(self, name), domain.ndim) for name, domain in self._parameters.items()]

        def one(*values: Array) -> Array:
            accepted = [
                domain.accept(value) for domain, value in zip(domains, values, strict=False)
            ]
            return function(self._unpadded(accepted), *values[len(own) :])

        return _vectorize(one, [*own, *extra])

    # A transformation adds an axis to the front of every leaf. That is one axis of the batch only
    # if all leaves have as many batch axes. So they are padded, and the attributes hide that.

    def _flatten(self) -> tuple[list, tuple]:
        if (held := vars(self).get("_held")) is None:
            ranks = [len(shape) for shape in self._batch_shapes().values()]
            padding = tuple(max(ranks) - rank for rank in ranks)
            values = (getattr(self, name) for name in self._parameters)
            pairs = zip(values, padding, strict=True)
            held = [a.reshape((1,) * n + a.shape) if n else a for a, n in pairs], padding
        keys = map(jax.tree_util.GetAttrKey, self._parameters)
        return list(zip(keys, held[0], strict=True)), (vars(self).get("_space"), held[1])

    @classmethod
    def _unflatten(cls, static: tuple, leaves: Any) -> Self:
        law = object.__new__(cls)
        vars(law).update(_space=static[0], _held=(list(leaves), static[1]))
        return law

    def __getattr__(self, name: str) -> Any:
        """A parameter of a law that was rebuilt from its leaves."""
        if "_held" not in vars(self) or name not in self._parameters:
            return object.__getattribute__(self, name)
        leaf, padding = (part[list(self._parameters).index(name)] for part in self._held)
        shape = getattr(leaf, "shape", ())
        ones = len(list(itertools.takewhile(lambda size: size == 1, shape[:padding])))
        return leaf.reshape(shape[ones:]) if ones and hasattr(leaf, "reshape") else leaf

    def _unpadded(self, values: Sequence[Array] = ()) -> Self:
        """The law whose leaves are its own parameters as they are, or else these values."""
        values = values or [getattr(self, name) for name in self._parameters]
        return self._unflatten((vars(self).get("_space"), (0,) * len(values)), values)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={getattr(self, name)}" for name in self._parameters)
        return f"{type(self).__name__}({values})"


class ExponentialFamily(Distribution):
    """A distribution whose density is exp(f(x))/Z, for the exponent f that its docstring gives."""

    def log_normalizer(self) -> Array:
        """log Z. Its gradient in the coefficients of the exponent is the moments."""
        return _evaluate(self._unpadded(), "_log_normalizer")

    @abc.abstractmethod
    def _log_normalizer(self) -> Array: ...


@functools.partial(jax.jit, static_argnums=1)
def _evaluate(law: Distribution, method: str) -> Array:
    return law._each(lambda one: getattr(one, method)() * _one_if_finite(one))


@jax.jit
def _log_prob(law: Distribution, x: Array) -> Array:
    return law._each(lambda one, x: one._log_prob(one._accept(x)), (x, law._points.ndim))


@functools.partial(jax.jit, static_argnums=2)
def _sample(law: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    batch, event = law.batch_shape, law.event_shape
    if 0 in shape + batch:
        return jnp.zeros(shape + batch + event)
    if not law.reparameterized:
        law = _without_derivative(law)
    draws = law._each(
        lambda one, key: one._sample(key, math.prod(shape)) * _one_if_finite(one),
        (jax.random.split(key, batch), 0),
    )
    return jnp.moveaxis(draws, len(batch), 0).reshape(shape + batch + event)


@jax.custom_jvp
def _without_derivative(law: Distribution) -> Distribution:
    return law


@_without_derivative.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        f"Draws of {type(primals[0]).__name__} come from rejection, so they have no derivative in "
        "the parameters. Call jax.lax.stop_gradient(law).sample, and differentiate log_prob."
    )


def _one_if_finite(law: Distribution) -> Array:
    finite = jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(law)])
    return jnp.where(jnp.all(finite), 1.0, jnp.nan)


def _broadcast(batches: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in batches.items())
        raise ValueError(
            f"The leading axes do not broadcast: {listed}. Make them equal, or insert axes of "
            "size 1 to get every combination."
        ) from None


def _vectorize(function: Callable[..., Array], arguments: list[tuple[Array, int]]) -> Array:
    """Broadcast by `vmap`, so that work on a parameter is not repeated for each point."""
    rank = max(x.ndim - ndim for x, ndim in arguments)
    if rank == 0:
        return function(*(x for x, _ in arguments))
    padded = [x.reshape((1,) * (rank + ndim - x.ndim) + x.shape) for x, ndim in arguments]
    size = np.broadcast_shapes(*(x.shape[:1] for x in padded))[0]
    axes = [0 if len(x) == size else None for x in padded]

    def row(*values: Array) -> Array:
        return _vectorize(function, [(x, n) for x, (_, n) in zip(values, arguments, strict=True)])

    return jax.vmap(row, axes)(*(x if len(x) == size else x[0] for x in padded))
