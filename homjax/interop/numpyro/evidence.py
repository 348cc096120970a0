"""A model's marginal likelihood, from the draws of its run."""

from jax import Array
from numpyro.infer import MCMC

from homjax.diagnostics.mapping import map_draws
from homjax.diagnostics.wording import NUMPYRO, worded_for
from homjax.estimators import normalizer
from homjax.estimators.normalizer import Normalizer
from homjax.interop.numpyro.report import outcome_of
from homjax.sampling.result import Result


@worded_for(NUMPYRO)
def log_normalizer(key: Array, mcmc: MCMC, *, details: bool = False) -> Array | Normalizer:
    """The log of the marginal likelihood, by `homjax.log_normalizer` on a run of `HMC` or `NUTS`.

    Every prior must be proper, and every `factor` normalised, for it to compare models.

    Args:
        key: A JAX random key.
        mcmc: A finished run, which collected every latent site and had no `postprocess_fn`.
        details: Whether to return a named tuple with the `value` and its `standard_error`. Its
            `particles` are then the draws of the sites.
    """
    outcome = outcome_of(mcmc)
    model, sites = mcmc.sampler.bind(mcmc._args, mcmc._kwargs), outcome.draws
    if mcmc.postprocess_fn is not None or not model.space.template.keys() <= sites.keys():
        raise ValueError(
            "mcmc lacks the draws of some latent site, as they were sampled. Run MCMC with every "
            "site, and with no postprocess_fn."
        )
    points = map_draws(model.point_of, sites)
    result = Result(points, outcome.stats, {}, None, outcome.health, model.space, kept=False)  # type: ignore[arg-type]
    found = normalizer.log_normalizer(
        key, model.logdensity, model.space, result=result, details=True
    )
    value = found.value + model.log_area
    return found._replace(value=value, particles=mcmc.get_samples()) if details else value
