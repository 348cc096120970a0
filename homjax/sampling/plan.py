"""Which moves a run makes. That follows from its model and its options, never from its runner."""

import dataclasses

import numpy as np

from homjax.adaptation import policy
from homjax.adaptation.options import Settings
from homjax.adaptation.schedule import Schedule
from homjax.adaptation.state import ChainState
from homjax.sampling.moves.base import Move
from homjax.sampling.moves.cycle import Cycle
from homjax.sampling.moves.hmc import HMC
from homjax.sampling.moves.joint import JointMove
from homjax.sampling.moves.mode_jump import ModeJump
from homjax.sampling.moves.tempered import Tempered
from homjax.sampling.sparsity import find_field
from homjax.sampling.target import Target
from homjax.spaces import chart

_SMALLEST_WITH_FIELD = 8  # dimensions


@dataclasses.dataclass(frozen=True)
class Sampler:
    """The algorithm of a run. Runs with equal ones share what is compiled."""

    settings: Settings
    joint: bool  # whether the joint move is part of it, should the model have a field

    @property
    def move(self) -> Move:
        move: Move = HMC(self.settings)
        if self.joint:
            move = Cycle(JointMove(self.settings), move)
        if self.settings.mode_jumps:
            move = Cycle(ModeJump(self.settings), move)
        if self.settings.tempered:
            move = Tempered(self.settings, move)
        return move


def plan(settings: Settings, schedule: Schedule, state: ChainState | None) -> Sampler:
    """The sampler for a run, which may carry on from a state."""
    space = settings.space
    # The move's chart and its proposal are centred on one mode.
    allowed = settings.options.joint_move and not settings.multimodal
    may_have_field = space.dim >= _SMALLEST_WITH_FIELD and chart.is_built_in(space)
    adapting = policy.first_progress(failed=np.False_)
    has_time_to_try = any(policy.may_try_more(adapting, window) for window in schedule.windows)
    is_tuned = state is not None and state.joint is not None
    return Sampler(settings, joint=allowed and may_have_field and (has_time_to_try or is_tuned))


def looked_ahead(
    sampler: Sampler, target: Target, state: ChainState | None
) -> tuple[Sampler, Target]:
    """The same run with its field found now, for a runner that can compile nothing later."""
    if not sampler.joint or (state is not None and state.joint is not None):
        return sampler, target
    field = find_field(sampler.settings.space, target.logdensity)
    return dataclasses.replace(sampler, joint=field is not None), target._replace(field=field)
