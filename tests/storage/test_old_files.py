"""What each release stored, for each kind of mass, frame and sampler, through public calls alone.

If one of these fails, old files no longer open whole. Add a migration; never write them again.
"""

import shutil

import jax
import numpy as np
import pytest

import homjax as hj
from homjax.adaptation.joint import Status
from homjax.distributions import HyperbolicWrappedNormal
from tests import truths
from tests.sampling.long_runs import STORED
from tests.storage.old_runs import CASES, record, run, wide

DRAWS = 1000


def stored(part):
    """Run a test on each sample that has this part, in the sample's precision."""
    folders = sorted(path.parent for path in STORED.glob(f"v*/*/{part}"))
    names = [f"{folder.parent.name}-{folder.name}" for folder in folders]
    return pytest.mark.parametrize("folder", folders, ids=names, indirect=True)


@pytest.fixture
def folder(request):
    with jax.enable_x64(CASES[request.param.name].x64):
        yield request.param


def assert_starts_as_stored(result, folder, num_draws):
    found = record(result)
    with np.load(folder / "expected.npz") as expected:
        for name, old in expected.items():
            if old.ndim > 1:
                new = np.asarray(found[name])[:, :num_draws]
                np.testing.assert_array_equal(new, old[:, :num_draws], strict=True)
            elif "warmup" in name or num_draws == 20:
                np.testing.assert_array_equal(found[name], old)


def assert_samples_the_target(result, name):
    case = CASES[name]
    values = case.statistic(result.draws)
    assert values.shape == (2, DRAWS)
    assert truths.z_score(values, case.mean) < truths.Z_LIMIT
    assert truths.z_score(values, 0.6 * case.mean) > truths.Z_LIMIT
    assert result.stats["acceptance_rate"].mean() > 0.6


@stored("result.npz")
def test_result_opens_whole(folder):
    result = hj.load(folder / "result.npz")
    assert_starts_as_stored(result, folder, 20)
    assert result.ok and result.kept == ("keep" in CASES[folder.name].options)
    assert all(isinstance(warning, str) for warning in result.warnings)
    assert "r_hat" in str(result.summary())
    if folder.name == "joint":
        assert result.state.joint.status == Status.IN_USE
    if folder.name == "hessian":
        assert result.state.hessian.in_use and not result.state.hessian.metric.mass.factor.is_dense


@stored("drawing")
def test_checkpoint_from_sampling_resumes_with_its_draws_unchanged(folder, tmp_path):
    name, copy = folder.name, shutil.copytree(folder / "drawing", tmp_path / "copy")
    done = 10 // CASES[name].options.get("thin", 1)
    assert hj.load(copy).stats["lp"].shape == (2, done)
    run(name, checkpoint=copy, num_samples=DRAWS // 2)
    result = run(name, checkpoint=copy, num_samples=DRAWS)
    assert_starts_as_stored(result, folder, done)
    assert_starts_as_stored(hj.load(copy), folder, done)
    assert_samples_the_target(result, name)


@stored("warming")
def test_checkpoint_from_warm_up_resumes(folder, tmp_path):
    copy = shutil.copytree(folder / "warming", tmp_path / "copy")
    assert_samples_the_target(run(folder.name, checkpoint=copy, num_samples=DRAWS), folder.name)


@stored("result.npz")
def test_state_carries_on_with_its_tuning(folder):
    old = hj.load(folder / "result.npz")
    result = run(folder.name, init=old.state, num_warmup=0, num_samples=DRAWS)
    np.testing.assert_allclose(result.stats["step_size"][:, 0], old.stats["step_size"][:, 0], 1e-5)
    assert_samples_the_target(result, folder.name)


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_ladder_keeps_its_record_under_its_new_names(version, tmp_path):
    with jax.enable_x64(False):
        copy = shutil.copytree(STORED / version / "tempered/drawing", tmp_path / "copy")
        before = hj.load(copy).summary()
        after = run("tempered", checkpoint=copy, num_samples=10).summary()
    assert after.round_trips == before.round_trips > 0
    assert after.log_normalizer == pytest.approx(before.log_normalizer, abs=1e-5)


def test_a_checkpoint_refuses_a_reference_with_another_formula(tmp_path):
    sphere = hj.Sphere(2)
    others = [
        (sphere.random, lambda x: 0.0 * x[1] + x[0] * x[2]),
        (sphere.random, lambda x: 0.0 * x[1]),
        (lambda key: -sphere.random(key), wide),
    ]
    with jax.enable_x64(False):
        run("reference", checkpoint=tmp_path)
        for reference in others:
            with pytest.raises(ValueError, match="its reference"):
                run("reference", checkpoint=tmp_path, reference=reference)
        run("reference", checkpoint=tmp_path, reference=(sphere.random, lambda x: wide(x)))


def test_a_respelt_law_with_other_parameters_is_still_refused(tmp_path, monkeypatch):
    copy = shutil.copytree(STORED / "v2/law/drawing", tmp_path / "copy")
    law = HyperbolicWrappedNormal(np.array([1.25, 0.75, 0.0]), 0.5 + 1e-8)
    monkeypatch.setitem(CASES, "law", CASES["law"]._replace(logdensity=law.log_prob))
    with pytest.raises(ValueError, match="logdensity gave other values"):
        run("law", checkpoint=copy)


def test_checkpoint_that_began_from_a_state_resumes(tmp_path):
    folder = shutil.copytree(STORED / "v1/dense/carried", tmp_path / "copy")
    state, before = hj.load(STORED / "v1/dense/result.npz").state, hj.load(folder).draws
    result = run("dense", init=state, num_warmup=0, num_samples=DRAWS, checkpoint=folder)
    for name, draws in before.items():
        np.testing.assert_array_equal(result.draws[name][:, :10], draws)
    assert_samples_the_target(result, "dense")
