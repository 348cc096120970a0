"""Numbers that stand in for a density's traced data, so that its Hessian's pattern can be found.

Most data leave the pattern as it is: any reals, counts or masks give the same. Indices may be the
pattern itself, as the edges of a graph are, or may not, as the groups of a hierarchy. So they get
two different stand-ins, and the caller compares the patterns.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from homjax.arguments import is_traced
from homjax.runtime.jaxprs import inner_programs, interpret, opened
from homjax.runtime.tracing import Traced

Sources = frozenset[int]  # the data that an integer is computed from, by their places

_NONE: Sources = frozenset()


def stand_ins(logdensity: Traced) -> list[Traced]:
    """The density with no traced data: one version, or two if some are indices.

    There is none if a traced random key is among them.
    """
    traced = [i for i, leaf in enumerate(logdensity.data) if is_traced(leaf)]
    dtypes = [logdensity.data[i].dtype for i in traced]
    if any(jnp.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
        return []
    whole = [i for i, dtype in zip(traced, dtypes, strict=True) if dtype.kind in "iu"]
    ranges = _index_ranges(logdensity, whole) if whole else {}

    def version(seed: int) -> Traced:
        data, rng = list(logdensity.data), np.random.default_rng(seed)
        for i in traced:
            values: np.ndarray = np.ones(data[i].shape)
            if i in ranges:  # Every index occurs, if there is room for all.
                values = (rng.permutation(max(data[i].size, ranges[i])) % ranges[i])[: data[i].size]
            elif jnp.issubdtype(data[i].dtype, jnp.inexact):
                values = rng.uniform(0.5, 1, data[i].shape)
            data[i] = jax.device_put(values.reshape(data[i].shape).astype(data[i].dtype))
        return Traced(logdensity.code, data)

    with jax.core.eval_context():
        return [version(seed) for seed in range(2 if ranges else 1)]


def _index_ranges(logdensity: Traced, candidates: list[int]) -> dict[int, int]:
    """For each of these data that indexes some array, the length of the shortest such axis."""
    ranges: dict[int, int] = {}

    def follow(jaxpr: Jaxpr, operands: list[Sources]) -> list[Sources]:
        """Calls, branches and loops all pass their last operands to their programs."""
        count = len(jaxpr.constvars) + len(jaxpr.invars)
        inputs = ([_NONE] * count + operands)[len(operands) :]
        return interpret(jaxpr, inputs, step, literal=lambda atom: _NONE)

    def step(equation: JaxprEqn, operands: list[Sources]) -> list[Sources]:
        for program in inner_programs(equation):
            follow(opened(program)[0], operands)
        indices, length = _indexing(equation, operands)
        for source in indices:
            ranges[source] = min(ranges.get(source, length), length)
        every = _NONE.union(*operands)
        return [every if _is_integer(var.aval) else _NONE for var in equation.outvars]

    jaxpr = logdensity.code.jaxpr
    data = [frozenset({i}) if i in candidates else _NONE for i in range(len(logdensity.data))]
    follow(jaxpr, data + [_NONE] * (len(jaxpr.constvars) + len(jaxpr.invars) - len(data)))
    return ranges


def _indexing(equation: JaxprEqn, operands: list[Sources]) -> tuple[Sources, int]:
    """Where an equation's indices come from, and the shortest axis that they run along."""
    name, params = equation.primitive.name, equation.params
    if name == "gather":
        axes, indices = params["dimension_numbers"].start_index_map, operands[1]
    elif name.startswith("scatter"):
        axes, indices = params["dimension_numbers"].scatter_dims_to_operand_dims, operands[1]
    elif name == "dynamic_slice":
        axes = [axis for axis, sources in enumerate(operands[1:]) if sources]
        indices = _NONE.union(*operands[1:])
    else:
        return _NONE, 1
    shape = getattr(equation.invars[0].aval, "shape", ())
    return indices, max(min((shape[axis] for axis in axes), default=1), 1)


def _is_integer(aval: object) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", float), jnp.integer)
