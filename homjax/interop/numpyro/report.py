"""homjax's summary of a NumPyro run."""

from numpyro.infer import MCMC

from homjax.interop.numpyro.kernel import HMC
from homjax.sampling.summary import Summary, summarise
from homjax.spaces.flat import Euclidean
from homjax.spaces.product import as_space


def summary(mcmc: MCMC, *, max_rows: int = 20) -> Summary:
    """The summary of `homjax.Result` for the latent sites of a run of `HMC` or `NUTS`.

    Unlike `mcmc.print_summary()`, it averages angles, axes and subspaces as what they are.
    """
    if not isinstance(getattr(mcmc, "sampler", None), HMC) or mcmc.last_state is None:
        raise ValueError("mcmc has no draws from homjax. Give it this module's HMC, and run it.")
    values, fields = mcmc.get_samples(True), mcmc.get_extra_fields(True)
    curved, z = mcmc.sampler.spaces, mcmc.last_state.z
    parts = {f"{name}_{part}" for name in curved if name not in z for part in ("re", "im")}
    spaces = {
        name: curved.get(name) or Euclidean(*value.shape[2:])
        for name, value in values.items()
        if value.size and (name in curved or name in z.keys() - parts)
    }
    stats = {
        "diverging": fields["diverging"],
        "acceptance_rate": fields["accept_prob"],
        "n_steps": fields["num_steps"],
    }
    doubts = []
    if divergences := int(fields["diverging"].sum()):
        doubts.append(f"{divergences:,} of the transitions diverged. Raise target_accept_prob.")
    draws = {name: values[name] for name in spaces}
    return summarise(as_space(spaces), draws, stats, doubts, None, max_rows)
