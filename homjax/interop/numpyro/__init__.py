"""Kernels for `numpyro.infer.MCMC`, and a distribution that puts a site on a compact space."""

from homjax.extras import require

require("numpyro", "numpyro")

from homjax.interop.numpyro import hook  # noqa: E402
from homjax.interop.numpyro.distributions import to_numpyro  # noqa: E402
from homjax.interop.numpyro.evidence import log_normalizer  # noqa: E402
from homjax.interop.numpyro.kernel import HMC, NUTS  # noqa: E402
from homjax.interop.numpyro.report import summary, to_arviz  # noqa: E402
from homjax.interop.numpyro.supports import support  # noqa: E402
from homjax.interop.numpyro.uniform import Uniform  # noqa: E402

__all__ = [
    "HMC",
    "NUTS",
    "Uniform",
    "log_normalizer",
    "summary",
    "support",
    "to_arviz",
    "to_numpyro",
]

hook.install()
