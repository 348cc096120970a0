"""Hamiltonian dynamics on a space: kick, drift, integrators and trajectories."""
