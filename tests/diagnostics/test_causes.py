"""A warning names the one cause that a run shows evidence of, and a cure that it has not tried."""

import re

import numpy as np
import pytest

import homjax as hj
from homjax.diagnostics.problem import Symptom
from homjax.diagnostics.wording import NUMPYRO, worded_for
from tests.diagnostics.runs import chains, warnings_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SHAPE, SIZE = (4, 1000), 6
APART = np.array([[9], [-9], [9], [9]])
CURES = "non-centred", "target_acceptance", "tempering", "max_steps", "num_warmup", "num_samples"
CURES += "sinh", "float64", "improper", "Quotient"


def cures(found):
    text = " ".join(found.values())
    return {cure for cure in CURES if cure in text}


def hierarchy(rng, centred, space=None, **health):
    """Draws of a scale and its effects, with divergences where the density is narrowest."""
    level, z = chains(rng, 30), rng.normal(size=(*SHAPE, SIZE))
    energy = (level**2 + np.sum(z**2, -1) + rng.chisquare(SIZE + 1, SHAPE)) / 2
    if centred:
        effects = chains(rng, 2)[..., None] / 3 + np.exp(level - 2)[..., None] * z
        energy += SIZE * level
    else:
        effects = (1 + 0.3 * z) / np.hypot(1, np.exp(level))[..., None]
    narrowest = (level < -2) if centred else (level > 2)
    stats = {"energy": energy, "diverging": narrowest & (rng.random(SHAPE) < 0.3)}
    space = {"effect": space or hj.Euclidean(SIZE), "scale": hj.Positive()}
    return warnings_of({"effect": effects, "scale": np.exp(level)}, space, stats, **health)


def test_a_centred_funnel_gets_one_warning_that_names_its_parameters(rng):
    found = hierarchy(rng, centred=True)
    (text,) = set(found.values())
    assert {Symptom.DIVERGENCES, Symptom.MIXING} <= found.keys() and cures(found) == {"non-centred"}
    assert re.search(r"effect\[\d\] narrows sharply as scale falls", text)
    with worded_for(NUMPYRO):
        assert "LocScaleReparam" in hierarchy(rng, centred=True)["funnel"]


def test_a_non_centred_model_is_told_where_it_diverges_and_not_to_non_centre(rng):
    found = hierarchy(rng, centred=False)
    assert re.search("where (scale is high|effect.* is low)", found[Symptom.DIVERGENCES])
    assert cures(found) == {"target_acceptance", "num_samples"}


def test_a_funnel_on_a_curved_space_is_not_told_to_scale_its_points(rng):
    found = hierarchy(rng, centred=True, space=hj.Torus(SIZE))
    assert "funnel" in found and cures(found) == {"target_acceptance"}


@pytest.mark.parametrize(("centred", "space"), [(False, None), (True, hj.Torus(SIZE))])
def test_a_run_that_aimed_high_is_not_told_to_aim_higher(rng, centred, space):
    text = hierarchy(rng, centred, space, target_acceptance=0.99)[Symptom.DIVERGENCES]
    assert "target_acceptance" not in text and "prior" in text


def test_copies_on_a_quotient_are_not_told_to_use_one(rng):
    x = 0.05 * chains(rng, 1, (*SHAPE, 1)) + APART[..., None] / 12
    stats, halves = {"lp": chains(rng, 1)}, np.array([0, np.pi])
    quotient = hj.Quotient(hj.Torus(1), lambda turn, angle: angle + turn, halves)
    assert cures(warnings_of(x, hj.Torus(1), stats)) == {"tempering", "Quotient"}
    assert cures(warnings_of(x, quotient, stats)) == {"tempering"}
    unequal = {"lp": stats["lp"] + APART}
    assert cures(warnings_of(x, hj.Torus(1), unequal)) == {"tempering"}


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize(
    ("centre", "words"),
    [
        (60, r"noise has run off to \de\+[23]\d, so .* improper.* finite"),
        (-60, r"noise has run off to \de-[23]\d, so .* improper.* from zero"),
    ],
)
def test_a_runaway_is_named_with_its_value(rng, centre, words, kept):
    logs, other = centre + 2 * chains(rng, 300), chains(rng, 50)
    features = np.stack([other, logs, other], axis=-1)
    moments = {"mean": features.mean(1), "variance": features.var(1)}
    draws = other if kept else {"level": other, "noise": np.exp(logs)}
    found = warnings_of(
        draws, {"level": hj.Euclidean(), "noise": hj.Positive()}, kept=kept, **moments
    )
    assert re.search(words, found[Symptom.MIXING]) and cures(found) == {"improper"}


def test_neither_a_large_unit_nor_a_bounded_space_is_called_improper(rng):
    assert cures(warnings_of(2e30 * (1 + 0.01 * chains(rng, 50)), hj.Positive())) == {"num_samples"}
    found = warnings_of(np.exp(-60 + 3 * chains(rng, 300)), hj.Interval(0.0, 1.0))
    assert "edge of its range" in found[Symptom.MIXING] and not cures(found)


def test_chains_that_still_climb_are_told_so_but_those_that_wander_are_not(rng):
    arrival = np.array([[60], [300], [700], [150]])
    lp = chains(rng, 2) - 200 * (np.arange(1000) < arrival)
    found = warnings_of(lp / 100, stats={"lp": lp, "energy": -lp})
    (text,) = set(found.values())
    assert "still climbing" in text and cures(found) == {"num_warmup"}
    # A warm-up that ended early would do so again, however long it may be.
    assert not cures(warnings_of(lp / 100, stats={"lp": lp}, settled=True))
    wandering = (30 * chains(rng, 1000) + chains(rng, 1) for _ in range(100))
    assert sum("climbing" in warnings_of(lp, stats={"lp": lp}) for lp in wandering) <= 2


def test_chains_along_one_ridge_are_not_in_different_modes(rng):
    places = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    optima = {
        "mode_features": np.c_[np.cos(places), np.sin(places)],
        "mode_scales": np.full((8, 2), 0.01),
        "mode_shares": np.full(8, 1 / 8),
    }
    for step in np.geomspace(1e-3, 0.05, 20):
        angle = places[::2, None] + step * rng.normal(size=SHAPE).cumsum(1)
        x = np.stack([np.cos(angle), np.sin(angle), chains(rng, 1)], axis=-1)
        moments = {"mean": x.mean(1), "variance": x.var(1)}
        found = warnings_of(x[..., :2], stats={"lp": x[..., 2]}, **optima, **moments)
        (text,) = set(found.values())
        assert "ridge" in text and "modes" not in text


def test_trees_at_their_full_depth_explain_slow_mixing_and_are_no_fault_alone(rng):
    found = warnings_of(chains(rng, 100), at_full_depth=True, max_steps=15)
    assert "max_steps=15" in found[Symptom.MIXING] and cures(found) == {"max_steps"}
    assert not warnings_of(chains(rng, 2), at_full_depth=True, max_steps=15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("graph", [False, True])
def test_short_trajectories_are_blamed_on_the_hessian_only_for_a_graph_in_float32(
    rng, dtype, graph
):
    draws = chains(rng, 1, (*SHAPE, 2)).astype(dtype)
    moments = {"mean": draws.mean(axis=1), "variance": draws.var(axis=1)}
    found = warnings_of(draws, capped=True, max_steps=31, graph=graph, **moments)
    assert cures(found) == {"float64" if graph and dtype == np.float32 else "max_steps"}
