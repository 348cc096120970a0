"""The distributions of `homjax.distributions`, in the form that `numpyro.sample` takes."""

from typing import Any

from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.batch_util import promote_batch_shape

from homjax.distributions.base import Distribution
from homjax.interop.numpyro.supports import forgiving, support_of


def to_numpyro(law: Distribution) -> dist.Distribution:
    """One of `homjax.distributions` as a NumPyro distribution, for a prior or a likelihood.

    `numpyro.sample("x", to_numpyro(Bingham(A)), obs=x)` works under any kernel. A latent site
    needs homjax's `HMC` or `NUTS`, which move it on its space.
    """
    if not isinstance(law, Distribution):
        raise TypeError(
            f"law must be one of homjax.distributions, not {law!r}. Pass an instance, such as "
            "Bingham(A). NumPyro's own distributions need no conversion."
        )
    return _Adapter(law)


class _Adapter(dist.Distribution):
    pytree_data_fields = ("law",)

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(law.batch_shape, law.event_shape)

    @property
    def support(self) -> constraints.Constraint:
        return forgiving(support_of(self.law.space)[0])

    @property
    def has_rsample(self) -> bool:
        return self.law.reparameterized

    @property
    def mode(self) -> Array:
        return self.law.mode

    def entropy(self) -> Array:
        return self.law.entropy()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.law.log_prob(value)


# NumPyro's `scan` stacks the laws of its steps, and then asks for the batch that they make.
promote_batch_shape.register(_Adapter, lambda stacked: _Adapter(stacked.law))
