"""Warm-up: the step size, the trajectory length, the mass and the ladder of temperatures.

Each is a part in a file of its own, and `warmup.py` composes them. `options.py` has the numbers.
"""
