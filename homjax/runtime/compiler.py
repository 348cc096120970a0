"""The backend of a direct call: NumPy, round a few programs that are compiled side by side.

XLA's options here apply to nothing else in the process.
"""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax import platforms
from homjax.backend import Backend, row
from homjax.runtime import guard, lapack
from homjax.runtime.progress import Bar

# Below this much arithmetic a step, a run of the default length is shorter than its compilation.
LIGHT_WORK = 200_000

_SECONDS_A_REFRESH = 0.2

_QUICK: dict[str, Any] = {
    # Further optimisation costs time to compile, and gains none but in loops over long arrays.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    # Without Eigen's threads, XLA writes small matrix products as vector code.
    "xla_cpu_multi_thread_eigen": False,
}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False  # The older emitters compile in half the time.
# A schedule that reuses memory leaves XLA less to hand to other cores, which the ensembles need.
_FRUGAL: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}


class Host(Backend):
    """Programs run where `sharding` says, and take and give NumPy arrays.

    `work` is roughly how many numbers a step reads. The `bar` is told what the user waits for.
    """

    xp = np

    def __init__(self, sharding: Any, work: int, bar: Bar | None = None) -> None:
        self.sharding, self.work, self.bar = sharding, work, bar

    @property
    def options(self) -> tuple[tuple[str, Any], ...]:
        """XLA's. All were chosen for a CPU."""
        if not _is_on_cpu(self.sharding):
            return ()
        quick = _QUICK if self.work < LIGHT_WORK else {}
        return tuple((quick | _FRUGAL | guard.OPTIONS).items())

    def program(self, function: Callable, static: tuple, *constants: Any) -> "Program":
        return Program(self, function, static, constants)

    def awaited(self, program: concurrent.futures.Future) -> jax.stages.Compiled:
        """A program, once it is compiled."""
        if self.bar:
            while not program.done():
                self.bar.show_compiling()
                concurrent.futures.wait([program], _SECONDS_A_REFRESH)
            self.bar.show_running()
        return program.result()

    def placed(self, tree: Any) -> Any:
        """Where the programs run, so that no call need copy it there."""
        return jax.tree.map(lambda leaf: _placed(working(leaf), self.sharding), tree)

    def loop(self, going: Callable, step: Callable, state: Any) -> Any:
        while going(state):
            state = step(state)
        return state

    def when(self, condition: Any, function: Callable[[], Any], otherwise: Any) -> Any:
        return function() if condition else otherwise

    def may_hold(self, condition: Any) -> bool:
        return bool(condition)

    def each(self, function: Callable, *trees: Any) -> Any:
        results = [function(*row(trees, i)) for i in range(len(jax.tree.leaves(trees)[0]))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def in_batches(self, function: Callable, rows: Any, size: int, in_turn: bool) -> Any:
        padding = rows[np.zeros(-len(rows) % size, int)]
        batches = np.concatenate([rows, padding]).reshape(-1, size, rows.shape[1])
        return np.concatenate([function(batch) for batch in batches], dtype=float)[: len(rows)]

    def averaging(self, average: Callable, example: Any) -> Callable:
        _, sets, sizes = np.unique(example, return_inverse=True, return_counts=True)
        order, starts = np.argsort(sets, kind="stable"), np.cumsum(sizes) - sizes
        if len(sizes) == len(sets):
            return lambda values: values
        return lambda values: (np.add.reduceat(values[..., order], starts, -1) / sizes)[..., sets]

    def decompose(self, name: str, matrix: Any) -> Any:
        function = getattr(np.linalg, name)
        try:
            return function(matrix)
        except np.linalg.LinAlgError:
            return jax.tree.map(lambda part: part * np.nan, function(np.eye(*matrix.shape)))


class Rehearsal(Host):
    """It skips every loop, and its programs give zeros without waiting to be compiled.

    So code that runs on it shows the forms of its results at once.
    """

    def program(self, function: Callable, static: tuple, *constants: Any) -> Any:
        program = super().program(function, static, *constants)

        def call(*arguments: Any) -> Any:
            likes = program.prepare(*arguments)[0].results
            return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), likes)

        return call

    def loop(self, going: Callable, step: Callable, state: Any) -> Any:
        return state


class _Compiling(NamedTuple):
    program: concurrent.futures.Future
    results: Any  # their shapes and dtypes


