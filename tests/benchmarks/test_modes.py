import numpy as np

from benchmarks import modes

WEIGHTS = np.array([0.4, 0.6])


def attempt(level, seed):
    """Its error halves with each level, but is large on one seed in five."""
    error = 0.3 if seed % 5 == 2 else 0.2 / 2**level
    return WEIGHTS + np.array([error, -error]), 0.1 * 2**level


def test_race_stops_at_the_least_effort_that_is_close_or_at_the_cap():
    found = modes.time_to_shares(attempt, WEIGHTS, 5)
    assert found == {"reached": True, "seconds": 0.8, "level": 3}
    capped = modes.time_to_shares(attempt, WEIGHTS, 0.5)
    assert capped == {"reached": False, "seconds": 0.4, "level": 2}
    runs = {"homjax": found | {"seconds": 1.6}, "blackjax-smc": found, "geosss-shrinkage": None}
    row = modes.race_table({"a": runs}).splitlines()[2]
    ours, peers = "1.6 | not timed | not timed", "0.8 | not installed | not timed"
    assert row == f"| a | {ours} | {peers} | **0.5× (loss)** |"


def test_a_wrong_run_is_silent_unless_it_warned():
    cases = (0.01, False), (0.01, True), (0.2, True), (0.2, False), (np.nan, False)
    runs = [{"error": error, "warned": warned, "gradients": 500} for error, warned in cases]
    table = modes.counts_table({"a": {"plain": runs}})
    assert "| a | plain | 2 (1 warned) | 2 | 1 | 2 | 500 |" in table
