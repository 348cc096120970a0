"""Each mistake of a new user gets an error or a warning with its cure, or the right result."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import homjax as hj
from homjax.dynamics.positions import to_rows
from homjax.runtime.tracing import trace_logdensity
from homjax.sampling import layout
from homjax.sampling.ambiguity import is_ambiguous
from homjax.spaces.product import as_space
from tests import truths
from tests.cases import as_users, sample_of
from tests.families import PLANE, SPHERE, on_plane, on_sphere, said
from tests.sampling.long_runs import logdensity as height

KEY = jax.random.key(0)


def flat(x):
    return 0.0


@pytest.mark.parametrize(
    ("space", "init", "message"),
    [
        (SPHERE, [0, 0, 2], r"init is not on Sphere\(2\): its length is 1 from 1.*project"),
        (SPHERE, [0, 1], r"init has shape \(2,\).*\(3,\)"),
        (SPHERE, [0, np.nan, 1], "init has entries that are NaN"),
        (SPHERE, np.eye(3), "one point a chain"),
        (SPHERE, [0, 0, 1j], "init is complex"),
        (SPHERE, {"x": [0, 0, 1]}, "init is not an array"),
        (hj.SO(3), np.diag([1, 1, -1]), "reflection"),
        (hj.SPD(2, "lebesgue"), [[1, 2], [2, 1]], "not positive definite"),
        (hj.Positive(), 0, "not positive"),
        (hj.Hyperbolic(1), [-1, 0], r"x\[0\] is 2 from"),
        ({"a": SPHERE}, {"b": [0, 0, 1]}, "tree structure"),
        ({"frame": hj.Stiefel(3, 2)}, {"frame": np.ones((3, 2))}, r"init\['frame'\].*orthonormal"),
    ],
)
def test_a_bad_init_is_explained(space, init, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.sample(KEY, flat, space, init=init)


@pytest.mark.parametrize(
    "init", [[0, 0, 1], np.array([0.6, 0, 0.8], np.float32), [0.5774] * 3, [[0, 1, 0]] * 4]
)
def test_a_rough_init_is_accepted_and_projected(init):
    result, text = said(on_sphere(linear=10), SPHERE, init=init)
    assert not text and jnp.all(SPHERE.contains(result.draws, 1e-14))


@pytest.mark.parametrize(
    ("logdensity", "message"),
    [
        (lambda x: x, r"shape \(3,\), not a scalar.*jnp.sum"),
        (lambda x: 1j * x[0], "complex128.*jnp.real"),
        (lambda x: None, "returned a NoneType"),
        (lambda x: np.exp(x[0]), "NumPy.*jax.numpy"),
        (lambda x: float(x[0]), "NumPy.*jax.numpy"),
        (lambda x: 0.0 if x[0] > 0 else 1.0, "Python `if`.*jnp.where"),
        (3.0, "must be a function"),
        (on_sphere(offset=np.nan), "NaN or infinite at every random start.*init"),
        (on_sphere(offset=-np.inf), "NaN or infinite at every random start"),
        (on_sphere(smooth=0), "gradient of logdensity is NaN.*norm at 0"),
    ],
)
def test_a_bad_density_is_explained(logdensity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.sample(KEY, logdensity, SPHERE)


def test_a_nan_gradient_at_one_point_is_an_error_only_as_the_start():
    logdensity = on_sphere(bowl=5)
    with pytest.raises(ValueError, match=r"gradient.*`init`.*arccos"):
        hj.sample(KEY, logdensity, SPHERE, init=[0, 0, 1])
    mass, moment = (
        integrate.quad(lambda a, p=p: np.cos(a) ** p * np.sin(a) * np.exp(-5 * a**2), 0, np.pi)[0]
        for p in (0, 1)
    )
    assert truths.z_score(said(logdensity, SPHERE)[0].draws[..., 2], moment / mass) < truths.Z_LIMIT


AMBIGUOUS = {
    "basis": (hj.Grassmann(4, 2), lambda X: X[0, 0] ** 2),
    "sign": ({"axis": hj.RealProjective(2)}, lambda x: x["axis"][0]),
    "phase": (hj.ComplexProjective(1), lambda z: z[0].real ** 2),
}


@sample_of("what", AMBIGUOUS, "sign")
def test_a_density_that_is_not_invariant_is_refused(what):
    space, logdensity = AMBIGUOUS[what]
    with pytest.raises(ValueError, match=f"logdensity depends on the {what}"):
        hj.sample(KEY, logdensity, space)


@pytest.mark.parametrize("what", ["basis", "phase"])
def test_the_other_ambiguities_are_seen_too(what):
    space, logdensity = as_space(AMBIGUOUS[what][0]), AMBIGUOUS[what][1]
    traced = trace_logdensity(logdensity, space)
    check = jax.jit(lambda Q: is_ambiguous(space, traced, to_rows(space, Q)))
    assert check(space.lift(space.origin)) and what in space.ambiguity


@pytest.mark.parametrize("constant", [0.0, 0])
def test_a_constant_density_is_not_ambiguous(constant):
    space = hj.Grassmann(4, 2)
    traced = trace_logdensity(lambda _: constant, space)
    check = jax.jit(lambda Q: is_ambiguous(space, traced, to_rows(space, Q)))
    assert not check(space.lift(space.origin))


def test_rounding_is_not_taken_for_an_ambiguity(precision):
    space = hj.ComplexProjective(2)
    traced = trace_logdensity(lambda z: 1e5 * (jnp.abs(z[0]) ** 2 - 1), space)
    starts = space.project(np.eye(3)[0] + 1e-3j * np.random.default_rng(0).normal(size=(20, 3)))
    check = jax.jit(jax.vmap(lambda x: is_ambiguous(space, traced, to_rows(space, x))))
    assert not check(starts).any()


def test_unequal_priors_show_however_many_data_there_are():
    with jax.enable_x64(False):
        orders = list(itertools.permutations(range(3)))
        space = hj.Quotient(hj.Euclidean(3), lambda order, x: x[order], orders)
        centres = np.float32([-4, 0, 4])
        y = np.float32(np.random.default_rng(0).normal(np.repeat(centres, 30_000)))

        def differs(prior_means):
            def logdensity(x):
                terms = jax.nn.logsumexp(-((y[:, None] - x) ** 2) / 2, axis=1)
                return terms.sum() - jnp.sum((x - prior_means) ** 2) / 100

            traced = trace_logdensity(logdensity, space)
            return jax.jit(is_ambiguous, static_argnums=0)(space, traced, centres)

        assert differs(centres) and not differs(0 * centres)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, r"key must be one JAX random key.*jax.random.key\(0\)"),
        ({"key": jax.random.split(KEY)}, "key must be one"),
        ({"space": hj.Sphere}, "class Sphere, not an instance"),
        ({"space": {"a": hj.Positive}}, r"space\['a'\] is the class Positive"),
        ({"space": {}}, "space is empty"),
        ({"space": (SPHERE, hj.DeSitter(2))}, "kinetic energy is indefinite.*trajectory"),
        ({"num_chains": 0}, "num_chains must be at least 1"),
        ({"num_warmup": -1}, "num_warmup must be at least 0"),
        ({"num_samples": 10.5}, "num_samples must be an integer"),
        ({"thin": True}, "thin must be an integer"),
        ({"kernel": "mala"}, "kernel must be one of"),
        ({"mass": "full"}, "mass must be one of"),
        ({"mass": None}, "mass must be one of"),
        ({"mass": np.eye(2)}, "mass has shape.*3 generators"),
        ({"mass": -np.eye(3)}, "positive definite"),
        ({"mass": np.eye(3), "tempering": True}, "each temperature needs its own"),
        ({"mode_jumps": True, "tempering": True}, "two ways to cross.*Pass one"),
        ({"mode_jumps": 3}, "mode_jumps must be True or False"),
        ({"tempering": 2}, "tempering.*at least 3"),
        ({"tempering": "yes"}, "tempering.*integer"),
        ({"reference": (SPHERE.random, flat)}, "Pass tempering=True"),
        ({"reference": flat, "tempering": True}, "reference must be a pair"),
        ({"target_acceptance": 1}, "target_acceptance must lie in"),
        ({"num_samples": 10**13}, r"need [\d,.]+ GiB.*`thin`.*`keep`"),
        ({"num_chains": 10**10, "num_samples": 1}, r"num_chains=\d+ chains need"),
        ({"tempering": 10**10}, r"tempering=\d+ chains need"),
        ({"thin": 10**10}, "thin must be at most"),
        ({"num_warmup": 10**10}, "num_warmup must be at most"),
        ({"max_steps": 10**10}, "max_steps must be at most"),
        ({"thin": 10**7}, "num_samples × thin must be at most"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        hj.sample(**{"key": KEY, "logdensity": height, "space": SPHERE} | arguments)


@as_users
def test_chains_whose_density_would_not_fit_in_memory_are_refused(monkeypatch):
    data = np.random.default_rng(0).normal(size=(100_000, 3))
    monkeypatch.setattr(layout, "_memory", lambda devices: 2**27)
    with pytest.raises(MemoryError, match="logdensity for num_chains=1000 chains"):
        hj.sample(KEY, lambda x: jnp.tanh(data @ x).sum(), SPHERE, num_chains=1000, num_warmup=0)


def test_doubtful_runs_on_a_sphere_warn_in_words():
    with jax.enable_x64(False):

        def run(max_steps=1023, num_samples=1000, **settings):
            return said(on_sphere(**settings), SPHERE, max_steps=max_steps, num_samples=num_samples)

        assert run(linear=1e4)[1] == run(square=2)[1] == run()[1] == ""
        assert "jax_enable_x64" in run(offset=1e7, linear=10)[1]
        assert "jax_enable_x64" in run(offset=-1e8, linear=1e8, max_steps=31)[1]
        assert "different modes" in run(square=200)[1]
        assert "step size" in run(jump=30, max_steps=31)[1]
        for edge in 0, 0.99:
            result, text = run(edge=edge, num_samples=4000)
            assert "-inf" in text and result.stats["diverging"].any()
            assert truths.z_score(result.draws[..., 2], (1 + edge) / 2) < truths.Z_LIMIT


@sample_of("precision", ["float64"], "float32", indirect=True)
def test_doubtful_runs_on_a_plane_warn_in_words(precision):
    def text(**settings):
        return said(on_plane(**settings), PLANE)[1]

    assert text(curvature=1e-12) == ""
    assert "improper" in text()
    assert "improper" in text(slope=1)
    assert "non-centred" in text(curvature=1, funnel=6)


def test_a_chain_that_cannot_move_is_not_ok():
    result, text = said(on_plane(radius=0), PLANE, init=[0, 0], num_warmup=0)
    assert "never moved" in text and not result.ok


def test_a_flat_density_on_positive_numbers_is_called_improper():
    assert "improper" in said(flat, hj.Positive())[1]


def test_a_warm_up_alone_with_a_stuck_chain_is_an_error():
    warm_up = hj.window_adaptation(hj.hmc, on_plane(radius=0), PLANE)
    with pytest.raises(ValueError, match=r"4 of 4 chains are stuck.*`position`"):
        warm_up.run(jax.random.key(0), np.zeros(2), num_steps=40)


def test_nuts_that_stops_at_its_cap_says_so():
    stretched = on_plane(curvature=1, root=np.diag([1, 300]))
    text = said(stretched, PLANE, kernel="nuts", mass="isotropic", max_steps=15)[1]
    assert "max_steps=15" in text


def test_many_short_chains_weigh_the_modes_that_were_found_or_warn():
    """Chains cross between these modes, but too slowly for a short warm-up."""
    two = on_sphere((0.7, (0, 0, 1), 12), (0.3, (1, 0, 0), 600))
    for seed in range(3):
        result, text = said(two, SPHERE, num_chains=1024, num_samples=1, seed=seed)
        share = np.mean(result.draws[..., 0] > 0.95)
        assert abs(share - 0.3) < 0.06 or ("tempering=True" in text and not result.converged)
