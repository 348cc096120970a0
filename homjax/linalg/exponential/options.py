"""Checks on the static options of the methods."""

from numbers import Integral, Real


def require_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a Python or NumPy integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a static integer of at least {least}, not {value!r}.")


def require_fraction(name: str, value: object) -> None:
    """Refuse anything but a Python or NumPy number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a static number between 0 and 1, not {value!r}.")
