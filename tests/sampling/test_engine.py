"""What a direct call compiles, and when."""

import jax
import jax.numpy as jnp
import pytest

import homjax as hj
from homjax.runtime import compiler
from homjax.sampling import engine
from homjax.search import rounds


@pytest.fixture
def events(monkeypatch):
    """The programs that start to compile, and the climbs, in order."""
    events, compiling, climb = [], compiler._compiling, rounds.climb

    def noted(function, *arguments):
        misses = compiling.cache_info().misses
        result = compiling(function, *arguments)
        events.extend([function.__name__] * (compiling.cache_info().misses - misses))
        return result

    monkeypatch.setattr(compiler, "_compiling", noted)
    monkeypatch.setattr(rounds, "climb", lambda *all: events.append("climb") or climb(*all))
    compiling.cache_clear()
    engine._LATEST_FORMS.clear()
    return events


def test_each_program_is_compiled_once_and_the_loop_before_the_search_ends(events):
    space = {"axis": hj.Sphere(3), "scale": hj.Positive()}
    hj.sample(jax.random.key(0), lambda x: 9 * x["axis"][0] - jnp.log(x["scale"]) ** 2, space)
    assert events == ["_frames", "_visit", "advance", "pairs", "climb", "climb"]


def test_so_is_the_loop_of_a_large_model_whose_dense_hessian_loses(events):
    result = hj.sample(jax.random.key(0), lambda x: -x @ x / 2, hj.Euclidean(130), num_warmup=200)
    assert not result.state.hessian.in_use
    assert events.count("advance") == 1 and events.index("advance") < events.index("climb")
