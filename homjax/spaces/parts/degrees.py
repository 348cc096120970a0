"""Latitude and longitude, in degrees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.data import unwrapped
from homjax.spaces.deferred import check_when_known


def accept(latitude: Any, longitude: Any) -> tuple[Array, Array]:
    """A user's angles as arrays, checked as far as they can be read. A NaN stays one."""
    latitude, longitude = _angles("latitude", latitude), _angles("longitude", longitude)
    try:
        np.broadcast_shapes(latitude.shape, longitude.shape)
    except ValueError:
        raise ValueError(
            f"latitude has shape {latitude.shape} and longitude {longitude.shape}, which do not "
            "broadcast. Pass one of each for every point."
        ) from None
    check_when_known(_check_latitude, latitude)
    return jnp.asarray(latitude, float), jnp.asarray(longitude, float)


@jax.jit
def to_vectors(latitude: Array, longitude: Array) -> Array:
    """Unit vectors, on a new last axis."""
    latitude, longitude = jnp.broadcast_arrays(jnp.radians(latitude), jnp.radians(longitude))
    ring = jnp.cos(latitude)
    x = jnp.stack([ring * jnp.cos(longitude), ring * jnp.sin(longitude), jnp.sin(latitude)], -1)
    is_valid = (jnp.abs(latitude) <= jnp.radians(90.0)) & jnp.isfinite(longitude)
    return jnp.where(is_valid[..., None], x, jnp.nan)


@jax.jit
def from_vectors(x: Array) -> tuple[Array, Array]:
    """The latitudes and the longitudes. Rounding takes neither out of its range."""
    latitude = jnp.degrees(jnp.arctan2(x[..., 2], jnp.hypot(x[..., 0], x[..., 1])))
    longitude = jnp.degrees(jnp.arctan2(x[..., 1], x[..., 0]))
    longitude = jnp.where(longitude >= 180, longitude - 360, longitude)
    return jnp.clip(latitude, -90, 90), jnp.where(longitude < -180, -180, longitude)


def _angles(name: str, value: Any) -> Any:
    value = unwrapped(name, value)
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} is not an array of real numbers. Pass angles in degrees.")
    if not is_traced(array) and np.isinf(np.asarray(array)).any():
        raise ValueError(f"{name} has entries that are infinite. Pass finite numbers.")
    return array


def _check_latitude(latitude: Any) -> None:
    latitude = np.asarray(latitude)
    if (beyond := latitude[np.abs(latitude) > 90]).size:
        raise ValueError(
            f"latitude must lie between −90 and 90, but it has {beyond[0]:g}. Pass the latitude "
            "first and the longitude second."
        )
