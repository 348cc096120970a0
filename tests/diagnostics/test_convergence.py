import arviz as az
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from homjax.diagnostics.convergence import ess_bulk, ess_tail, mcse, r_hat, tails, traced_figures

ALL = [r_hat, ess_bulk, ess_tail, mcse]


def autoregression(rho, *shape):
    noise = np.random.default_rng(0).normal(size=shape)
    noise[..., 0] /= np.sqrt(1 - rho**2)
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)


def assorted(chains, draws):
    x = autoregression(0.5, chains, draws)
    by_chain = np.arange(chains)[:, None]
    others = [autoregression(rho, chains, draws) for rho in (0, 0.99, -0.7)]
    return np.stack([x, *others, np.exp(3 * x), np.round(2 * x), x + by_chain, x * (1 + by_chain)])


@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (2, 20), (16, 9), (4, 4)])
def test_diagnostics_match_arviz(shape):
    x = assorted(*shape)
    for ours, theirs in [
        (r_hat, lambda column: az.rhat(column, method="rank")),
        (ess_bulk, lambda column: az.ess(column, method="bulk")),
        (ess_tail, lambda column: az.ess(column, method="tail", prob=(0.05, 0.95))),
        (mcse, lambda column: az.mcse(column, method="mean")),
    ]:
        expected = [np.asarray(theirs(column)).item() for column in x]
        np.testing.assert_allclose(ours(x), expected, rtol=1e-8, err_msg=ours.__name__)


def test_the_figures_in_jax_are_the_same():
    x = assorted(4, 500)
    expected = r_hat(x), ess_bulk(x), ess_tail(x)
    found = list(map(jax.jit(traced_figures), x))
    np.testing.assert_allclose([figures[:3] for figures in found], np.transpose(expected))
    np.testing.assert_allclose([figures.tails for figures in found], list(map(tails, x)))


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.8])
def test_ess_matches_the_autoregressive_formula(rho):
    x = autoregression(rho, 30, 4, 2000)
    assert np.mean(ess_bulk(x)) == pytest.approx(8000 * (1 - rho) / (1 + rho), rel=0.05)


@pytest.mark.parametrize("shape", [(4, 250), (64, 1), (64, 4)])
def test_mcse_is_the_scatter_of_the_mean(shape):
    x = autoregression(0.7, 400, *shape)
    assert np.std(x.mean(axis=(1, 2)) / mcse(x)) == pytest.approx(1, abs=0.12)


def test_one_chain_is_judged_by_its_halves():
    x = autoregression(0, 1, 2000)
    assert r_hat(x) < 1.01
    assert r_hat(x + np.linspace(0, 2, 2000)) > 1.1


def test_chains_stuck_apart_have_a_huge_r_hat():
    assert r_hat(np.arange(4.0)[:, None] + np.zeros(100)) > 1e6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("diagnostic", ALL)
def test_undefined_columns_are_nan_and_spare_the_others(diagnostic):
    x = autoregression(0, 4, 2, 50)
    alone = diagnostic(x[0])
    x[1], x[2, 0, 7], x[3, 1, 3] = 0.1, np.nan, np.inf
    np.testing.assert_allclose(diagnostic(x), [alone, np.nan, np.nan, np.nan])
    assert np.isnan(diagnostic(x[0, :, :3]))
