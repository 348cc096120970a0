"""Warm-up: the step size, the mass and the trajectory length, as separate parts."""
