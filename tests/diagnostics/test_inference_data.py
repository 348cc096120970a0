import sys

import arviz as az
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.stats import norm

import homjax as hj
from homjax.diagnostics.inference_data import to_arviz
from homjax.spaces.product import as_space

matplotlib.use("agg")

SPACE = as_space({"U": hj.U(1), "axis": hj.RealProjective(1), "scales": (hj.Positive(),)})


def run(chains=2, draws=100):
    rng = np.random.default_rng(0)
    a, b, c, energy = rng.normal(size=(4, chains, draws))
    signs = (-1) ** np.arange(chains)[:, None, None]
    points = {
        "U": np.exp(1j * a)[..., None, None],
        "axis": signs * np.stack([np.cos(0.1 * b), np.sin(0.1 * b)], axis=-1),
        "scales": (np.exp(c),),
    }
    return points, {"lp": -energy, "energy": energy, "diverging": energy > 2}


def test_draws_and_statistics_arrive_under_their_names():
    points, stats = run()
    data = to_arviz(SPACE, points, stats)
    posterior = data["posterior"]
    assert set(posterior.data_vars) == {"U", "axis", "axis_projector", "scales.0"}
    assert posterior["axis"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(posterior["axis"], points["axis"])
    np.testing.assert_array_equal(posterior["U"].sel(part="im"), points["U"].imag)
    entry = posterior["axis_projector"].sel(axis_projector_entry="1, 0")
    np.testing.assert_allclose(entry, np.prod(points["axis"], axis=-1))
    for name, values in stats.items():
        np.testing.assert_array_equal(data["sample_stats"][name], values)


def test_arviz_summarises_it():
    points, stats = run()
    table = az.summary(to_arviz(SPACE, points, stats), round_to=6)
    assert table["mean"]["U[0, 0, re]"] == pytest.approx(points["U"].real.mean(), abs=1e-5)
    assert table["r_hat"]["axis_projector[0, 0]"] < 1.05 < table["r_hat"]["axis[0]"]


@pytest.mark.parametrize("plot", ["plot_trace", "plot_energy"])
def test_arviz_plots_it(plot):
    plt.close("all")
    getattr(az, plot)(to_arviz(SPACE, *run()), backend="matplotlib")
    assert any(axes.lines or axes.collections for axes in plt.gcf().axes)
    plt.close("all")


@pytest.mark.filterwarnings("error::UserWarning")
def test_many_short_chains_keep_their_axes():
    points, stats = run(chains=8, draws=3)
    assert to_arviz(None, points["axis"], stats)["posterior"]["x"].shape == (8, 3, 2)


def test_without_arviz_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ModuleNotFoundError, match="pip install"):
        to_arviz(SPACE, *run())


def test_no_name_makes_a_variable_vanish():
    points, stats = run()
    names = ["axis_dim_0", "axis_dim_0_", "axis_projector_entry", "U_dim_0", "chain", "part"]
    points |= {name: stats["lp"] + i for i, name in enumerate(names)}
    space = {"U": hj.U(1), "axis": hj.RealProjective(1), "scales": (hj.Positive(),)}
    space = as_space(space | dict.fromkeys(names, hj.Euclidean()))
    posterior = to_arviz(space, points, stats)["posterior"]
    for name in names:
        found = posterior.data_vars[name + "_" * (name in ("chain", "part"))]
        np.testing.assert_array_equal(found, points[name])
    both = to_arviz(None, {"a.b": stats["lp"], "a": {"b": stats["lp"]}}, stats)["posterior"]
    assert set(both.data_vars) == {"a.b", "a.b_"}
    assert "1, 0" in posterior["axis_projector"].coords["axis_projector_entry_"]


def test_a_variable_may_have_the_name_of_a_statistic_or_a_slash():
    _, stats = run()
    x = np.stack([stats["lp"]] * 3, axis=-1)
    points = {"energy": x, "layer/w": x + 1, "layer.w": x + 2}
    data = to_arviz(None, points, stats, dims={"layer/w": ["layer/k"]})
    assert data["sample_stats"]["energy"].dims == ("chain", "draw")
    found = sorted(data["posterior"].data_vars.values(), key=lambda values: float(values.mean()))
    np.testing.assert_array_equal(found, list(points.values()))
    assert found[2].name == "layer.w"


def test_leave_one_out_matches_the_conjugate_formula():
    rng, stats = np.random.default_rng(0), run(4, 1000)[1]
    y = rng.normal(size=20)
    mean = y.mean() + rng.normal(size=(4, 1000)) / np.sqrt(20)
    data = to_arviz(
        None,
        {"mean": mean},
        stats,
        log_likelihood=lambda x: norm.logpdf(y, x["mean"]),
        posterior_predictive=mean[..., None] + rng.normal(size=(4, 1000, 20)),
        observed_data={"height": list(y)},
        dims={"height": ["person"]},
        coords={"person": np.arange(100, 120)},
    )
    for group in "log_likelihood", "posterior_predictive", "observed_data":
        assert data[group]["height"].coords["person"][-1] == 119
    exact, loo = norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(20 / 19)).sum(), az.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        float(exact), abs=0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihood": lambda x: x.sum()}, "log_likelihood returned one number"),
        (
            {"posterior_predictive": np.zeros((200, 2))},
            r"posterior_predictive has shape.*\(2, 100\)",
        ),
        ({"posterior_predictive": np.sin}, "posterior_predictive is a function.*predict"),
        ({"dims": {"z": ["k"]}}, "dims names 'z'"),
        ({"dims": {"x": ["k", "l"]}}, "x has 1 axes"),
        ({"dims": {"x": ["k"]}, "coords": {"k": [1, 2, 3]}}, "2 entries along 'k'"),
    ],
)
def test_bad_groups_are_named(options, message):
    points, stats = run()
    with pytest.raises(ValueError, match=message):
        to_arviz(None, points["axis"], stats, **options)
