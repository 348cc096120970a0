"""The mass and its frame: the first from the search, and a refit after each window."""

from jax import Array

from homjax.adaptation.history import Pairs
from homjax.adaptation.mass_fit import first_mass, fit_mass, variances, widened
from homjax.adaptation.options import Settings
from homjax.adaptation.state import Hessian
from homjax.backend import Backend, select
from homjax.dynamics.mass import Cholesky, Dense, Metric, from_array
from homjax.search.landscape import Landscape
from homjax.search.stage import Search

_BLIND_WIDENING = 1e3  # if every step was lost in rounding
_LEAST_WIDENING = 0.03  # for the sake of the support


def first_metric(
    land: Landscape, settings: Settings, given: Array | None, found: Search
) -> tuple[Metric, Hessian | None]:
    """The user's mass, or the one that the search suggests. The Hessian's may stand beside it."""
    options, mode = settings.options, found.modes.place.Q[0]
    if given is not None:
        mass = land.backend.program(from_array, (settings.space,))(given)
        in_body = land.frames(mode)
        return Metric(mass, in_body.fixed if given.ndim else in_body.moving), None

    frames = land.on_side(found.world).frames(mode)
    plain = Metric(first_mass(settings.structure, land.tie(found.modes.scale[0])), frames.moving)
    if found.hessian is None or not settings.tries_hessian:
        return plain, None
    factor, agreement = found.hessian.fit.factor, found.hessian.agreement
    suits = agreement.hessian > options.least_agreement
    if settings.structure == "dense" and factor.is_dense:
        mass = Dense.from_roots(factor.root.T, factor.inverse_root.T)
        return select(suits, Metric(mass, frames.fixed), plain), None

    pays = suits & (agreement.hessian > agreement.diagonal + options.hessian_margin)
    # No learnt mass can follow the many slow motions of a sparse model.
    best_there_is = (agreement.hessian > 2 * agreement.diagonal) & (not factor.is_dense)
    return plain, Hessian(Metric(Cholesky(factor), frames.fixed), in_use=pays | best_there_is)


def refit(
    backend: Backend,
    settings: Settings,
    old: Metric,
    pairs: Pairs,
    counted: Array,
    step_size: Array,
    outside: Array,
) -> tuple[Metric, Array]:
    """The metric that suits some transitions, and the factor by which it is wider than the old.

    A share of them ended `outside` the support, whose size no force shows.
    """
    xp = backend.xp
    mass = fit_mass(backend, settings.space, settings.structure, old.mass, pairs, counted)
    fitted = xp.sqrt(xp.mean(variances(mass) / variances(old.mass)))
    # If nothing moved, the mass was so wrong that every step was rejected, or was lost in rounding.
    blind = xp.where(step_size < 1, step_size, _BLIND_WIDENING)
    widening = xp.where(xp.any(pairs.moved & counted), fitted, blind)
    widening = xp.minimum(widening, xp.maximum(1 / outside - 1, _LEAST_WIDENING))
    return Metric(widened(mass, widening / fitted), pairs.frame), widening
