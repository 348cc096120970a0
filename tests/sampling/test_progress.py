"""The bar tells the truth, appears only where it is wanted, and changes no draw."""

import contextlib
import functools
import os
import pty
import re
import sys
import termios
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.runtime import progress
from homjax.sampling import traced
from tests.cases import EXHAUSTIVE, as_users
from tests.sampling.long_runs import assert_identical, logdensity, run, save_often


def make_cliff(edge):
    """A step off its edge is a divergence."""
    return lambda x: jnp.where(x[0] > edge, -jnp.inf, logdensity(x))


cliff = make_cliff(np.array(0.3))


@contextlib.contextmanager
def terminal():
    """Send standard error to a real pseudo-terminal, and collect what it shows."""
    master, slave = pty.openpty()
    termios.tcsetwinsize(slave, (24, 100))
    shown = bytearray()

    def read():
        with contextlib.suppress(OSError):
            while data := os.read(master, 4096):
                shown.extend(data)

    reader = threading.Thread(target=read)
    reader.start()
    with open(slave, "w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
        yield shown
    reader.join()
    os.close(master)


@pytest.fixture
def slow(monkeypatch):
    """Treat a run as if it were long."""
    monkeypatch.setattr(progress, "_SECONDS_UNASKED", 0)
    save_often(monkeypatch.setattr)


@pytest.fixture
def reports(monkeypatch):
    seen, show = [], progress.Bar.show

    def noted(bar, iteration, divergences):
        seen.append((int(iteration), int(divergences)))
        show(bar, iteration, divergences)

    monkeypatch.setattr(progress.Bar, "show", noted)
    return seen


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
def test_terminal_shows_every_phase_and_the_divergences(slow, reports):
    with terminal() as shown:
        result = run(density=cliff, num_chains=3)
    frames = re.split("[\r\n]+", shown.decode().strip())
    divergences = int(result.stats["diverging"].sum())
    assert divergences > 0
    labels = [frame.partition(":")[0] for frame in frames]
    assert "compiling" in labels
    assert labels.index("search") < labels.index("warm-up") < labels.index("sampling")
    assert re.fullmatch(rf"sampling: 100%.* 500/500 .*divergences={divergences}\]\s*", frames[-1])
    assert any(0 < iteration < 200 and count for iteration, count in reports)
    for iteration, count in reports:
        assert iteration <= 200 or count == result.stats["diverging"][:, : iteration - 200].sum()
    assert_identical(result, run(density=cliff, num_chains=3, progress=False))


def test_default_is_quiet_when_output_is_not_a_terminal(slow, capfd):
    run()
    assert capfd.readouterr() == ("", "")


def test_true_shows_a_bar_anywhere_and_false_nowhere(slow, capfd):
    run(progress=True, thin=2)
    assert "800/800" in capfd.readouterr().err
    with terminal() as shown:
        run(progress=False)
    assert not shown


def test_run_that_is_over_at_once_shows_no_bar_unasked(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_UNASKED", 1e6)
    with terminal() as shown:
        run()
    assert not shown


def test_notebook_shows_a_bar(slow, capfd, monkeypatch):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    run()
    assert "500/500" in capfd.readouterr().err


def test_resumed_run_starts_its_bar_where_it_was(slow, reports, tmp_path):
    run(checkpoint=tmp_path, num_samples=100)
    run(checkpoint=tmp_path, progress=True)
    assert 300 < reports[0][0] < reports[-1][0] == 500


def test_without_tqdm_true_names_the_install_and_the_default_is_off(slow, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ModuleNotFoundError, match="pip install tqdm"):
        run(progress=True)
    with terminal() as shown:
        run()
    assert not shown


def test_progress_must_be_a_boolean():
    with pytest.raises(TypeError, match="progress must be True, False or None"):
        run(progress="yes")


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
@as_users
def test_under_jit_and_vmap_there_is_one_bar_and_the_draws_are_a_direct_calls(reports, monkeypatch):
    monkeypatch.setattr(traced, "_WORK_PER_REPORT", 2000)
    keys, edges = jax.random.split(jax.random.key(0), 2), np.array([2.0, 0.3])

    def short(key, edge, progress=False):
        options = {"num_chains": 3, "num_warmup": 20, "num_samples": 30, "progress": progress}
        return hj.sample(key, make_cliff(edge), hj.Sphere(2), **options)

    with terminal() as shown:
        assert not jax.make_jaxpr(functools.partial(short, progress=None))(
            keys[0], edges[0]
        ).effects
        result = jax.jit(jax.vmap(functools.partial(short, progress=True)))(keys, edges)
        jax.effects_barrier()
    # Beside the cliff, warm-up magnifies the rounding by which the two differ.
    np.testing.assert_allclose(result.draws[0], short(keys[0], edges[0, ...]).draws, atol=1e-6)
    np.testing.assert_allclose(result.draws[1], short(keys[1], edges[1, ...]).draws, atol=1e-3)
    if EXHAUSTIVE:
        assert_identical(result, jax.jit(jax.vmap(short))(keys, edges))
    iterations = [iteration for iteration, _ in reports]
    assert len(iterations) > 5
    assert iterations == sorted(set(iterations))
    assert reports[-1] == (50, jnp.sum(result.stats["diverging"]))
    assert shown.count(b"\n") == 1
    assert b"50/50" in shown