class Program:
    """A function with its first arguments. It is compiled once for each form of the rest.

    If `split` is a sharding, the last argument and the results are split by it.
    """

    def __init__(
        self, host: Host, function: Callable, static: tuple, constants: tuple, split: Any = None
    ) -> None:
        self._host, self._split = host, split or host.sharding
        self._constants, tree = jax.tree.flatten(host.placed(constants))
        self._key = function, static, tree, _forms(self._constants), host.sharding, host.options
        self._known: dict[Any, _Compiling] = {}

    def prepare(self, *arguments: Any) -> tuple[_Compiling, list]:
        """Trace it for arguments of this form, and start to compile it on another thread."""
        leaves, tree = jax.tree.flatten(arguments)
        leaves = list(map(working, leaves))
        if (form := (tree, _forms(leaves))) not in self._known:
            self._known[form] = _compiling(*self._key, self._split, *form)
            if self._host.bar and not self._known[form].program.done():
                self._host.bar.show_compiling()
        return self._known[form], leaves

    def __call__(self, *arguments: Any) -> Any:
        return fetched(self.bound(*arguments)())

    def bound(self, *arguments: Any) -> Callable[[], Any]:
        """The call, ready for any thread to make. Its results stay on the device.

        JAX's settings are each thread's own.
        """
        compiling, leaves = self.prepare(*arguments)
        program = self._host.awaited(compiling.program)
        wide = jax.dtypes.canonicalize_dtype(float) == np.float64

        def call() -> Any:
            with jax.enable_x64(wide):
                if self._split.is_fully_addressable:
                    return program(*self._constants, *leaves)
                # An argument that the program does not read has no sharding.
                wanted = program.input_shardings[0][len(self._constants) :]
                shardings = [sharding or self._host.sharding for sharding in wanted]
                results = program(*self._constants, *map(_placed, leaves, shardings))
                return _moved(self._host.sharding)(results)

        return call


def fetched(tree: Any) -> Any:
    """In NumPy arrays. All the copies start before any is waited for."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Array):
            leaf.copy_to_host_async()
    return jax.tree.map(np.asarray, tree)


def working(leaf: Any) -> Any:
    """An array in the precision that JAX is set to. Counts have 32 bits."""
    if isinstance(leaf, Array):
        return leaf
    leaf = np.asarray(leaf)
    wanted = {"f": float, "c": complex, "i": np.int32}.get(leaf.dtype.kind)
    return leaf.astype(jax.dtypes.canonicalize_dtype(wanted), copy=False) if wanted else leaf


def _is_on_cpu(sharding: Any) -> bool:
    return all(map(platforms.is_cpu, sharding.device_set))


def _forms(leaves: list) -> tuple:
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@functools.lru_cache(maxsize=128)
def _compiling(
    function: Callable,
    static: tuple,
    constants: Any,
    constant_forms: tuple,
    sharding: Any,
    options: tuple,
    split: Any,
    arguments: Any,
    forms: tuple,
) -> _Compiling:
    def flat(*leaves: Array) -> Any:
        first, rest = leaves[: len(constant_forms)], leaves[len(constant_forms) :]
        return function(*static, *constants.unflatten(first), *arguments.unflatten(rest))

    flat.__name__, forms = function.__name__, constant_forms + forms
    whole = len(forms) - arguments.children()[-1].num_leaves
    likes = [
        jax.ShapeDtypeStruct(*form, sharding=sharding if i < whole else split)
        for i, form in enumerate(forms)
    ]
    with platforms.tracing_for(cpu=_is_on_cpu(sharding)):
        lowered = jax.jit(lapack.without_hangs(flat), out_shardings=split).lower(*likes)
    thread = concurrent.futures.ThreadPoolExecutor(1)
    future = thread.submit(_compile, lowered, dict(options))
    thread.shutdown(wait=False)
    return _Compiling(future, lowered.out_info)


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Options come and go between versions of XLA, so any that it does not know is dropped."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)


def _placed(leaf: Any, sharding: Any) -> Array:
    """`device_put`, also of a value that each of several processes holds."""
    if sharding.is_fully_addressable:
        return jax.device_put(leaf, sharding)
    if isinstance(leaf, Array) and not leaf.is_fully_addressable:
        return _moved(sharding)(leaf)
    if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _placed(jax.random.key_data(leaf), sharding)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    array = np.asarray(leaf)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


@functools.cache
def _moved(sharding: Any) -> Callable:
    return jax.jit(lambda tree: tree, out_shardings=sharding)
