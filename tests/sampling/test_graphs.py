"""Graphs of poses: the side that they move on, and the search from their odometry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import homjax as hj
from examples import pose_graph
from homjax.runtime.compiler import Host
from homjax.runtime.tracing import trace_logdensity
from homjax.sampling.sparsity import plan_hessian
from homjax.search.effort import effort_for
from homjax.search.stage import landscape, search
from homjax.spaces.product import as_space
from tests.cases import as_users, exhaustive, sample_of
from tests.graphs import Ring

pytestmark = pytest.mark.optimised

KEY, SE2 = jax.random.key(0), hj.SE(2)


def searched(logdensity, space, init, seed=0):
    space, host = as_space(space), Host(jax.device_put(0).sharding, 0)
    density, init = trace_logdensity(logdensity, space), jax.tree.map(lambda x: x[None], init)
    land = landscape(host, space, density, plan_hessian(space, density), True)
    with np.errstate(all="ignore"):
        return search(
            land, np.uint32([seed, 1]), init, effort_for(space, land.sparsity, True, 1000)
        )


@sample_of("inverted", [False, True], False)
def test_a_loose_ring_mixes_whichever_way_its_poses_map(inverted):
    ring, turn = Ring(30, noise=0.02), SE2.inverse if inverted else lambda g: g

    def end(g):
        return SE2.log(ring.truth[-1], turn(g)[-1])

    space, init = hj.Power(SE2, 30), turn(ring.truth)
    result = hj.sample(KEY, lambda g: ring.logdensity(turn(g)), space, init=init, keep=end)
    gradients = sum(np.sum(count) for count in result.num_gradients.values())
    assert not result.warnings and result.summary()["ess_bulk"].min() > 0.04 * gradients
    deviations = np.sqrt(np.diag(ring.marginals()[-1]))
    assert_allclose(np.std(result.draws, axis=(0, 1)), deviations, rtol=0.08)


@exhaustive
@pytest.mark.parametrize("guess", [1e-2, 1e-5])
def test_the_search_finds_a_noise_level_from_a_poor_guess(guess):
    ring = Ring(400, noise=1e-4, error=1)

    def logdensity(p):
        terms = 3 * len(ring.i) + 1
        return -ring.squares(p["poses"]) / (2 * p["noise"] ** 2) - terms * jnp.log(p["noise"])

    space = {"noise": hj.Positive(), "poses": hj.Power(SE2, 400)}
    for seed in range(3):
        found = searched(
            logdensity, space, {"noise": np.array(guess), "poses": ring.odometry}, seed
        )
        # The joint mode has √(1/5) of the noise, as four in five degrees of freedom are fitted.
        assert 0.4 < np.exp(found.modes.place.Q[0, 0]) / ring.noise < 2
        assert found.hessian.agreement.hessian > 0.5


@exhaustive
def test_the_hessian_keeps_the_slowest_direction_of_a_long_track():
    ring = Ring(1000, noise=1e-3)
    found = searched(ring.logdensity, hj.Power(SE2, 1000), Ring(1000, 1e-3, error=1).odometry)
    # The last heading is the same coordinate on either side.
    variance = jax.jit(lambda factor, e: e @ factor.solve(e))(
        found.hessian.fit.factor, np.eye(3000)[-3]
    )
    assert_allclose(variance, ring.marginals()[-1, 0, 0], rtol=0.02)


@as_users
def test_the_example_finds_the_noise_and_shows_where_the_ellipses_fail():
    drive = pose_graph.simulate(165)
    result = pose_graph.run(drive, num_warmup=130, num_samples=500)
    logs = np.log(np.concatenate(result.draws["noise"]))
    assert np.all(np.abs(logs.mean(0) - np.log(pose_graph.NOISE)) < 3 * logs.std(0))
    normal = pose_graph.approximate(drive, np.exp(logs.mean(0)))
    shares = pose_graph.draw(result, normal).axes[1].lines[0].get_ydata()
    assert np.abs(shares[:10] - 0.9).max() < 0.04 and shares[-1] < 0.84


@exhaustive
@pytest.mark.parametrize(
    ("noise", "cause"), [(1e-3, "too coarse for this density"), (1e-2, "its Hessian")]
)
def test_a_track_that_is_too_long_for_float32_asks_for_float64(noise, cause):
    ring, space = Ring(600, noise=noise), hj.Power(SE2, 600)
    options = {"init": ring.truth, "num_warmup": 200, "num_samples": 200, "max_steps": 31}
    with jax.enable_x64(False), pytest.warns(hj.SamplingWarning) as caught:
        hj.sample(KEY, ring.logdensity, space, keep=lambda g: g[-1, :2, 2], **options)
    assert any(cause in (text := str(w.message)) and "float64" in text for w in caught)
