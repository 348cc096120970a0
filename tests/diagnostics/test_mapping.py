"""`Result.map` and `Result.predict`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from tests.diagnostics.runs import chains, result_of, stacked

KEY = jax.random.key(0)


@pytest.fixture
def mirrored(rng):
    """Chains in two modes that differ in sign, and in height."""
    signs = np.array([1, 1, -1, -1])[:, None]
    x = (np.array([9, 0]) + chains(rng, 1, (4, 500, 2))) * signs[..., None]
    return result_of(rng, hj.Euclidean(2), x, lp=chains(rng, 1, (4, 500)) + signs)


def direction(x):
    return jnp.array([x[0] ** 2, x[0] * x[1], 0]) / jnp.linalg.norm(x) / jnp.abs(x[0])


def test_a_mapped_result_is_judged_by_its_values_alone(mirrored, tmp_path):
    assert "different modes" in mirrored.warnings[0] and not mirrored.converged
    assert "different modes" in mirrored.map(lambda x: x[0]).warnings[0]
    squares, points = mirrored.map(lambda x: {"s": x**2}), mirrored.map(direction, hj.Sphere(2))
    np.testing.assert_allclose(squares.draws["s"], mirrored.draws**2)
    assert squares.summary(prob=0.5)["upper"][0] == pytest.approx((9 + 0.6745) ** 2, rel=0.01)
    assert np.linalg.norm(points.summary().mean) == pytest.approx(1)
    for result in squares, points, points.map(lambda x: x[1]):
        result.save(tmp_path / "mapped.npz")
        loaded = hj.load(tmp_path / "mapped.npz")
        assert (loaded.space, loaded.kept) == (result.space, result.kept)
        assert loaded.warnings == result.warnings == [] and loaded.converged


def test_values_on_a_quotient_are_aligned(mirrored):
    space = hj.Quotient(hj.Euclidean(2), jnp.multiply, np.array([1.0, -1.0]))
    aligned = mirrored.map(lambda x: x, space)
    np.testing.assert_array_equal(np.abs(aligned.draws), np.abs(mirrored.draws))
    assert np.all(aligned.draws[..., 0] > 0) and aligned.warnings == []


def test_a_batch_is_mapped_inside_vmap_or_outside(mirrored):
    batch = stacked([mirrored, mirrored])

    def mapped(result):
        return result.map(direction, hj.Sphere(2))

    inside, outside = jax.jit(jax.vmap(mapped))(batch), mapped(batch)
    jax.tree.map(np.testing.assert_allclose, inside, outside)
    assert outside.draws.shape == (2, 4, 500, 3) and outside.warnings == []


def test_each_prediction_has_its_own_draw_and_its_own_noise(mirrored):
    y = mirrored.predict(KEY, lambda key, x: x[0] + jax.random.normal(key, (3,)))
    noise = np.ravel(y - mirrored.draws[..., :1])
    assert y.shape == (4, 500, 3) and len(set(noise)) == noise.size
    assert stats.kstest(noise, "norm").pvalue > 0.001


def test_memory_does_not_grow_with_the_draws_times_the_data(mirrored):
    def mapped(result, data):
        return result.map(lambda x: jnp.sort(data * x[0])[5]).draws

    program = jax.jit(mapped).lower(mirrored, np.zeros(10**6)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200e6  # All at once takes 16e9.


def test_bad_functions_are_named(mirrored):
    for arguments, message in [
        ((3,), "f must be a function"),
        ((lambda x: None,), "f returned no array"),
        ((lambda x: x, hj.Sphere(1)), r"f\(x\) is not on Sphere\(1\)"),
        ((lambda x: x, hj.Sphere(2)), r"f\(x\) has shape"),
        ((lambda x: x, hj.Positive()), "Power"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            mirrored.map(*arguments)
    with pytest.raises(TypeError, match="key must be"):
        mirrored.predict(0, lambda key, x: x)
    with pytest.raises(TypeError, match="simulate must be"):
        mirrored.predict(KEY, None)


def test_float64_draws_are_not_rounded_in_a_float32_process(rng):
    days = 2459000.1234 + 1e-3 * chains(rng, 1, (4, 500))
    result, hours = result_of(rng, hj.Euclidean(), days), (days - 2459000) * 24
    poses = np.tile(np.eye(3), (4, 500, 1, 1))
    poses[..., 0, 2] = days

    def to_hours(t):
        return jnp.subtract(t, 2459000) * 24

    with jax.enable_x64(False):
        found = [
            result.map(to_hours).draws,
            result.map(to_hours, hj.Positive()).draws,
            result.predict(KEY, lambda key, t: to_hours(t) + 0 * jax.random.normal(key)),
        ]
        assert result.summary(to_hours).mean == pytest.approx(hours.mean(), abs=1e-9)
        mean = result_of(rng, hj.SE(2), poses).summary().mean
    assert mean[0, 2] == pytest.approx(days.mean(), abs=1e-6)
    for values in found:
        assert isinstance(values, np.ndarray)
        np.testing.assert_allclose(values, hours, atol=1e-9)


def test_noise_from_numpy_differs_between_draws(rng):
    result = result_of(rng, hj.Euclidean(), np.zeros((2, 100)))
    for values in (
        result.predict(KEY, lambda key, x: x + rng.normal()),
        result.predict(KEY, lambda key, x: x + 2.0 * rng.integers(2)),
        result.predict(KEY, lambda key, x: rng.normal() + 0 * jax.random.normal(key)),
        result.map(lambda x: x + rng.normal(size=2)).draws[..., 0],
    ):
        assert np.std(values) == pytest.approx(1, abs=0.2)
    with pytest.raises(TypeError, match="noise that JAX cannot see"):
        jax.jit(lambda result: result.predict(KEY, lambda key, x: x + rng.normal()))(result)
