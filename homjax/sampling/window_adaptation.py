"""`window_adaptation`: the warm-up of `sample` alone, for a loop of the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from homjax.adaptation.length import JITTER
from homjax.adaptation.state import ChainState, metric_in_use
from homjax.arguments import counter
from homjax.backend import PyTree
from homjax.diagnostics.health import is_ok
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.integrators import Integrator
from homjax.dynamics.mass import Metric
from homjax.kernels.algorithms import Kernel, State, sampleable
from homjax.kernels.hmc import divide
from homjax.runtime.context import standard_context
from homjax.runtime.guard import guarded_jit
from homjax.sampling.algorithms import hmc, nuts
from homjax.sampling.job import prepare
from homjax.sampling.sample import warm_up
from homjax.search.effort import accept_search
from homjax.spaces.base import Point


@jax.tree_util.register_pytree_node_class
class Parameters(dict[str, Any]):
    """Keyword arguments that can pass through `jit` and `vmap`: only the tuned ones are leaves."""

    _TUNED = "mass", "num_steps", "step_size"

    def tree_flatten(self) -> tuple[list, tuple]:
        fixed = tuple(item for item in self.items() if item[0] not in self._TUNED)
        return [{name: self[name] for name in self._TUNED if name in self}], fixed

    @classmethod
    def tree_unflatten(cls, fixed: tuple, tuned: list) -> "Parameters":
        return cls(tuned[0] | dict(fixed))


class AdaptationResults(NamedTuple):
    """Where warm-up left a chain, and the keyword arguments that give the tuned kernel."""

    state: State
    parameters: dict[str, Any]


class AdaptationInfo(NamedTuple):
    """What else warm-up found.

    Attributes:
        positions: The last point of every chain, on a leading axis.
        num_gradients: What it cost, over all chains.
        ok: False if it could not start or a chain is stuck, in which case the points are NaN.
            Outside `jit` and `vmap` that is an error.
    """

    positions: Point
    num_gradients: Array
    ok: Array


class Adaptation(NamedTuple):
    """A warm-up.

    Attributes:
        run: `run(rng_key, position=None, num_steps=1000) -> ((state, parameters), info)`.
    """

    run: Callable[..., tuple[AdaptationResults, AdaptationInfo]]


def window_adaptation(
    algorithm: Callable[..., Kernel],
    logdensity: LogDensity,
    space: PyTree,
    *,
    num_chains: int = 4,
    integrator: Integrator | None = None,
    mass: str | ArrayLike = "auto",
    target_acceptance: float | None = None,
    max_steps: int = 1023,
    progress: bool | None = None,
    search: str = "auto",
) -> Adaptation:
    """The warm-up of `sample`, in the form of `blackjax.window_adaptation`.

    After `(state, parameters), info = warmup.run(key)`, the tuned kernel is
    `algorithm(logdensity, space, **parameters)`. A `position` is as `init` for `sample`.

    Args:
        algorithm: `homjax.hmc` or `homjax.nuts`.
        logdensity: A function of a point, up to a constant.
        space: A space, or a pytree of spaces.
        num_chains: How many chains share the work of tuning. `state` is the first one's.
        integrator: As for `sample`, and so are the other arguments.
    """
    if algorithm not in (hmc, nuts):
        raise TypeError("algorithm must be homjax.hmc or homjax.nuts itself. Do not call it first.")
    space, search = sampleable(space), accept_search(search)

    @standard_context()
    def run_warm_up(
        rng_key: Array, position: Point | None = None, num_steps: int = 1000
    ) -> tuple[AdaptationResults, AdaptationInfo]:
        job = prepare(
            rng_key,
            logdensity,
            space,
            num_chains=num_chains,
            num_warmup=counter("num_steps", num_steps),
            init=position,
            kernel=algorithm.__name__,
            integrator=integrator,
            mass=mass,
            target_acceptance=target_acceptance,
            max_steps=max_steps,
            search=search,
            joint_move=False,  # The kernel that is handed on is HMC or NUTS alone.
        )
        ending = jax.tree.map(jnp.asarray, warm_up(job, progress))
        ok = is_ok(ending.health)
        if not job.traced and not ok:
            raise ValueError(_stuck(np.asarray(ending.health.moved)))
        parameters = _parameters(algorithm, ending.state, job.settings.integrator, max_steps)
        points = jax.vmap(space.point)(ending.state.Q)
        points = jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), points)
        kernel = algorithm(logdensity, space, **parameters)
        state = guarded_jit(kernel.init)(jax.tree.map(lambda leaf: leaf[0], points))
        info = AdaptationInfo(points, jnp.sum(ending.num_gradients["warmup"]), ok)
        return AdaptationResults(state, parameters), info

    return Adaptation(run_warm_up)


def _stuck(moved: np.ndarray) -> str:
    return (
        f"{np.sum(~moved)} of {moved.size} chains are stuck, of which the first is chain "
        f"{np.argmin(moved)}. The likeliest cause is a start at which logdensity has a spike, a "
        "kink or a huge gradient. Pass a plausible point as `position`."
    )


def _parameters(
    algorithm: Callable, tuned: ChainState, integrator: Integrator, max_steps: int
) -> dict[str, Any]:
    metric = metric_in_use(Metric(tuned.mass, tuned.frame), tuned.hessian)
    shared = {"mass": metric, "integrator": integrator}
    if algorithm is nuts:
        depth = min(max_steps.bit_length(), 30)
        return Parameters(shared, step_size=tuned.step_size, max_depth=depth)
    steps, size = divide(tuned.length, tuned.step_size, 0, max_steps)
    return Parameters(shared, step_size=size, num_steps=steps, jitter=JITTER, retry=True)
