"""Differentiable trajectories, without a Metropolis test."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.arguments import between, counter
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian, LogDensity
from homjax.dynamics.integrators import Integrator, Phase, as_integrator, leapfrog
from homjax.dynamics.mass import mass_and_frame
from homjax.linalg.exponential.derivatives import store_matrix_functions
from homjax.platforms import full_precision
from homjax.spaces.base import Point, Position
from homjax.spaces.product import as_space

# Reverse mode stores this many stages outright. Longer trajectories trade time for memory.
_STORED_STAGES = 256


class PhasePoint(NamedTuple):
    """A position and a momentum.

    Attributes:
        Q: `space.lift(x)`. That is the point x itself, except on `SPD` (a factor), `Homogeneous`
            (an element of G), and `Positive`, `Simplex`, `Interval`, `Ordered` and `Correlation`
            (unconstrained coordinates). `space.point(Q)` gives x.
        P: A real vector of `space.num_generators` coordinates. Each space says what they are.
    """

    Q: Position
    P: Array

    @classmethod
    def random(cls, key: Array, space: Any, x: Point | None = None) -> "PhasePoint":
        """A standard normal momentum, at the point x or at a random one."""
        space = as_space(space)
        point_key, momentum_key = jax.random.split(key)
        Q = space.lift(space.random(point_key) if x is None else space.as_points(x, "x"))
        return cls(Q, space.horizontal(Q, jax.random.normal(momentum_key, (space.num_generators,))))


class Trajectory(NamedTuple):
    """Where a trajectory ended, or with `path=True` every step of it, the start included."""

    Q: Position
    P: Array
    potential: Array
    kinetic: Array
    energy_error: Array  # δH, since the start

    @property
    def phase(self) -> PhasePoint:
        return PhasePoint(self.Q, self.P)


@full_precision()
def trajectory(
    logdensity: LogDensity,
    space: Any,
    start: PhasePoint,
    step_size: float | Array,
    num_steps: int,
    *,
    integrator: Integrator = leapfrog,
    mass: Any = None,
    reference: Point | None = None,
    path: bool = False,
) -> Trajectory:
    """Integrate Hamilton's equations for the potential V = −logdensity.

    The result has forward and reverse derivatives of any order in `start`, `step_size`, `mass`
    and whatever `logdensity` closes over. Reverse mode stores O(√num_steps) states.

    Args:
        logdensity: A function of a point, up to a constant.
        space: A space, or a pytree of spaces.
        start: Where to begin.
        step_size: The time δt of one step; negative to run backwards.
        num_steps: How many steps to take.
        integrator: The schedule of one step.
        mass: A number, or a diagonal or a matrix on the `space.num_generators` generators.
        reference: The point at which to fix the generators. Spheres, projective spaces, `Stiefel`,
            `Grassmann` and `Homogeneous` need one for any `mass` but a number.
        path: Whether to return every step, on a leading axis of length `num_steps + 1`.
    """
    integrator, num_steps = as_integrator(integrator), counter("num_steps", num_steps)
    between("step_size", step_size, -math.inf, math.inf)
    H, begin = _set_up(logdensity, space, start, mass, reference)
    energy = H.kinetic(begin[1]) - begin[0].value

    def report(phase: Phase) -> Trajectory:
        at, P = phase
        kinetic = H.kinetic(P)
        return Trajectory(at.Q, P, -at.value, kinetic, kinetic - at.value - energy)

    if path:

        def step(phase: Phase, _: None) -> tuple[Phase, Trajectory]:
            phase = integrator.integrate(H, phase, step_size, 1)
            return phase, report(phase)

        steps = jax.lax.scan(jax.checkpoint(step), begin, length=num_steps)[1]
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), report(begin), steps)

    total = integrator.num_stages(num_steps)
    end = _scan(lambda phase, i: integrator.stage(H, phase, step_size, i, total), begin, total)
    return report(integrator.finish(H, end, step_size))


def _scan(stage: Callable[[Phase, Array], Phase], phase: Phase, total: int) -> Phase:
    """Apply `total` stages, in about √total blocks that reverse mode recomputes one at a time."""

    def run(phase: Phase, first: Any, length: int) -> Phase:
        def body(phase: Phase, i: Array) -> tuple[Phase, None]:
            return stage(phase, i), None

        body = jax.checkpoint(body, prevent_cse=False, policy=store_matrix_functions)
        return jax.lax.scan(body, phase, first + jnp.arange(length))[0]

    if total <= _STORED_STAGES:
        return run(phase, 0, total)
    length = math.isqrt(total)
    blocks, rest = divmod(total, length)
    block = jax.checkpoint(lambda phase, first: (run(phase, first, length), None))
    phase = jax.lax.scan(block, phase, length * jnp.arange(blocks))[0]
    return run(phase, total - rest, rest) if rest else phase


@full_precision()
def shadow_hamiltonian(
    logdensity: LogDensity,
    space: Any,
    phase: PhasePoint,
    step_size: float | Array,
    *,
    first: str = "kick",
) -> Array:
    """The energy that leapfrog at unit mass conserves to O(δt⁴), where it conserves H to O(δt²).

    With V″ the second derivative of V along the geodesic and F the force, it is
    H + δt² (2V″ − |F|²)/24, or H + δt² (2|F|² − V″)/24 if the step opens with a `"drift"`.
    """
    opens_with_kick = Integrator(leapfrog.coefficients, first).first == "kick"
    H, (at, P) = _set_up(logdensity, space, phase, None, None)

    def slope(time: Array) -> Array:
        Q, carried = H.drift(at.Q, P, time)
        return -jnp.sum(H.force(H.evaluate(Q)) * H.mass.velocity(carried))

    curvature, force = jax.jacfwd(slope)(jnp.zeros(())), 2 * H.kinetic(H.force(at))
    correction = 2 * curvature - force if opens_with_kick else 2 * force - curvature
    return H.kinetic(P) - at.value + step_size**2 * correction / 24


def _set_up(
    logdensity: LogDensity, space: Any, start: PhasePoint, mass: Any, reference: Point | None
) -> tuple[Hamiltonian, tuple[Evaluation, Array]]:
    import chex  # Slow to import, and `sample` does not need it.

    space = as_space(space)
    H = Hamiltonian(logdensity, space, *mass_and_frame(space, mass, reference))
    Q, P = start
    like = jax.eval_shape(space.lift, space.template)
    try:
        Q = jax.tree.map(lambda like, leaf: jnp.asarray(leaf, like.dtype), like, Q)
        P = jnp.asarray(P, float)
        chex.assert_trees_all_equal_shapes(Q, like)
        chex.assert_shape(P, (space.num_generators,))
    except (AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            f"start does not fit {space!r}, where Q has shape {jax.tree.map(jnp.shape, like)} and "
            f"P has shape ({space.num_generators},). Use PhasePoint.random(key, space, x)."
        ) from error
    return H, (H.evaluate(Q), P)
