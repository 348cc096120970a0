"""The airports example, against its posterior by quadrature."""

from types import SimpleNamespace

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

from examples import airports
from tests.cases import as_users
from tests.truths import Z_LIMIT, z_score

matplotlib.use("Agg")


def test_density_is_scipys_and_the_circles_hold_about_half_of_the_airports():
    centres, logs = airports.averages / airports.lengths[:, None], np.log(airports.alone)
    point = {"centre": centres, "log_concentration": logs, "typical": 8.0, "variation": 0.9}
    groups = [airports.airports[airports.state == i] for i in range(48)]
    laws = map(stats.vonmises_fisher, centres, airports.alone)
    truth = sum(law.logpdf(x).sum() for law, x in zip(laws, groups, strict=True))
    truth += (
        stats.norm(8, 0.9).logpdf(logs).sum() + stats.norm([7, 0], [5, 2]).logpdf([8, 0.9]).sum()
    )
    with jax.enable_x64(False):
        assert float(jax.jit(airports.logdensity)(point)) == pytest.approx(truth, abs=0.05)

    draws = {name: np.asarray(value)[None, None] for name, value in point.items()}
    figure = airports.draw(SimpleNamespace(draws=draws))
    plt.close(figure)
    inside = [
        ring.get_path().contains_points(np.transpose(airports.GLOBE.to_degrees(x)[::-1]))
        for ring, x in zip(figure.axes[0].lines, groups, strict=True)
    ]
    assert 0.35 < np.concatenate(inside).mean() < 0.55


@as_users
def test_concentrations_match_the_posterior_with_centres_integrated_out():
    with jax.enable_x64(False):
        result = airports.run(num_chains=2, num_warmup=200, num_samples=200)

    # For large κ, a state's n airports give κⁿ⁻¹ exp(−κ n (1 − the length of their average)).
    logs, n = np.linspace(5, 14, 900)[:, None], airports.counts
    likelihood = special.softmax((n - 1) * logs - np.exp(logs) * n * (1 - airports.lengths), axis=0)
    typical, variation = (x.ravel() for x in np.mgrid[7:9:40j, 0.4:1.6:40j])
    prior = stats.norm(typical, variation).pdf(logs).T
    evidence = prior @ likelihood
    hyperprior = stats.norm(7, 5).logpdf(typical) + stats.norm(0, 2).logpdf(variation)
    weights = special.softmax(np.log(evidence).sum(1) + hyperprior)
    truth = weights @ (prior @ (likelihood * logs) / evidence)
    draws = result.draws["log_concentration"]
    assert z_score(draws, truth) < Z_LIMIT < z_score(draws, np.log(airports.alone))
