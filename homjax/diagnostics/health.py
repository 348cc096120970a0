"""What the health check is told of a finished run."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
from jax import Array

from homjax.backend import PyTree
from homjax.spaces.base import Space


class Health(NamedTuple):
    """What the sampler saw besides the draws. Files store the fields that are not None.

    A field is None if it does not apply to the run, or if the release that made it kept none.
    Fields are numbers unless axes are given. A batch from `vmap` has its axes before those.

    Attributes:
        failure: A `Failure`.
        moved: (chain,) Whether each has moved of late.
        settled: Whether warm-up ended early, as the chains mixed well.
        gave_up: Whether warm-up cut the run short, as its step size had collapsed.
        collapse: The `Collapse` that made it do so.
        rescued: How many chains warm-up moved out of a minor mode.
        target_acceptance: The option, or its default.
        max_steps: The option.
        capped: Whether the length that warm-up wanted takes `max_steps` or more.
        at_full_depth: Whether many of the trajectories of NUTS could not have doubled again.
        given_mass: Present if the mass is the user's, so that a step may be of any size.
        graph: Whether the Hessian is the mass, or is sparse.
        outside: How many of the divergent draws only left the density's support.
        retried: The share of the transitions that needed a smaller step.
        sensitivity: How far the log density moves when a point is rounded, over ε.
        extent: The largest size of a coordinate, in a file of version 1.
        mean: (chain, feature) Of `space.features`, and last of the log density.
        variance: (chain, feature) Of the same.
        lp_before: (chain,) The log density before the draw, if each chain made just one.
        superchains: (chain,) Which of 16 starts each had.
        mode_features: (mode, feature) The optima of the search.
        mode_scales: (mode, feature) Rough deviations about them.
        mode_shares: (mode,) Their shares of the mass, with 0 in unused rows.
        unsure_search: Whether few climbs reached the best of many optima.
        betas: (temperature,) The ladder of a tempered run, from 1 down to 0.
        swap_rates: (temperature − 1,) Between neighbours.
        round_trips: (chain, replica) From the hottest temperature to the coldest and back.
        log_normalizer: The ladder's estimate of log Z.
        jump_shares: (mode,) With `mode_jumps`, each one's estimated share, and 0 in unused rows.
        crossings: (chain,) Its jumps from one mode to another.
        still_finding: Whether the search for those modes was finding new ones when it ended.
        target_ess: The option.
        reached_ess: With a target, the least bulk ESS of all that it holds for.
        at_most_draws: With a target, whether `num_samples` ended the run.
        mapped: Present if the draws are points of the space, but another space was sampled.
    """

    failure: Array | None = None
    moved: Array | None = None
    settled: Array | None = None
    gave_up: Array | None = None
    collapse: Array | None = None
    rescued: Array | None = None
    target_acceptance: Array | None = None
    max_steps: Array | None = None
    capped: Array | None = None
    at_full_depth: Array | None = None
    given_mass: Array | None = None
    graph: Array | None = None
    outside: Array | None = None
    retried: Array | None = None
    sensitivity: Array | None = None
    extent: Array | None = None
    mean: Array | None = None
    variance: Array | None = None
    lp_before: Array | None = None
    superchains: Array | None = None
    mode_features: Array | None = None
    mode_scales: Array | None = None
    mode_shares: Array | None = None
    unsure_search: Array | None = None
    betas: Array | None = None
    swap_rates: Array | None = None
    round_trips: Array | None = None
    log_normalizer: Array | None = None
    jump_shares: Array | None = None
    crossings: Array | None = None
    still_finding: Array | None = None
    target_ess: Array | None = None
    reached_ess: Array | None = None
    at_most_draws: Array | None = None
    mapped: Array | None = None

    @classmethod
    def from_stored(cls, stored: Mapping[str, Array]) -> "Health":
        """Without the figures of version 1 that are now computed from the draws."""
        return cls(**{name: stored[name] for name in cls._fields if name in stored})

    def stored(self) -> dict[str, Array]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def updated(self, other: "Health") -> "Health":
        """With every field that the other has."""
        return self._replace(**other.stored())


def is_ok(health: Health) -> Array:
    """Whether a run started, and all its chains have moved."""
    assert health.failure is not None and health.moved is not None
    return (health.failure == 0) & health.moved.all(axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished run, or a batch of them, as the checks and the summary take it.

    Attributes:
        space: The space that was sampled.
        draws: Points, or if `kept` any pytree of arrays, with leading axes (chain, draw).
        stats: Arrays (chain, draw) under ArviZ's names. Any may be missing.
        kept: Whether `draws` holds values of a function in place of points.
    """

    space: Space = dataclasses.field(metadata={"static": True})
    draws: PyTree
    stats: dict[str, Array]
    health: Health
    kept: bool = dataclasses.field(metadata={"static": True})

    def with_values(self, values: PyTree) -> "Outcome":
        """As if the run had kept these values of a function."""
        return dataclasses.replace(self, draws=values, kept=True)
