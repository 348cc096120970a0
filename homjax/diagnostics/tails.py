"""Tails so heavy that the chains explore only their beginning.

Far out in a power-law tail the force vanishes, and a chain merely diffuses. Its bulk can then mix
well while a hundredth of the mass is never reached, which no R-hat or ESS of the usual kind shows.
"""

from collections.abc import Iterator

import numpy as np

from homjax.diagnostics import convergence
from homjax.diagnostics.columns import Columns
from homjax.diagnostics.problem import Kind, Problem

CURE = (
    "Sample a transform that has light tails, such as u with x = sinh(u), and add the log of its "
    "Jacobian to the log density."
)

_LEAST_DRAWS = 1000  # in all, to place the outer hundredth
_LEAST_FAR_ESS = 1000
_HEALTHY_TIME = 4
_SCREENED_REACH = 2.5
_MOST_DIAGNOSED = 3  # columns of a variable


def heavy(x: np.ndarray) -> bool:
    """Whether both tails are long, as those of Student's t are below 2.5 degrees of freedom.

    One long tail is no sign of trouble: a scale has one, but is sampled by its logarithm.
    """
    x = x - np.median(x)
    half, nearly_all = np.quantile(np.abs(x), [0.5, 0.99])
    return bool(half > 0 and nearly_all > 9 * half and min(-x.min(), x.max()) > 9 * half)


def unexplored_tails(variables: list[Columns], reaches: list[np.ndarray]) -> Iterator[Problem]:
    """The first heavy-tailed column whose outer hundredth is visited only in a few long stays."""
    for columns, reach in zip(variables, reaches, strict=True):
        suspects = np.flatnonzero(reach > _SCREENED_REACH)
        for column in suspects[np.argsort(-reach[suspects])][:_MOST_DIAGNOSED]:
            x = columns.values[..., column].astype(np.float64)
            if x.size < _LEAST_DRAWS or not heavy(x):
                continue
            distance = np.abs(x - np.median(x))
            ess = convergence.ess_bulk(distance > np.quantile(distance, 0.99))
            if ess < min(_LEAST_FAR_ESS, x.size / _HEALTHY_TIME):
                yield Problem(
                    Kind.TAILS,
                    f"{columns.label(column)} has heavy tails, which the chains cross slowly: its "
                    f"outer 1% has an ESS of {ess:.0f}. They probably reach much further than the "
                    f"draws do, so means and variances may be wrong. {CURE}",
                )
                return
