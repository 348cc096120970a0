"""Sparse symmetric matrices known by their products: pattern, entries and Cholesky factor.

`find_pattern` and `analyse` run once, in NumPy. All else is JAX, and takes their plan as data.
"""

from homjax.linalg.sparse.entries import diagonal, recover, rescale
from homjax.linalg.sparse.factor import Factor, cholesky, damped_cholesky, selected_inverse
from homjax.linalg.sparse.pattern import find_pattern
from homjax.linalg.sparse.plan import Plan, analyse, dense_plan

__all__ = [
    "Factor",
    "Plan",
    "analyse",
    "cholesky",
    "damped_cholesky",
    "dense_plan",
    "diagonal",
    "find_pattern",
    "recover",
    "rescale",
    "selected_inverse",
]
