import numpy as np

from benchmarks.many_chains import measure, shown_lead


def attempt(*errors):
    return 10.0 * np.arange(1, len(errors) + 1), np.transpose([errors, np.zeros(len(errors))])


def test_gradients_are_counted_to_where_the_bias_stays_low():
    reference = {"mean": [0.0, 0.0], "sd": [2.0, 1.0]}
    brief, lasting = attempt(1, 1, 0, 0), attempt(1, 0, np.nan, 0.19, 0, 0)
    assert measure(iter([brief, lasting]), reference, 100) == {"reached": True, "gradients": 40}
    assert measure(iter([brief, lasting]), reference, 30) == {"reached": False, "gradients": 40}


def test_a_peer_that_was_stopped_early_bounds_the_ratio():
    run = {"homjax": (True, 10), "ChEES": (True, 900), "LAPS": (False, 300)}
    run = {name: {"reached": r, "gradients": g} for name, (r, g) in run.items()}
    assert shown_lead(run) == "> 30.0×"
