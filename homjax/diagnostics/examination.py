"""One run, with the measurements that several checks share. Each is made when first needed."""

import functools

import jax
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.diagnostics import many_chains, mixing, optima, suspects, tails
from homjax.diagnostics.columns import Columns, columns_of
from homjax.diagnostics.convergence import MANY_CHAINS
from homjax.diagnostics.health import Outcome
from homjax.diagnostics.screen import Screen, screen
from homjax.diagnostics.variables import library


class Examination:
    """Its arrays are NumPy's, or traced. A traced run can be judged, but not described.

    Attributes:
        thorough: Unless it is, the figures that a description quotes may not be the worst.
        derived: Whether the draws are values of a function of the points that were sampled.
    """

    def __init__(self, outcome: Outcome, root: str = "x", thorough: bool = True) -> None:
        """`root` names the draws if they are a lone array."""
        self.outcome = outcome
        self.space = outcome.space
        self.stats = outcome.stats
        self.health = outcome.health
        self.root = root
        self.thorough = thorough
        self.derived = outcome.kept or outcome.health.mapped is not None
        self.traced = is_traced(outcome)
        example = jax.tree.leaves((outcome.stats, outcome.draws))[0]
        self.xp = library(example)
        self.num_chains, self.num_draws = example.shape[:2]

    def stat(self, name: str) -> np.ndarray | None:
        """A statistic (chain, draw), if the run has it."""
        return self.stats.get(name)  # type: ignore[return-value]

    def flag(self, value: Array | None) -> Array:
        """A field of `Health` that counts as false if it is missing."""
        return self.xp.any(False if value is None else value)

    @functools.cached_property
    def variables(self) -> list[Columns]:
        """The quantities that are reported."""
        space = None if self.outcome.kept else self.space
        return columns_of(space, self.outcome.draws, self.num_chains, self.root)

    @functools.cached_property
    def judged(self) -> list[Columns]:
        """Those whose mixing is judged: the `variables`, and then the log density."""
        # A function's values alone say whether chains agree, as they may differ by a symmetry.
        if self.derived or "lp" not in self.stats or not self.variables:
            return self.variables
        return self.variables + columns_of(None, self.stats["lp"], self.num_chains, "logdensity")

    @functools.cached_property
    def screens(self) -> list[Screen]:
        """Of all that is `judged`."""
        return screen(self.judged)

    @functools.cached_property
    def limits(self) -> mixing.Limits:
        width = sum(columns.values.shape[-1] for columns in self.variables)
        return mixing.limits_for(self.num_chains, self.num_draws, max(width, 1))

    @functools.cached_property
    def signs(self) -> many_chains.Signs | None:
        """What many chains show by comparison with each other."""
        if self.num_chains < MANY_CHAINS or not self.judged:
            return None
        return many_chains.signs(self.judged, self.health.superchains)

    @functools.cached_property
    def remembers_mode(self) -> Array | bool:
        """Whether the optimum that each of many chains is at depends on where it started."""
        # A function's values may be the same at every optimum.
        if self.derived or self.visits is None or self.health.superchains is None:
            return False
        return self.xp.any(many_chains.mode_remembered(self.visits, self.health.superchains) > 1)

    @functools.cached_property
    def visits(self) -> optima.Visits | None:
        return optima.visits(self.health)

    @functools.cached_property
    def unmixed_rows(self) -> list[mixing.Row]:
        """A few of the quantities that are past the `limits`."""
        return mixing.unmixed(self.judged, self._times, self.limits)

    @functools.cached_property
    def worst_rows(self) -> list[mixing.Row]:
        """The `unmixed_rows`, with the one whose R-hat is highest."""
        if not (self.thorough and self.unmixed_rows):
            return self.unmixed_rows
        return self.unmixed_rows + mixing.highest_r_hat(self.judged, self._times)

    @functools.cached_property
    def slow_tail(self) -> tails.SlowTail | None:
        return tails.slow_tail(self.variables, self._reaches)

    @property
    def is_unmixed(self) -> Array | bool:
        return self._traced_suspects.unmixed if self.traced else bool(self.unmixed_rows)

    @property
    def has_slow_tail(self) -> Array | bool:
        return self._traced_suspects.slow_tail if self.traced else self.slow_tail is not None

    @property
    def _times(self) -> list[np.ndarray]:
        return [found.time for found in self.screens]

    @property
    def _reaches(self) -> list[np.ndarray]:
        """Of the `variables`, if they can have heavy tails and are draws enough to show them."""
        bounded = self.space.compact or self.health.mapped is not None
        if bounded or self.num_chains * self.num_draws < tails.LEAST_DRAWS:
            return []
        return [found.reach for found in self.screens[: len(self.variables)]]

    @functools.cached_property
    def _traced_suspects(self) -> suspects.Verdicts:
        return suspects.diagnose(self.judged, self._times, self._reaches, self.limits)
