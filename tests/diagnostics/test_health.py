"""The health check, on arrays whose faults are known by construction."""

import dataclasses
import re
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from homjax.diagnostics.checks import unjudged
from homjax.diagnostics.convergence import ess_bulk, r_hat
from homjax.diagnostics.health import Health
from homjax.diagnostics.problem import Symptom
from homjax.diagnostics.wording import NUMPYRO, worded_for
from tests.diagnostics.runs import chains, warnings_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("shape", "runs"),
    [
        ((4, 1000, 10), 100),
        ((4, 1000, 2000), 2),
        ((1, 1000, 10), 100),
        ((4, 100, 10), 100),
        ((4, 100, 1000), 20),
        ((4, 25, 10), 100),
        ((4, 5, 10), 5),
    ],
)
def test_healthy_runs_are_quiet(rng, shape, runs):
    assert sum(bool(warnings_of(chains(rng, 3, shape))) for _ in range(runs)) <= 0.02 * runs


SLOW = {
    "slow": lambda rng: chains(rng, 20),
    "masked by noise": lambda rng: chains(rng, 1) + 0.3 * chains(rng, 300),
    "masked by outliers": lambda rng: chains(rng, 25) + 1e4 * (rng.random((4, 1000)) < 0.01),
    "offset": lambda rng: chains(rng, 1) + np.array([[0.48], [0], [0], [0]]),
    "rare event": lambda rng: chains(rng, 60) > 1.5,
}


@pytest.mark.parametrize("name", SLOW)
def test_one_low_ess_among_many_always_warns(rng, name):
    x, low = chains(rng, 3, (4, 1000, 40)), 0
    for _ in range(40):
        x[..., 27] = SLOW[name](rng)
        if ess_bulk(x[..., 27]) < 200:
            low += 1
            assert "x[27]" in warnings_of(x, kept=True)[Symptom.MIXING]
    assert low >= 5


def test_chains_of_different_widths_disagree(rng):
    text = warnings_of(chains(rng, 1) * np.array([[2.5], [1], [1], [1]]))[Symptom.MIXING]
    assert "R-hat" in text and "thin" in text and "num_warmup" not in text


def test_nan_hides_nothing(rng):
    x = chains(rng, 1, (4, 1000, 2))
    x[0, 5, 0], x[0, :, 1] = np.nan, x[0, :, 1] + 1
    found = warnings_of(x, kept=True)
    assert "x[0]" in found[Symptom.NOT_FINITE] and "x[1]" in found[Symptom.MIXING]


def test_mirror_images_are_claimed_only_on_evidence(rng):
    x = chains(rng, 1)
    assert "mirror" in warnings_of(x + np.array([[9], [-9], [9], [9]]))["modes"]
    text = warnings_of(x + np.array([[9], [-3], [9], [9]]))["modes"]
    assert "mirror" not in text and "tempering=True" in text
    drifting = chains(rng, 2000) + np.array([[9], [-9], [9], [-9]])
    assert warnings_of(drifting).keys() == {Symptom.MIXING, "short_run"}


def test_heavy_tails_warn_only_if_they_are_crossed_slowly(rng):
    def cauchy(time):
        return stats.cauchy.ppf(stats.norm.cdf(chains(rng, time)))

    assert not warnings_of(cauchy(1))
    x = cauchy(1)
    x[:, 500:515] = 200 * np.array([[1], [-1], [1], [-1]]) + chains(rng, 1, (4, 15))
    assert "sinh" in warnings_of(x)[Symptom.TAILS]
    assert not warnings_of(np.exp(3 * chains(rng, 4)), hj.Positive())


def test_slow_energy_warns(rng):
    assert not warnings_of(chains(rng, 1), stats={"energy": chains(rng, 3)}, retried=0.05)
    assert "BFMI" in warnings_of(chains(rng, 1), stats={"energy": chains(rng, 30)})[Symptom.ENERGY]


def test_each_chain_has_its_own_bfmi(rng):
    energy = chains(rng, 2)
    energy[2] = chains(rng, 28)[0]  # BFMI is 4 / (time + 1).
    assert "chain 2" in warnings_of(chains(rng, 1), stats={"energy": energy})[Symptom.ENERGY]
    shape = 1000, 100
    assert not warnings_of(chains(rng, 1, shape), stats={"energy": chains(rng, 6, shape)})


def test_many_retries_warn_unless_the_run_is_too_short_to_tell(rng):
    def found(retried, shape=(4, 1000)):
        return warnings_of(
            chains(rng, 1, shape), stats={"diverging": np.zeros(shape)}, retried=retried
        )

    assert not found(0.07) and not found(0.2, (4, 5))
    assert re.search("12%.*target_acceptance", found(0.12)[Symptom.RETRIES])


