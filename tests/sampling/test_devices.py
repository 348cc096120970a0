"""Several devices and several processes. JAX fixes both at start-up, so children do the runs."""

import json
import socket

import jax
import numpy as np
import pytest

from homjax import load
from tests.sampling.long_runs import KAPPA, assert_identical, child, run

# Children report the ensembles' tuning before and after the first window of warm-up.
SPY = """
import json, jax, numpy as np
from pathlib import Path
from homjax.sampling import host
from homjax.sampling.engine import Engine
report, end_window = {}, host.end_window

def spy(backend, sampler, target, old, window):
    new = end_window(backend, sampler, target, old, window)
    if "tuning" not in report:
        tuner = new.ensembles.carry
        report["tuning"] = np.stack([tuner.step.log, tuner.length.time.log], 1).tolist()
        report["steps_before"] = old.ensembles.carry.step.log.tolist()
    return new

host.end_window = spy

def placement(array):
    return sorted([s.device.id, len(s.data)] for s in array.addressable_shards)
"""

EIGHT = """
devices = jax.devices()

def note(name, result):
    report[name] = [placement(result.draws), placement(result.stats["lp"])]
    jax.jit(lambda result: result.ok)(result)  # Its parts are on devices that go together.
    result.save(f"{folder}/{name}")

note("even", model.run(num_chains=16))
note("uneven", model.run(num_chains=15))
note("one", model.run(devices=devices[3:4]))
note("jit", jax.jit(lambda: model.run(num_chains=8, devices=devices[4:]))())
model.run(num_chains=16, num_samples=100, checkpoint=f"{folder}/checkpoint")
note("aimed", model.run(num_chains=16, num_samples=None, target_ess=3000))
note("resumed", model.run(num_chains=16, checkpoint=f"{folder}/checkpoint"))
Path(f"{folder}/{jax.process_index()}.json").write_text(json.dumps(report))
"""

JOIN = """
import jax
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import tests.sampling.long_runs as model
"""

TWO = """
from homjax.storage import archive
write, report["writes"] = archive.write, 0

def counted(*arguments):
    report["writes"] += 1
    write(*arguments)

options = {"num_chains": 7, "init": jax.device_put(np.eye(3)[0], jax.local_devices()[0])}
result = model.run(**options)
str(result.summary())
result.save(f"{folder}/rank{rank}")
model.run(**options, num_samples=None, target_ess=3000).save(f"{folder}/aimed{rank}")
archive.write = counted
model.save_often()
model.run(**options, num_samples=100, checkpoint=f"{folder}/checkpoint")
model.assert_identical(model.run(**options, checkpoint=f"{folder}/checkpoint"), result)
mistakes = {
    "key": {"seed": 1},
    "unshared": {"checkpoint": f"{folder}/own{rank}"},
    "data": {"density": model.make_density(model.DATA + rank)},
}
for name, change in mistakes.items():
    try:
        for _ in range(2):
            model.run(**options, **({"checkpoint": f"{folder}/checkpoint"} | change))
    except (ValueError, RuntimeError) as error:
        report[name] = str(error)

def interrupt_one(engine, run, segment, advance=Engine.advance):
    if rank == 1 and segment.first > 300:
        signal.raise_signal(signal.SIGINT)
    return advance(engine, run, segment)

Engine.advance = interrupt_one
try:
    model.run(**options)
except KeyboardInterrupt as stop:
    report["finished"] = stop.result.draws.shape[1]
Path(f"{folder}/{jax.process_index()}.json").write_text(json.dumps(report))
"""


def report_of(process, folder, rank=0):
    assert process.wait(timeout=300) == 0
    return json.loads((folder / f"{rank}.json").read_text())


