"""Symmetric splitting integrators: kicks and drifts in turn, on a pair (Q, P).

A leapfrog step of size δt is

    P ← P + ½ δt F(Q)        kick, with the force F from `jax.grad` of the log density
    Q ← Q exp(δt M⁻¹P)       drift
    P ← P + ½ δt F(Q)        kick

and every other integrator is the same with other coefficients. Q travels with its gradient, as an
`Evaluation`, so that the kicks on either side of a step's end share one.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import choice
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian
from homjax.platforms import by_platform, on_accelerator

Phase: TypeAlias = tuple[Evaluation, Array]

# Rounding grows by about one unit a drift, so restoring Q this often keeps it at a few units.
_RESTORE_EVERY = 16


def kick(phase: Phase, force: Array, time: Any) -> Phase:
    """The flow of the potential energy, which changes P alone."""
    at, P = phase
    return at, P + time * force


def drift(H: Hamiltonian, phase: Phase, time: Any, restore: Any) -> Phase:
    """The flow of the kinetic energy, and the gradient where it ends."""
    at, P = phase
    Q, P = H.drift(at.Q, P, time)
    # Without a checkpoint, reverse mode would fill in its intermediates on both branches.
    restored = jax.checkpoint(H.space.restore, prevent_cse=False)
    if isinstance(restore, bool):
        return H.evaluate(restored(Q) if restore else Q), P
    # On a GPU, asking whether to restore costs more than doing it.
    if_due = functools.partial(jax.lax.cond, restore, restored, lambda Q: Q)
    return H.evaluate(by_platform(Q, cpu=if_due, other=restored)), P


@dataclasses.dataclass(frozen=True, init=False)
class Integrator:
    """One step, as kicks and drifts in turn, each lasting its coefficient times the step size.

    Args:
        coefficients: A palindrome. The kicks must sum to 1, and so must the drifts.
        first: Whether the schedule opens with a `"kick"` or a `"drift"`.
        force_gradient: If not zero, the central kick takes its force after a drift along that
            force for this many squared step sizes, at the cost of one more gradient.
    """

    coefficients: tuple[float, ...]
    first: str
    force_gradient: float

    def __init__(
        self, coefficients: Sequence[float], first: str = "kick", force_gradient: float = 0.0
    ) -> None:
        values = tuple(map(float, coefficients))
        if len(values) < 3 or len(values) % 2 == 0 or not np.allclose(values, values[::-1], 1e-12):
            raise ValueError(
                f"coefficients {values} are not a palindrome of odd length, so the step would not "
                "be reversible. Pass one such as (0.5, 1, 0.5)."
            )
        sums = math.fsum(values[::2]), math.fsum(values[1::2])
        if not np.allclose(sums, 1, 1e-6):
            raise ValueError(
                f"coefficients {values} alternate between sums of {sums[0]:g} and {sums[1]:g}. "
                "Scale the kicks and the drifts to sum to 1 each."
            )
        object.__setattr__(self, "coefficients", values)
        object.__setattr__(self, "first", choice("first", first, ("kick", "drift")))
        object.__setattr__(self, "force_gradient", float(force_gradient))
        if force_gradient and (self.stages % 2 == 0) != (first == "kick"):
            raise ValueError(
                "force_gradient changes the central kick, but this schedule has a drift in the "
                "middle. Pass one such as (1/6, 1/2, 2/3, 1/2, 1/6)."
            )

    @property
    def stages(self) -> int:
        """Drifts a step, once the ends of neighbouring steps are merged."""
        return len(self.coefficients) // 2

    @property
    def gradients(self) -> int:
        """Gradients a step."""
        return self.stages + bool(self.force_gradient)

    def num_stages(self, num_steps: Any) -> Any:
        """Calls of `stage` in a trajectory."""
        return num_steps * self.stages + (self.first == "drift")

    def num_gradients(self, num_steps: Any) -> Any:
        """Gradients in a trajectory."""
        return num_steps * self.gradients + (self.first == "drift")

    def stage(self, H: Hamiltonian, phase: Phase, step_size: Any, i: Any, total: Any) -> Phase:
        """The i-th kick and drift of a trajectory with `total` of them."""
        kick_time, drift_time, central = self._schedule(i, total)
        phase = kick(phase, self._force(H, phase[0], step_size, central), kick_time * step_size)
        return drift(H, phase, drift_time * step_size, (total - 1 - i) % _RESTORE_EVERY == 0)

    def finish(self, H: Hamiltonian, phase: Phase, step_size: Any) -> Phase:
        """The closing kick of a trajectory."""
        if self.first == "drift":
            return phase
        return kick(phase, H.force(phase[0]), self.coefficients[-1] * step_size)

    def integrate(self, H: Hamiltonian, phase: Phase, step_size: Any, num_steps: Any) -> Phase:
        """A whole trajectory. `num_steps` may be traced."""
        # A GPU's host must attend to each turn of a loop, so there a turn is a whole step.
        by_steps = on_accelerator() and self.first == "kick"
        if by_steps:
            at, P = jax.lax.fori_loop(
                0, num_steps, lambda i, phase: self._step(H, phase, step_size, i), phase
            )
        else:
            total = self.num_stages(num_steps)
            at, P = jax.lax.fori_loop(
                0, total, lambda i, phase: self.stage(H, phase, step_size, i, total), phase
            )
        if H.defers_value or by_steps:
            at = at._replace(value=H.value(at.Q))  # The loop's are then unread, and XLA drops them.
        return self.finish(H, (at, P), step_size)

    def _step(self, H: Hamiltonian, phase: Phase, step_size: Any, i: Any) -> Phase:
        """The stages of the i-th step, written out, for a schedule that opens with a kick."""
        edge, *inner = self.coefficients[:-1:2]
        kicks, drifts = [jnp.where(i == 0, edge, 2 * edge), *inner], self.coefficients[1::2]
        for place, (kick_time, drift_time) in enumerate(zip(kicks, drifts, strict=True)):
            force = self._force(H, phase[0], step_size, central=place == self.stages // 2)
            phase = kick(phase, force, kick_time * step_size)
            phase = drift(H, phase, drift_time * step_size, restore=place == self.stages - 1)
        return phase

    def _schedule(self, i: Any, total: Any) -> tuple[Any, Any, Any]:
        """The coefficients of the i-th kick and drift, and whether the kick is its step's middle.

        The last move of one step and the first of the next are made as one.
        """
        edge = self.coefficients[0]
        cycle = (2 * edge, *self.coefficients[1:-1])
        if self.first == "kick":
            place = i % self.stages
            kick_time = jnp.where(i == 0, edge, _lookup(cycle[::2], place))
            drift_time = _lookup(cycle[1::2], place)
        else:
            place = (i - 1) % self.stages
            kick_time = jnp.where(i == 0, 0, _lookup(cycle[1::2], place))
            drift_time = _lookup(cycle[::2], i % self.stages)
            drift_time = jnp.where((i == 0) | (i == total - 1), edge, drift_time)
        return kick_time, drift_time, (place == self.stages // 2) & (kick_time != 0)

    def _force(self, H: Hamiltonian, at: Evaluation, step_size: Any, central: Any) -> Array:
        if not self.force_gradient or central is False:
            return H.force(at)
        time = self.force_gradient * step_size**2
        if central is True:
            return H.displaced_force(at, time)
        return jax.lax.cond(central, lambda: H.displaced_force(at, time), lambda: H.force(at))


def _lookup(table: tuple[float, ...], index: Array) -> Any:
    value: Any = table[0]
    for position, entry in enumerate(table):
        if entry != table[0]:
            value = jnp.where(index == position, entry, value)
    return value


def as_integrator(integrator: Any) -> Integrator:
    """`integrator`, if it is one."""
    if not isinstance(integrator, Integrator):
        raise TypeError(
            f"integrator must be an Integrator, not {integrator!r}. Pass one such as "
            "homjax.leapfrog, or homjax.Integrator((0.5, 1, 0.5))."
        )
    return integrator


leapfrog = Integrator((0.5, 1, 0.5))
"""Kick, drift, kick. Second order, one gradient a step."""

position_leapfrog = Integrator((0.5, 1, 0.5), first="drift")
"""Drift, kick, drift, as in the paper's pseudocode. Second order, one gradient a step."""

_LAMBDA = 0.1931833275037836
omelyan = Integrator((_LAMBDA, 0.5, 1 - 2 * _LAMBDA, 0.5, _LAMBDA))
"""Omelyan, Mryglod and Folk's minimum-norm scheme. Second order with a far smaller error than two
leapfrog steps, two gradients a step."""

_A = 1 / (2 - 2 ** (1 / 3))
campostrini = Integrator((_A / 2, _A, (1 - _A) / 2, 1 - 2 * _A, (1 - _A) / 2, _A, _A / 2))
"""Leapfrog steps of a, 1 − 2a and a times the step size. Fourth order, three gradients a step."""

force_gradient = Integrator((1 / 6, 0.5, 2 / 3, 0.5, 1 / 6), force_gradient=1 / 24)
"""Fourth order with no backward step, so a far smaller error than Campostrini's. Three gradients a
step, and no Hessian."""
