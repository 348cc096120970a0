"""Why chains have not mixed, and so what will cure it."""

import numpy as np

from homjax.diagnostics import convergence, tails
from homjax.diagnostics.ladder import more_sweeps
from homjax.diagnostics.mixing import Limits, Row
from homjax.diagnostics.optima import visits
from homjax.diagnostics.problem import Kind, Problem
from homjax.diagnostics.wording import words

NON_CENTRED = (
    "If a scale is itself a parameter, the density has a funnel: use the non-centred "
    "reparametrisation, which samples z and sets x = scale * z."
)

_GROSS = 1.1  # an R-hat that slow mixing does not give to chains that have settled
_SOME_RETRIES = 0.02
_VALLEY = 3  # how many times less dense the draws are between two modes than in them
_SETTLED_TIME = 25  # the longest autocorrelation time of a chain that sits in one mode


def crossing_cure(health: dict) -> str:
    """How to get chains from one mode to another."""
    if "betas" in health:
        return more_sweeps(health)
    return "Pass tempering=True, which gives each mode its true share of the draws."


def ruggedness(health: dict) -> list[str]:
    """Each sign from warm-up that the density has many local modes, as a clause."""
    signs = []
    if rescued := int(np.sum(health.get("rescued", 0))):
        signs.append(f"warm-up moved {rescued} of the chains out of a minor local mode")
    if np.any(health.get("unsure_search", False)):
        signs.append("few of the search's starts reached the best of many optima")
    return signs


def poor_mixing(
    rows: list[Row], clause: str, limits: Limits, health: dict, kept: bool, curved: bool
) -> Problem:
    """The problem that `rows` show, of which `clause` gives the figures.

    `kept` says that they are values of a function, and `curved` is other evidence that the
    curvature varies.
    """
    optima, apart = visits(health), [row for row in rows if _separated(row.draws)]
    # Chains at different optima may well agree on these rows, and only mix slowly.
    disagree = [row for row in rows if row.r_hat > limits.r_hat]
    if kept:
        disagree = [row for row in disagree if row.r_hat > _GROSS and _settled(row.draws)]
    if apart or (disagree and optima and optima.apart):
        mirrored = bool(apart) and all(_mirrored(row.draws) for row in apart)
        return different_modes(clause, health, kept, apart[0].label if mirrored else None)
    longer = f"{words().longer}."
    if curved or np.mean(health.get("retried", 0)) > _SOME_RETRIES:
        cure = f"{NON_CENTRED} Otherwise raise {longer}"
    elif heavy := [row for row in rows if tails.heavy(row.draws)]:
        # A funnel gives heavy tails too.
        cure = f"{heavy[0].label} has heavy tails. {tails.CURE} {NON_CENTRED} Or raise {longer}"
    elif "betas" in health:
        cure = crossing_cure(health)
    else:
        cure = f"Raise {longer}"
        if any(_has_valley(row.draws) for row in rows):
            cure += " If chains jump between modes now and then, pass tempering=True."
        if not kept:
            cure += (
                " If they wander among copies under a symmetry of the model, it is enough to "
                f"{words().invariant}."
            )
    return Problem(Kind.MIXING, f"{_opening(clause, health)} {cure}")


def different_modes(clause: str, health: dict, kept: bool, mirrored: str | None = None) -> Problem:
    """Chains that stay apart. `mirrored` names a quantity on which they differ only in sign."""
    where = "They are stuck in different modes"
    symmetry = "If the modes differ only by a symmetry of the model"
    if mirrored:
        where += f", in which the values of {mirrored} are mirror images"
        symmetry = "If the model ignores that sign"
    seen = f" {optima.seen()}" if (optima := visits(health)) else ""
    cure = "make these values the same in all of them" if kept else words().invariant
    return Problem(
        Kind.MODES,
        f"{_opening(clause, health)} {where}, so means of the draws are wrong.{seen} "
        f"{crossing_cure(health)} {symmetry}, it is enough to {cure}.",
    )


def not_at_equilibrium(clause: str, health: dict) -> Problem:
    """Many chains that have not forgotten their starts."""
    cure = "Raise num_warmup, since more chains cannot make up for it."
    if (optima := visits(health)) and optima.apart:
        cure += f" {optima.seen()} {crossing_cure(health)}"
    return Problem(Kind.MIXING, f"{_opening(clause, health)} {cure}")


def _opening(clause: str, health: dict) -> str:
    rugged = f" The density is rugged: {', and '.join(s)}." if (s := ruggedness(health)) else ""
    return f"The chains have not mixed: {clause}.{rugged}"


def _separated(x: np.ndarray) -> bool:
    """Whether a clear gap divides the chains, and each has settled on its side of it."""
    low, high = np.quantile(x, [0.02, 0.98], axis=1)
    order = np.argsort(low)
    gaps = low[order][1:] - np.maximum.accumulate(high[order])[:-1]
    return bool(np.any(gaps > np.min(high - low) / 4)) and _settled(x)


def _settled(x: np.ndarray) -> bool:
    """Whether each chain mixes by itself. Those that drift, or stray into a tail, are apart too."""
    return not np.any(convergence.ess_bulk(x[:, None]) < max(x.shape[1] / _SETTLED_TIME, 5))


def _has_valley(x: np.ndarray) -> bool:
    """Whether the draws are sparse somewhere between two places where they are dense."""
    gaps = np.diff(np.quantile(x, np.linspace(0.02, 0.98, 25)))
    left, right = np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1]
    return bool(np.any(gaps > _VALLEY * np.maximum(left, right)))


def _mirrored(x: np.ndarray) -> bool:
    """Whether chains that are separated would agree but for their signs."""
    centre, sd = np.mean(x, axis=1), np.std(x, axis=1)
    return bool(centre.min() < 0 < centre.max() and np.ptp(np.abs(centre)) <= np.min(sd))
