"""With `mode_jumps=True`, each mode that the search finds gets its share, or the run warns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from benchmarks.mixtures import MIXTURES, Directions
from tests import truths
from tests.cases import exhaustive, sample_of
from tests.sampling.long_runs import assert_resumes
from tests.truths import Z_LIMIT

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("error::homjax.SamplingWarning")]

KEY, POSES = jax.random.key(0), MIXTURES["poses"]()
jumping = functools.partial(hj.sample, KEY, mode_jumps=True)
of_poses = functools.partial(jumping, POSES.logdensity, POSES.space(hj))
unbroken = functools.cache(of_poses)


def assert_shares(target, draws):
    assert truths.z_score(target.responsibilities(draws), target.weights) < Z_LIMIT
    np.testing.assert_allclose(target.shares(draws), target.weights, atol=0.03)


def test_four_poses_are_found_weighed_and_reported():
    """Without probes round the known modes, the search usually misses the narrowest."""
    result = unbroken()
    assert_shares(POSES, result.draws)
    summary = result.summary()
    np.testing.assert_allclose([mode.share for mode in summary.modes], POSES.weights, atol=0.03)
    text = " ".join(str(summary).split())
    assert "Jumps weighed the 4 modes that the search found" in text and "Only tempering" in text


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
def test_the_search_does_not_shrink_with_the_warm_up():
    found = of_poses(num_warmup=0).state.mode_jumps.log_masses
    np.testing.assert_allclose(np.exp(found[:4]), POSES.weights, atol=0.03)


@exhaustive
@pytest.mark.parametrize("name", MIXTURES)
def test_each_mixture_gets_its_shares_for_three_times_a_plain_runs_gradients(name, precision):
    target = MIXTURES[name]()
    result = jumping(target.logdensity, target.space(hj))
    assert_shares(target, result.draws)
    with pytest.warns(hj.SamplingWarning, match="Pass mode_jumps=True, .* or tempering=True"):
        plain = hj.sample(KEY, target.logdensity, target.space(hj))
    costs = [sum(map(np.sum, run.num_gradients.values())) for run in (result, plain)]
    assert costs[0] < 3 * costs[1]


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
def test_a_run_with_jumps_resumes(tmp_path, monkeypatch):
    call = functools.partial(of_poses, num_warmup=40, num_samples=40)
    cuts = assert_resumes(call, tmp_path, monkeypatch, 12)
    assert min(cuts) < 40 < max(cuts)


def test_a_saved_state_follows_modes_that_have_moved(tmp_path):
    unbroken().save(tmp_path / "run")
    state, moved = hj.load(tmp_path / "run").state, MIXTURES["poses"]()
    moved.centres = moved.centres + 0.12
    more = jumping(moved.logdensity, moved.space(hj), init=state, num_warmup=40)
    assert_shares(moved, more.draws)
    assert more.state.mode_jumps.fresh_acceptance > 0.8
    with pytest.raises(ValueError, match="state of a run with mode_jumps=True"):
        of_poses(init=state, mode_jumps=False)


def test_a_mode_that_the_search_misses_is_reached_from_init():
    far = MIXTURES["poses"]()
    far.centres = far.centres + np.eye(4, 3, -3) * 300
    rotations = (far.natural / far.concentrations).T.reshape(4, 3, 3)
    init = {"rotation": rotations[3], "translation": far.centres[3]}
    assert_shares(far, jumping(far.logdensity, far.space(hj), init=init).draws)


def test_more_modes_than_it_keeps_give_a_warning():
    target = Directions(12, np.full(50, 1 / 50), np.full(50, 300.0))
    with pytest.warns(hj.SamplingWarning, match="still finding.*only the 32.*tempering=True in"):
        result = jumping(target.logdensity, target.space(hj))
    assert not result.converged


def thin_modes():
    """Each is a thousand times as long as it is wide, along its own axes."""
    rng = np.random.default_rng(0)
    means, axes = 3 * rng.normal(size=(2, 6)), stats.ortho_group.rvs(6, 2, rng)
    whitening = axes * np.geomspace(1, 1000, 6)[:, None]

    def terms(x):
        return -jnp.sum(jnp.einsum("kij,kj->ki", whitening, x - means) ** 2, axis=-1) / 2

    return hj.Euclidean(6), terms


def many_skewed_parameters():
    """No fresh jump is accepted, so only transports cross."""

    def terms(x):
        heights = x["direction"][2] * np.array([100, -100])
        return heights + jnp.sum(jnp.log(x["rates"]) - x["rates"])

    return {"direction": hj.Sphere(2), "rates": hj.Positive(100)}, terms


def one_mode_on_a_mirror():
    """The first is its own copy, and the second has two."""
    space = hj.Quotient(hj.Euclidean(2), lambda order, x: x[order], np.array([[0, 1], [1, 0]]))

    def terms(x):
        each = -4 * jnp.sum((x - np.array([[0, 0], [5, 1], [1, 5]])) ** 2, axis=1)
        return jnp.stack([each[0], jnp.logaddexp(each[1], each[2]) - np.log(2)])

    return space, terms


@sample_of("model", [thin_modes, one_mode_on_a_mirror], many_skewed_parameters)
def test_two_modes_that_are_hard_to_cross_get_their_shares(model):
    (space, terms), shares = model(), np.array([0.3, 0.7])

    def weighted(x):
        return terms(x) + np.log(shares)

    with jax.enable_x64(False):
        result = jumping(lambda x: jax.nn.logsumexp(weighted(x)), space)
        chances = jax.nn.softmax(jax.vmap(jax.vmap(weighted))(result.draws))
    assert truths.z_score(np.asarray(chances), shares) < Z_LIMIT
    assert sum(map(np.sum, result.num_gradients.values())) < 150_000
