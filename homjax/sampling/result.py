"""What `sample` returns."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from homjax.adaptation.joint import Joint
from homjax.adaptation.ladder import Gaussian, Ladder
from homjax.adaptation.mode_jumps import ModeJumps
from homjax.adaptation.state import ChainState, Hessian, Replicas
from homjax.backend import PyTree
from homjax.diagnostics.checks import problems
from homjax.diagnostics.health import Health, Outcome, is_ok
from homjax.diagnostics.inference_data import to_arviz
from homjax.diagnostics.mapping import as_points_of, map_draws, simulate_draws
from homjax.diagnostics.summary import Summary, summarise
from homjax.diagnostics.variables import is_finer_than_jax, library, precision_of
from homjax.diagnostics.verdict import converged
from homjax.dynamics.mass import Cholesky, Dense, Diagonal, LowRank, Metric
from homjax.kernels.joint import Field, Proposal
from homjax.kernels.mixture import Component, Mixture
from homjax.linalg.sparse.factor import Factor, Panel
from homjax.linalg.sparse.plan import Level, Plan
from homjax.spaces.base import Space
from homjax.spaces.parts.sides import Side
from homjax.spaces.product import as_space
from homjax.storage.names import register, renamed
from homjax.storage.results import FIELDS, read_result, write_result

register("ChainState", ChainState)
register("Dense", Dense)
register("Diagonal", Diagonal)
register("LowRank", LowRank)
register("Cholesky", Cholesky)
register("Factor", Factor)
register("Panel", Panel)
register("Metric", Metric)
register("Hessian", Hessian)
register("Replicas", Replicas)
register("Ladder", Ladder)
register("Gaussian", Gaussian)
register("Side", Side)
register("Joint", Joint, renamed(phase="status"))
register("Field", Field)
register("Proposal", Proposal, renamed(anchor="centre"))
register("Plan", Plan)
register("Level", Level)
register("ModeJumps", ModeJumps)
register("Mixture", Mixture)
register("Component", Component)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The draws of a run, and how it went. It is a pytree.

    Attributes:
        draws: The points, or what `keep` made of them, with leading axes (chain, draw).
        stats: Arrays of shape (chain, draw) under ArviZ's names: `lp`, `acceptance_rate`,
            `step_size`, `n_steps`, `diverging`, `energy` and `energy_error`.
        num_gradients: Gradients that each chain spent on `"warmup"` and on `"sampling"`.
        state: Pass it as `init` to carry on from the last draws, with the same tuning.
        space: The space, with a pytree of spaces made into one.
        kept: Whether `draws` holds values of `keep` or `map` in place of points.
    """

    draws: PyTree
    stats: dict[str, Array]
    num_gradients: dict[str, Array]
    state: ChainState
    _health: Health
    space: Space = dataclasses.field(metadata={"static": True})
    kept: bool = dataclasses.field(metadata={"static": True})

    @property
    def ok(self) -> Array:
        """False if the run could not start or a chain never moved. It can be read under `jit`."""
        return is_ok(self._health)

    @property
    def converged(self) -> Array:
        """True if the run passes every check, so that `warnings` is empty.

        It can be read under `jit`, and has one entry for each problem under `vmap`.
        """
        return converged(outcome_of(self))

    @property
    def warnings(self) -> list[str]:
        """What casts doubt on the draws, in words: each has one cause, and its cure.

        A batch from `vmap` has one for each cause, which names the problems by index.
        """
        return [problem.text for problem in problems(outcome_of(self))]

    def summary(
        self,
        function: Callable[[PyTree], PyTree] | None = None,
        *,
        prob: float = 0.9,
        max_rows: int = 20,
    ) -> Summary:
        """Means, intervals and convergence diagnostics, with the warnings. Print it.

        Args:
            function: What to summarise of each draw. By default, quantities that are well defined
                on the space, and a mean that lies on it.
            prob: The share of the draws that each interval and radius holds.
            max_rows: The most rows to print for one variable.
        """
        with precision_of(self.draws):
            return summarise(outcome_of(self), function, max_rows, prob)

    def map(self, f: Callable[[PyTree], PyTree], space: PyTree = None) -> "Result":
        """A result whose draws are the values of `f`, as if the run had had `keep=f`.

        Its warnings judge the mixing of those values alone.

        Args:
            f: A function of one draw, which returns an array or a pytree of them.
            space: A space, or a pytree of spaces, if the values are points of it. Summaries and
                plots then treat them as such.
        """
        lp = self.stats["lp"]
        values = map_draws(f, self.draws, lp.ndim, "f")
        health = self._health._replace(target_ess=None, reached_ess=None, at_most_draws=None)
        if space is None:
            return dataclasses.replace(self, draws=values, _health=health, kept=True)
        space = as_space(space)
        health = health._replace(mapped=library(lp).ones(lp.shape[:-2], bool))
        points = as_points_of(space, values, lp)
        return dataclasses.replace(self, draws=points, _health=health, space=space, kept=False)

    def predict(self, key: Array, simulate: Callable[[Array, PyTree], PyTree]) -> PyTree:
        """`simulate(key, draw)` at each draw with a key of its own, on axes (chain, draw).

        If its noise comes from NumPy and not from the key, it is called on each draw in turn.
        """
        return simulate_draws(key, simulate, self.draws, self.stats["lp"].ndim)

    def to_arviz(
        self,
        *,
        log_likelihood: Callable[[PyTree], PyTree] | None = None,
        posterior_predictive: PyTree = None,
        observed_data: PyTree = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """The draws and statistics as ArviZ's `InferenceData`, or `DataTree` from ArviZ 1 on.

        Each of the first three arguments has an array or a dict of them. A lone array takes the
        name that the others use, or else `y`.

        Args:
            log_likelihood: A function of one draw that gives each observation's term.
            posterior_predictive: What `predict` returned.
            observed_data: The observations.
            coords: For the name of a dimension, its labels.
            dims: For the name of a variable, the names of its dimensions after (chain, draw).
        """
        return to_arviz(
            None if self.kept else self.space,
            self.draws,
            self.stats,
            log_likelihood=log_likelihood,
            posterior_predictive=posterior_predictive,
            observed_data=observed_data,
            coords=coords,
            dims=dims,
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to one file, which `homjax.load` reads."""
        write_result(path, fields_of(self))

    def __repr__(self) -> str:
        shape = getattr(self.stats["lp"], "shape", ())
        return f"<homjax.Result on {self.space!r}: (chains, draws) = {shape}>"


def outcome_of(result: Result) -> Outcome:
    """A result as the checks take it."""
    return Outcome(result.space, result.draws, result.stats, result._health, result.kept)


def fields_of(result: Result) -> dict[str, PyTree]:
    """A result as storage takes it."""
    health = result._health.stored()
    return {name: health if name == "health" else getattr(result, name) for name in FIELDS}


def load(path: str | os.PathLike) -> Result:
    """Read a file that `Result.save` wrote, or the finished draws of a checkpoint directory.

    Nothing in the file is run or imported. Arrays keep their precision: if the file is in float64
    and JAX is not, they are NumPy arrays.

    Raises:
        ValueError: If the file is damaged, is not a result, or is from a later release.
    """
    fields = read_result(path)
    result = Result(_health=Health.from_stored(fields.pop("health")), **fields)
    if is_finer_than_jax(jax.tree.map(np.asarray, result)):
        return result
    return jax.device_put(result, may_alias=True)
