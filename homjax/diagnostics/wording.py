"""The names by which a message calls the sampler's options, which differ between interfaces."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple


class Words(NamedTuple):
    """The defaults are those of `sample`.

    Attributes:
        density: What the user wrote.
        init: The option that takes a starting point.
        acceptance: The option that takes the acceptance rate to tune for.
        longer: What to raise for a longer run.
        non_centred: How to take the funnel out of a hierarchy, as a sentence.
        invariant: What to do about a symmetry, as a clause that follows "it is enough to".
    """

    density: str = "logdensity"
    init: str = "`init`"
    acceptance: str = "target_acceptance"
    longer: str = "num_samples, or `thin` to run longer in the same memory"
    non_centred: str = "Use the non-centred form, which samples z and sets x = mean + scale * z."
    invariant: str = "sample on a Quotient"


NUMPYRO = Words(
    density="the model's density",
    init="init_strategy=init_to_value(values=...)",
    acceptance="target_accept_prob",
    longer="MCMC's num_samples, and its `thinning` too if memory is short",
    non_centred="Use the non-centred form, as numpyro.infer.reparam.LocScaleReparam(0) does.",
    invariant=(
        "declare it as the kernel's `symmetry`, or to pass summary(mcmc, function) a function that "
        "is the same in all of them"
    ),
)

# NumPyro reaches the check through layers that need not know who is asking.
_WORDS = contextvars.ContextVar[Words | None]("words", default=None)


def words() -> Words:
    """Those of the interface that the user called."""
    return _WORDS.get() or Words()


@contextlib.contextmanager
def worded_for(interface: Words) -> Iterator[None]:
    """Within this, messages use the names of `interface`. It also decorates."""
    token = _WORDS.set(interface)
    try:
        yield
    finally:
        _WORDS.reset(token)