def test_a_run_that_gave_up_says_so_beside_the_precision(rng):
    x = chains(rng, 1).astype(np.float32)
    for moved in True, False:
        stats = {"lp": 1e8 + x, "step_size": np.full(x.shape, 1e-6)}
        found = warnings_of(x, stats=stats, gave_up=True, moved=np.full(4, moved))
        assert "1e-06" in found[Symptom.GAVE_UP] and "float64" in found["coarse_precision"]


@pytest.mark.parametrize("width", [9, 300])
def test_the_r_hat_that_is_quoted_is_the_largest(rng, width):
    offsets = rng.normal(size=(4, 1, width)) * rng.uniform(5, 20, width)
    x = chains(rng, 1, (4, 200, width)) + offsets
    (text,) = set(warnings_of(x).values())
    assert f"R-hat reaches {r_hat(np.moveaxis(x, -1, 0)).max():.3g} " in text


def test_tempering_is_offered_only_to_draws_with_a_valley(rng):
    assert "tempering" not in warnings_of(chains(rng, 25))[Symptom.MIXING]
    hopping = 4 * np.sign(chains(rng, 40)) + chains(rng, 1)
    assert "tempering=True" in warnings_of(hopping)[Symptom.MIXING]


def every_warning(rng, kept):
    x, apart = chains(rng, 1), np.array([[9], [-9], [9], [9]])
    ladder = {"betas": np.linspace(1, 0, 8), "round_trips": np.eye(4, 8, dtype=int)}
    found = [
        warnings_of(chains(rng, 50), kept=kept, stats={"diverging": x > 3, "step_size": 0 * x}),
        warnings_of(x + apart, kept=kept, stats={"diverging": x > 3, "lp": x}, outside=4000),
        warnings_of(x, kept=kept, unsure_search=True),
        warnings_of(x, kept=kept, moved=np.arange(4) > 0),
        warnings_of(chains(rng, 50), kept=kept, **ladder),
        *(warnings_of(x, failure=failure) for failure in (2, 3)),
    ]
    return " ".join(text for each in found for text in each.values())


def test_each_cure_exists_for_the_user_who_sees_it(rng):
    of_sample = "Quotient", "`init`", "`thin`", "target_acceptance", "logdensity"
    assert all(name in every_warning(rng, False) for name in of_sample)
    assert not re.search("Quotient", every_warning(rng, True))
    with worded_for(NUMPYRO):
        text = every_warning(rng, False)
    assert not any(name in text for name in of_sample)
    of_numpyro = "summary(mcmc, function)", "init_strategy", "`thinning`", "target_accept_prob"
    assert all(name in text for name in of_numpyro)


def test_a_cure_that_is_in_use_is_not_offered(rng):
    x = chains(rng, 1)
    stats = {"diverging": x > 3, "lp": x, "acceptance_rate": np.full(x.shape, 0.99)}
    assert "target_acceptance" not in warnings_of(x, stats=stats)[Symptom.DIVERGENCES]
    assert "float64" not in warnings_of(x, stats=stats, outside=4000)[Symptom.OUTSIDE]


def starts(count):
    return {"superchains": np.arange(count) % 16}


@pytest.mark.parametrize("shape", [(64, 1), (64, 2), (64, 20), (256, 10), (1024, 1)])
def test_many_chains_at_equilibrium_are_quiet_though_they_are_slow(rng, shape):
    def warns():
        x = chains(rng, 10, (*shape, 4))
        x = np.stack([x[..., 0], np.exp(2 * x[..., 1]), x[..., 2] > 1, np.round(x[..., 3])], -1)
        return bool(warnings_of(x, kept=True, **starts(shape[0])))

    assert sum(warns() for _ in range(60)) <= 1


@pytest.mark.parametrize(("shape", "size"), [((64, 1), 3), ((256, 3), 0.7), ((4096, 1), 0.25)])
def test_many_chains_that_remember_their_starts_warn(rng, shape, size):
    x, labels = chains(rng, 3, (*shape, 5)), starts(shape[0])
    x[..., 3] += size * np.linspace(-1.6, 1.6, 16)[labels["superchains"], None]
    assert re.search(
        r"nested R-hat, x\[3\].*num_warmup", warnings_of(x, **labels)[Symptom.NO_EQUILIBRIUM]
    )
    assert not warnings_of(x, superchains=np.zeros(shape[0], int))


def test_many_chains_with_no_labels_are_judged_by_what_else_there_is(rng):
    x = chains(rng, 3, (256, 2))
    assert "drifting" in warnings_of(x + np.array([0, 0.5]))[Symptom.NO_EQUILIBRIUM]
    assert "drifting" in warnings_of(x * np.array([1, 2]))[Symptom.NO_EQUILIBRIUM]
    assert "tempering=True" in warnings_of(x + 12 * (np.arange(256) < 60)[:, None])["modes"]
    assert not warnings_of(x + 12 * (rng.random(x.shape) < 0.3))  # These cross the gap.
    assert "R-hat" in warnings_of(chains(rng, 500, (256, 10)))[Symptom.MIXING]
    one, stats = x[:, 1:], {"lp": x[:, 1:]}
    assert not warnings_of(one, stats=stats, lp_before=x[:, 0])
    assert (
        "drifting" in warnings_of(one, stats=stats, lp_before=x[:, 0] + 0.7)[Symptom.NO_EQUILIBRIUM]
    )


