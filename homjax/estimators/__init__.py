"""Differentiable quantities built on chains: expectations and normalising constants."""
