"""Discrete latent sites, summed out by NumPyro's own enumeration."""

from collections.abc import Callable

import jax.numpy as jnp

from homjax.extras import require


def check_discrete(site: dict) -> None:
    """Raise unless a discrete latent site can be enumerated."""
    name, strategy = site["name"], site["infer"].get("enumerate", "parallel")
    if not site["fn"].has_enumerate_support:
        raise ValueError(
            f"Site {name!r} is latent and discrete, and its values cannot be listed, so it cannot "
            "be summed out. Give it a Categorical prior on a finite range."
        )
    if strategy != "parallel":
        raise ValueError(
            f"Site {name!r} is latent and discrete, with enumerate={strategy!r}, but it has no "
            'gradient and must be summed out. Pass infer={"enumerate": "parallel"}.'
        )


def enumerating(sites: dict[str, dict]) -> Callable[[Callable], Callable]:
    """The handler that gives each discrete site all its values, on axes left of every plate's.

    Args:
        sites: A trace of the model in which nothing is enumerated.
    """
    require("funsor", "numpyro")
    from numpyro.contrib.funsor import config_enumerate, enum

    samples = [site for site in sites.values() if site["type"] == "sample"]
    for site in samples:
        _check_plates(site)
    leftmost = min((dim for site in samples for dim in _plate_dims(site)), default=0)
    return lambda model: enum(config_enumerate(model), leftmost - 1)


def _plate_dims(site: dict) -> set[int]:
    return {frame.dim for frame in site["cond_indep_stack"] if frame.dim is not None}


def _check_plates(site: dict) -> None:
    """An axis that no plate declares would be mistaken for the values of a discrete site."""
    law, shape = site["fn"], jnp.shape(site["value"])
    batch = jnp.broadcast_shapes(tuple(law.batch_shape), shape[: len(shape) - law.event_dim])
    if "_control_flow_done" in site:  # Its first axis is the steps of a `scan`.
        batch = batch[1:]
    for dim, size in enumerate(batch, -len(batch)):
        if size > 1 and dim not in _plate_dims(site):
            raise ValueError(
                f"Site {site['name']!r} has a batch axis {dim} of size {size} that is in no plate, "
                "so the model's discrete sites cannot be summed out. Put it in a numpyro.plate, "
                "or call .to_event(1) on its distribution."
            )
