"""The moves of a run. `base.py` says what one is, and `sampling/plan.py` picks them."""
