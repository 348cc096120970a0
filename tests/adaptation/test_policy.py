"""Each transition of warm-up's state machine, on evidence that is made up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.adaptation import policy
from homjax.adaptation.policy import Collapse, Evidence, Stage
from homjax.adaptation.schedule import Schedule
from homjax.sampling.job import accept_settings

PLAIN = accept_settings(hj.Euclidean(2), "hmc", None, "auto", 1023, False, False)
TEMPERED = accept_settings(hj.Euclidean(2), "hmc", None, "auto", 1023, True, False)
WINDOWS = {window.stop: window for window in Schedule(1000, 1000, 1, 1023, 4).windows}

GOOD = {"esjd": 1.5}
SLOW = {"esjd": 0.1, "wanted_repeats": 7.0, "most_repeats": 16.0}
COLLAPSED = {"collapse": Collapse.TINY_STEP}
RIDGE = {"esjd": 0.7, "wanted_repeats": 0.6, "most_repeats": 16.0, "winding": np.True_}
NARROW_RIDGE = RIDGE | {"unstable": 0.03}

# From a stage, at the end of a window, on some evidence: to a stage, with so many repeats.
TRANSITIONS = [
    (Stage.ADAPTING, 159, GOOD, Stage.SETTLED, 1),
    (Stage.ADAPTING, 99, GOOD, Stage.ADAPTING, 1),
    (Stage.ADAPTING, 159, GOOD | {"steady": np.False_}, Stage.ADAPTING, 1),
    (Stage.ADAPTING, 159, GOOD | {"restarts": 1}, Stage.ADAPTING, 1),
    (Stage.ADAPTING, 62, SLOW, Stage.ADAPTING, 1),
    (Stage.ADAPTING, 159, SLOW, Stage.ADAPTING, 7),
    (Stage.ADAPTING, 159, SLOW | {"most_repeats": 3.8}, Stage.ADAPTING, 3),
    (Stage.SETTLED, 770, GOOD, Stage.SETTLED, 1),
    (Stage.SETTLED, 770, SLOW, Stage.ADAPTING, 7),
    (Stage.ADAPTING, 406, NARROW_RIDGE, Stage.ADAPTING, 1),
    (Stage.ADAPTING, 650, RIDGE, Stage.ADAPTING, 1),
    (Stage.ADAPTING, 650, NARROW_RIDGE, Stage.CAUTIOUS, 3),
    (Stage.ADAPTING, 770, NARROW_RIDGE, Stage.CAUTIOUS, 3),
    (Stage.ADAPTING, 1000, NARROW_RIDGE, Stage.ADAPTING, 1),
    (Stage.CAUTIOUS, 1000, RIDGE | {"wanted_repeats": 0.1}, Stage.CAUTIOUS, 2),
    (Stage.ADAPTING, 39, COLLAPSED, Stage.COLLAPSING, 1),
    (Stage.COLLAPSING, 24, COLLAPSED, Stage.COLLAPSING, 1),
    (Stage.COLLAPSING, 62, {}, Stage.ADAPTING, 1),
    (Stage.COLLAPSING, 62, COLLAPSED | {"narrowed": np.True_}, Stage.COLLAPSING, 1),
    (Stage.COLLAPSING, 159, COLLAPSED | SLOW, Stage.GAVE_UP, 1),
    (Stage.SETTLED, 770, COLLAPSED | GOOD, Stage.GAVE_UP, 1),
    (Stage.GAVE_UP, 770, GOOD, Stage.GAVE_UP, 1),
    (Stage.FAILED, 770, GOOD, Stage.FAILED, 1),
]


def at(stage):
    return policy.first_progress(np.False_)._replace(stage=np.int32(stage))


@pytest.mark.parametrize(("old", "stop", "evidence", "new", "repeats"), TRANSITIONS)
def test_a_transition_is_the_same_in_numpy_and_in_jax(old, stop, evidence, new, repeats):
    arguments = at(old), Evidence(**evidence), WINDOWS[stop]
    for given in arguments, jax.tree.map(jnp.asarray, arguments):
        progress = policy.next_progress(PLAIN, *given, 4)
        assert (progress.stage, progress.repeats) == (new, repeats)


def test_chains_that_cross_between_modes_take_every_window():
    progress = policy.next_progress(TEMPERED, at(Stage.ADAPTING), Evidence(**GOOD), WINDOWS[159], 4)
    assert progress.stage == Stage.ADAPTING


def test_a_stage_decides_the_windows_that_remain():
    def taken(stage):
        return [stop for stop, window in WINDOWS.items() if policy.takes(at(stage), window)]

    assert taken(Stage.ADAPTING) == taken(Stage.CAUTIOUS) == list(WINDOWS)
    assert taken(Stage.SETTLED) == taken(Stage.GAVE_UP) == [770]
    assert taken(Stage.FAILED) == []


BRIEF = {window.stop: window for window in Schedule(1000, 1000, 1, 1023, 4, brief=True).windows}
TRIAL = next(stop for stop, window in BRIEF.items() if window.trial)
AGREEING = GOOD | {"pooled_esjd": 1.5}


@pytest.mark.parametrize(
    ("old", "stop", "evidence", "new"),
    [
        (Stage.ADAPTING, 62, AGREEING, Stage.READY),
        (Stage.ADAPTING, 39, AGREEING, Stage.ADAPTING),
        (Stage.ADAPTING, 62, AGREEING | {"pooled_esjd": 0.01}, Stage.ADAPTING),
        (Stage.ADAPTING, 62, AGREEING | {"unstable": 0.01}, Stage.ADAPTING),
        (Stage.ADAPTING, 159, AGREEING | {"unstable": 0.01}, Stage.SETTLED),
        (Stage.READY, TRIAL, AGREEING, Stage.READY),
        (Stage.READY, TRIAL, AGREEING | {"unstable": 0.01}, Stage.SETTLED),
        (Stage.READY, TRIAL, SLOW, Stage.SETTLED),
    ],
)
def test_a_brief_warm_up_ends_early_unless_it_meets_trouble(old, stop, evidence, new):
    assert policy.next_progress(PLAIN, at(old), Evidence(**evidence), BRIEF[stop], 4).stage == new


def test_the_trial_is_all_that_a_ready_run_takes_and_no_other_takes_it():
    assert [stop for stop, w in BRIEF.items() if policy.takes(at(Stage.READY), w)] == [TRIAL]
    assert not any(policy.takes(at(stage), BRIEF[TRIAL]) for stage in set(Stage) - {Stage.READY})


def test_caution_ends_where_trajectories_grow_too_long():
    def acceptance(steps):
        rates = policy.Acceptance(usual=0.9, cautious=0.99)
        return policy.aim(PLAIN.options, at(Stage.CAUTIOUS), rates, True, steps).acceptance

    assert (acceptance(20), acceptance(200)) == (0.99, 0.9)
