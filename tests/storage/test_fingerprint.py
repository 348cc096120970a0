"""A checkpoint knows its density, however little of the log density a change moves."""

import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.runtime.tracing import trace
from homjax.storage import archive
from homjax.storage.fingerprint import Identity, difference, fingerprint
from homjax.storage.formula import formula
from tests.sampling.long_runs import child

SPACE = hj.Euclidean(2)
Y = np.random.default_rng(0).normal(10.0, 1.0, 50_000)
A, B = np.array([1e-9, 2e-9]), np.array([3e-9, 1e-9])
PROBES = [np.random.default_rng(1).normal(size=(8, 2)).astype(np.float32)]


def with_prior(prior):
    return lambda x: prior(x) - 0.5 * jnp.sum((Y - x[1]) ** 2)


def beta(a, b):
    return lambda x: a * jax.nn.log_sigmoid(x[0]) + b * jax.nn.log_sigmoid(-x[0])


def faint(a, b):
    """It bears on the same coordinate as the data do, and is lost in their rounding."""
    return lambda x: jnp.sum(a * x[1] + b * x[1] ** 2)


def identity(prior, defaults=(), **settings):
    logdensity = trace(with_prior(prior), SPACE, "logdensity")
    return Identity(SPACE, jax.random.key(0), settings, dict(defaults), {}, logdensity, None, None)


@pytest.fixture
def stored(tmp_path):
    def store(call, old=False, **changes):
        entries = fingerprint(call, PROBES)
        entries["fingerprint"] |= changes
        if old:
            del entries["fingerprint"]["formulas"]
        archive.write(tmp_path / "state", "state", entries)
        return archive.read(tmp_path / "state")

    with jax.enable_x64(False):
        yield store


PAIRS = {
    "constants": (faint(3e-9, 7e-9), faint(7e-9, 3e-9)),
    "arrays": (faint(A, B), faint(B, A)),
    "jitted": (jax.jit(faint(3e-9, 7e-9)), jax.jit(faint(7e-9, 3e-9))),
    "sign": (lambda x: 1e-9 * x[1], lambda x: -(1e-9 * x[1])),
    "power": (lambda x: 1e-9 * x[1] ** 2, lambda x: 1e-9 * x[1] ** 4),
}


@pytest.mark.parametrize("name", PAIRS)
def test_change_that_rounding_hides_is_refused(stored, name):
    first, second = PAIRS[name]
    state = stored(identity(first))
    assert difference(identity(first), state) is None
    assert "its logdensity had" in difference(identity(second), state)


def test_swapped_numbers_are_refused_after_an_upgrade_of_jax_but_a_new_spelling_is_not(stored):
    state = stored(identity(faint(3e-9, 7e-9)), jax="0.1")
    assert "other places" in difference(identity(faint(7e-9, 3e-9)), state)
    assert difference(identity(lambda x: 3e-9 * x[1] + 7e-9 * x[1] * x[1]), state) is None


def test_file_without_a_formula_sees_a_prior_that_the_data_dwarf(stored):
    state = stored(identity(beta(3.0, 7.0)), old=True)
    assert difference(identity(beta(3.0, 7.0)), state) is None
    assert "other values" in difference(identity(beta(7.0, 3.0)), state)


def test_callback_is_known_by_its_values(stored):
    def calling(c):
        like = jax.ShapeDtypeStruct((), np.float32)
        return lambda x: x[0] * jax.pure_callback(lambda: np.float32(c), like)

    state = stored(identity(calling(2)))
    assert difference(identity(calling(2)), state) is None
    assert "other values" in difference(identity(calling(3)), state)


def test_setting_that_a_file_lacks_counts_as_its_default(stored):
    prior, defaults = beta(3.0, 7.0), {"tempering": False}
    state = stored(identity(prior))
    assert difference(identity(prior, defaults, tempering=False), state) is None
    assert "tempering=False" in difference(identity(prior, defaults, tempering=True), state)


def test_formula_ignores_how_it_is_spelt():
    spellings = [
        lambda x: 2.5 * jnp.sin(x[0]) + A @ x + 3.0,
        lambda x: jax.jit(lambda s: s * 2.5)(jnp.sin(x[0])) + (3 + jnp.dot(jnp.asarray(A), x)),
        jax.jit(lambda x: [jnp.cos(x), A @ x + jnp.array(2.5) * jnp.sin(x[0]) + 3.0][1]),
    ]
    assert len({formula(trace(each, SPACE, "f")) for each in spellings}) == 1


VARIED = """
import jax, numpy as np, homjax as hj
from homjax.runtime.tracing import trace
from homjax.storage.formula import formula

def f(x):
    total = sum(len(name) * jax.nn.softplus(x[0]) for name in {"a", "bb", "ccc", "dddd"})
    looped = jax.lax.map(lambda a: 2.5 * a ** 1.5, x[np.array([1, 0])])
    return total + hj.expm(jax.numpy.outer(x, looped))[0, 1]

def g(x):
    return 2.5 * jax.nn.softplus(np.arange(2.0) @ x) + 3.5

program = jax.jit(lambda g: jax.grad(g)(np.ones(2))).lower(trace(g, hj.Euclidean(2), "g"))
found = repr((formula(trace(f, hj.Euclidean(2), "f")), program.as_text()))
"""


def test_formula_and_the_program_that_jax_caches_are_the_same_in_a_new_process():
    exec(VARIED, here := {})
    with child(VARIED + "print(found)", stdout=subprocess.PIPE) as process:
        assert process.communicate()[0].strip() == here["found"]
