"""What XLA's GPU compiler makes of our programs. `make test-gpu` runs these."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from examples import attitude
from homjax import platforms
from homjax.sampling import loop
from homjax.sampling.engine import host_for
from homjax.sampling.job import prepare
from homjax.sampling.run import begin
from tests.catalogue import REPEATS, SPACES, bumpy
from tests.gpu.launches import Program, compiled

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.skipif("HOMJAX_H100" not in os.environ, reason="run by `make test-gpu`"),
]
KEY, CHAINS = jax.random.key(0), 4096
MOMENTS = f"[{CHAINS},10]"  # of the nine entries of a rotation, and of the log density


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def logdensity(R):
    return jnp.diag(R) @ jnp.array([10.0, 5, 2])


def fit(key, **options):
    return hj.sample(key, logdensity, hj.SO(3), num_chains=CHAINS, num_samples=100, **options)


def assert_few_launches(text, loops):
    costs = Program(text).transitions(MOMENTS)
    print(costs)
    assert len(costs) == loops
    assert all(cost.polled_loops == 2 and cost.branches == 1 for cost in costs)
    drawing, *tuning = sorted(cost.launches for cost in costs)
    assert drawing <= 35 and all(launches <= 50 for launches in tuning)


def test_a_transition_from_a_state_is_a_few_launches():
    state = jax.eval_shape(functools.partial(fit, num_warmup=0), KEY).state
    text = compiled(lambda key, state: fit(key, init=state, num_warmup=0), KEY, state)
    assert_few_launches(text, loops=1)


def test_a_transition_of_a_default_run_is_a_few_launches():
    assert_few_launches(compiled(fit, KEY), loops=2)


def test_a_transition_of_a_direct_call_is_a_few_launches():
    job = prepare(KEY, logdensity, hj.SO(3), num_chains=CHAINS, num_warmup=9, num_samples=100)
    job = job._replace(layout=job.layout._replace(num_ensembles=1, ensemble_size=CHAINS))
    with np.errstate(all="ignore"):
        run = begin(host_for(job), job, jax.device_get(jax.random.key_data(KEY)))
    segment = loop.packed_segment(job.schedule.drawing(0, 0))
    arguments = jax.tree.map(jnp.asarray, (job.target, run.shared, segment, run.ensembles))
    with platforms.tracing_for(cpu=False):
        advance = functools.partial(loop.advance, job.sampler, job.layout.capacity, None)
        assert_few_launches(compiled(advance, *arguments), loops=2)


def test_the_count_is_high_for_the_form_that_suits_a_cpu():
    with platforms.tracing_for(cpu=True):
        program = Program(compiled(functools.partial(fit, num_warmup=0), KEY))
    costs = [program.cost(name) for name, lines in program.lines.items() if MOMENTS in str(lines)]
    assert not program.transitions(MOMENTS) and max(cost.polled_loops for cost in costs) >= 4


SAMPLED = [name for name in SPACES if name not in (*REPEATS, "DeSitter(2)")]


@pytest.mark.parametrize("name", [*SAMPLED, "RealProjective(2)"])
def test_the_default_path_compiles_and_draws_in_two_loops(name):
    space = SPACES[name]
    text = compiled(lambda key: hj.sample(key, bumpy(space), space, num_chains=128).draws, KEY)
    costs = Program(text).transitions("u32[128,2]")  # the chains' seeds
    print(costs)
    assert "callback" not in text and [cost.polled_loops for cost in costs] == [2, 2]


def test_jumps_and_bridge_sampling_compile():
    def evidence(key):
        result = hj.sample(key, logdensity, hj.SO(3), mode_jumps=True)
        return hj.log_normalizer(key, logdensity, hj.SO(3), result=result)

    assert "fusion" in compiled(evidence, KEY)


def test_a_batch_and_its_verdicts_compile():
    def verdict(key):
        return hj.sample(key, logdensity, hj.SO(3), num_warmup=0).converged

    assert "pred[777]" in compiled(jax.vmap(verdict), jax.random.split(KEY, 777))


def test_a_training_step_compiles_and_exports():
    weights = attitude.first_weights(KEY)
    state = jax.eval_shape(lambda: attitude.first_states(KEY, 64))
    batch = jax.random.split(KEY, 64), jnp.ones((64, 6)), jnp.ones((64, 3, 3)), state

    def total(weights, *batch):
        return jax.vmap(functools.partial(attitude.loss, weights))(*batch)[0].sum()

    assert "fusion" in compiled(jax.grad(total), weights, *batch)
    exported = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(weights, *batch)
    assert "callback" not in exported.mlir_module()
