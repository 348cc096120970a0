"""The choices that shape a sampler: those of its user, and warm-up's own with their reasons."""

import dataclasses

from homjax.dynamics.integrators import Integrator, omelyan
from homjax.spaces.base import Space

# Under a good mass, one or two of its steps span a quarter period with almost no energy error. That
# beats leapfrog by the gradient in few dimensions as well as in many.
DEFAULT_INTEGRATOR = omelyan


def default_acceptance(integrator: Integrator) -> float:
    """Schemes with several stages stay accurate until they near instability, so they aim higher."""
    return 0.85 if integrator.stages == 1 else 0.92


@dataclasses.dataclass(frozen=True)
class Options:
    """Warm-up's own choices. Times are in the units of the mass, where frequencies are near 1."""

    # Once the mass is final, a divergence weighs as much as this many rejections, and a trajectory
    # that needed a retry this many. The mean acceptance alone would leave a step that is unstable
    # in a small part of the posterior.
    divergence_penalty: float = 20.0
    retry_penalty: float = 8.0
    # Whether an unstable trajectory is tried again with smaller steps: delayed rejection. Without
    # it, chains keep out of the neck of a funnel.
    retries: bool = True
    # Whether to try the joint move where something mixes slowly, as under an unknown scale.
    joint_move: bool = True

    # Cost counts with this exponent, so that of two lengths that are about as efficient the longer,
    # whose draws are nearer to independent, wins.
    cost_exponent: float = 0.8
    # A transition costs about this many gradients besides those of its trajectory.
    overhead: float = 3.0
    # If a refit widens the mass by this factor, the length starts afresh. One that made up for the
    # old mass would now overshoot, and could settle a whole period too long.
    stale_widening: float = 2.0

    # The Hessian is the mass if the forces round the mode agree with it this well, and better than
    # with a diagonal mass by the margin, which pays for its cost.
    least_agreement: float = 0.5
    hessian_margin: float = 0.1
    # A chain is restarted at the highest if it has stalled lower by this much in each dimension.
    # Its region would have to be e¹⁰ times as wide in all of them to hold any mass.
    negligible: float = 10.0

    # Warm-up ends early once every feature has this ESJD, and the chains have made this many
    # transitions between them.
    settled_esjd: float = 0.9
    enough_transitions: int = 600
    # With a target ESS, fewer will do, since the draws go on if they mix worse than was hoped.
    enough_transitions_if_brief: int = 200
    # Many chains have forgotten their starts once their ESJDs add up to this.
    relaxations: float = 6.0

    # Where the ESJD stays small at every length, as in a funnel, only new momenta help. A draw is
    # then enough transitions for this ESJD, within a limit on their number and on their steps.
    wanted_esjd: float = 0.7
    most_repeats: int = 16
    most_repeated_steps: int = 384
    # In steps. Each part of a funnel needs another length, so repeats vary it.
    longest_repeat: int = 64
    # Without any, warm-up would see too little to ask for enough.
    most_repeats_in_warm_up: int = 4

    # Trajectories that are longer than this under a dense mass follow a ridge that bends. If more
    # than this share of them is unstable, the ridge also narrows. The step then aims at this
    # acceptance, as long as a trajectory takes at most so many steps. And since the ESJD is mostly
    # that of the ridge's wide part, a draw gets this many times the transitions that it suggests.
    winding_length: float = 2.25
    unstable_share: float = 0.005
    cautious_acceptance: float = 0.99
    most_cautious_steps: int = 64
    cautious_repeats: float = 5.0

    # Warm-up gives up if the step size stays below this, and trajectories then have so many steps.
    collapsed_step: float = 1e-3
    steps_when_collapsed: int = 2


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that the compiled programs depend on, but for the functions and the shapes."""

    space: Space
    kernel: str
    integrator: Integrator
    max_steps: int
    mass: str  # the user's choice, or "given" if the user's numbers stay as they are
    structure: str  # the form of the learnt mass that it comes to
    num_temperatures: int  # 1 without tempering
    mode_jumps: bool = False
    has_reference: bool = False  # whether the user gave the law at the hottest temperature
    defers_value: bool = False  # as for a `Hamiltonian`
    unbounded: bool = False  # whether the density may take any time, as one that solves an ODE
    options: Options = dataclasses.field(default_factory=Options)

    @property
    def tempered(self) -> bool:
        return self.num_temperatures > 1

    @property
    def multimodal(self) -> bool:
        """Whether chains are carried between modes, so that nothing may be tuned to just one."""
        return self.tempered or self.mode_jumps

    @property
    def tries_hessian(self) -> bool:
        return self.mass in ("auto", "dense") and not self.multimodal
