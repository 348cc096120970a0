import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive, init_to_value
from scipy import integrate, special, stats

import homjax as hj
from homjax.diagnostics.convergence import ess_bulk, mcse
from homjax.interop.numpyro import HMC, NUTS, Uniform, summary, to_arviz
from tests.cases import as_users, exhaustive

PULL, KAPPA = np.array([0.0, 1.5, 0.0]), 1.5
Y = np.array([[1.2, 0.3, 0.9], [0.7, -0.4, 1.6]])


def key(seed):
    return jax.random.key(seed, impl="philox4x32" if jax.__version_info__ >= (0, 10) else None)


def z_score(draws, truth):
    return abs(np.mean(draws) - truth) / mcse(draws)


def model(y=None, *, kappa):
    v = numpyro.sample("v", dist.ProjectedNormal(PULL))
    R = numpyro.sample("R", Uniform(hj.SO(3)))
    s = numpyro.sample("s", dist.LogNormal(0.0, 0.5))
    numpyro.factor("matrix_fisher", kappa * jnp.trace(R))
    centre = numpyro.deterministic("centre", v + R[:, 2])
    with numpyro.plate("data", len(Y)):
        numpyro.sample("y", dist.Normal(centre, s).to_event(1), obs=y)


def by_hand(x):
    v, R, s = x["v"], x["R"], x["s"]
    t, normal = PULL @ v, jax.scipy.stats.norm
    direction = jnp.log(t + (1 + t**2) * normal.cdf(t) / normal.pdf(t))
    scale = -jnp.log(s) - 2 * jnp.log(s) ** 2
    return direction + KAPPA * jnp.trace(R) + scale + normal.logpdf(Y, v + R[:, 2], s).sum()


def watched(x):
    v, R = np.asarray(x["v"]), np.asarray(x["R"])
    u = R[..., 2]
    return [v[..., 0], v[..., 1], u[..., 0], np.sum(u * v, -1), np.einsum("...ii", R), x["s"]]


def quadrature(power_of_s=0):
    """The means of `watched`, over v, s and R's last column u. The turn about u is a Bessel's."""
    z, dz = np.polynomial.legendre.leggauss(16)
    z, phi = np.repeat(z, 24), np.tile(np.arange(24) * np.pi / 12, 16)
    points = np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], -1)
    area, spin = np.repeat(dz, 24), KAPPA * (1 + z)
    rays = integrate.quad_vec(lambda r: r**2 * np.exp(r * points @ PULL - r**2 / 2), 0, 12)[0]
    prior = np.outer(area * rays, area * np.exp(KAPPA * z) * special.i0(spin))
    v, u = points[:, None], points[None]
    squares = sum(np.sum((y - v - u) ** 2, -1) for y in Y)
    s = np.exp(np.linspace(-2, 2, 33))[:, None, None]
    weight = prior * np.exp(-2 * np.log(s) ** 2 - squares / (2 * s**2)) * s ** (power_of_s - Y.size)
    trace = z + (1 + z) * special.i1(spin) / special.i0(spin)
    values = [v[..., 0], v[..., 1], u[..., 0], np.sum(u * v, -1), trace, s]
    return [np.sum(weight * value) / np.sum(weight) for value in values]


@pytest.fixture(scope="module")
def mcmc():
    lengths = {"num_warmup": 500, "num_samples": 2000, "num_chains": 4}
    mcmc = MCMC(HMC(model), **lengths, chain_method="vectorized", progress_bar=False)
    fields = ("adapt_state.step_size", "z.s")
    mcmc.run(key(0), Y, kappa=KAPPA, extra_fields=fields)
    return mcmc


def test_bridge_agrees_with_quadrature(mcmc):
    bridged = watched(mcmc.get_samples(group_by_chain=True))
    for values, truth in zip(bridged, quadrature(), strict=True):
        assert z_score(values, truth) < 4 and ess_bulk(values) > 400
    # The posterior of a bridge that left out the Jacobian of log s.
    assert z_score(bridged[-1], quadrature(-1)[-1]) > 6


def test_deterministic_sites_and_extra_fields_belong_to_their_draws(mcmc):
    draws, fields = mcmc.get_samples(), mcmc.get_extra_fields()
    np.testing.assert_allclose(draws["centre"], draws["v"] + draws["R"][..., 2], atol=1e-12)
    np.testing.assert_allclose(np.exp(fields["z.s"]), draws["s"])
    offset = fields["potential_energy"] + jax.jit(jax.vmap(by_hand))(draws) + fields["z.s"]
    assert np.ptp(offset) < 1e-8
    assert np.all(fields["energy"] >= fields["potential_energy"])
    assert 0.7 < np.mean(fields["accept_prob"]) < 0.95
    assert np.ptp(fields["adapt_state.step_size"]) == 0