def test_only_a_run_that_no_check_can_judge_is_called_too_small():
    assert unjudged(4, 19, Health()) and unjudged(64, 1, Health(superchains=np.zeros(64)))
    assert not (unjudged(4, 20, Health()) or unjudged(64, 2, Health()))
    assert not unjudged(64, 1, Health(**starts(64)))


def moments(x):
    x = np.concatenate([x, x[..., :1]], axis=-1)
    return {"mean": x.mean(1), "variance": (x - x[:, :1]).var(1)}


@pytest.mark.parametrize("kept", [False, True])
def test_frozen_and_unresolved_coordinates_are_told_apart(rng, kept):
    def found(column):
        x = np.stack([chains(rng, 1), column], axis=-1).astype(np.float32)
        shown = {"a": x[..., 0], "constant": np.ones((4, 1000))} if kept else x
        return warnings_of(shown, hj.Euclidean(2), kept=kept, **moments(x))

    assert not found(2459000.3 + 20 * chains(rng, 1))
    for centre, width in (2459000.3, 0.02), (2459000.3, 0.2), (1, 1e-9):
        assert "float64" in found(centre + width * chains(rng, 1))["coarse_precision"]
    assert (
        "1 of the chains" in found(chains(rng, 1) * np.array([[1], [1], [0], [1]]))[Symptom.FROZEN]
    )


@dataclasses.dataclass(frozen=True, repr=False)
class Line(hj.Sphere):
    """Points (t, 0.3, 1), whose last two entries are fixed."""

    def random(self, key):
        return super().random(key).at[1:].set(jnp.array([0.3, 1]))


@pytest.mark.parametrize("kept", [False, True])
def test_an_entry_that_the_space_fixes_is_no_fault(rng, kept):
    x = np.stack(np.broadcast_arrays(chains(rng, 1), 0.3, 1), axis=-1)
    space = {"a": hj.Power(Line(2), 1)}
    assert not warnings_of({"a": x[:, :, None]}, space, kept=kept, **moments(x))
    x[..., 0] = 0.5
    assert "coarse_precision" in warnings_of({"a": x[:, :, None]}, space, kept=kept, **moments(x))


def test_optima_count_only_if_they_are_heavy_and_unvisited(rng):
    def found(centres, places, shares, function=None, sd=1.0):
        x = sd * chains(rng, 1, (len(centres), 1000, 1)) + np.reshape(centres, (-1, 1, 1))
        modes = {"mode_features": np.reshape(places, (-1, 1)), "mode_shares": np.array(shares)}
        modes |= {"mode_scales": np.ones((len(places), 1)), **moments(x)}
        return warnings_of((function or np.asarray)(x), kept=bool(function), **modes)

    assert "30%" in found([20], [20, -20, 0], [0.7, 0.3, 0])[Symptom.MISSED_MODES]
    assert not found([20], [20, -20], [0.99, 0.01])
    assert not found([0, 0], [20, -20], [0.5, 0.5], sd=15)  # a ridge
    assert not found([0, 0], [20, 21], [0.5, 0.5])  # mass far from its optimum
    assert "2 optima" in found([20, -20], [20, -20], [0.5, 0.5])["modes"]
    assert not found([20, -20], [20, -20, 60], [0.4, 0.3, 0.3], np.abs)
    slow = found([20, -20], [20, -20], [0.5, 0.5], lambda x: chains(rng, 25, x.shape))
    (text,) = set(slow.values())
    assert "num_samples" in text and not re.search("modes|tempering|keep", text)


def test_an_unsure_search_warns_by_itself_and_a_rescue_only_explains(rng):
    x = chains(rng, 1)
    assert not warnings_of(x, rescued=2)
    assert warnings_of(x, unsure_search=True).keys() == {Symptom.RUGGED, "ruggedness"}
    assert "rugged" in warnings_of(chains(rng, 50), rescued=1)[Symptom.MIXING]


def test_the_check_imports_no_scipy_and_compiles_nothing():
    code = """
import sys, jax, numpy as np, homjax as hj
from homjax.diagnostics.checks import problems
from homjax.diagnostics.health import Health, Outcome
x = np.random.default_rng(0).normal(size=(4, 1000, 3)).cumsum(1)
before, events = set(sys.modules), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
assert problems(Outcome(hj.Euclidean(3), x, {}, Health(), False))
assert not events and not any("scipy" in name for name in set(sys.modules) - before)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
