"""Where the chains were, against the optima that the search before warm-up found."""

from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.diagnostics.health import Health
from homjax.diagnostics.variables import library

_REAL_SHARE = 0.03
_FAR = 4  # deviations of a chain
_ROUNDING = 100  # epsilons
_MOST_LISTED = 4


class Visits(NamedTuple):
    """Which optima the chains covered. With one optimum or none, nothing is missed or apart.

    Attributes:
        shares: (mode,) Each optimum's estimated share of the mass, with 0 in unused rows.
        home: (chain,) The optimum that each is nearest to.
        missed: The total share of those with a real share that every chain stayed far from.
        apart: Whether some chain stayed far from the optimum that another sat at.
    """

    shares: Array
    home: Array
    missed: Array
    apart: Array

    def seen(self) -> str:
        """What the search saw, as a sentence. It is empty unless that was several optima."""
        shares = np.sort(self.shares[self.shares > 0])[::-1]
        if len(shares) < 2:
            return ""
        listed = ", ".join(f"{share:.2f}" for share in shares[:_MOST_LISTED])
        return (
            f"The search before warm-up found {len(shares)} optima, with roughly {listed}"
            f"{', ...' if len(shares) > _MOST_LISTED else ''} of the mass."
        )


def visits(health: Health) -> Visits | None:
    """None if the run made no search. It works in NumPy and in JAX."""
    modes, scales, shares = health.mode_features, health.mode_scales, health.mode_shares
    if modes is None or scales is None or shares is None:
        return None
    if health.mean is None or health.variance is None:
        return None
    xp, used = library(shares), shares > 0
    several = used.sum() > 1
    if xp is np and not several:
        return Visits(shares, xp.zeros(len(health.mean), int), xp.zeros(()), several)

    mean, sd = health.mean[:, None, :-1], xp.sqrt(health.variance[:, None, :-1])
    scales = xp.nan_to_num(scales) + _ROUNDING * np.finfo(mean.dtype).eps * (1 + abs(modes))
    distance = abs(modes - mean)  # (chain, mode, feature)
    # In a chain's own deviations, so that a wide optimum does not seem near to every chain.
    unit = sd + xp.min(xp.where(used[:, None], scales, np.inf), axis=0)
    home = xp.argmin(xp.where(used, xp.sum((distance / unit) ** 2, axis=-1), np.inf), axis=1)
    # In many dimensions the mass lies far from its own optimum, so only the excess counts.
    excess = distance - xp.take_along_axis(distance, home[:, None, None], axis=1) - 2 * scales

    # A chain spends at most 1 / (1 + k²) of its time k deviations to one side of its mean.
    k = xp.maximum(_FAR, xp.sqrt(3 / xp.maximum(shares, _REAL_SHARE) - 1))
    unvisited = xp.any(excess > k[:, None] * sd, axis=-1).all(axis=0)
    missed = xp.sum(xp.where(unvisited & (shares > _REAL_SHARE), shares, 0))
    is_home = xp.any(home[:, None] == np.arange(len(shares)), axis=0)
    apart = xp.any(is_home[:, None] & (excess > _FAR * sd))
    return Visits(shares, home, missed * several, apart & several)
