"""Running under the caller's JAX context: strict promotion, a mesh, or the inside of `shard_map`.

Users' functions are traced under their own rules of promotion, so that they keep the checks that
they asked for. Our own code then runs under JAX's standard rules. Products are in full precision
in both, unless users have chosen another for theirs.

`shard_map` gives each value a type that lists the mesh axes along which it varies, and a loop must
keep the types of what it carries. A run needs nothing from other shards. So what goes into it is
relabelled as the same on every shard, and what comes out is relabelled as varying again.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Primitive, Var
from jax.interpreters import ad, batching, mlir

from homjax.arguments import is_traced
from homjax.platforms import full_precision
from homjax.runtime.meshes import refuse_split_batch
from homjax.runtime.tracing import Traced, trace, trace_logdensity
from homjax.spaces.base import Space

Axes = frozenset[Any]


class _Rules(NamedTuple):
    """Some of JAX's settings."""

    rank_promotion: Any
    dtype_promotion: Any
    precision: str  # of products


_STANDARD = _Rules("allow", "standard", "highest")
_CALLERS = contextvars.ContextVar[_Rules | None]("rules", default=None)


@contextlib.contextmanager
def standard_context() -> Iterator[None]:
    """Our own rules, and no mesh unless the call is traced. It also decorates."""
    with contextlib.ExitStack() as stack:
        stack.callback(_CALLERS.reset, _CALLERS.set(_CALLERS.get() or _rules()))
        stack.enter_context(_under(_STANDARD))
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # A transformation keeps its mesh.
                stack.enter_context(jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())))
        yield


@contextlib.contextmanager
def callers_context() -> Iterator[None]:
    """Within `standard_context`, the caller's rules again."""
    with _under(_CALLERS.get() or _rules()):
        yield


def _rules() -> _Rules:
    with full_precision():
        precision = jax.default_matmul_precision.value
    return _Rules(jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value, precision)


@contextlib.contextmanager
def _under(rules: _Rules) -> Iterator[None]:
    with (
        jax.numpy_rank_promotion(rules.rank_promotion),
        jax.numpy_dtype_promotion(rules.dtype_promotion),
        jax.default_matmul_precision(rules.precision),
    ):
        yield


def varying_axes(*trees: Any) -> Axes:
    """The axes of a `shard_map` along which some arrays, or the values of some `Traced`, vary."""
    avals = []
    for leaf in jax.tree.leaves(trees, is_leaf=lambda leaf: isinstance(leaf, Traced)):
        if isinstance(leaf, Traced):
            avals += [var.aval for var in leaf.code.jaxpr.outvars]
        elif is_traced(leaf):
            avals.append(jax.typeof(leaf))
    axes = frozenset().union(*map(_axes, avals))
    # Outside jit, a value that is labelled as the same on every shard is stored only once.
    with contextlib.suppress(jax.errors.ConcretizationTypeError):
        if axes and jax.device_put(True):  # Inside jit, this cannot be read.
            raise TypeError("homjax runs under jax.shard_map only when compiled. Add jax.jit.")
    return axes


def enter_shard(axes: Axes, tree: Any) -> Any:
    """Arrays that may vary along `axes`, relabelled as the same on every shard."""

    def enter(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        # The transpose of this cast adds up the shards' derivatives, as a shared parameter needs.
        return _relabel.bind(_cast(leaf, axes), axes=frozenset())

    return jax.tree.map(enter, tree) if axes else tree


def leave_shard(axes: Axes, tree: Any) -> Any:
    """The inverse of `enter_shard`."""
    return jax.tree.map(lambda leaf: _relabel.bind(leaf, axes=axes), tree) if axes else tree


def in_shard(axes: Axes, function: Callable) -> Callable:
    """A user's function, made to take and give arrays as `enter_shard` labels them."""
    return lambda x: enter_shard(axes, function(leave_shard(axes, x)))


def trace_in_shard(axes: Axes, function: Any, space: Space, plain: Any) -> Any:
    """`in_shard` of a function of a point, with the numbers that it closes over relabelled too.

    `plain` is its ordinary trace, or None, which serves outside `shard_map`.
    """
    if not axes or plain is None:
        return plain
    with callers_context():
        traced = trace(in_shard(axes, function), space, "function")
    labels = [varying_axes(leaf) for leaf in traced.data]
    data = list(map(enter_shard, labels, traced.data))
    return trace(lambda x: Traced(traced.code, [*map(leave_shard, labels, data)])(x), space, "")


def enter_with_density(logdensity: Callable, space: Space, arrays: Any) -> tuple[Axes, Traced, Any]:
    """For a call that has one user's function: the axes to leave by, its trace, and the arrays."""
    with callers_context():
        plain = trace_logdensity(logdensity, space)
    refuse_split_batch(arrays, plain)
    axes = varying_axes(arrays, plain)
    return axes, trace_in_shard(axes, logdensity, space, plain), enter_shard(axes, arrays)


def labelled_like(equation: JaxprEqn, scalar: Var) -> tuple[list[JaxprEqn], Var]:
    """Equations that make a scalar vary between shards as an equation's result does, and it."""
    if not (axes := _axes(equation.outvars[0].aval)):
        return [], scalar
    new = Var(_relabelled(scalar.aval, axes))
    changes: dict = {"primitive": _relabel, "params": {"axes": axes}}
    return [equation.replace(invars=[scalar], outvars=[new], **changes)], new


def _axes(aval: Any) -> Axes:
    return aval.mat.varying if hasattr(aval, "mat") else getattr(aval, "vma", frozenset())


def _cast(leaf: Any, axes: Axes) -> Any:
    missing = tuple(axes - _axes(jax.typeof(leaf)))
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(leaf, missing, to="varying")
    return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]


def _relabelled(aval: Any, axes: Axes) -> Any:
    aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    if hasattr(aval, "mat"):
        return aval.update(manual_axis_type=aval.mat.update(varying=axes))
    return aval.update(vma=axes)


# The identity, but for the type of its result.
_relabel = Primitive("relabel_shard")
_relabel.def_abstract_eval(_relabelled)
mlir.register_lowering(_relabel, lambda context, x, axes: [x])
ad.deflinear2(_relabel, lambda cotangent, x, axes: [_relabel.bind(cotangent, axes=_axes(x.aval))])
batching.defvectorized(_relabel)
