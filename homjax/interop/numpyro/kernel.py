"""homjax's sampler behind NumPyro's `MCMCKernel` interface."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from homjax.arguments import between, is_traced
from homjax.backend import namespace, select
from homjax.dynamics.integrators import Integrator
from homjax.interop.numpyro.chains import Chains, State, Warm, chains_of, draw, first_state, so_far
from homjax.interop.numpyro.model import BoundModel, Symmetry, Values
from homjax.interop.numpyro.symmetry import Declared
from homjax.runtime.context import (
    Axes,
    callers_context,
    enter_shard,
    leave_shard,
    standard_context,
    trace_in_shard,
    varying_axes,
)
from homjax.runtime.guard import guarded_jit
from homjax.runtime.tracing import trace
from homjax.sampling.job import accept_settings, prepare
from homjax.sampling.sample import warm_up
from homjax.sampling.target import Functions, Reference, Target, check_reference
from homjax.search.effort import accept_search
from homjax.spaces.base import Point, Space
from homjax.spaces.flat import Euclidean


class HMC(MCMCKernel):
    """The sampler of `homjax.sample`, as a kernel for `numpyro.infer.MCMC`.

    Sites with sphere or circular support, and those with a `Uniform` distribution, move on their
    own spaces. The others keep NumPyro's transforms. `mcmc.run` warns of all that `sample` does.

    All chains search and warm up together when the run starts, and NumPyro's own warm-up iterations
    then do nothing. So `collect_warmup` sees only the point where the warm-up ended.

    Args:
        model: A NumPyro model. Its discrete latent sites are summed out, as under NumPyro's `NUTS`.
        target_accept_prob: The mean acceptance rate to tune for. Raise it to cure divergences.
        init_strategy: One of NumPyro's `init_to_...`. A site on a space starts uniformly at
            random, unless `init_to_value` names it. By default, chains start where a search finds
            the mass.
        mass: As for `homjax.sample`. An array runs over the sites in the order of their names.
        integrator: As for `homjax.sample`.
        max_steps: As for `homjax.sample`.
        progress: As for `homjax.sample`: whether the warm-up shows a bar of its own.
        tempering: As for `homjax.sample`.
        reference: As for `homjax.sample`, with a dict like `init_params` for a point. Its density
            refers to the same measures as NumPyro's distributions.
        search: As for `homjax.sample`.
        mode_jumps: As for `homjax.sample`.
        symmetry: A function from the dict of the latent sites' spaces to a quotient of it, such as
            `lambda sites: homjax.symmetries.labels(sites, ["means", "weights"])`. Every draw is
            then the same copy, and a site with simplex support moves on `Simplex`.

    Attributes:
        spaces: After a run, the space of each site that moved on one.
    """

    sample_field = "z"

    _kernel: ClassVar[str] = "hmc"
    # Unless this is set, MCMC calls `init`, and so warms up, even when it is given a state.
    _sample_fn = True

    def __init__(
        self,
        model: Callable,
        *,
        target_accept_prob: float | None = None,
        init_strategy: Callable | None = None,
        mass: Any = "auto",
        integrator: Integrator | None = None,
        max_steps: int = 1023,
        progress: bool | None = None,
        tempering: bool | int = False,
        reference: tuple[Callable[[Array], Values], Callable[[Values], Array]] | None = None,
        search: str = "auto",
        mode_jumps: bool = False,
        symmetry: Symmetry | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a NumPyro model, not {model!r}. Pass the function.")
        if target_accept_prob is not None:
            between("target_accept_prob", target_accept_prob, 0, 1)
        if init_strategy is not None and not callable(init_strategy):
            raise TypeError(
                f"init_strategy must be a function, not {init_strategy!r}. Pass one such as "
                "numpyro.infer.init_to_value(values=...)."
            )
        # The model's space is not known yet, but a bad option is bad on any.
        accept_settings(
            Euclidean(), self._kernel, integrator, mass, max_steps, tempering, mode_jumps
        )
        self.model, self._strategy, self._progress = model, init_strategy, progress
        self._symmetry = None if symmetry is None else Declared(symmetry)
        self._reference = None if reference is None else check_reference(reference)
        self._options: dict[str, Any] = {
            "kernel": self._kernel,
            "integrator": integrator,
            "mass": mass,
            "target_acceptance": target_accept_prob,
            "max_steps": max_steps,
            "tempering": tempering,
            "search": accept_search(search),
            "mode_jumps": mode_jumps,
        }
        self.spaces: dict[str, Space] = {}

    @property
    def default_fields(self) -> tuple[str, ...]:
        """What MCMC collects at every draw."""
        fields = "z", "diverging", "accept_prob", "num_steps", "potential_energy", "energy"
        return (*fields, "log_normalizer") if self._options["tempering"] else fields

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> State:
        """Warm up one chain, or one for each of a batch of keys."""
        state = init_params
        if not isinstance(state, State):
            state = self.warm_up(rng_key, num_warmup, init_params, model_args, model_kwargs, False)
        return state._replace(rng_key=_keys(rng_key, 2))

    @standard_context()
    def warm_up(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        args: tuple,
        kwargs: dict | None,
        apart: bool,
    ) -> State:
        """As `init`, but with no key in the state, which may be for chains that run `apart`."""
        model = self.bind(args, kwargs)
        chains = () if is_prng_key(rng_key) else (len(rng_key),)
        if init_params is None and self._strategy is not None:
            initial = functools.partial(model.initial, strategy=self._strategy)
            init_params = (jax.vmap(initial) if chains else initial)(_keys(rng_key, 0))
        job = prepare(
            _keys(rng_key[0] if chains else rng_key, 1),
            model.logdensity,
            model.space,
            num_chains=chains[0] if chains else 1,
            num_warmup=num_warmup,
            init=None if init_params is None else model.accept(init_params, chains),
            reference=self._reference_for(model),
            **self._options,
        )
        tuned, health, _ = enter_shard(job.varying, warm_up(job, self._progress))
        xp = namespace(health)
        log_area = xp.asarray(0.0 if self._reference else model.log_area)
        warm = Warm(job.sampler, xp.int32(num_warmup), health, log_area)
        target = job.target._replace(mass=None)
        state = first_state(Chains(chains, apart), warm, target, tuned, xp.int32(0))
        return leave_shard(job.varying, state._replace(z=_z(model, state.z, chains)))

    @standard_context()
    def resume(self, state: State, args: tuple, kwargs: dict | None) -> State:
        """A state from which to start another run: evaluated anew, and with nothing counted yet."""
        model, state = self.bind(args, kwargs), state._replace(rng_key=None)
        axes = varying_axes(state)
        state = enter_shard(axes, state) if is_traced(state) else jax.device_get(state)
        warm, now = so_far(state)
        if warm.sampler.settings.space != model.space:
            raise ValueError(
                "post_warmup_state is from a model with other sites or shapes. Set it to None."
            )
        chains, target = chains_of(state), self._target(model, axes)
        state = first_state(chains, warm, target, now.state, state.i.ravel()[0], resumed=True)
        return leave_shard(axes, state._replace(z=_z(model, state.z, chains.axes)))

    @standard_context()
    def sample(self, state: State, model_args: tuple, model_kwargs: dict | None) -> State:
        """One draw of each chain."""
        model, axes = self.bind(model_args, model_kwargs), varying_axes(state)
        old = enter_shard(axes, state)
        new, x = draw(self._target(model, axes), old)
        z = select(old.i.ravel()[0] >= old.warm.num_warmup, _z(model, x, old.i.shape), old.z)
        return leave_shard(axes, new._replace(z=z))._replace(rng_key=state.rng_key)

    @standard_context()
    def postprocess_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable:
        """The function from `state.z` to the values of the latent and deterministic sites."""
        model = self.bind(model_args, model_kwargs)
        with callers_context():
            values = trace(model.values, model.space, "model")

        def postprocess(z: Values) -> Values:
            parts = {name: value for name, value in z.items() if name not in model.like}
            x = {
                name: z[name] if name in z else jax.lax.complex(z[f"{name}_re"], z[f"{name}_im"])
                for name in model.space.template
            }
            x = {name: x[name].reshape(like.shape) for name, like in model.space.template.items()}
            axes = varying_axes(x)
            function = trace_in_shard(axes, model.values, model.space, values)
            return leave_shard(axes, _call(function, enter_shard(axes, x))) | parts

        return postprocess

    def get_diagnostics_str(self, state: State) -> str:
        """The text beside NumPyro's progress bar."""
        return (
            f"{state.num_steps} steps of size {state.adapt_state.step_size:.2e}. "
            f"acc. prob={state.mean_accept_prob:.2f}"
        )

    def bind(self, args: tuple, kwargs: dict | None) -> BoundModel:
        """The model with its arguments, as it is now."""
        model = BoundModel(self.model, args, kwargs, self._symmetry)
        self.spaces = model.curved
        return model

    def functions(self, model: BoundModel) -> Callable[[Point], Any]:
        """All that a run computes from the model and the reference, as one function."""
        reference = self._reference_for(model)
        return lambda x: (model.logdensity(x), model.values(x), reference and reference[1](x))

    def _reference_for(self, model: BoundModel) -> Reference | None:
        if self._reference is None:
            return None
        draw, logdensity = self._reference
        return lambda key: model.point(draw(key)), lambda x: logdensity(model.parameters(x))

    def _target(self, model: BoundModel, axes: Axes) -> Target:
        functions = Functions(model.logdensity, reference=self._reference_for(model))
        return functions.in_shard(axes, model.space, functions.traced(model.space))


class NUTS(HMC):
    """As `HMC`, with the length of each trajectory picked by the No-U-Turn rule."""

    _kernel = "nuts"


# MCMC postprocesses once outside jit, where each operation would be compiled by itself.
_call = guarded_jit(lambda function, x: function(x))


def _keys(rng_key: Array, use: int) -> Array:
    """A key for one use, from each of a batch or from one."""
    derive = functools.partial(jax.random.fold_in, data=use)
    return derive(rng_key) if is_prng_key(rng_key) else jax.vmap(derive)(rng_key)


def _z(model: BoundModel, x: Point, chains: tuple[int, ...]) -> Values:
    """The parameters, with complex ones in two parts, as `print_summary` takes only reals."""
    z: Values = {}
    for name, value in model.parameters(x, chains).items():
        is_complex = jnp.iscomplexobj(value)
        z |= {f"{name}_re": value.real, f"{name}_im": value.imag} if is_complex else {name: value}
    return z
