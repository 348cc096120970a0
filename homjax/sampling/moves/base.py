"""What a move is: a transition that leaves the density invariant, and that tunes itself.

The chains of an *ensemble* move in step under `vmap`. A run has an ensemble for each core or
device, and all of them pool what they saw at the end of a window.

The run owns the positions, the random numbers, the counts and warm-up's progress. A move owns two
pytrees. Its *tuning* is shared by all chains, and changes only at the end of a window. Its *carry*
belongs to one ensemble, and may change at every transition.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from jax import Array

from homjax.adaptation.history import Recent
from homjax.adaptation.policy import Evidence, Progress
from homjax.adaptation.schedule import Segment, Window
from homjax.adaptation.state import ChainState
from homjax.backend import Backend, PyTree
from homjax.diagnostics.health import Health
from homjax.dynamics.hamiltonian import Evaluation
from homjax.kernels.transition import Info
from homjax.sampling.target import Target
from homjax.search.landscape import Landscape
from homjax.search.stage import Search

Tuning = TypeVar("Tuning")
Carry = TypeVar("Carry")
StateFields: TypeAlias = dict[str, PyTree]  # some fields of a `ChainState`, by name


class Conditions(NamedTuple):
    """What the run sets for one transition of one ensemble."""

    seeds: Array  # (chain, 2)
    counter: Array  # It differs at every transition, so with a seed it gives fresh random numbers.
    repeat: Array  # which of its iteration's transitions this is
    age: Array  # the transitions since the window or the draws began, before this one
    segment: Segment
    progress: Progress
    centres: Array | None = None  # as an earlier move has reported them


class Trajectories(NamedTuple):
    """Those of one transition, of which the run makes its statistics. Arrays are (chain,)."""

    info: Info
    retried: Array
    at_full_depth: Array  # whether NUTS could not have doubled again
    step_size: Array  # one for all chains
    entry: Array  # (chain, entry), for the history


class Report(NamedTuple):
    """What one transition tells the run. Arrays are (chain,).

    Attributes:
        trajectories: One move of a run must have them.
        statistics: Those that the move declares, whose means over a draw are kept.
        enough_steps: The most that a trajectory after this move need take, in any chain.
        covered: Whether the move was stable here, so that a divergence after it costs no draws.
        centres: (chain, feature + 1) The features and the log density of the mode that each chain
            is in, if this move changes that. A later move judges its mixing by the rest.
    """

    gradients: Array
    trajectories: Trajectories | None = None
    statistics: Mapping[str, Array] = MappingProxyType({})
    enough_steps: Array | None = None
    covered: Array | None = None
    centres: Array | None = None


class Review(NamedTuple):
    """What the run shows a move at the end of a window."""

    window: Window
    progress: Progress  # during that window
    recent: Recent
    evidence: Evidence  # of the moves that have been adapted before this one
    shape: tuple[int, int]  # the numbers of ensembles, and of chains in each


class Move(Protocol[Tuning, Carry]):
    """It is hashable, since it is part of what a compiled program is known by.

    `step` is JAX, and sees one ensemble. The other methods run in NumPy or are traced, and see all
    ensembles: their `at` has leading axes (ensemble, chain), and their carry a leading ensemble.
    """

    @property
    def statistics(self) -> tuple[str, ...]:
        """The names of those that it adds to `result.stats`."""
        return ()

    def guess(self, land: Landscape, target: Target, found: Search, Q: Array) -> StateFields:
        """Its tuning as a state stores it, for chains that start from a search at the rows Q."""
        return {}

    def init(
        self, backend: Backend, target: Target, state: ChainState, at: Evaluation
    ) -> tuple[Tuning, Carry]:
        """From a state, which may be a guess or may come from any earlier release."""

    def step(
        self, target: Target, tuning: Tuning, carry: Carry, at: Evaluation, conditions: Conditions
    ) -> tuple[Evaluation, Carry, Report]:
        """One transition of each chain. It may learn if `conditions.segment.tunes`."""

    def adapt(
        self, backend: Backend, target: Target, tuning: Tuning, carry: Carry, review: Review
    ) -> tuple[Tuning, Carry, Evidence]:
        """End a window: pool the ensembles, retune, and amend the review's evidence."""

    def store(self, tuning: Tuning, carry: Carry, num_chains: int) -> StateFields:
        """What `init` needs to carry on with the first `num_chains`."""
        return {}

    def health(self, tuning: Tuning, carry: Carry, age: Array, num_chains: int) -> Health:
        """What only this move can tell the health check, after `age` transitions of draws."""
        return Health()

    def for_step(self, tuning: Tuning) -> Tuning:
        """The tuning without what `step` is known not to use, which is then not compiled."""
        return tuning
