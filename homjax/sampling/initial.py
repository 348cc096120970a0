"""The `init` argument of `sample`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation.mass_fit import first_mass
from homjax.adaptation.options import Settings
from homjax.adaptation.state import ChainState
from homjax.arguments import is_traced, untraced
from homjax.backend import repeated
from homjax.dynamics.mass import Dense, Mass, from_array
from homjax.sampling.result import Result
from homjax.sampling.target import Target
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.membership import accept_points


def accept_init(
    init: Point | ChainState | None, settings: Settings, target: Target, num_chains: int
) -> Point | ChainState | None:
    """None, a state that fits this run, or points on the space with a leading axis."""
    if init is None:
        return None
    if isinstance(init, Result):
        raise TypeError("init is a Result. Pass its `state` to carry on from where it ended.")
    if isinstance(init, ChainState):
        return _accept_state(init, settings, target, num_chains)
    points = accept_points(settings.space, init, "init")
    batch = settings.space.batch_shape(points)
    if batch not in ((), (1,), (num_chains,)):
        raise ValueError(
            f"init has leading axes {batch} before the shape of a point, but num_chains is "
            f"{num_chains}. Pass one point, or one point a chain."
        )
    return points if batch else jax.tree.map(lambda leaf: leaf[None], points)


def num_temperatures(state: ChainState) -> int:
    """Of the run that left a state."""
    return 1 if state.replicas is None else len(state.replicas.ladder.betas)


def _accept_state(
    state: ChainState, settings: Settings, target: Target, num_chains: int
) -> ChainState:
    space = settings.space

    def blank(x: Point, given: Array | None) -> tuple[Position, Mass]:
        mass = first_mass(settings.structure, jnp.ones(space.num_generators))
        Q = repeated(space.lift(x), num_chains)
        return Q, mass if given is None else from_array(space, given)

    wanted = _form(*jax.eval_shape(blank, space.template, target.mass))
    if _form(state.Q, state.mass) != wanted or not _has_mass(state, space, target.mass):
        raise ValueError(
            "init is the state of a run with another space, num_chains or mass. Pass the same "
            "ones as then, or pass that run's last draws as init."
        )
    if (size := num_temperatures(state)) != settings.num_temperatures:
        raise ValueError(
            f"init is the state of a run with tempering={size if size > 1 else False}. Pass that "
            "again, or pass that run's last draws as init."
        )
    if (jumped := state.mode_jumps is not None) != settings.mode_jumps:
        raise ValueError(
            f"init is the state of a run with mode_jumps={jumped}. Pass that again, or pass that "
            "run's last draws as init."
        )
    return jax.tree.map(_in_working_precision, state)


def _has_mass(state: ChainState, space: Space, given: Array | None) -> bool:
    """Whether a state's mass is the user's, if there is one and its numbers are known."""
    if given is None or is_traced(given, state):
        return True
    with untraced():
        own = np.asarray(from_array(space, given).inverse)
    stored = np.asarray(state.mass.inverse)  # type: ignore[union-attr]
    scale = np.sqrt(np.outer(np.diag(own), np.diag(own))) if own.ndim > 1 else own
    return state.hessian is None and bool(np.all(np.abs(stored - own) <= 1e-3 * scale))


def _in_working_precision(leaf: Array) -> Array:
    return jnp.asarray(leaf, {"f": float, "c": complex}.get(jnp.result_type(leaf).kind))


def _form(Q: Position, mass: Mass) -> tuple:
    """The structure and the shapes, but for a root that earlier releases did not store."""
    mass = mass._replace(inverse_root=None) if isinstance(mass, Dense) else mass
    leaves, tree = jax.tree.flatten((Q, mass))
    return tree, [getattr(leaf, "shape", ()) for leaf in leaves]
