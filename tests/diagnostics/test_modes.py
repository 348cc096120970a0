"""What is reported of a tempered run, on draws whose modes are known by construction."""

import numpy as np
import pytest

import homjax as hj
from homjax.diagnostics.clusters import cluster
from homjax.diagnostics.health import Health, Outcome
from homjax.diagnostics.problem import Symptom
from homjax.diagnostics.summary import summarise
from tests.diagnostics.runs import warnings_of
from tests.truths import Z_LIMIT

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def banana(rng):
    x = rng.normal(size=(N, 2))
    return np.stack([x[:, 0], x[:, 0] ** 2 + 0.1 * x[:, 1]], axis=1)


def funnel(rng):
    v = 3 * rng.normal(size=(N, 1))
    return np.concatenate([v, np.exp(v / 2) * rng.normal(size=(N, 4))], axis=1)


UNIMODAL = {
    "line": lambda rng: rng.normal(size=(N, 1)),
    "plane": lambda rng: rng.normal(size=(N, 2)) * [1e-3, 1e3],
    "twenty": lambda rng: rng.normal(size=(N, 20)),
    "circle": lambda rng: unit(rng.normal(size=(N, 2))),
    "girdle": lambda rng: unit(rng.normal(size=(N, 3)) * [1, 1, 0.02]),
    "cap": lambda rng: unit(rng.normal(size=(N, 3)) + np.array([0, 0, 30])),
    "cauchy": lambda rng: rng.standard_cauchy((N, 3)),
    "skewed": lambda rng: np.exp(2 * rng.normal(size=(N, 2))),
    "repeats": lambda rng: rng.normal(size=(N // 10, 2)).repeat(10, axis=0),
    "banana": banana,
    "funnel": funnel,
}


@pytest.mark.parametrize("name", UNIMODAL)
def test_a_unimodal_law_has_one_mode(rng, name):
    assert not cluster(UNIMODAL[name](rng)).any()


def mixture(rng, n, widths, shares):
    labels = rng.choice(len(shares), N, p=shares)
    centres = np.linalg.qr(rng.normal(size=(n + 1, n + 1)))[0]
    noise = np.array(widths)[labels, None] * rng.normal(size=(N, n + 1))
    return unit(centres[labels] + noise), labels, centres


@pytest.mark.parametrize("n", [2, 5, 20])
@pytest.mark.parametrize("widths", [(0.15, 0.002, 0.03), (0.002, 0.05, 0.15)])
def test_modes_of_unequal_widths_are_told_apart(rng, n, widths):
    x, labels, _ = mixture(rng, n, widths, [0.65, 0.3, 0.05])
    assert np.mean(cluster(x) == labels) > 0.99


def test_modes_that_touch_or_differ_in_one_coordinate_are_told_apart(rng):
    labels = rng.random(N) < 0.3
    for size, gap in (2, 6), (20, 12):
        x = rng.normal(size=(N, size))
        x[:, 0] += gap * labels
        assert np.mean(cluster(x * np.geomspace(1e-2, 1e3, size)) == labels) > 0.98


def ladder(**changes):
    trips, betas = np.full((4, 8), 12), np.linspace(1, 0, 8)
    return {"round_trips": trips, "swap_rates": np.full(7, 0.6), "betas": betas} | changes


def test_the_summary_gives_shares_trips_and_log_z(rng):
    x, _, centres = mixture(rng, 2, (0.1, 0.01), [0.7, 0.3])
    x = (x * rng.choice([-1, 1], (N, 1))).reshape(4, -1, 3)  # An axis has no sign.
    series = rng.normal(size=(4, 250)).repeat(4, axis=1)
    stats = {"diverging": series > 9, "log_normalizer": series}

    def summary_with(health):
        return summarise(Outcome(hj.RealProjective(2), x, stats, Health(**health), False), None, 20)

    summary = summary_with(ladder(log_normalizer=1.5))
    for mode, share, centre in zip(summary.modes, [0.7, 0.3], centres, strict=False):
        assert mode.error == pytest.approx(np.sqrt(0.21 / N), rel=0.2)
        assert abs(mode.share - share) < Z_LIMIT * mode.error and abs(mode.mean @ centre) > 0.999
    assert summary.log_normalizer_error == pytest.approx(1 / np.sqrt(1000), rel=0.2)
    assert (summary.round_trips, summary.log_normalizer, summary.warnings) == (384, 1.5, [])
    for text in str(summary), summary._repr_html_():
        assert "384 round trips" in text and "log Z = 1.500 ± 0.03" in text and "2 modes" in text
    assert "log Z" not in str(summary_with(ladder(log_normalizer=np.nan)))
    assert summary_with({}).modes is None


def test_a_ladder_that_fails_says_how_to_mend_it(rng):
    x = rng.normal(size=(4, 1000, 1))

    def found(space=hj.Torus(1), **changes):  # noqa: B008
        return warnings_of(x, space, **ladder(**changes))

    assert sum(bool(found(round_trips=rng.poisson(m, (4, 8)))) for m in range(3, 15)) == 0
    few = found(round_trips=np.eye(4, 8, dtype=int))[Symptom.ROUND_TRIPS]
    assert "thin" in few and "tempering=" not in few and "reference" not in few
    assert "1 of 32" in found(round_trips=12 - 12 * (np.arange(32) == 5))[Symptom.STUCK_REPLICA]
    gap = found(hj.Euclidean(1), swap_rates=np.where(np.arange(7) == 2, 0.01, 0.6))[Symptom.SWAPS]
    assert "2 and 3" in gap and "tempering=16" in gap and "reference" not in gap
    last = found(hj.Euclidean(1), swap_rates=np.where(np.arange(7) == 6, 0.01, 0.6))[Symptom.SWAPS]
    assert "6 and 7" in last and "reference=" in last and "tempering=" not in last
