"""log Z from a result, against closed forms. Most results here hold exact draws."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import homjax as hj
from benchmarks.integrals import INTEGRALS
from benchmarks.mixtures import log_sphere_normaliser
from homjax.diagnostics.health import Health
from homjax.estimators.partition import partition
from homjax.spaces import chart
from homjax.spaces.product import as_space
from tests import truths
from tests.cases import exhaustive, sample_of
from tests.catalogue import SPACES
from tests.diagnostics.runs import chains
from tests.truths import Z_LIMIT

pytestmark = pytest.mark.filterwarnings("error::homjax.SamplingWarning")

KEY, SHAPE = jax.random.key(0), (4, 500)
SPHERE, PLANE, NORTH = hj.Sphere(2), hj.Euclidean(2), np.array([0.0, 0.0, 1.0])
LOG_2PI = np.log(2 * np.pi)


def result_of(space, logdensity, draws):
    """A sound run that made these draws."""
    space = as_space(space)
    draws = space.as_points(draws, "draws")
    lp = jax.vmap(jax.vmap(logdensity))(draws)
    health = Health(failure=jnp.int32(0), moved=jnp.ones(len(lp), bool))
    return hj.Result(draws, {"lp": lp, "diverging": lp != lp}, {}, None, health, space, False)


def bridged(space, logdensity, draws, key=KEY):
    result = result_of(space, logdensity, draws)
    return hj.log_normalizer(key, logdensity, space, result=result, details=True)


def z_of(found, truth):
    return np.asarray((found.value - truth) / found.standard_error)


def pull(kappa, x):
    return kappa * x[2]


def directions(kappa, seed=0, mean=NORTH):
    rng = np.random.default_rng(seed)
    return truths.von_mises_fisher(rng, np.prod(SHAPE), mean, kappa).reshape(*SHAPE, 3)


def log_pull(kappa):
    return log_sphere_normaliser(2, np.array(kappa))


def normal(x):
    return -jnp.sum(x**2) / 2


KNOWN = [
    name
    for name, space in SPACES.items()
    if space.has_coordinates and chart.log_constant(space) is not None
]


@sample_of("name", KNOWN, "Stiefel(3, 2)", "SPD(3, measure='lebesgue')", "nested product")
def test_a_normalised_law_has_mass_one_on_every_space(name):
    """It is uniform on what is compact, so the mixture reaches far past the cut locus."""
    space, rng = SPACES[name], np.random.default_rng(0)
    u = 0.3 + 0.5 * rng.normal(size=(*SHAPE, space.num_coordinates))
    draws = jax.jit(jax.vmap(jax.vmap(space.from_coordinates)))(jax.random.split(KEY, SHAPE), u)

    def logdensity(x):
        return space.log_gaussian(x, jnp.full(u.shape[-1], 0.3), jnp.full(u.shape[-1], 0.5))

    found = bridged(space, logdensity, draws)
    assert abs(z_of(found, 0)) < Z_LIMIT and found.standard_error < 0.15


@exhaustive
@pytest.mark.parametrize("name", INTEGRALS)
def test_a_run_of_the_sampler_gives_a_closed_form(name, precision):
    """An edge, a heavy tail or a thin axis may make the run warn, and the estimate with it."""
    warnings.filterwarnings("ignore", ".*(density is zero|not mixed)", hj.SamplingWarning)
    target = INTEGRALS[name]()
    arguments = KEY, target.logdensity, target.space
    result = hj.sample(*arguments, mode_jumps=target.has_modes)
    found = hj.log_normalizer(*arguments, result=result, details=True)
    assert abs(z_of(found, target.log_normalizer)) < Z_LIMIT and found.standard_error < 0.1


def test_gradients_make_it_precise_in_many_correlated_dimensions():
    """With the draws' own covariance, the error would be twenty times as large."""
    size, rng = 150, np.random.default_rng(0)
    whitening = stats.ortho_group.rvs(size, random_state=0) * np.geomspace(1, 300, size)[:, None]
    draws = 1e3 + rng.normal(size=(*SHAPE, size)) @ np.linalg.inv(whitening).T
    found = bridged(hj.Euclidean(size), lambda x: normal(whitening @ (x - 1e3)), draws)
    truth = size / 2 * LOG_2PI - np.linalg.slogdet(whitening)[1]
    assert abs(z_of(found, truth)) < Z_LIMIT and found.standard_error < 0.02