def test_print_summary_predictive_arviz_and_pickle_take_the_run(mcmc, capsys):
    mcmc.print_summary()
    printed = capsys.readouterr().out
    assert "R[2,2]" in printed and "Number of divergences" in printed and "centre" not in printed
    draws = pickle.loads(pickle.dumps(mcmc)).get_samples()
    y = jax.jit(lambda key: Predictive(model, draws)(key, kappa=KAPPA))(key(2))["y"]
    residuals = (y - draws["centre"][:, None]) / draws["s"][:, None, None]
    assert np.std(residuals) == pytest.approx(1, abs=4 / np.sqrt(2 * y.size))
    data = to_arviz(mcmc)
    assert set(data["posterior"].data_vars) == {"v", "R", "s", "centre"}
    assert {"lp", "energy", "diverging", "step_size"} <= set(data["sample_stats"].data_vars)


@pytest.mark.filterwarnings("ignore:invalid value")  # print_summary, on the constant entries of L
@as_users
def test_nuts_matches_closed_forms_on_mixed_sites(capsys):
    def mixed():
        with numpyro.plate("two", 2):
            numpyro.sample("angle", dist.VonMises(3.0, 2.0))
        U = numpyro.sample("U", Uniform(hj.U(1)))
        numpyro.factor("action", 3 * U[0, 0].imag)
        numpyro.sample("L", dist.LKJCholesky(2, 2.0))
        top = numpyro.sample("top", dist.Gamma(3.0))
        numpyro.sample("below", dist.Uniform(0.0, top))

    mcmc = MCMC(NUTS(mixed), num_warmup=300, num_samples=3000)
    mcmc.run(key(0))
    draws = jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))
    for values, truth, wrong in [
        (np.cos(draws["angle"][..., 1] - 3), special.i1(2) / special.i0(2), 0.6),
        (
            draws["angle"][..., 0] < 0,
            stats.vonmises.sf(np.pi - 3, 2) + stats.vonmises.cdf(-3, 2),
            0,
        ),
        (draws["U"][..., 0, 0].imag, special.i1(3) / special.i0(3), -0.81),
        (draws["L"][..., 1, 0] ** 2, 1 / 5, 1 / 3),
        (draws["below"], 1.5, 1.0),
    ]:
        assert z_score(values, truth) < 4 < z_score(values, wrong)

    mcmc.print_summary()
    assert "U_im[0,0]" in capsys.readouterr().out
    ours = summary(mcmc)
    assert set(ours.mean) == {"angle", "U", "L", "top", "below"}
    assert np.all(np.cos(ours.mean["angle"] - 3) > 0.99) and ours.mean["U"].imag > 0.99


def two_modes(kappa):
    angle = numpyro.sample("angle", Uniform(hj.Torus(1)))
    numpyro.factor("wells", kappa * jnp.cos(2 * angle[0]))


def test_sequential_chains_start_where_told_and_carry_on_without_warming_up_again():
    kernel = HMC(two_modes, init_strategy=init_to_value(values={"angle": np.array([3.14])}))
    lengths = {"num_warmup": 100, "num_samples": 50, "num_chains": 2}
    mcmc = MCMC(kernel, **lengths, chain_method="sequential", jit_model_args=True)
    kappa = jnp.asarray(1e4)
    mcmc.run(jax.random.PRNGKey(0), kappa)
    assert np.all(np.abs(mcmc.get_samples()["angle"]) > 3)

    mcmc.warmup(jax.random.PRNGKey(0), kappa, init_params={"angle": np.array([[0.01], [3.14]])})
    tuned = mcmc.post_warmup_state.adapt_state
    kernel.warm_up = None
    with pytest.warns(hj.SamplingWarning, match="different modes"):
        mcmc.run(jax.random.PRNGKey(1), kappa)
    near, far = np.abs(mcmc.get_samples(group_by_chain=True)["angle"])
    assert np.all(near < 0.1) and np.all(far > 3) and len(np.unique(far)) > 20
    np.testing.assert_array_equal(mcmc.last_state.adapt_state, tuned)
    np.testing.assert_array_equal(mcmc.last_state.i, 150)


