"""A checkpointed run is the unbroken run, whatever happens to the process or the files."""

import errno
import functools
import os
import resource
import shutil
import signal
import subprocess
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import homjax as hj
from homjax import load
from homjax.sampling import layout, snapshots, starts
from homjax.sampling.engine import Engine
from homjax.storage import archive
from tests import truths
from tests.cases import as_users, exhaustive
from tests.sampling.long_runs import (
    DATA,
    assert_identical,
    child,
    logdensity,
    make_density,
    run,
    save_often,
    wait_until,
)

unbroken = functools.cache(run)


def files(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def numbers(folder, kind):
    return sorted(int(path.stem[6:]) for path in folder.glob(f"{kind}-*"))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A finished run in chunks of 60 draws."""
    folder = tmp_path_factory.mktemp("original")
    with pytest.MonkeyPatch.context() as patch:
        save_often(patch.setattr)
        assert_identical(run(checkpoint=folder), unbroken())
    assert numbers(folder, "draws") == [0, 60, 120, 180, 240]
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


@pytest.fixture
def computed(monkeypatch):
    """The iterations that are run."""
    iterations, advance = [], Engine.advance

    def counted(engine, run, segment):
        iterations.extend(range(segment.first, segment.first + segment.draws * segment.thin))
        return advance(engine, run, segment)

    monkeypatch.setattr(Engine, "advance", counted)
    return iterations


# Resuming


def test_finished_run_is_read_and_not_repeated(folder, computed):
    before = files(folder)
    assert_identical(run(checkpoint=str(folder)), unbroken())
    assert_identical(load(folder), unbroken())
    assert not computed
    assert files(folder) == before


def test_resumed_run_does_not_search_again(tmp_path, monkeypatch):
    expected, searches, search = unbroken(), [], starts.search
    monkeypatch.setattr(starts, "search", lambda *given: searches.append(1) or search(*given))
    save_often(monkeypatch.setattr)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(Engine, "advance", mock.Mock(side_effect=MemoryError))
        run(checkpoint=tmp_path)
    assert numbers(tmp_path, "state") == [0] and searches
    searches.clear()
    assert_identical(run(checkpoint=tmp_path), expected)
    assert not searches


def test_more_draws_extend_the_run(folder, computed):
    result = run(checkpoint=folder, num_samples=450)
    assert computed == list(range(500, 650))
    assert_identical(result, unbroken(num_samples=450))
    assert_identical(load(folder), result)


def test_fewer_draws_give_the_shorter_run_and_lose_nothing(folder):
    assert_identical(run(checkpoint=folder, num_samples=100), unbroken(num_samples=100))
    assert_identical(load(folder), unbroken())


@pytest.mark.parametrize("options", [{"thin": 3}, {"num_warmup": 0}])
def test_other_plans_resume(tmp_path, options):
    run(checkpoint=tmp_path / "a" / "b", num_samples=50, **options)
    assert_identical(run(checkpoint=tmp_path / "a" / "b", **options), run(**options))


def test_kept_values_resume_on_another_number_of_cores(tmp_path, monkeypatch):
    def keep(x):
        return {"high": x[2] > 0.9, "plane": (x[0] + 1j * x[1], x.astype(jnp.bfloat16))}

    with monkeypatch.context() as patch:
        patch.setattr(layout, "deal", lambda *arguments: layout.Layout(2, 2, 512))
        expected = run(keep=keep)
        run(keep=keep, num_samples=100, checkpoint=tmp_path)
    monkeypatch.setattr(layout, "deal", lambda *arguments: layout.Layout(1, 4, 512))
    assert_identical(run(keep=keep, checkpoint=tmp_path), expected)
    assert_identical(load(tmp_path), expected)
    with pytest.raises(ValueError, match="its keep gave other values"):
        run(keep=lambda x: keep(-x), checkpoint=tmp_path)


def test_density_that_is_written_anew_is_accepted(folder):
    data = jnp.array(DATA)

    def rewritten(point):
        return jnp.dot(data, point).sum() * 2

    assert_identical(run(density=rewritten, checkpoint=folder), unbroken())


def test_old_states_take_a_bounded_share_of_the_disk(tmp_path, monkeypatch):
    save_often(monkeypatch.setattr)
    run(checkpoint=tmp_path, num_samples=2000)
    states, chunks = (
        [p.stat().st_size for p in tmp_path.glob(f"{kind}-*")] for kind in ("state", "draws")
    )
    assert len(chunks) > 30
    assert sum(states) <= sum(chunks) / 4 + 3 * max(states)


# Refusing


def nudged():
    data = DATA.copy()
    data[17, 2] += 1e-14
    return data


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 1}, "another key"),
        ({"space": hj.RealProjective(2)}, r"its space is Sphere\(2\)"),
        ({"num_chains": 5}, "num_chains=4, and this call has 5"),
        ({"num_warmup": 201}, "num_warmup=200"),
        ({"thin": 2}, "thin=1"),
        ({"max_steps": 7}, "max_steps=1023"),
        ({"kernel": "nuts"}, "kernel='hmc'"),
        ({"mass": "isotropic"}, "mass="),
        ({"integrator": hj.campostrini, "target_acceptance": 0.8}, "integrator="),
        ({"target_acceptance": 0.61}, "target_acceptance="),
        ({"tempering": True}, "tempering=False"),
        ({"init": [0, 0, 1]}, "another init"),
        ({"keep": lambda x: x}, "its keep"),
        ({"density": lambda x: logdensity(x[::-1])}, "logdensity gave other values"),
        ({"density": make_density(data=nudged())}, "logdensity had other data"),
        ({"density": jax.jit(make_density(data=nudged()))}, "logdensity had other data"),
        ({"density": make_density(weight=2 + 1e-14)}, "logdensity had other constants"),
        (
            {"density": lambda x: jnp.where(x[0] > 0.9999, -jnp.inf, logdensity(x))},
            "logdensity had other constants",
        ),
    ],
)
def test_another_call_is_refused_with_the_files_untouched(folder, change, cause):
    (folder / "draws-000000000060.homjax").write_bytes(b"not even this is swept away")
    before = files(folder)
    with pytest.raises(ValueError, match=cause):
        run(checkpoint=folder, **change)
    assert files(folder) == before


def test_another_mass_is_refused_as_that(tmp_path):
    run(checkpoint=tmp_path, mass=np.eye(3), num_samples=20)
    for mass, cause in (2 * np.eye(3), "another mass"), ("auto", "mass='given'"):
        with pytest.raises(ValueError, match=cause):
            run(checkpoint=tmp_path, mass=mass)


def test_another_precision_is_refused(folder):
    with jax.enable_x64(False), pytest.raises(ValueError, match="it is in float64"):
        run(checkpoint=folder)


def test_foreign_directory_and_plain_file_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    before = files(tmp_path)
    with pytest.raises(ValueError, match=r"other files, such as 'thesis\.tex'"):
        run(checkpoint=tmp_path)
    with pytest.raises(NotADirectoryError, match="is a file"):
        run(checkpoint=tmp_path / "thesis.tex")
    with pytest.raises(ValueError, match="holds no checkpoint"):
        load(tmp_path)
    assert files(tmp_path) == before


@pytest.mark.parametrize("value", [True, "", 3])
def test_checkpoint_must_be_a_path(value):
    with pytest.raises(TypeError, match="checkpoint must be a path"):
        run(checkpoint=value)


def test_checkpoint_under_a_transformation_is_an_error(tmp_path):
    with pytest.raises(TypeError, match=r"under jax\.jit"):
        jax.jit(lambda: run(checkpoint=tmp_path / "new"))()
    assert not (tmp_path / "new").exists()


def test_chunk_of_another_run_is_not_mixed_in(folder, tmp_path):
    run(seed=1, checkpoint=tmp_path / "other", num_samples=60)
    shutil.copy(tmp_path / "other" / "draws-000000000000.homjax", folder)
    for attempt in (lambda: run(checkpoint=folder), lambda: load(folder)):
        with pytest.raises(ValueError, match="files of two runs"):
            attempt()


def test_checkpoint_of_a_later_release_is_refused_and_not_taken_for_damage(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        run(checkpoint=tmp_path)
    before = files(tmp_path)
    with pytest.raises(ValueError, match="Upgrade homjax"):
        run(checkpoint=tmp_path)
    assert files(tmp_path) == before


def test_run_resumes_after_a_change_to_the_samplers_own_arrays(tmp_path, monkeypatch):
    to_snapshot = snapshots.to_snapshot

    def renamed(*arguments):
        return to_snapshot(*arguments)._replace(arrays={".retired": np.zeros(3)})

    with monkeypatch.context() as patch:
        patch.setattr(snapshots, "to_snapshot", renamed)
        run(checkpoint=tmp_path, num_samples=100)
    result = run(checkpoint=tmp_path)
    assert_identical(result.draws[:, :100], unbroken().draws[:, :100])
    np.testing.assert_allclose(result.stats["step_size"], unbroken().stats["step_size"])
    assert truths.z_score(result.draws[:, 100:, 2], truths.mean_resultant(10, 2)) < truths.Z_LIMIT


# Crashes


def test_crash_before_any_file_operation_loses_at_most_one_chunk(tmp_path, monkeypatch, computed):
    live, crashes = tmp_path / "live", []

    def photographed(operation):
        def wrapper(*arguments, **options):
            if Path(arguments[0]).exists():
                copy = shutil.copytree(live, tmp_path / str(len(crashes)))
                crashes.append((copy, len(computed)))
            return operation(*arguments, **options)

        return wrapper

    expected = unbroken()
    computed.clear()
    with monkeypatch.context() as patch:
        save_often(patch.setattr, 100)
        patch.setattr(os, "replace", photographed(os.replace))
        patch.setattr(Path, "unlink", photographed(Path.unlink))
        run(checkpoint=live)
    assert any(0 < done < 200 for _, done in crashes)
    for copy, done in crashes:
        computed.clear()
        assert_identical(run(checkpoint=copy), expected)
        assert len(computed) <= 500 - done + 100
        assert not list(copy.glob("*.partial"))


@as_users
def test_run_survives_real_kills_and_keeps_a_second_process_out(tmp_path):
    options = {"num_warmup": 1000, "num_samples": 3000}
    code = f"model.save_often(iterations=3); model.run(checkpoint={str(tmp_path)!r}, **{options})"
    for beyond in (100, 1100):
        with child(code) as process:
            wait_until(lambda n=beyond: max(numbers(tmp_path, "state"), default=0) > n, process)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(RuntimeError, match="in use by another run"):
                run(checkpoint=tmp_path, **options)
            process.send_signal(signal.SIGCONT)
            wait_until(lambda: list(tmp_path.glob("*.partial")), process)
            process.kill()
            assert process.wait() == -signal.SIGKILL
        if beyond < 1000:
            with pytest.raises(ValueError, match="no draws to load: it is at iteration"):
                load(tmp_path)
    expected, saved = run(**options), load(tmp_path).draws
    assert 100 < saved.shape[1] < 3000
    assert_identical(saved, expected.draws[:, : saved.shape[1]])
    assert_identical(run(checkpoint=tmp_path, **options), expected)


def test_write_that_the_system_cuts_short_leaves_the_checkpoint_whole(folder):
    before, limits = files(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            run(checkpoint=folder, num_samples=450)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert "repeat the call" in caught.value.__notes__[0]
    assert files(folder) == before
    assert_identical(run(checkpoint=folder, num_samples=450), unbroken(num_samples=450))


# Damage


def test_damaged_chunk_is_computed_again_and_later_ones_are_not(folder, computed):
    (folder / "draws-000000000060.homjax").write_bytes(b"")
    with pytest.warns(UserWarning, match="after the first 60 are damaged"):
        assert_identical(load(folder).draws, unbroken().draws[:, :60])
    computed.clear()
    assert_identical(run(checkpoint=folder), unbroken())
    assert set(range(260, 320)) <= set(computed) <= set(range(200, 320))
    assert_identical(load(folder), unbroken())


def test_damaged_state_falls_back_on_the_one_before(folder, computed):
    os.truncate(folder / "state-000000000500.homjax", 1000)
    assert_identical(load(folder).draws, unbroken().draws)
    computed.clear()
    assert_identical(run(checkpoint=folder), unbroken())
    assert computed == list(range(440, 500))


def test_draws_without_any_state_are_left_alone(folder):
    for path in folder.glob("state-*"):
        os.truncate(path, 10)
    before = files(folder)
    with pytest.raises(ValueError, match="no sound state"):
        run(checkpoint=folder)
    assert files(folder) == before


HARMS = {
    "truncate": lambda data, at: data[:at],
    "flip": lambda data, at: data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :],
    "zero": lambda data, at: data[:at] + bytes(len(data[at : at + 512])) + data[at + 512 :],
    "drop": lambda data, at: data[:at] + data[at + 1 :],
    "delete": None,
}


@exhaustive
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_any_damage_that_spares_one_state_is_repaired(original, data):
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(original, Path(scratch) / "copy")
        spared = data.draw(st.sampled_from(sorted(p.name for p in folder.glob("state-*"))))
        names = sorted(path.name for path in folder.glob("*.homjax") if path.name != spared)
        for name in data.draw(st.lists(st.sampled_from(names), min_size=1, unique=True)):
            content = (folder / name).read_bytes()
            if harm := HARMS[data.draw(st.sampled_from(list(HARMS)))]:
                at = data.draw(st.integers(0, len(content) - 1))
                (folder / name).write_bytes(harm(content, at))
            else:
                (folder / name).unlink()
        assert_identical(run(checkpoint=folder), unbroken())
        with warnings.catch_warnings(action="error"):
            assert_identical(load(folder), unbroken())


# Ctrl-C

INTERRUPTED = """
from homjax.sampling.engine import Engine

def announce(name, when, method):
    def wrapper(engine, *arguments):
        if when(*arguments):
            setattr(Engine, method.__name__, method)
            print(name)
        return method(engine, *arguments)
    setattr(Engine, method.__name__, wrapper)

def attempt(name, **options):
    try:
        # Many minutes of work, so it ends only by the interrupt.
        model.run(num_samples=10**6, thin=100, **options)
    except KeyboardInterrupt as stop:
        if stop.result is not None:
            stop.result.save(f"{folder}/{name}")
        print(stop.result is not None)

announce("compiling", lambda *arguments: True, Engine.__init__)
attempt("early")
for name, path in ("plain", None), ("saved", f"{folder}/checkpoint"):
    announce("sampling", lambda run, segment: segment.first > 6000, Engine.advance)
    attempt(name, checkpoint=path)
announce("uncaught", lambda run, segment: segment.first > 6000, Engine.advance)
model.run(num_samples=10**6, thin=100)
"""


def test_real_interrupt_leaves_the_finished_draws(tmp_path):
    code = f"folder = {str(tmp_path)!r}" + INTERRUPTED
    with child(code, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        for phase, has_result in [("compiling", False), ("sampling", True), ("sampling", True)]:
            assert process.stdout.readline().strip() == phase
            process.send_signal(signal.SIGINT)
            assert (process.stdout.readline() or process.stderr.read()).strip() == str(has_result)
        assert process.stdout.readline().strip() == "uncaught"
        process.send_signal(signal.SIGINT)
        assert "sys.last_value.result" in process.communicate(timeout=120)[1]
        assert process.returncode == -signal.SIGINT
    plain, saved = load(tmp_path / "plain"), load(tmp_path / "saved")
    assert_identical(plain, run(thin=100, num_samples=plain.draws.shape[1]))
    assert_identical(load(tmp_path / "checkpoint").draws, saved.draws)
    more = {"thin": 100, "num_samples": saved.draws.shape[1] + 2}
    assert_identical(run(checkpoint=tmp_path / "checkpoint", **more), run(**more))


def test_interrupt_that_python_discards_still_stops_the_run(monkeypatch):
    advance = Engine.advance

    def swallowing(engine, run, segment):
        if segment.first >= 200:
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        return advance(engine, run, segment)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            patch.setattr(Engine, "advance", swallowing)
            run(num_samples=5000)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    result = caught.value.result
    assert_identical(result, run(num_samples=result.draws.shape[1]))


def test_interrupt_waits_for_a_save_to_finish(tmp_path, monkeypatch):
    write, finished = archive.write, []

    def interrupted(path, kind, contents):
        if kind == "draws" and not finished:
            signal.raise_signal(signal.SIGINT)
            finished.append(path)
        write(path, kind, contents)

    save_often(monkeypatch.setattr)
    monkeypatch.setattr(archive, "write", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(checkpoint=tmp_path)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert finished and caught.value.result.draws.shape[1] == 60
    assert_identical(load(tmp_path), caught.value.result)
