"""The shape of a result, and `sample` under JAX's transformations."""

import dataclasses
import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.spaces.product import as_space
from tests import truths
from tests.cases import sample_of
from tests.catalogue import bumpy, flag
from tests.sampling.long_runs import DATA, assert_identical, logdensity

KEY, SPHERE = jax.random.key(0), hj.Sphere(2)


@pytest.fixture(scope="module")
def result():
    return hj.sample(KEY, logdensity, SPHERE)


def test_draws_and_statistics_are_by_chain_and_draw(result):
    assert result.draws.shape == (4, 1000, 3)
    names = {"lp", "acceptance_rate", "step_size", "n_steps", "diverging", "energy", "energy_error"}
    assert {name: leaf.shape for name, leaf in result.stats.items()} == dict.fromkeys(
        names, (4, 1000)
    )
    np.testing.assert_allclose(result.stats["lp"], 10 * result.draws[..., 2])
    np.testing.assert_array_equal(
        result.num_gradients["sampling"], 2 * result.stats["n_steps"].sum(1)
    )
    assert result.ok and result.warnings == []


def test_the_key_in_either_style_fixes_the_draws(result):
    np.testing.assert_array_equal(
        hj.sample(jax.random.PRNGKey(0), logdensity, SPHERE).draws, result.draws
    )
    assert not np.any(hj.sample(jax.random.key(1), logdensity, SPHERE).draws == result.draws)
    assert len(np.unique(result.draws[:, -1, 0])) == 4


def test_thinning_keeps_every_nth_draw_and_counts_every_step(result):
    thinned = hj.sample(KEY, logdensity, SPHERE, thin=4, num_samples=250)
    np.testing.assert_array_equal(thinned.draws, result.draws[:, 3::4])
    np.testing.assert_array_equal(thinned.stats["n_steps"].sum(1), result.stats["n_steps"].sum(1))


def test_keep_stores_a_function_of_each_point(result):
    kept = hj.sample(KEY, logdensity, SPHERE, keep=lambda x: {"z": x[2], "east": x[0] > 0})
    assert kept.draws["east"].dtype == bool and kept.warnings == []
    assert truths.z_score(kept.draws["z"], truths.mean_resultant(10, 2)) < truths.Z_LIMIT


def test_a_state_carries_on_with_the_same_tuning(result):
    more = hj.sample(jax.random.key(1), logdensity, SPHERE, init=result.state, num_warmup=0)
    np.testing.assert_allclose(more.stats["step_size"], result.stats["step_size"])
    assert more.num_gradients["warmup"].sum() == 0
    assert truths.z_score(more.draws[..., 2], truths.mean_resultant(10, 2)) < truths.Z_LIMIT


def test_nothing_adapts_once_draws_are_kept(result):
    """Draws from far in the tail would change any tuning that still listened."""
    assert len(np.unique(result.stats["step_size"])) == 1
    short = hj.sample(KEY, logdensity, SPHERE, num_samples=100)
    assert_identical(short.state._replace(Q=None), result.state._replace(Q=None))
    astray = result.state._replace(Q=-result.state.Q)
    moved = hj.sample(KEY, logdensity, SPHERE, init=astray, num_warmup=0)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-14),
        *(run.state._replace(Q=None) for run in (moved, result)),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_chains": 5}, "another space, num_chains or mass"),
        ({"mass": "diagonal"}, "another space, num_chains or mass"),
        ({"mass": np.eye(3)}, "another space, num_chains or mass"),
        ({"tempering": True}, "tempering=False"),
    ],
)
def test_the_state_of_another_kind_of_run_is_refused(result, change, message):
    with pytest.raises(ValueError, match=message):
        hj.sample(KEY, logdensity, SPHERE, init=result.state, **change)


@dataclasses.dataclass
class Model:
    """Unhashable, as dataclasses are by default."""

    kappa: float

    def logdensity(self, x):
        return self.kappa / 5 * jnp.sum(DATA @ x)


def test_a_second_call_compiles_nothing_and_sees_new_numbers(caplog):
    model = Model(10.0)
    hj.sample(jax.random.PRNGKey(0), model.logdensity, SPHERE)
    model.kappa = -10.0
    with jax.log_compiles():
        result = hj.sample(jax.random.PRNGKey(1), model.logdensity, hj.Sphere(2), num_samples=770)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x)(1.0)
        assert "Compiling" in caplog.text
    assert result.draws[..., 2].mean() < -0.8


def test_a_call_with_no_traced_argument_can_be_jitted():
    program = jax.jit(lambda: hj.sample(KEY, logdensity, SPHERE).draws)
    assert program.lower().out_info.shape == (4, 1000, 3)


EVERY_FAMILY = {
    "small": (hj.Sphere(2), hj.Euclidean(2)),
    "some of each": (hj.Sphere(9), hj.Euclidean(200), hj.SO(9), hj.Stiefel(12, 8)),
    "vectors": (hj.Sphere(9), hj.RealProjective(2), hj.ComplexProjective(2), hj.Hyperbolic(2)),
    "flat": (hj.Torus(2), hj.Euclidean(200), hj.Positive(2), hj.Simplex(3)),
    "groups": (hj.SO(3), hj.SO(9), hj.Power(hj.SU(2), 2), hj.SU(3), hj.U(2)),
    "matrices": (hj.Stiefel(12, 8), hj.Grassmann(9, 2), hj.SPD(9, "lebesgue"), flag(1.0, 2.0, 4.0)),
}


@sample_of(
    ("family", "tempering"),
    itertools.product(EVERY_FAMILY, [False, True]),
    ("some of each", False),
    ("small", True),
)
def test_the_default_path_lowers_for_gpus_and_tpus(family, tempering):
    space = as_space(EVERY_FAMILY[family])
    density = bumpy(space)  # It has a product of the user's own.
    with jax.enable_x64(False):
        program = jax.jit(lambda key: hj.sample(key, density, space, tempering=tempering).draws)
        text = jax.export.export(program, platforms=["cuda", "tpu"])(
            jax.random.PRNGKey(0)
        ).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not {call for call in calls if re.search("callback|lapack|blas_|cpu", call)}
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