@pytest.fixture(scope="module")
def eight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("eight")
    code = f"folder = {str(folder)!r}" + SPY + EIGHT
    with child(code, env={"JAX_NUM_CPU_DEVICES": "8"}) as process:
        return folder, report_of(process, folder)


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def member(rank):
        code = f"folder, port, rank = {str(folder)!r}, {port}, {rank}" + JOIN + SPY + TWO
        return child(code, env={"JAX_NUM_CPU_DEVICES": "2"})

    with member(0) as first, member(1) as second:
        return folder, report_of(first, folder), report_of(second, folder, 1)


def z_score(result, kappa=KAPPA):
    """Of the mean height against coth κ − 1/κ, with the error from batches of 50 draws."""
    batches = np.asarray(result.draws)[..., 2].reshape(-1, 50).mean(axis=1)
    error = batches.std(ddof=1) / np.sqrt(batches.size)
    return abs(batches.mean() - (1 / np.tanh(kappa) - 1 / kappa)) / error


def assert_right(result, num_chains):
    assert result.draws.shape == (num_chains, 300, 3)
    assert len(np.unique(np.asarray(result.draws)[:, -1, 0])) == num_chains
    assert z_score(result) < 4 < z_score(result, 0.75 * KAPPA)


def assert_pooled(report, num_ensembles):
    assert len(set(report["steps_before"])) == num_ensembles
    assert report["tuning"] == report["tuning"][:1] * num_ensembles


@pytest.mark.parametrize(("name", "chains"), [("even", 16), ("uneven", 15), ("one", 4), ("jit", 8)])
def test_draws_on_eight_devices_match_the_closed_form(eight, name, chains):
    assert_right(load(eight[0] / name), chains)


def test_devices_pool_their_tuning(eight):
    assert_pooled(eight[1], 8)


@pytest.mark.parametrize(
    ("name", "shards"),
    [
        ("even", [[device, 2] for device in range(8)]),
        ("uneven", [[0, 15]]),
        ("one", [[3, 4]]),
        ("jit", [[device, 2] for device in range(4, 8)]),
    ],
)
def test_draws_are_split_by_chain_or_on_the_first_device(eight, name, shards):
    assert eight[1][name] == [shards, shards]


def test_sharded_run_resumes_bit_for_bit(eight):
    assert_identical(load(eight[0] / "resumed"), load(eight[0] / "even"))


def test_both_processes_get_all_draws_and_they_match_the_closed_form(two):
    first, second = load(two[0] / "rank0"), load(two[0] / "rank1")
    assert_identical(first, second)
    assert_right(first, 7)


def test_processes_pool_their_tuning(two):
    assert_pooled(two[1], 4)
    assert two[1]["tuning"] == two[2]["tuning"]


def test_one_process_writes_the_checkpoint(two):
    assert two[1]["writes"] > 0 == two[2]["writes"]
    assert_identical(load(two[0] / "checkpoint"), load(two[0] / "rank0"))


def test_every_process_refuses_a_wrong_or_unshared_checkpoint(two):
    for report in two[1:]:
        assert "another key" in report["key"]
        assert "all share" in report["unshared"]


def test_processes_with_different_data_are_refused(two):
    assert all("Make the same call" in report["data"] for report in two[1:])


def test_interrupt_of_one_process_stops_both_with_the_same_draws(two):
    assert 100 < two[1]["finished"] == two[2]["finished"] < 300


@pytest.mark.parametrize(
    ("devices", "error"),
    [(2, TypeError), ([], TypeError), (["cpu"], TypeError), (jax.devices()[:1] * 2, ValueError)],
)
def test_bad_devices_are_refused(devices, error):
    with pytest.raises(error, match="devices must"):
        run(devices=devices)


def test_a_target_is_reached_on_several_devices_and_by_several_processes(eight, two):
    aimed = [load(f"{two[0]}/aimed{rank}") for rank in range(2)]
    assert_identical(*aimed)
    for result in load(f"{eight[0]}/aimed"), aimed[0]:
        assert result.converged and 3000 <= result.summary()["ess_bulk"].min() < 9000
