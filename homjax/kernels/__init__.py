"""Markov transitions that leave a density invariant, on every space."""
