"""The full diagnosis of the columns that the screen suspects, as one loop in JAX.

It comes to the verdicts of `mixing.unmixed` and `tails.slow_tail`, which run in NumPy. A healthy
run has few suspects or none, and so sorts next to nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.diagnostics import convergence, mixing, tails
from homjax.diagnostics.columns import Columns, from_circular_mean, is_constant


class Verdicts(NamedTuple):
    """The loop ends at the first that is true, so the other may then be false wrongly."""

    unmixed: Array
    slow_tail: Array


def diagnose(
    judged: list[Columns], times: list[np.ndarray], reaches: list[np.ndarray], limits: mixing.Limits
) -> Verdicts:
    """`times` and `reaches` are from the screen. The `reaches` may be of the first few alone."""
    none = Verdicts(jnp.asarray(False), jnp.asarray(False))
    if not judged or not (limits.ess_bulk or reaches):
        return none
    num_chains, num_draws, _ = judged[0].values.shape
    longest_time = limits.suspect_time(num_chains, num_draws) if limits.ess_bulk else np.inf
    slow, num_slow = _highest(times, longest_time, mixing.MOST_SUSPECTS)
    long, num_long = _highest(reaches or times, tails.SUSPECT_REACH, tails.MOST_SUSPECTS)
    num_suspects = num_slow + (num_long if reaches else 0)

    def going(carry: tuple[Array, Verdicts]) -> Array:
        turn, found = carry
        return (turn < num_suspects) & ~found.unmixed & ~found.slow_tail

    def diagnose_next(carry: tuple[Array, Verdicts]) -> tuple[Array, Verdicts]:
        turn, _ = carry
        for_mixing = turn < num_slow
        x = _column(judged, jnp.where(for_mixing, slow[turn], long[turn - num_slow]))
        figures = convergence.traced_figures(x)
        unmixed = limits.excess(figures.r_hat, figures.ess_bulk, figures.ess_tail) > 1
        slow_tail = tails.is_slow(figures.tails, x.size)
        return turn + 1, Verdicts(for_mixing & unmixed, ~for_mixing & slow_tail)

    return jax.lax.while_loop(going, diagnose_next, (jnp.int32(0), none))[1]


def _highest(scores: list[np.ndarray], limit: float, most: int) -> tuple[Array, Array]:
    """The columns with the highest scores, counted through all variables, and how many pass."""
    every = jnp.nan_to_num(jnp.concatenate(scores))
    values, columns = jax.lax.top_k(every, min(most, len(every)))
    return columns, jnp.sum(values > limit)


def _column(variables: list[Columns], index: Array) -> Array:
    """One column (chain, draw), counted through all variables, as `mixing.diagnose` takes it."""
    chosen, start = jnp.zeros(variables[0].values.shape[:2]), 0
    for columns in variables:
        x = jnp.take(columns.values, index - start, axis=-1, mode="clip")
        x = jnp.where(is_constant(x.min(), x.max()), 0, x.astype(float))  # type: ignore[arg-type]
        if columns.quantity.circular:
            x = from_circular_mean(x, x, (0, 1))  # type: ignore[arg-type,assignment]
        chosen = jnp.where(index >= start, x, chosen)
        start += columns.values.shape[-1]
    return chosen
