"""The `init` argument of `sample`."""

from typing import Any

import jax
import jax.numpy as jnp

from homjax.adaptation.mass_fit import first_mass
from homjax.sampling.result import Result
from homjax.sampling.start import ChainState
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points


def accept_init(
    init: Any, space: Space, structure: str, num_chains: int
) -> Point | ChainState | None:
    """None, a state that fits this run, or points on the space with a leading axis."""
    if init is None:
        return None
    if isinstance(init, Result):
        raise TypeError("init is a Result. Pass its `state` to carry on from where it ended.")
    if isinstance(init, ChainState):
        return _accept_state(init, space, structure, num_chains)
    points = accept_points(space, init, "init")
    batch = space.batch_shape(points)
    if batch not in ((), (1,), (num_chains,)):
        raise ValueError(
            f"init has leading axes {batch} before the shape of a point, but num_chains is "
            f"{num_chains}. Pass one point, or one point a chain."
        )
    return points if batch else jax.tree.map(lambda leaf: leaf[None], points)


def _accept_state(state: ChainState, space: Space, structure: str, num_chains: int) -> ChainState:
    def blank(x: Point) -> ChainState:
        Q = space.lift(x)
        frame = space.frame(Q, False)
        mass = first_mass(space, structure, frame, jnp.zeros((1, space.num_generators)))
        chains = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_chains, *leaf.shape)), Q)
        return ChainState(chains, jnp.zeros(()), jnp.zeros(()), mass, frame)

    like = jax.eval_shape(blank, space.template)
    if _form(state) != _form(like):
        raise ValueError(
            "init is the state of a run with another space, num_chains or mass. Pass the same "
            "ones as then, or pass that run's last draws as init."
        )
    return jax.tree.map(lambda given, wanted: jnp.asarray(given, wanted.dtype), state, like)


def _form(state: ChainState) -> tuple:
    leaves, tree = jax.tree.flatten(state)
    return tree, [getattr(leaf, "shape", ()) for leaf in leaves]
