"""Hamiltonian Monte Carlo on homogeneous spaces."""
