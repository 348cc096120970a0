"""With `tempering=True`, each mode gets its true share, and log Z is right within its error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import homjax as hj
from tests import truths
from tests.cases import exhaustive, sample_of
from tests.families import SPHERE, on_sphere, said
from tests.sampling.long_runs import assert_identical, assert_resumes
from tests.truths import Z_LIMIT

pytestmark = pytest.mark.optimised

KEY, MEANS = jax.random.key(0), np.array([[0, 0, 1], [1, 0, 0], [0, 0, -1]])
MODES = (0.5, MEANS[0], 50), (0.3, MEANS[1], 500), (0.2, MEANS[2], 150)
in_float32 = sample_of("precision", ["float64"], "float32", indirect=True)
SHORT = {"tempering": True, "num_warmup": 250, "num_samples": 300}
tempered = functools.partial(hj.sample, KEY, on_sphere(*MODES), SPHERE, **SHORT)
unbroken = functools.cache(lambda precision: tempered())


def assert_shares(members, shares):
    """`members` says for each draw and mode whether the draw is in the mode."""
    assert truths.z_score(members, shares) < Z_LIMIT
    np.testing.assert_allclose(np.mean(members, axis=(0, 1)), shares, atol=0.08)


def assert_log_normalizer(result, truth):
    summary = result.summary()
    assert abs(summary.log_normalizer - truth) < Z_LIMIT * summary.log_normalizer_error < 0.4


def members_of(draws):
    return np.argmax(np.asarray(draws) @ MEANS.T, axis=-1)[..., None] == np.arange(3)


@in_float32
@pytest.mark.parametrize(
    ("edge", "masses"), [(-2, [0.5, 0.3, 0.2]), (0, [0.5, 0.15, 0])], ids=["whole", "half -inf"]
)
def test_modes_of_unequal_widths_get_their_shares(edge, masses, precision):
    result, text = said(on_sphere(*MODES, offset=7, edge=edge), SPHERE, **SHORT)
    assert result.draws.shape == (4, 300, 3) and result.draws.dtype == precision
    assert text == "" or (edge == 0 and "-inf" in text and "mixed" not in text)
    assert_shares(members_of(result.draws), np.array(masses) / sum(masses))
    assert_log_normalizer(result, 7 + np.log(sum(masses)))
    assert result.summary().round_trips > 100
    # The spread within each mode is that of the coldest temperature.
    depth = np.max(np.asarray(result.draws, float) @ MEANS.T, axis=-1)
    assert truths.z_score((1 - depth) * (members_of(result.draws) @ [50, 500, 150]), 1) < Z_LIMIT


@in_float32
def test_thinning_keeps_every_nth_draw_and_nothing_adapts(precision):
    whole, thinned = unbroken(precision), tempered(thin=2, num_samples=100)
    np.testing.assert_array_equal(thinned.draws, whole.draws[:, 1:200:2])
    states, ladder, _ = zip(whole.state.replicas, thinned.state.replicas, strict=True)
    assert_identical(*(state._replace(Q=None) for state in states))
    assert_identical(*ladder)


@in_float32
@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
def test_a_tempered_run_resumes(precision, tmp_path, monkeypatch):
    call = functools.partial(tempered, num_warmup=40, num_samples=40)
    cuts = assert_resumes(call, tmp_path, monkeypatch, 12)
    assert min(cuts) < 40 < max(cuts)


@in_float32
def test_a_saved_state_carries_on_with_its_ladder(precision, tmp_path):
    unbroken(precision).save(tmp_path / "run")
    state = hj.load(tmp_path / "run").state
    more = tempered(init=state, num_warmup=0)
    assert_identical(more.state.replicas.ladder, unbroken(precision).state.replicas.ladder)
    assert_shares(members_of(more.draws), [0.5, 0.3, 0.2])
    assert_log_normalizer(more, 0)
    with pytest.raises(ValueError, match=f"tempering={len(state.replicas.ladder.betas)}"):
        tempered(init=state, tempering=False)


def two_poses(point, weight):
    """A direction and a positive number in the thousands, which jump together. Z is 1."""
    (x, y), kappas = point, np.array([30.0, 90.0])
    directions = np.log(2 * kappas) + kappas * (MEANS[:2] @ x - 1)
    sizes = norm.logpdf(jnp.log(y), np.array([7.0, 9.0]), np.array([0.2, 0.1])) - jnp.log(y)
    return jax.nn.logsumexp(directions + sizes + jnp.log(jnp.array([weight, 1 - weight])))


def test_an_unbounded_factor_gets_a_fitted_reference():
    result, text = said(
        lambda point: two_poses(point, 0.3) - 4,
        (SPHERE, hj.Positive()),
        **SHORT,
        keep=lambda point: {"first": point[0][2] > point[0][0], "size": jnp.log(point[1])},
    )
    assert not text
    assert_shares(np.asarray(result.draws["first"]), 0.3)
    assert truths.z_score(result.draws["size"], 0.3 * 7 + 0.7 * 9) < Z_LIMIT
    assert_log_normalizer(result, -4)


@exhaustive
def test_a_given_reference_serves_under_jit_and_vmap():
    def draw(key):
        return SPHERE.random(key), jnp.exp(8 + 2 * jax.random.normal(jax.random.fold_in(key, 1)))

    def run(key, weight):
        return hj.sample(
            key,
            functools.partial(two_poses, weight=weight),
            (SPHERE, hj.Positive()),
            **SHORT | {"tempering": 10},
            reference=(draw, lambda x: norm.logpdf(jnp.log(x[1]), 8, 2) - jnp.log(x[1])),
        )

    with jax.enable_x64(False):
        weights = np.array([0.2, 0.6])
        results = jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(KEY), weights))
        for i, weight in enumerate(weights):
            result = jax.tree.map(lambda leaf, i=i: leaf[i], results)
            assert_shares(result.draws[1] < np.exp(8.3), weight)
            assert_log_normalizer(result, 0)
