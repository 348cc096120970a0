"""A NumPyro run, seen as `homjax.Result` would show it."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import MCMC
from numpyro.util import is_prng_key

from homjax.diagnostics import checks, inference_data
from homjax.diagnostics.health import Outcome
from homjax.diagnostics.mapping import map_draws, simulate_draws
from homjax.diagnostics.problem import Problem
from homjax.diagnostics.summary import Summary, summarise
from homjax.diagnostics.variables import pick
from homjax.diagnostics.wording import NUMPYRO, worded_for
from homjax.interop.numpyro.chains import so_far
from homjax.interop.numpyro.kernel import HMC
from homjax.interop.numpyro.masks import Mask, mask_of, without_fillers
from homjax.interop.numpyro.model import PlainObservations, Values, is_discrete
from homjax.spaces.base import Space
from homjax.spaces.flat import Euclidean
from homjax.spaces.product import as_space

_ARVIZ_NAMES = {
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
}


@worded_for(NUMPYRO)
def summary(
    mcmc: MCMC,
    function: Callable[[Values], Any] | None = None,
    *,
    prob: float = 0.9,
    max_rows: int = 20,
) -> Summary:
    """`Result.summary` for a run of `HMC` or `NUTS`, with its warnings.

    Unlike `mcmc.print_summary()`, it averages angles, axes and subspaces as what they are.

    Args:
        mcmc: A finished run.
        function: What to summarise in place of the latent sites, as a function of the dict of all
            sites at one draw. As after `Result.map`, mixing is then judged on its values alone.
        prob: The share of the draws that each interval and radius holds.
        max_rows: The most rows to print for one variable.
    """
    return summarise(outcome_of(mcmc, function), None, max_rows, prob)


@worded_for(NUMPYRO)
def problems(mcmc: MCMC) -> list[Problem]:
    """What the health check finds in a run."""
    return checks.problems(outcome_of(mcmc))


def to_arviz(
    mcmc: MCMC,
    *,
    log_likelihood: bool | Callable[[Values], Any] = False,
    posterior_predictive: Any = None,
    observed_data: Any = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """`Result.to_arviz` for the latent and deterministic sites of a run of `HMC` or `NUTS`.

    `arviz.from_numpyro` looks up a transform for each site, and a sphere or a group has none.
    Entries that the model masks out are no observations, and are left out of every group.

    Args:
        mcmc: A finished run.
        log_likelihood: True for the terms of the model's observed sites, among which a `factor` is
            not counted. Or a function of the dict of sites that gives each observation's term.
        posterior_predictive: A random key, with which each observed site is simulated at each draw.
            Or what `Predictive` made of `mcmc.get_samples()`.
        observed_data: The observations. By default, those of the model.
        coords: For the name of a dimension, its labels.
        dims: For the name of a site, the names of its dimensions.
    """
    space, draws = _sites(mcmc, deterministic=True)
    stats, observed = _stats(mcmc), functools.partial(_observed, mcmc)
    shape, simulates, masks = stats["lp"].shape, is_prng_key(posterior_predictive), {}
    reads_model = log_likelihood is True or simulates
    if reads_model or (observed_data is None and posterior_predictive is not None):
        sites = observed(pick(jax.device_get(draws), (0, 0)), reads_model)
        masks = _masks(observed, draws) if any(map(_is_masked, sites.values())) else {}
        if observed_data is None:
            observed_data = {
                name: without_fillers(site.value, masks.get(name)) for name, site in sites.items()
            }

    def terms(x: Values) -> Values:
        return {name: law.log_prob(value) for name, (law, value) in observed(x).items()}

    def simulate(key: Array, x: Values) -> Values:
        return {
            name: law.sample(jax.random.fold_in(key, i))
            for i, (name, (law, _)) in enumerate(observed(x).items())
        }

    def by_chain(leaf: Any) -> Any:
        is_pooled = np.shape(leaf)[:1] == (math.prod(shape),)
        return np.reshape(leaf, shape + np.shape(leaf)[1:]) if is_pooled else leaf

    return inference_data.to_arviz(
        space,
        draws,
        stats,
        log_likelihood=terms if log_likelihood is True else log_likelihood or None,
        posterior_predictive=simulate_draws(posterior_predictive, simulate, draws, 2)
        if simulates
        else jax.tree.map(by_chain, posterior_predictive),
        observed_data=observed_data,
        coords=coords,
        dims=dims,
        masks={name: np.asarray(m.terms) for name, m in masks.items() if not m.terms.all()},
    )


class _Site(NamedTuple):
    law: Distribution
    value: Array


def _is_masked(site: _Site) -> bool:
    return mask_of(site.law) is not None


def _masks(observed: Callable[[Values], dict[str, _Site]], draws: Values) -> dict[str, Mask]:
    def at(x: Values) -> dict[str, Mask | None]:
        return {name: mask_of(site.law) for name, site in observed(x).items()}

    masks = {}
    for name, each in jax.device_get(map_draws(at, draws)).items():
        if each is None:
            continue
        masks[name] = pick(each, (0, 0))
        if np.any(each.entries != masks[name].entries):
            raise ValueError(
                f"The mask of site {name!r} depends on the parameters, so the draws do not share "
                "their observations. Pass a function as log_likelihood, arrays as "
                "posterior_predictive, and observed_data."
            )
    return masks


def _observed(mcmc: Any, x: Values, needed: bool = True) -> dict[str, _Site]:
    """The law and the value of each observed site, given the latent sites `x`."""
    model = handlers.substitute(handlers.seed(PlainObservations(mcmc.sampler.model), 0), data=x)
    found = {}
    for name, site in handlers.trace(model).get_trace(*mcmc._args, **mcmc._kwargs).items():
        if site["type"] != "sample":
            continue
        law, value = site["fn"], site["value"]
        if is_discrete(site):
            if needed:
                raise ValueError(
                    f"Site {name!r} was summed out, so the draws do not fix the law of the "
                    "observations. Pass a function as log_likelihood, and what Predictive gives as "
                    "posterior_predictive."
                )
        elif not site["is_observed"]:
            if np.size(value) and (name not in x or mcmc.postprocess_fn is not None):
                raise ValueError(
                    f"The model cannot be evaluated at the draws, since site {name!r} was not "
                    "collected as sampled. Run MCMC with every site, and with no postprocess_fn."
                )
        elif not site["infer"].get("is_auxiliary"):
            # With no plate, one law may serve many observations.
            batch = np.shape(value)[: np.ndim(value) - len(law.event_shape)]
            found[name] = _Site(law.expand(np.broadcast_shapes(batch, law.batch_shape)), value)
    if needed and not found:
        raise ValueError(
            "The model has no site with `obs`. If its likelihood is a factor, pass a function as "
            "log_likelihood, and arrays as posterior_predictive."
        )
    return found


def outcome_of(mcmc: MCMC, function: Callable | None = None) -> Outcome:
    """The run as the health check takes it."""
    space, draws = _sites(mcmc, deterministic=False)
    state, stats = jax.device_get(mcmc.last_state._replace(rng_key=None)), _stats(mcmc)
    step_size = np.reshape(state.adapt_state.step_size, (-1, 1))
    stats["step_size"] = np.broadcast_to(step_size, stats["lp"].shape)
    warm, now = so_far(state)
    if function is not None:
        draws = map_draws(function, _sites(mcmc, deterministic=True)[1])
    elif space is not None:
        return Outcome(space, draws, stats, now.health, kept=False)
    draws = draws if jax.tree.leaves(draws) else {"logdensity": stats["lp"]}
    return Outcome(warm.sampler.settings.space, draws, stats, now.health, kept=True)


def _sites(mcmc: MCMC, deterministic: bool) -> tuple[Space | None, Any]:
    """The space of the sites that were collected, if they are as sampled, and their draws."""
    if not isinstance(getattr(mcmc, "sampler", None), HMC) or mcmc.last_state is None:
        raise ValueError("mcmc has no draws from homjax. Give it this module's HMC, and run it.")
    curved, z = mcmc.sampler.spaces, mcmc.last_state.z
    samples = mcmc.get_samples(group_by_chain=True)
    if mcmc.postprocess_fn is not None:
        return None, samples
    parts = {f"{name}_{part}" for name in curved if name not in z for part in ("re", "im")}
    draws = {
        name: value
        for name, value in samples.items()
        if value.size and name not in parts and (deterministic or name in curved or name in z)
    }
    spaces = {name: curved.get(name) or Euclidean(*x.shape[2:]) for name, x in draws.items()}
    return as_space(spaces) if spaces else None, draws


def _stats(mcmc: MCMC) -> dict:
    """The statistics, under ArviZ's names."""
    stats = {
        _ARVIZ_NAMES.get(name, name): np.asarray(values)
        for name, values in mcmc.get_extra_fields(group_by_chain=True).items()
        if getattr(values, "ndim", None) == 2
    }
    stats["lp"] = -stats.pop("potential_energy")
    return stats
