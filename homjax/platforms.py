"""One text, of which a CPU gets one form and a GPU or TPU another.

A CPU takes a branch or a turn of a loop for nothing, and gains from small blocks of work. A GPU
must report to its host at each, and wants all the work at once. Which it will be is known only when
a program is lowered, since a CPU host may export for a GPU. So code asks in one of two ways:

- `by_platform` works anywhere. Where the answer is open it traces both forms.
- `on_accelerator` is a plain condition, which holds only where the answer is known: in a direct
  call, and inside a `specialised` function.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

T = TypeVar("T")

# Whether what is being traced is for a CPU, or None if that is open. JAX's caches respect it.
_FOR_CPU = jax.make_user_context(None)
# The settings that change what our code traces to.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.default_matmul_precision,
)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Products in all the bits of their operands, unless the user has chosen a precision.

    By default a GPU rounds float32 operands to 11 bits, and no chain moves on so rough a density.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def chosen_device() -> Any:
    """The one that `jax.default_device` names, or None."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_device() -> Any:
    """The one on which JAX would make an array."""
    return chosen_device() or jax.local_devices()[0]


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


@contextlib.contextmanager
def tracing_for(cpu: bool) -> Iterator[None]:
    """For code whose platform is known."""
    with _FOR_CPU(cpu):
        yield


def on_accelerator() -> bool:
    return _FOR_CPU.value is False


def by_platform(*operands: Any, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """One of two functions of the operands, which give the same but for rounding."""
    if _FOR_CPU.value is None:
        return jax.lax.platform_dependent(*operands, cpu=cpu, default=other)
    return (other if on_accelerator() else cpu)(*operands)


def specialised(function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
    """`function`, in which the platform is known. It has no derivative, and closes over no tracer.

    It is traced now for the default device. The other form is traced only if it is ever lowered,
    since tracing a whole run takes seconds. Arguments are positional.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if _FOR_CPU.value is not None:
            return function(*args)
        static = {i: args[i] for i in static_argnums}
        leaves, tree = jax.tree.flatten([None if i in static else a for i, a in enumerate(args)])
        settings = [(setting, setting.value) for setting in _SETTINGS]
        if (mesh := _mesh(leaves)) is not None:
            settings.append((jax.sharding.use_abstract_mesh, mesh))

        def for_platform(cpu: bool, *leaves: Array) -> Any:
            with contextlib.ExitStack() as stack:
                for setting, value in settings:
                    stack.enter_context(setting(value))
                stack.enter_context(tracing_for(cpu))
                arrays = jax.tree.unflatten(tree, leaves)
                return function(*(static.get(i, own) for i, own in enumerate(arrays)))

        cpu = is_cpu(default_device())
        usual = functools.partial(for_platform, cpu)
        jaxpr, output = jax.make_jaxpr(usual, return_shape=True)(*leaves)

        def unusual(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(for_platform(not cpu, *leaves))

        now = jax.jit(jaxpr_as_fun(jaxpr))  # A branch is batched twice, which `jit` remembers.
        later = functools.partial(
            _deferred.bind,
            function=unusual,
            avals=tuple(jaxpr.out_avals),
            does=frozenset(jaxpr.effects),
        )
        results = by_platform(*leaves, cpu=now if cpu else later, other=later if cpu else now)
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return call


def _mesh(leaves: list[Array]) -> jax.sharding.AbstractMesh | None:
    """The context's, or else an explicit one of some arrays, which a loop's own must share."""
    if not (mesh := jax.sharding.get_abstract_mesh()).empty:
        return mesh
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


# A call of a `function` that is traced when it is lowered. Its results have the types `avals`,
# and its effects are in `does`.
_deferred = Primitive("deferred")
_deferred.multiple_results = True


def _call(*operands: Array, function: Callable, **_: Any) -> list[Array]:
    return function(*operands)


def _with_axis(size: int, aval: Any) -> Any:
    sharding = aval.sharding.update(spec=jax.P(None, *aval.sharding.spec))
    return aval.update(shape=(size, *aval.shape), sharding=sharding)


def _batch(
    operands: Sequence[Array], axes: Sequence[Any], function: Callable, avals: tuple, does: Any
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    results = _deferred.bind(
        *operands,
        function=jax.vmap(function, tuple(axes)),
        avals=tuple(_with_axis(size, aval) for aval in avals),
        does=does,
    )
    return results, [0] * len(results)


_deferred.def_impl(_call)
_deferred.def_effectful_abstract_eval(lambda *_, function, avals, does: (avals, does))
batching.primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, mlir.lower_fun(_call))
