"""Bridges to other samplers: `homjax.interop.numpyro` and `homjax.interop.blackjax`."""
