"""What a result keeps of its chains and their tuning. Files store these under their names."""

from typing import NamedTuple

from jax import Array

from homjax.adaptation.joint import Joint
from homjax.adaptation.ladder import Ladder
from homjax.adaptation.mode_jumps import ModeJumps
from homjax.arguments import is_traced
from homjax.backend import select
from homjax.dynamics.mass import Either, Mass, Metric
from homjax.spaces.base import Frame, Position
from homjax.spaces.separation import Weights


class Hessian(NamedTuple):
    """The mass from the Hessian at the heaviest mode, where no learnt mass could hold it."""

    metric: Metric
    in_use: Array


class Replicas(NamedTuple):
    """A `ChainState` for every temperature, on a leading axis, and their ladder."""

    states: "ChainState"
    ladder: Ladder
    modes: Position


class ChainState(NamedTuple):
    """Where chains ended, and how they were tuned. Pass it as `init` to carry on from there."""

    Q: Position  # with a leading axis for the chain
    step_size: Array
    length: Array
    mass: Mass
    frame: Frame
    hessian: Hessian | None = None
    replicas: Replicas | None = None
    repeats: Array | None = None  # transitions in a draw
    still: Array | None = None  # (chain,): transitions for which each has not moved
    anchor: Position | None = None  # that draws are aligned to, on a `Quotient`
    joint: Joint | None = None
    cautious: Array | None = None  # whether warm-up turned so
    anchor_weights: Weights = None  # by which nearness to the anchor is measured
    mode_jumps: ModeJumps | None = None


def metric_in_use(learnt: Metric, hessian: Hessian | None) -> Metric:
    """The learnt metric, or the Hessian's. If it is known which, the other is left out."""
    if hessian is None:
        return learnt
    if not is_traced(hessian.in_use):
        return hessian.metric if hessian.in_use else learnt
    mass = Either(hessian.in_use, hessian.metric.mass, learnt.mass)
    return Metric(mass, select(hessian.in_use, hessian.metric.frame, learnt.frame))
