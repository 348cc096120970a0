"""Matrix exponentials: `expm` checks its input, and `METHODS[name].function` does not."""

from homjax.linalg.exponential.checked import expm
from homjax.linalg.exponential.methods import METHODS, Method, check_drift

__all__ = ["METHODS", "Method", "check_drift", "expm"]