def test_the_error_allows_for_autocorrelation_under_vmap():
    """Laplace's law, from slow chains. Their errors would be far too small if it did not."""
    rng, count = np.random.default_rng(0), 100

    def logdensity(x):
        return -jnp.sum(jnp.abs(x))

    @jax.jit
    @jax.vmap
    def estimate(key, draws):
        return bridged(PLANE, logdensity, draws, key)

    def run(time):
        z = chains(rng, time, (count * SHAPE[0], SHAPE[1], 2)).reshape(count, *SHAPE, 2)
        return estimate(jax.random.split(KEY, count), stats.laplace.ppf(special.ndtr(z)))

    quick, slow = run(1), run(20)
    for found in quick, slow:
        assert 0.75 < np.sqrt(np.mean(z_of(found, np.log(4)) ** 2)) < 1.3
    assert np.std(slow.value) > 1.5 * np.mean(quick.standard_error)


def test_each_of_several_modes_gets_a_component(precision):
    """One law for both would have an error of about 0.1."""
    south = np.array([0.6, 0.0, -0.8])
    is_north = np.random.default_rng(2).random((*SHAPE, 1)) < 0.3
    draws = np.where(is_north, directions(2000.0), directions(100.0, 1, south))
    offsets = np.log([0.3, 0.7]) - log_pull([2000.0, 100.0])

    def logdensity(x):
        return jax.nn.logsumexp(jnp.stack([2000 * x[2], 100 * (x @ south)]) + offsets)

    found = bridged(SPHERE, logdensity, draws)
    assert abs(z_of(found, 0)) < Z_LIMIT and found.standard_error < 0.005
    assert found.value.dtype == precision


def test_a_long_mode_is_not_cut_and_a_few_stray_draws_are_no_mode():
    rng = np.random.default_rng(0)
    long = rng.normal(size=(700, 2)) @ np.array([[5, 5], [0.1, -0.1]])
    small, stray = rng.normal([8, -8], 0.1, (60, 2)), rng.normal([-20, 20], 1, (4, 2))
    modes = np.asarray(jax.jit(partition)(np.concatenate([small, long, stray])))
    assert np.all(modes[:60] == 1) and np.mean(modes[60:760] == 0) > 0.98 and max(modes[760:]) < 0


@pytest.mark.parametrize("apart", [0.0, 3.0])
def test_a_quotient_counts_every_copy_even_if_its_mode_is_its_own_copy(apart):
    """The result's own Quotient has no `act`, as if it had been loaded before that was built."""
    centre, rng = np.array([apart, -apart]), np.random.default_rng(0)

    def logdensity(x):
        return jnp.logaddexp(normal(x - centre), normal(x[::-1] - centre))

    def quotient():
        return hj.Quotient(PLANE, lambda order, x: x[order], np.array([[0, 1], [1, 0]]))

    draws = -np.sort(-centre - rng.normal(size=(*SHAPE, 2)))
    result = result_of(quotient(), logdensity, draws)
    bare = object.__new__(hj.Quotient)
    vars(bare).update(vars(result.space), act=None)
    result = dataclasses.replace(result, space=bare)
    found = hj.log_normalizer(KEY, logdensity, quotient(), result=result, details=True)
    assert abs(z_of(found, LOG_2PI + np.log(2))) < Z_LIMIT and found.standard_error < 0.02


def test_a_saved_run_serves_in_the_other_precision_and_with_a_constant_added(tmp_path):
    with jax.enable_x64(False):
        hj.sample(KEY, functools.partial(pull, 30.0), SPHERE, num_samples=500).save(tmp_path / "a")
    result = hj.load(tmp_path / "a")
    found = hj.log_normalizer(KEY, lambda x: pull(30.0, x) - 7, SPHERE, result=result, details=True)
    assert abs(z_of(found, log_pull(30.0) - 7)) < Z_LIMIT and found.standard_error < 0.01


