"""Two moves in turn, as one."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from homjax.adaptation.policy import Evidence
from homjax.adaptation.state import ChainState
from homjax.backend import Backend, PyTree
from homjax.diagnostics.health import Health
from homjax.dynamics.hamiltonian import Evaluation
from homjax.sampling.moves.base import Conditions, Move, Report, Review, StateFields
from homjax.sampling.target import Target
from homjax.search.landscape import Landscape
from homjax.search.stage import Search


class Both(NamedTuple):
    """The tunings of the two moves, or their carries."""

    first: PyTree
    second: PyTree


@dataclasses.dataclass(frozen=True)
class Cycle(Move[Both, Both]):
    """The `second` makes the trajectories. The `first` helps it, and so is adapted after it."""

    first: Move
    second: Move

    @property
    def statistics(self) -> tuple[str, ...]:
        return self.first.statistics + self.second.statistics

    def guess(self, land: Landscape, target: Target, found: Search, Q: Array) -> StateFields:
        return self.first.guess(land, target, found, Q) | self.second.guess(land, target, found, Q)

    def init(
        self, backend: Backend, target: Target, state: ChainState, at: Evaluation
    ) -> tuple[Both, Both]:
        first_tuning, first_carry = self.first.init(backend, target, state, at)
        second_tuning, second_carry = self.second.init(backend, target, state, at)
        return Both(first_tuning, second_tuning), Both(first_carry, second_carry)

    def step(
        self, target: Target, tuning: Both, carry: Both, at: Evaluation, conditions: Conditions
    ) -> tuple[Evaluation, Both, Report]:
        at, first_carry, first = self.first.step(target, tuning.first, carry.first, at, conditions)
        conditions = _after(first, conditions)
        at, second_carry, second = self.second.step(
            target, tuning.second, carry.second, at, conditions
        )
        return at, Both(first_carry, second_carry), _joined(first, second)

    def adapt(
        self, backend: Backend, target: Target, tuning: Both, carry: Both, review: Review
    ) -> tuple[Both, Both, Evidence]:
        second_tuning, second_carry, evidence = self.second.adapt(
            backend, target, tuning.second, carry.second, review
        )
        first_tuning, first_carry, evidence = self.first.adapt(
            backend, target, tuning.first, carry.first, review._replace(evidence=evidence)
        )
        return Both(first_tuning, second_tuning), Both(first_carry, second_carry), evidence

    def store(self, tuning: Both, carry: Both, num_chains: int) -> StateFields:
        first = self.first.store(tuning.first, carry.first, num_chains)
        return first | self.second.store(tuning.second, carry.second, num_chains)

    def health(self, tuning: Both, carry: Both, age: Array, num_chains: int) -> Health:
        first = self.first.health(tuning.first, carry.first, age, num_chains)
        return first.updated(self.second.health(tuning.second, carry.second, age, num_chains))

    def for_step(self, tuning: Both) -> Both:
        return Both(self.first.for_step(tuning.first), self.second.for_step(tuning.second))


def _after(first: Report, conditions: Conditions) -> Conditions:
    conditions = conditions._replace(centres=first.centres)
    if first.enough_steps is None:
        return conditions
    max_steps = jnp.minimum(first.enough_steps, conditions.segment.max_steps)
    return conditions._replace(segment=conditions.segment._replace(max_steps=max_steps))  # type: ignore[arg-type]


def _joined(first: Report, second: Report) -> Report:
    trajectories = second.trajectories
    if first.covered is not None and trajectories is not None:
        divergent = trajectories.info.is_divergent & ~first.covered
        trajectories = trajectories._replace(
            info=trajectories.info._replace(is_divergent=divergent)
        )
    return second._replace(
        gradients=first.gradients + second.gradients,
        trajectories=trajectories,
        statistics={**first.statistics, **second.statistics},
    )
