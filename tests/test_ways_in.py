"""Every way of calling the sampler, crossed with every feature, at full length and in float32.

A cell is right against a known truth, raises no doubt, and is about as efficient as the direct
call. Or it is refused, and the manual's table gives the reason.
"""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import homjax as hj
from homjax.diagnostics.convergence import ess_bulk
from homjax.interop import numpyro as bridge
from homjax.interop.numpyro.chains import so_far
from tests import truths
from tests.cases import as_users, sample_of
from tests.truths import Z_LIMIT

pytestmark = [as_users, pytest.mark.filterwarnings("error::homjax.SamplingWarning")]

KEY, CHAINS, DRAWS = jax.random.key(0), 4, 1000


class Model(NamedTuple):
    """`logdensity(data, x)`, under which `statistic(x)` has the mean `truth(data)`."""

    space: dict
    logdensity: Callable
    statistic: Callable
    truth: Callable
    data: tuple  # two data sets: `vmap` takes both, and the other ways the first
    options: dict = {}  # noqa: RUF012


def random_walk():
    """No learnt mass holds its 136 slow motions, so without the Hessian it hardly mixes."""
    size = 136

    def logdensity(step, x):
        return -jnp.sum((jnp.diff(x["path"], prepend=0) / step) ** 2) / 2

    def statistic(x):
        return x["path"][np.array([0, size // 2 - 1, size - 1])] ** 2

    def truth(step):
        return step**2 * np.array([1, size // 2, size])

    return Model({"path": hj.Euclidean(size)}, logdensity, statistic, truth, (1.0, 3.0))


def centred_effects():
    """A funnel. Under `jit` and `vmap`, even the indices of its groups are traced."""
    size, grid = 20, np.linspace(-9, 3, 2000)

    def simulate(seed):
        rng = np.random.default_rng(seed)
        return rng.permutation(2 * size) % size, 1.4 * rng.normal(size=2 * size)

    def logdensity(data, x):
        group, y = data
        effects = norm.logpdf(x["effect"], 0, jnp.exp(x["log_scale"])).sum()
        fit = norm.logpdf(y, x["effect"][group], 2**0.5).sum()
        return norm.logpdf(x["log_scale"], -1, 1.5) + effects + fit

    def statistic(x):
        return jnp.stack([x["log_scale"], x["log_scale"] < -3])

    def truth(data):
        means = np.bincount(*data) / 2
        marginal = stats.norm.logpdf(means[:, None], 0, np.hypot(np.exp(grid), 1)).sum(0)
        weights = special.softmax(marginal + stats.norm.logpdf(grid, -1, 1.5))
        return np.array([weights @ grid, weights @ (grid < -3)])

    space = {"effect": hj.Euclidean(size), "log_scale": hj.Euclidean()}
    return Model(space, logdensity, statistic, truth, (simulate(0), simulate(1)))


def two_poles():
    """The northern mode is the narrower, and has the share that the data give."""

    def logdensity(share, x):
        height = x["direction"][2]
        north = jnp.log(share * 200) + 200 * (height - 1)
        return jnp.logaddexp(north, jnp.log((1 - share) * 50) - 50 * (height + 1))

    def statistic(x):
        return 1.0 * (x["direction"][2:] > 0)

    space, options = {"direction": hj.Sphere(2)}, {"tempering": 8}
    return Model(space, logdensity, statistic, lambda share: share, (0.3, 0.6), options)


def two_poles_by_jumps():
    return two_poles()._replace(options={"mode_jumps": True})


def four_copies():
    """A phase that is known up to quarter turns. Chains that were not aligned would disagree."""
    turns = np.arange(4) * np.pi / 2
    space = hj.Quotient(hj.Torus(1), lambda turn, angle: angle + turn, turns)

    def logdensity(kappa, x):
        return kappa * jnp.cos(4 * x["phase"][0])

    def statistic(x):
        return jnp.cos(4 * x["phase"])

    def truth(kappa):
        return truths.mean_resultant(kappa, 1)

    return Model({"phase": space}, logdensity, statistic, truth, (20.0, 8.0))


def one_direction():
    def logdensity(kappa, x):
        return kappa * x["direction"][4]

    def statistic(x):
        return x["direction"][4:]

    def truth(kappa):
        return truths.mean_resultant(kappa, 4)

    space, options = {"direction": hj.Sphere(4)}, {"kernel": "nuts"}
    return Model(space, logdensity, statistic, truth, (30.0, 10.0), options)


FEATURES = {
    "Hessian": random_walk,
    "joint move": centred_effects,
    "tempering": two_poles,
    "mode jumps": two_poles_by_jumps,
    "Quotient": four_copies,
    "NUTS": one_direction,
}


class Sampled(NamedTuple):
    """One data set's run."""

    values: np.ndarray  # (chain, draw, statistic)
    gradients: int  # of the draws

    @property
    def efficiency(self):
        return ess_bulk(np.moveaxis(self.values, -1, 0)).min() / self.gradients


def values_of(model, draws):
    return np.asarray(jax.jit(jax.vmap(jax.vmap(model.statistic)))(draws), float)


def from_result(model, result):
    assert result.warnings == [] and result.converged
    return Sampled(values_of(model, result.draws), int(result.num_gradients["sampling"].sum()))


def fit(model, key, data):
    return hj.sample(key, functools.partial(model.logdensity, data), model.space, **model.options)


@functools.cache
def directly(model_of):
    model = model_of()
    return [from_result(model, fit(model, KEY, data)) for data in model.data]


def under_jit(model_of):
    model = model_of()
    return [from_result(model, jax.jit(functools.partial(fit, model))(KEY, model.data[0]))]


def under_vmap(model_of):
    model = model_of()
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *model.data)
    batch = jax.vmap(functools.partial(fit, model))(jax.random.split(KEY), data)
    return [from_result(model, jax.tree.map(lambda leaf, i=i: leaf[i], batch)) for i in range(2)]


def through_numpyro(model_of):
    model = model_of()

    def prior(space):
        if space.compact:
            return bridge.Uniform(space)
        return dist.ImproperUniform(dist.constraints.real, (), space.template.shape)

    def program(data):
        x = {name: numpyro.sample(name, prior(space)) for name, space in model.space.items()}
        numpyro.factor("density", model.logdensity(data, x))

    options = dict(model.options)
    kernel = bridge.NUTS if options.pop("kernel", None) == "nuts" else bridge.HMC
    lengths = {"num_warmup": 1000, "num_samples": DRAWS, "num_chains": CHAINS}
    mcmc = numpyro.infer.MCMC(
        kernel(program, **options), **lengths, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(KEY, model.data[0])
    gradients = so_far(jax.device_get(mcmc.last_state._replace(rng_key=None)))[1].num_gradients
    values = values_of(model, mcmc.get_samples(group_by_chain=True))
    return [Sampled(values, int(gradients["sampling"].sum()))]


def through_window_adaptation(model_of):
    model = model_of()
    logdensity, options = functools.partial(model.logdensity, model.data[0]), dict(model.options)
    algorithm = hj.nuts if options.pop("kernel", None) == "nuts" else hj.hmc
    warm_up = hj.window_adaptation(algorithm, logdensity, model.space, **options)
    (_, parameters), info = warm_up.run(KEY)
    kernel = algorithm(logdensity, model.space, **parameters)

    def chain(key, start):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(step, kernel.init(start), jax.random.split(key, DRAWS))[1]

    draws, steps = jax.jit(jax.vmap(chain))(jax.random.split(KEY, CHAINS), info.positions)
    return [Sampled(values_of(model, draws), int(steps.sum()) * hj.omelyan.gradients)]


def through_expectation(model_of):
    model, results, module = model_of(), [], inspect.getmodule(hj.expectation)
    logdensity = functools.partial(model.logdensity, model.data[0])

    def noted(*arguments, **options):
        results.append(hj.sample(*arguments, **options))
        return results[-1]

    with mock.patch.object(module, "sample", noted):
        found = hj.expectation(
            KEY, model.statistic, logdensity, model.space, details=True, **model.options
        )
    assert found.converged
    assert np.all(abs(found.value - model.truth(model.data[0])) < Z_LIMIT * found.standard_error)
    return [from_result(model, *results)]


WAYS = {
    "direct": directly,
    "jit": under_jit,
    "vmap": under_vmap,
    "NumPyro": through_numpyro,
    "window_adaptation": through_window_adaptation,
    "expectation": through_expectation,
}
REFUSED = [(feature, "window_adaptation") for feature in ("tempering", "mode jumps", "joint move")]
CELLS = [(feature, way) for feature in FEATURES for way in WAYS if (feature, way) not in REFUSED]
# `jit` and `vmap` share one runner, and compiling it is most of this file's time.
USUAL_CELLS = [(feature, way) for feature, way in CELLS if way != "jit" or feature == "Hessian"]


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


@sample_of(("feature", "way"), CELLS, *USUAL_CELLS)
def test_a_feature_is_right_and_as_efficient_by_any_way(feature, way):
    model_of = FEATURES[feature]
    model, runs = model_of(), WAYS[way](model_of)
    for run, direct, data in zip(runs, directly(model_of), model.data, strict=False):
        assert run.values.shape[:2] == (CHAINS, DRAWS)
        assert truths.z_score(run.values, model.truth(data)) < Z_LIMIT
        assert 1 / 2 < run.efficiency / direct.efficiency < 2
    # The test has power: it rejects means that are a fifth off.
    wrong = 1.2 * model.truth(model.data[0])
    assert truths.z_score(runs[0].values, wrong) > Z_LIMIT


@pytest.mark.parametrize(
    ("feature", "without"), [("Hessian", {"mass": "low_rank"}), ("tempering", {"tempering": False})]
)
def test_a_model_needs_its_feature(feature, without):
    model = FEATURES[feature]()
    with pytest.warns(hj.SamplingWarning):
        fit(model._replace(options=without), KEY, model.data[0])


def test_window_adaptation_does_not_cross_between_modes():
    for option, model_of in {"tempering": two_poles, "mode_jumps": two_poles_by_jumps}.items():
        with pytest.raises(TypeError, match=option):
            through_window_adaptation(model_of)


def test_the_manual_has_this_table_and_a_reason_for_each_refusal():
    page = (Path(__file__).parents[1] / "docs/tuning.md").read_text("utf-8")
    table = re.search(r"## One sampler.*?\n(\|.*?)\n\n", page, re.DOTALL)[1]
    header, _, *rows = ([cell.strip() for cell in row.split("|")] for row in table.splitlines())
    for feature in FEATURES:
        (row,) = (row for row in rows if feature.lower() in row[1].lower())
        for way in WAYS.keys() - {"direct"}:
            (cell,) = (cell for name, cell in zip(header, row, strict=True) if way in name)
            assert re.match(r"No: \w+" if (feature, way) in REFUSED else "Yes", cell)
