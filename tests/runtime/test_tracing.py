"""The function that was passed is the one that runs, and equal programs share their compilation."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import homjax as hj
from homjax.runtime.tracing import trace, trace_logdensity

SPACE = hj.Euclidean(3)
X = np.array([0.3, 0.7, 1.9])


def traced(function):
    return trace(function, SPACE, "f")


@jax.jit
def run(function):
    """Like the sampler, it is compiled once for each `Code`."""
    return jax.value_and_grad(function)(X.copy())


def with_jvp(slope):
    f = jax.custom_jvp(lambda x: jnp.sum(x))
    f.defjvp(lambda x, t: (f(*x), jnp.sum(slope * t[0])))
    return f


def with_vjp(slope):
    f = jax.custom_vjp(lambda x: jnp.sum(x))
    f.defvjp(lambda x: (f(x), None), lambda _, g: (slope * g * jnp.ones(3),))
    return f


def with_callback(c):
    like = jax.ShapeDtypeStruct((), float)
    return lambda x: x[0] * jax.pure_callback(lambda: np.float64(c), like)


def scanned(c):
    return lambda x: jax.lax.scan(lambda a, b: (a + c * b, None), 0.0, x)[0]


# Each makes a function from a number. These are data, so a new number compiles nothing.
DATA = {
    "float": lambda c: lambda x: c * x[2],
    "int": lambda c: lambda x: int(c) * x[2],
    "numpy scalar": lambda c: lambda x: np.float32(c) * x[2],
    "argument": lambda c: lambda x: stats.norm.logpdf(x, c, 2 * c).sum(),
    "numpy array": lambda c: lambda x: (c * X) @ x,
    "jax array": lambda c: lambda x, w=jnp.asarray(c * X): w @ x,  # noqa: B008
    "jitted": lambda c: jax.jit(lambda x: jax.jit(lambda x: (c * X) @ x)(x) / c**2),
    "in a loop": lambda c: lambda x: jax.lax.map(lambda a: a * (c * X), x).sum(),
    "exponential": lambda c: lambda x: hj.expm(c * jnp.outer(x, x[::-1]) / 9)[0, 1],
    "library rules": lambda c: lambda x: (special.xlogy(c, x) + jax.nn.relu(x)).sum(),
}
# These are part of the program.
CODE = {
    "exponent": lambda c: lambda x: jnp.sum(x**c),
    "inner exponent": lambda c: lambda x: jnp.sum(jax.jit(jnp.power)(x, c / jnp.ones(3))),
    "index": lambda c: lambda x: x[int(c) - 2],
    "inner literal": scanned,
    "inner const": lambda c: lambda x: jax.lax.map(jax.jit(lambda a: a * (c * X)), x).sum(),
    "branch": lambda c: lambda x: jax.lax.cond(x[0] > 0, lambda: c * x[0], lambda: x[1]),
    "jvp scalar": with_jvp,
    "jvp array": lambda c: with_jvp(c * X),
    "vjp scalar": with_vjp,
    "vjp array": lambda c: with_vjp(c * X),
    "jitted vjp": lambda c: jax.jit(with_vjp(c * X)),
}


@pytest.mark.parametrize("name", DATA | CODE)
def test_changed_number_is_used_and_compiles_only_if_it_must(name):
    make = (DATA | CODE)[name]
    first, again, other = (traced(make(c)) for c in (2.0, 2.0, 3.0))
    assert first.code == again.code and hash(first.code) == hash(again.code)
    assert (first.code == other.code) == (name in DATA)
    run(first)
    expected = jax.jit(jax.value_and_grad(make(3.0)))(X)
    np.testing.assert_allclose(np.hstack(run(other)), np.hstack(expected), rtol=1e-12)


def test_callbacks_are_equal_only_if_they_share_their_state():
    two, three = with_callback(2.0), with_callback(3.0)
    assert traced(two).code == traced(two).code
    assert [run(traced(f))[1][0] for f in (two, three)] == [2, 3]

    def noisy(x):
        jax.debug.print("{}", x)
        return x[0]

    assert traced(noisy).code == traced(noisy).code


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("make", [lambda w: lambda x: w @ x, with_jvp, with_vjp])
def test_array_changed_in_place_is_seen_and_leaves_the_earlier_trace_alone(make, x64):
    with jax.enable_x64(x64):
        weights = np.array([1.0, 2.0, 4.0])
        function = make(weights)
        before = traced(function)
        run(before)
        weights *= 2
        assert run(traced(function))[1].tolist() == [2, 4, 8]
        assert run(before)[1].tolist() == [1, 2, 4]


def test_array_changed_in_place_is_seen_though_another_program_holds_its_old_copy():
    with jax.enable_x64(False):
        weights = np.ones(3)
        other = jax.make_jaxpr(lambda x: weights * x)(X.copy())
        weights *= 2
        assert traced(lambda x: weights * x).data[0].tolist() == [2, 2, 2]
        assert np.asarray(other.consts[0]).tolist() == [1, 1, 1]


def test_programs_that_differ_subtly_are_unequal():
    functions = [
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x[0] / 0.0,
        lambda x: x[0] / -0.0,
        lambda x: {1: x},
        lambda x: {True: x},
        lambda x: [x],
        lambda x: x.astype(jnp.float32),
    ]
    codes = [traced(function).code for function in functions]
    with jax.enable_x64(False):
        codes.append(traced(functions[0]).code)
    assert len(set(codes)) == len(codes)


def test_scalars_travel_as_one_argument():
    function = traced(lambda x: sum((k + 0.5) * x[0] for k in range(100)))
    assert len(function.data) == 1
    assert function(X) == pytest.approx(5000 * X[0])


def test_closed_over_tracer_keeps_its_derivative():
    def value(c):
        function = traced(lambda x: 2.5 * c * x[0])
        assert all(isinstance(a, jax.Array) for a in jax.lax.stop_gradient(function.data))
        return function(X)

    assert jax.grad(value)(2.0) == 2.5 * X[0]


@pytest.mark.parametrize("custom", [with_jvp, with_vjp])
def test_rule_may_close_over_a_computed_constant_but_not_over_a_traced_value(custom):
    assert run(traced(lambda x: custom(jnp.log(X))(x)))[1] == pytest.approx(np.log(X))
    with pytest.raises(TypeError, match=r"custom_jvp or custom_vjp.*as an argument"):
        trace_logdensity(lambda x: custom(jnp.log(x))(x), SPACE)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_ref_from_outside_is_refused_and_its_value_serves(wrap):
    ref = jax.new_ref(jnp.asarray(X))
    with pytest.raises(TypeError, match=r"jax\.Ref.*ref\[\.\.\.\]"):
        traced(wrap(lambda x: ref[...] @ x))
    value = ref[...]
    assert traced(wrap(lambda x: jax.new_ref(value)[...] @ x))(X) == pytest.approx(X @ X)


@pytest.mark.filterwarnings("error")
def test_masked_array_that_loses_its_mask_is_noticed():
    y = np.ma.masked_values([0.1, -9999, 0.3], -9999)
    with pytest.warns(UserWarning, match="without its mask"):
        traced(lambda x: stats.norm.logpdf(jnp.array(y), x).sum())
    traced(lambda x: stats.norm.logpdf(y.compressed(), x[0]).sum())
    traced(lambda x: stats.norm.logpdf(y.data, x).sum(where=~y.mask))


def test_column_of_a_table_is_named_in_the_error():
    module = types.ModuleType("pandas.core.series")
    exec("import numpy\nclass Series:\n def __rmul__(s, x): return numpy.asarray(x)", vars(module))
    with pytest.raises(TypeError, match=r"pandas object.*to_numpy"):
        traced(lambda x: x * module.Series())


def test_a_debug_callback_is_the_same_program_at_each_trace():
    def code(callback):
        return trace(lambda x: jax.debug.callback(callback, x) or x[0], hj.Sphere(2), "f").code

    assert code(print) == code(print) != code(repr)
