"""A NumPyro model as a density on a product of spaces."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, biject_to, constraints
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from homjax.data import unwrapped
from homjax.interop.numpyro.enumeration import check_discrete, enumerating
from homjax.interop.numpyro.supports import space_of, support_of
from homjax.runtime.tracing import explained_errors
from homjax.spaces.base import Point, Space
from homjax.spaces.flat import Euclidean
from homjax.spaces.membership import accept_points
from homjax.spaces.product import as_space

Values = dict[str, Array]
Symmetry: TypeAlias = Callable[[dict[str, Space]], Space]


class PlainObservations(Messenger):
    """The model, with rotation objects and data frames in `obs` made into arrays."""

    def process_message(self, msg: dict) -> None:
        if msg["type"] == "sample" and msg["is_observed"] and not np.ma.is_masked(msg["value"]):
            matrices = msg["fn"].event_dim >= 2
            name = f"obs of site {msg['name']!r}"
            # A NaN may be a filler that the model masks out.
            msg["value"] = unwrapped(name, msg["value"], matrices=matrices, nan_passes=True)


class BoundModel:
    """A model with its arguments.

    *Parameters* are what NumPyro's kernels carry: for each latent site its unconstrained value, or
    its own value if the site is on a space. A *point* is the same numbers in the shapes of `space`.
    Discrete latent sites are summed out, and so are in neither.

    Attributes:
        curved: The spaces of the sites that have one.
        like: The shape and dtype of each parameter.
    """

    def __init__(
        self, model: Callable, args: tuple, kwargs: dict | None, symmetry: Symmetry | None = None
    ) -> None:
        self.model, self.args, self.kwargs = PlainObservations(model), args, kwargs or {}
        self._reorderable = symmetry is not None
        self._enumerating: Callable[[Callable], Callable] | None = None
        self.curved: dict[str, Space] = {}
        self._spheres: set[str] = set()

        def survey() -> Values:
            every = self._trace(jax.random.key(0), init_to_uniform)
            if any(map(is_discrete, every.values())):
                self._enumerating = enumerating(every)
            sites = _continuous(every)
            for name, site in sites.items():
                if space := self._space(site, jnp.shape(site["value"])):
                    self.curved[name] = space
                if isinstance(site["fn"].support, type(constraints.sphere)):
                    self._spheres.add(name)
            return self._unconstrain(sites)

        with explained_errors("model"):
            self.like = jax.eval_shape(survey)
        factors = {
            name: self.curved.get(name) or Euclidean(*like.shape)
            for name, like in self.like.items()
            if like.size
        }
        if not factors:
            raise ValueError(
                "model has no latent site to sample that is continuous. Leave `obs` out of one."
            )
        self.space = as_space(factors) if symmetry is None else symmetry(factors)

    def logdensity(self, x: Point) -> Array:
        """With the Jacobians of NumPyro's transforms. A site on a space needs none."""
        model, flat = self._bind(self.parameters(x))
        if self._enumerating is None:
            return -potential_energy(model, self.args, self.kwargs, flat)
        return -potential_energy(self._enumerating(model), self.args, self.kwargs, flat, enum=True)

    def constrain(self, parameters: Values) -> Values:
        """The value of every continuous latent site, and of every deterministic one."""
        model, flat = self._bind(parameters)
        if self._enumerating is not None:
            model = self._enumerating(model)
        values = constrain_fn(model, self.args, self.kwargs, flat, return_deterministic=True)
        return values | {name: parameters[name] for name in self.curved}

    def values(self, x: Point) -> Values:
        """`constrain` at a point."""
        return self.constrain(self.parameters(x))

    def parameters(self, x: Point, chains: tuple[int, ...] = ()) -> Values:
        shapes = {name: chains + like.shape for name, like in self.like.items()}
        return {
            name: x[name].reshape(shape) if math.prod(shape) else jnp.zeros(shape)
            for name, shape in shapes.items()
        }

    def point(self, parameters: Values) -> Point:
        """The inverse of `parameters`, for one draw of a reference."""
        return self.accept(parameters, (), "reference's draw")

    def point_of(self, values: Values) -> Point:
        """The inverse of `values`."""
        model, flat = self._bind(values)
        model = handlers.substitute(model, data=flat)
        sites = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        likes = self.space.template
        parameters = self._unconstrain({name: sites[name] for name in likes})
        return {name: parameters[name].reshape(like.shape) for name, like in likes.items()}

    @property
    def log_area(self) -> float:
        """The log of NumPyro's measure over the spaces', which is 1 in all if they are compact."""
        return sum(support_of(space)[1] for space in self.curved.values() if space.compact)

    def accept(self, parameters: Any, chains: tuple[int, ...], what: str = "init_params") -> Point:
        """The points for a user's `init_params`, whose leading axes are `chains`."""
        if not isinstance(parameters, dict) or not self.like.keys() <= parameters.keys():
            some = " To set only some, give the kernel init_strategy=init_to_value(values=...)."
            raise ValueError(
                f"{what} must be a dict with every latent site: {', '.join(self.like)}."
                + some * (what == "init_params")
            )
        x = {}
        for name, like in self.space.template.items():
            wanted = chains + self.like[name].shape
            given = unwrapped(f"{what}[{name!r}]", parameters[name], matrices=like.ndim >= 2)
            if jnp.shape(given) != wanted:
                raise ValueError(
                    f"{what}[{name!r}] has shape {jnp.shape(given)}, not {wanted}. "
                    "Pass a point for a site on a space, and an unconstrained value for any other."
                )
            x[name] = jnp.reshape(given, chains + like.shape)
        return accept_points(self.space, x, what)

    def initial(self, key: Array, strategy: Callable) -> Values:
        """The parameters that one of NumPyro's `init_to_...` strategies picks."""
        return self._unconstrain(_continuous(self._trace(key, strategy)))

    def _bind(self, parameters: Values) -> tuple[Callable, Values]:
        """The model with its curved sites set, and the parameters that are left."""
        curved = {name: parameters[name] for name in self.curved}
        # NumPyro takes a vector a few roundings off the sphere to have density zero.
        curved |= {name: self.curved[name].restore(curved[name]) for name in self._spheres}
        model = handlers.substitute(handlers.seed(self.model, 0), data=curved)
        return model, {name: value for name, value in parameters.items() if name not in curved}

    def _trace(self, key: Array, strategy: Callable) -> dict[str, dict]:
        """Every site, with discrete ones drawn from their priors."""
        given = getattr(strategy, "keywords", {}).get("values", {})

        def choose(site: dict) -> Array | None:
            if not _is_latent(site):
                return None
            if is_discrete(site):
                check_discrete(site)
                return None
            if isinstance(site["fn"], Delta):
                raise ValueError(
                    f"Site {site['name']!r} is a Delta. Use numpyro.deterministic for it."
                )
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            if (space := self._space(site, shape)) is None:
                return strategy(site)
            if site["name"] in given:
                what = f"The starting value of {site['name']!r}"
                start = unwrapped(what, given[site["name"]], matrices=len(shape) >= 2)
                return jnp.asarray(start, space.template.dtype)
            return space.random(site["kwargs"]["rng_key"]).reshape(shape)

        model = handlers.substitute(handlers.seed(self.model, key), substitute_fn=choose)
        sites = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        for name, site in sites.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"Plate {name!r} subsamples, which would bias the draws. Leave out "
                    "subsample_size."
                )
        return sites

    def _space(self, site: dict, shape: tuple[int, ...]) -> Space | None:
        return space_of(site["fn"].support, shape, self._reorderable) if math.prod(shape) else None

    def _unconstrain(self, sites: dict[str, dict]) -> Values:
        return {
            name: site["value"]
            if name in self.curved
            else biject_to(site["fn"].support).inv(site["value"])
            for name, site in sites.items()
        }


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_discrete(site: dict) -> bool:
    """Whether a site is latent and discrete, and so is summed out."""
    return _is_latent(site) and site["fn"].support.is_discrete


def _continuous(sites: dict[str, dict]) -> dict[str, dict]:
    latent = {name: site for name, site in sites.items() if _is_latent(site)}
    return {name: site for name, site in latent.items() if not is_discrete(site)}
