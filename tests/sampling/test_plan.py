"""Which moves a run gets, and that a new one composes with them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import homjax as hj
from homjax.backend import select
from homjax.kernels.noise import counted_noise
from homjax.runtime.tracing import trace_logdensity
from homjax.sampling import plan
from homjax.sampling.job import prepare
from homjax.sampling.moves import joint
from homjax.sampling.moves.base import Move, Report
from homjax.sampling.moves.cycle import Cycle
from homjax.sampling.moves.hmc import HMC
from homjax.sampling.moves.tempered import Tempered
from homjax.sampling.sparsity import find_field, hessian_pattern
from homjax.search.landscape import plain_hamiltonian
from tests import truths
from tests.families import SPHERE, on_sphere, said
from tests.truths import Z_LIMIT

KEY, SIZE = jax.random.key(0), 12
SPACE = hj.Euclidean(SIZE + 2)
GROUP = np.arange(3 * SIZE) % SIZE


def hierarchy(x, fit=0.0):
    """x[0] is the log scale of the effects x[2:], and x[1] is left to the `fit`."""
    return norm.logpdf(x[:2]).sum() + norm.logpdf(x[2:], 0, jnp.exp(x[0])).sum() + fit


def job_for(logdensity=hierarchy, space=SPACE, **options):
    return prepare(KEY, logdensity, space, **{"num_chains": 4, "num_warmup": 1000} | options)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, Cycle),
        ({"mass": "diagonal"}, Cycle),
        ({"mass": 1.0}, Cycle),
        ({"kernel": "nuts"}, Cycle),
        ({"tempering": True}, Tempered),
        ({"num_warmup": 100}, HMC),
        ({"joint_move": False}, HMC),
        ({"space": hj.Euclidean(7)}, HMC),
    ],
)
def test_the_options_pick_the_moves_and_the_runner_does_not(options, kind):
    samplers = [job_for(**options).sampler]
    jax.eval_shape(lambda: samplers.append(job_for(**options).sampler))
    assert samplers[0] == samplers[1] and type(samplers[0].move) is kind


def test_a_model_with_no_field_traces_no_joint_move(monkeypatch):
    def traces(logdensity):
        jax.eval_shape(lambda key: hj.sample(key, logdensity, SPACE).draws, KEY)

    def refuse(*arguments):
        raise NotImplementedError

    monkeypatch.setattr(joint, "joint_transition", refuse)
    traces(lambda x: -jnp.sum(x**2) / 2 - jnp.sum(jnp.diff(x) ** 2))
    with pytest.raises(NotImplementedError):
        traces(hierarchy)


def under_jit(look, logdensity, data):
    """What `look(space, density)` finds with the data traced, and what it finds without."""
    found = []

    def note(data):
        found.append(look(SPACE, trace_logdensity(lambda x: logdensity(x, data), SPACE)))

    jax.eval_shape(note, data)
    note(data)
    return found


FITS = {
    "counts": (lambda x, y: jnp.sum(y * x[2:] - jnp.exp(x[1] + x[2:])), np.arange(SIZE) % 3),
    "mask": (lambda x, seen: jnp.where(seen, -((x[1] + x[2:]) ** 2), 0).sum(), np.ones(SIZE, bool)),
    "groups": (lambda x, group: norm.logpdf(1.0, x[2:][group], jnp.exp(x[1])).sum(), GROUP),
    "groups in a call": (
        jax.jit(lambda x, group: norm.logpdf(1.0, jnp.take(x[2:], group), jnp.exp(x[1])).sum()),
        GROUP,
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_traced_data_leave_the_field_as_it_is(name):
    fit, data = FITS[name]
    traced, known = under_jit(find_field, lambda x, data: hierarchy(x, fit(x, data)), data)
    assert traced.shared.tolist() == [0, 1]
    jax.tree.map(np.testing.assert_array_equal, traced, known)


def test_the_traced_edges_of_a_graph_may_link_any_states():
    def graph(x, edges):
        return hierarchy(x, -jnp.sum((x[2:][edges[0]] - x[2:][edges[1]]) ** 2))

    edges = np.stack([np.arange(SIZE), np.roll(np.arange(SIZE), 1)])
    traced, known = under_jit(hessian_pattern, graph, edges)
    assert traced is None and known is not None
    traced, known = under_jit(find_field, graph, edges)
    assert traced.plan.is_dense and not known.plan.is_dense
    assert traced.shared.tolist() == known.shared.tolist() == [0]


@dataclasses.dataclass(frozen=True)
class Reflection(Move):
    """The example of `docs/development.md`: a Metropolis step from x to −x."""

    settings: object
    statistics = ("reflected",)

    def init(self, backend, target, state, at):
        return None, None

    def step(self, target, tuning, carry, at, conditions):
        evaluate = plain_hamiltonian(self.settings.space, target.logdensity).evaluate

        def reflect(old, seed):
            _, (uniform,) = counted_noise(seed + 2, conditions.counter, 0, 1)
            new = evaluate(-old.Q)
            accepted = jnp.log(uniform) < new.value - old.value
            return select(accepted, new, old), accepted

        at, accepted = jax.vmap(reflect)(at, conditions.seeds)
        return at, carry, Report(gradients=1, statistics={"reflected": accepted})

    def adapt(self, backend, target, tuning, carry, review):
        return tuning, carry, review.evidence


def test_a_new_move_composes_with_hmc_and_needs_no_change_to_the_run(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Reflecting(plan.Sampler):
        @property
        def move(self):
            return Cycle(Reflection(self.settings), super().move)

    monkeypatch.setattr(plan, "Sampler", Reflecting)
    result, text = said(on_sphere((0.7, (0, 0, 1), 100), (0.3, (0, 0, -1), 100)), SPHERE)
    assert not text and truths.z_score(result.draws[..., 2] > 0, 0.7) < Z_LIMIT
    assert truths.z_score(result.stats["reflected"], 0.6) < Z_LIMIT