def test_its_derivatives_are_the_moments_of_all_the_draws():
    result = result_of(SPHERE, functools.partial(pull, 5.0), directions(5.0))

    def estimate(kappa):
        return hj.log_normalizer(KEY, functools.partial(pull, kappa), SPHERE, result=result)

    heights = result.draws[..., 2]
    assert_allclose(jax.grad(estimate)(5.0), heights.mean(), rtol=1e-10)
    assert_allclose(jax.jacfwd(jax.grad(estimate))(5.0), heights.var(), rtol=1e-10)
    # Under a transformation it cannot refuse a result of another density.
    assert np.isnan(jax.jit(jax.value_and_grad(estimate))(5.1)).all()


def test_the_gradient_of_a_batch_has_each_problems_own_moment():
    """The batch is made first, and differentiated after, as in a training step."""
    kappas = jnp.array([2.0, 5.0])
    runs = [result_of(SPHERE, functools.partial(pull, k), directions(float(k))) for k in kappas]
    results = jax.tree.map(lambda *leaves: jnp.stack(leaves), *runs)

    def estimate(kappa, result):
        return hj.log_normalizer(KEY, functools.partial(pull, kappa), SPHERE, result=result)

    slopes = jax.grad(lambda kappas: jax.vmap(estimate)(kappas, results).sum())(kappas)
    assert_allclose(slopes, results.draws[..., 2].mean(axis=(1, 2)), rtol=1e-10)


def test_it_evaluates_the_density_no_more_often_than_the_run_has_draws():
    points, draws = [], np.random.default_rng(0).normal(size=(3, 111, 2))

    def counted(x):
        jax.debug.callback(lambda x: points.append(tuple(np.asarray(x))), x)
        return normal(x)

    hj.log_normalizer(KEY, counted, PLANE, result=result_of(PLANE, normal, draws))
    jax.effects_barrier()
    assert 300 < len(points) <= 333


def test_no_overlap_gives_a_warning_and_an_error_that_covers_the_truth():
    """No elliptical law comes near the corners of a cube of many dimensions."""
    size, rng = 100, np.random.default_rng(0)

    def logdensity(x):
        return jnp.where(jnp.all(jnp.abs(x) < 1), 0.0, -jnp.inf)

    draws = rng.uniform(-1, 1, size=(*SHAPE, size))
    with pytest.warns(hj.SamplingWarning, match="hardly overlap.*leave out `result`"):
        found = bridged(hj.Euclidean(size), logdensity, draws)
    assert abs(z_of(found, size * np.log(2))) < 2


def test_it_passes_on_a_warning_of_its_run():
    draws = chains(np.random.default_rng(0), 400, (*SHAPE, 2))
    with pytest.warns(hj.SamplingWarning, match="no better than its run.*not mixed"):
        bridged(PLANE, normal, draws)


def test_a_result_that_will_not_do_is_refused():
    logdensity = functools.partial(pull, 5.0)
    result = result_of(SPHERE, logdensity, directions(5.0))
    failed = result._health._replace(moved=jnp.zeros(4, bool))
    cases = {
        "another density": {"logdensity": functools.partial(pull, 5.01)},
        "`keep` or `map`": {"result": result.map(lambda x: x[2])},
        "values of `keep`": {"result": result.map(lambda x: -x, SPHERE)},
        r"drawn on Sphere\(2\), but space is RealProjective": {"space": hj.RealProjective(2)},
        "batch.*jax.vmap": {"result": jax.tree.map(lambda leaf: leaf[None], result)},
        "too few": {"result": result_of(SPHERE, logdensity, result.draws[:, :10])},
        "run that failed": {"result": dataclasses.replace(result, _health=failed)},
        "reference has no use": {"reference": (SPHERE.random, logdensity)},
    }
    usual = {"key": KEY, "logdensity": logdensity, "space": SPHERE, "result": result}
    for message, changes in cases.items():
        with pytest.raises(ValueError, match=message):
            hj.log_normalizer(**usual | changes)
    with pytest.raises(TypeError, match="result must be"):
        hj.log_normalizer(**usual | {"result": result.draws})
    lifted = SPACES["lifted sphere"]
    with pytest.raises(NotImplementedError, match=r"volume.*leave out `result`"):
        bridged(lifted, logdensity, result.draws)
