"""A GPU gets its own form of each loop, which must do what the CPU's does."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import homjax as hj
from homjax import platforms
from homjax.dynamics.hamiltonian import Hamiltonian
from homjax.dynamics.mass import Diagonal
from homjax.kernels.hmc import hmc_transition
from homjax.runtime import compiler
from homjax.sampling.engine import Engine, host_for
from homjax.sampling.job import prepare
from tests.cases import sample_of
from tests.families import PLANE, SPHERE, on_plane
from tests.gpu.emulation import accelerator_form
from tests.sampling.long_runs import logdensity, run, save_often

pytestmark = [
    pytest.mark.filterwarnings("ignore::homjax.SamplingWarning"),
    pytest.mark.skipif(
        jax.default_backend() != "cpu", reason="It needs the CPU's form to compare."
    ),
]
KEY, FUNNEL = jax.random.key(0), on_plane(curvature=1 / 9, funnel=1)


def in_both_forms(call):
    """What `call` gives, which must be the same in either form but for rounding."""
    usual = call()
    with accelerator_form():
        other = call()
    for a, b in zip(jax.tree.leaves(usual), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), 1e-5, 1e-7)
    return usual


@pytest.mark.parametrize("name", ["leapfrog", "omelyan", "force_gradient", "position_leapfrog"])
def test_trajectories_are_the_same(name):
    H = Hamiltonian(lambda R: 3 * R[0, 0] + R[1, 2] ** 2, hj.SO(3), Diagonal(jnp.ones(3)))

    def integrate(steps):
        start = H.evaluate(jnp.eye(3)), jnp.array([1.0, -0.5, 2.0])
        return getattr(hj, name).integrate(H, start, 0.1, steps)

    in_both_forms(lambda: jax.jit(integrate)(7))


@pytest.mark.parametrize("norms", [(1e-3, 1e-2), (1e-3, 5.0, 300.0)])
def test_exponentials_are_the_same_whether_or_not_one_needs_squaring(norms):
    A = np.random.default_rng(0).normal(size=(5, 5))
    exponential = jax.vmap(lambda norm: hj.expm(norm * (A - A.T)))
    found = in_both_forms(lambda: jax.jit(exponential)(np.array(norms)))
    np.testing.assert_allclose(found, [scipy.linalg.expm(n * (A - A.T)) for n in norms], atol=1e-9)


def test_transitions_are_the_same_whether_or_not_a_chain_needs_a_retry():
    H, rng = Hamiltonian(FUNNEL, PLANE, Diagonal(jnp.ones(2))), np.random.default_rng(0)
    x, P, u = rng.normal(size=(200, 2)) * [2, 0.3], rng.normal(size=(200, 2)), rng.random(200)

    def transition(step, x, P, u):
        return hmc_transition(H, hj.leapfrog, (H.evaluate(x), P), step, 3, u, retry=True)

    chains = jax.jit(jax.vmap(transition, (None, 0, 0, 0)))
    assert in_both_forms(lambda: chains(0.01, x, P, u))[2].max() == 1
    assert len(set(in_both_forms(lambda: chains(0.8, x, P, u))[2].tolist())) > 3


@sample_of(
    "options",
    [{"kernel": "nuts"}, {"tempering": 3}],
    {"thin": 3, "keep": lambda x: x[:2] ** 2},
    {"tempering": 3},
    ids=lambda options: next(iter(options)),
)
def test_a_direct_run_is_the_same(options):
    def call():
        result = run(num_warmup=12, num_samples=4, **options)
        return result.draws, result.stats, result.num_gradients, result._health.mean

    in_both_forms(call)


def test_a_batch_is_the_same_though_its_problems_make_different_numbers_of_transitions():
    state = run(num_warmup=12, num_samples=4).state

    def fit(repeats):
        result = run(num_warmup=0, num_samples=5, thin=2, init=state._replace(repeats=repeats))
        return result.draws, result.stats, result.num_gradients, result._health.mean

    found = in_both_forms(lambda: jax.jit(jax.vmap(fit))(np.int32([1, 3])))
    assert np.all(found[2]["sampling"][1] > 2 * found[2]["sampling"][0])


def test_an_exported_batch_has_no_loop_over_its_problems():
    def fit(key):
        """So small a problem goes in blocks on a CPU."""
        return hj.sample(key, lambda x: 10 * x[2], SPHERE, num_warmup=0, num_samples=9).converged

    program = jax.jit(jax.vmap(fit)).trace(jax.random.split(KEY, 11 * 61))

    def lengths(platform):
        """Of the arrays' leading axes."""
        text = program.lower(lowering_platforms=(platform,)).as_text()
        return set(re.findall(r"stablehlo.dynamic_slice .*671x.* -> tensor<(\d+)x", text))

    assert {"1", "61"} <= lengths("cpu") and lengths("cuda") <= {"671"}


def test_the_other_form_is_traced_only_if_it_is_lowered_and_under_the_same_settings():
    traced = []

    @platforms.specialised
    def function(x):
        traced.append((platforms.on_accelerator(), jnp.zeros(()).dtype.name))
        return jnp.cos(x) if platforms.on_accelerator() else jnp.sin(x)

    with jax.enable_x64(False):
        program = jax.jit(jax.vmap(function)).trace(jnp.ones(2))
    assert "stablehlo.sine" in program.lower().as_text() and traced == [(False, "float32")]
    assert "stablehlo.cosine" in program.lower(lowering_platforms=("cuda",)).as_text()
    assert traced[1:] == [(True, "float32")]


def test_a_result_that_is_not_read_is_not_lowered():
    both = platforms.specialised(lambda x: (jnp.sin(x), jnp.cos(x)))
    text = jax.jit(lambda x: both(x)[1]).lower(1.0).as_text()
    assert "stablehlo.cosine" in text and "stablehlo.sine" not in text


def test_a_direct_call_gives_a_gpu_one_ensemble_and_none_of_the_cpus_options():
    job = functools.partial(prepare, KEY, logdensity, SPHERE, num_chains=512, num_warmup=0)
    assert host_for(job()).options
    with accelerator_form():
        assert not host_for(job()).options and job().layout.num_ensembles == 1


def test_the_chains_and_the_tuning_stay_on_the_device_between_calls(monkeypatch):
    arguments, bound, advance = [], compiler.Program.bound, Engine.advance

    def watched(engine, run, segment):
        with monkeypatch.context() as patch:
            patch.setattr(compiler.Program, "bound", lambda *a: arguments.append(a) or bound(*a))
            return advance(engine, run, segment)

    save_often(monkeypatch.setattr, iterations=1)
    monkeypatch.setattr(Engine, "advance", watched)
    run(num_warmup=12, num_samples=4)
    (_, earlier, _, _), (_, shared, _, ensembles) = arguments[-2:]
    assert shared is earlier
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((shared, ensembles)))
