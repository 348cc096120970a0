"""The joint move keeps a law that is known by quadrature, where its approximation is at its worst.

Three directions scatter widely round a pole, with an unknown concentration. The centre is far from
them, so draws come near its cut locus, and the Hessian there is indefinite for some concentrations.
"""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import homjax as hj
from homjax.kernels.joint import Proposal, _propose, joint_transition
from homjax.linalg import sparse
from homjax.sampling.sparsity import field_of
from homjax.spaces import chart
from homjax.spaces.product import as_space

pytestmark = pytest.mark.optimised

SPACE = as_space({"k": hj.Positive(), "x": hj.Power(hj.Sphere(2), 3)})
POLE, SEEN = np.eye(3)[2], np.array([[1.0, 0, 0], [0, 0.1, -1.2], [0.3, 0, 0.5]])
CENTRE = {"k": np.array(-0.4), "x": np.array([[0.8, 0, 0.6], [0, 0, -1], [0, 0, 1]])}
NUM_CHAINS, NUM_MOVES = 4000, 12


def logdensity(p):
    k = p["k"]
    sites = jnp.sum((k * POLE + SEEN) * p["x"]) + 3 * jnp.log(k / jnp.sinh(k))
    return sites - jnp.log(k) ** 2 / 2 - jnp.log(k)


@functools.cache
def truth():
    """Exact draws, and the means of log k, of its square and of each site's height."""
    t, rng = np.linspace(-6, 5, 20_001), np.random.default_rng(0)
    k = np.exp(t)
    natural = k[:, None, None] * POLE + SEEN
    c = np.linalg.norm(natural, axis=-1)
    weights = np.exp(-(t**2) / 2) * np.prod(np.sinh(c) / c * (k / np.sinh(k))[:, None], axis=1)
    weights /= weights.sum()
    heights = (1 / np.tanh(c) - 1 / c) * natural[..., 2] / c

    i = rng.choice(len(t), NUM_CHAINS, p=weights)
    mode, u = natural[i] / c[i, :, None], rng.uniform(size=(NUM_CHAINS, 3))
    cos = (1 + np.log(u + (1 - u) * np.exp(-2 * c[i])) / c[i])[..., None]
    across = np.cross(mode, rng.normal(size=mode.shape))
    x = cos * mode + np.sqrt(1 - cos**2) * across / np.linalg.norm(across, axis=-1, keepdims=True)
    return {"k": t[i], "x": x}, weights @ np.column_stack([t, t**2, heights])


@jax.jit
def move(stretch, cut, determinant, damping):
    """The chains after some moves. A flag that is false breaks one part of the kernel."""
    pattern = sp.block_array([[np.ones((1, 1)), np.ones((1, 6))], [np.ones((6, 1)), sp.eye(6)]])
    pattern = sp.csr_array(
        pattern + sp.block_diag([sp.coo_array(np.ones((n, n))) for n in (1, 2, 2, 2)])
    )
    field, proposal = field_of(pattern), Proposal(CENTRE, np.eye(1) * 0.7, 1.8, 0.6)
    log_stretch, covers, cholesky = chart.log_stretch, chart.covers, sparse.damped_cholesky

    def factorise(*arguments):
        factor, damped = cholesky(*arguments)
        value = jnp.where(damped & ~damping, jnp.nan, determinant * factor.log_determinant)
        return factor._replace(log_determinant=value), damped

    def chain(key, Q):
        def step(Q, key):
            return joint_transition(key, logdensity, SPACE, field, proposal, Q)[0], None

        return jax.lax.scan(step, Q, jax.random.split(key, NUM_MOVES))[0]

    with (
        mock.patch.object(chart, "log_stretch", lambda *a: stretch * log_stretch(*a)),
        mock.patch.object(chart, "covers", lambda *a: covers(*a) | ~cut),
        mock.patch.object(sparse, "damped_cholesky", factorise),
    ):
        return jax.vmap(chain)(jax.random.split(jax.random.key(0), NUM_CHAINS), truth()[0])


def largest_z_score(Q):
    values = np.column_stack([Q["k"], Q["k"] ** 2, Q["x"][..., 2]])
    return np.max(np.abs(values.mean(axis=0) - truth()[1]) / stats.sem(values))


def test_the_move_keeps_the_law_and_forgets_the_start():
    start, end = truth()[0], move(True, True, True, True)
    assert largest_z_score(end) < 3.5
    assert np.corrcoef(start["k"], end["k"])[0, 1] < 0.4
    assert np.mean(start["k"] == end["k"]) < 0.15


def test_a_chain_with_no_factor_stays_where_it_is_and_the_law_is_kept():
    start, end = truth()[0], move(True, True, True, False)
    assert largest_z_score(end) < 3.5
    assert 0.2 < np.mean(start["k"] == end["k"]) < 0.8


@pytest.mark.parametrize("broken", ["stretch", "cut", "determinant"])
def test_the_law_is_lost_without_any_one_correction(broken):
    flags = [name != broken for name in ("stretch", "cut", "determinant", "damping")]
    assert largest_z_score(move(*flags)) > 6


def test_the_proposal_keeps_a_long_tail_beside_normal_axes_and_soon_leaves_it():
    """The first axis is the logarithm of an exponential variate, and the fit is too narrow."""
    rng, proposal = np.random.default_rng(0), Proposal(None, 0.6 * np.eye(4), 1.8, None)
    propose = jax.jit(jax.vmap(functools.partial(_propose, proposal)))

    def height(x):
        return x[:, 0] - np.exp(np.minimum(x[:, 0], 50)) - np.sum((x[:, 1:] / 0.6) ** 2, axis=1) / 2

    count = 20_000
    x = start = np.c_[np.log(rng.exponential(size=count)), 0.6 * rng.normal(size=(count, 3))]
    for _ in range(20):
        new, correction = propose(x, rng.normal(size=(count, 20)), rng.random(count))
        accepts = np.log(rng.random(count)) < height(new) - height(x) + correction
        x = np.where(accepts[:, None], new, x)
    assert stats.kstest(np.exp(x[:, 0]), "expon").pvalue > 1e-3
    assert stats.kstest(x[:, 1] / 0.6, "norm").pvalue > 1e-3
    assert np.mean(x[start[:, 0] < -4, 0] < -4) < 0.2