def warnings_of(mcmc, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mcmc.run(jax.random.key(0), *args)
    return [str(w.message) for w in caught if w.category is hj.SamplingWarning]


def test_sequential_chains_start_in_every_mode_and_the_run_warns_as_its_summary_does():
    lengths = {"num_warmup": 100, "num_samples": 100, "num_chains": 2}
    mcmc = MCMC(HMC(two_modes), **lengths, chain_method="sequential", progress_bar=False)
    said = warnings_of(mcmc, 100.0)
    assert any("2 optima" in text and "tempering=True" in text for text in said)
    assert said == summary(mcmc).warnings
    assert np.ptp(np.cos(mcmc.get_samples()["angle"])) > 1.9


@exhaustive
def test_tempering_weighs_the_modes_and_gives_the_marginal_likelihood():
    def model():
        angle = numpyro.sample("angle", Uniform(hj.Torus(1)))[0]
        near, far = dist.VonMises(0.0, 50.0), dist.VonMises(3.0, 200.0)
        numpyro.factor("y", jnp.logaddexp(near.log_prob(angle), np.log(3) + far.log_prob(angle)))

    lengths = {"num_warmup": 300, "num_samples": 1000, "num_chains": 2}
    kernel = HMC(model, tempering=True)
    mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
    assert warnings_of(mcmc) == []
    near = np.cos(mcmc.get_samples(group_by_chain=True)["angle"][..., 0]) > 0
    assert z_score(near, 0.25) < 4 < z_score(near, 0.5)
    report, truth = summary(mcmc), np.log(4 / (2 * np.pi))
    assert len(report.modes) == 2 and report.round_trips > 100
    rates = mcmc.get_extra_fields(group_by_chain=True)["accept_prob"]
    np.testing.assert_allclose(mcmc.last_state.mean_accept_prob, rates.mean(axis=1))
    assert abs(report.log_normalizer - truth) < 4 * report.log_normalizer_error < 0.2


@exhaustive
@as_users
def test_a_reference_is_drawn_from_in_the_shapes_of_the_sites():
    def model():
        numpyro.sample("angle", dist.VonMises(1.0, 20.0))
        numpyro.factor("constant", 3.0)

    wide = dist.VonMises(0.0, 0.5)
    reference = (lambda key: {"angle": wide.sample(key)}), (lambda x: wide.log_prob(x["angle"]))
    kernel = HMC(model, tempering=5, reference=reference)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)
    assert warnings_of(mcmc) == []
    report = summary(mcmc)
    assert abs(report.log_normalizer - 3) < 4 * report.log_normalizer_error < 0.3


def test_a_mode_that_rounding_makes_spoils_nothing():
    """At huge degrees of freedom, the difference of the two log gammas is rounding alone."""
    y = stats.t(4).rvs(100, random_state=0)

    def model():
        freedom = numpyro.sample("freedom", dist.LogNormal(1.0, 1.0))
        numpyro.sample("y", dist.StudentT(freedom), obs=y)

    mcmc = MCMC(HMC(model), num_warmup=500, num_samples=2000, progress_bar=False)
    with jax.enable_x64(False):
        assert warnings_of(mcmc) == []
    logs = np.linspace(-1, 6, 400)
    heights = stats.t(np.exp(logs)).logpdf(y[:, None]).sum(0) + stats.norm(1).logpdf(logs)
    draws = np.log(mcmc.get_samples(group_by_chain=True)["freedom"])
    assert z_score(draws, special.softmax(heights) @ logs) < 4 < z_score(draws, 1.0)


def test_new_data_compile_nothing_and_a_changed_global_is_seen(caplog):
    shift = np.zeros(2)

    def model(y):
        mu = numpyro.sample("mu", dist.Normal(shift, 1.0))
        numpyro.deterministic("offset", mu - shift)
        numpyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    def mean(y):
        mcmc.run(jax.random.key(0), np.full(2, y))
        draws = mcmc.get_samples()
        np.testing.assert_allclose(draws["offset"], draws["mu"] - shift, atol=1e-9)
        return pytest.approx(float(np.mean(draws["mu"])), abs=0.15)

    kernel = HMC(model, mass=np.full(2, 2.0))
    mcmc = MCMC(kernel, num_warmup=100, num_samples=400, jit_model_args=True)
    mcmc.progress_bar = True  # Without it, NumPyro compiles its own loop for every run.
    with jax.log_compiles():
        assert mean(2.0) == 1 and "Compiling" in caplog.text
        caplog.clear()
        assert mean(4.0) == 2 and "Compiling" not in caplog.text
    shift += 2
    assert mean(4.0) == 3
    # A state from before the data changed has a density that no proposal could match.
    mcmc.post_warmup_state = mcmc.last_state
    assert mean(-6.0) == -2


PARALLEL = """
import jax, numpy as np, numpyro, numpyro.distributions as dist
from homjax.interop.numpyro import HMC, summary

jax.config.update("jax_num_cpu_devices", 2)
kernel = HMC(lambda: numpyro.sample("a", dist.VonMises(3.0, 50.0)))
mcmc = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=500, num_chains=2)
mcmc.run(jax.random.key(0))
a, table = mcmc.get_samples(group_by_chain=True)["a"], summary(mcmc)
assert mcmc.chain_method == "parallel" and a.dtype == "float32" and np.any(a[0] != a[1])
assert abs(table.mean["a"] - 3) < 4 * table["mcse"] < 0.05, table
"""


@exhaustive
def test_parallel_chains_in_float32():
    environment = os.environ | {"PYTHONPATH": str(Path(hj.__file__).parents[1])}
    environment.pop("JAX_ENABLE_X64", None)
    run = subprocess.run([sys.executable, "-c", PARALLEL], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_bad_arguments_are_named():
    for name, value in [
        ("target_accept_prob", 80),
        ("mass", "full"),
        ("init_strategy", {}),
        ("tempering", 2),
        ("reference", np.sum),
    ]:
        with pytest.raises((TypeError, ValueError), match=name):
            HMC(model, **{name: value})
    with pytest.raises(ValueError, match="no draws"):
        summary(MCMC(HMC(model), num_warmup=1, num_samples=1))
