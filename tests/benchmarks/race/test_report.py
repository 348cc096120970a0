import pytest

import homjax as hj
from benchmarks import report as pages
from benchmarks.race import heat, report, results
from benchmarks.race.entrants import Entrant
from benchmarks.race.targets import TARGETS
from benchmarks.race.titles import PROBLEMS
from benchmarks.tables import UNMEASURED
from homjax.spaces.product import as_space


def run(target, sampler, ess, status="ok", **more):
    counts = {"warmup_gradients": 500, "sampling_gradients": 500}
    outcome = {"status": status, "ess": ess, "seconds": 1.0, "cold_seconds": 4.0}
    where = {"setting": "a machine", "device": "cpu", "cap": 30}
    return {"target": target, "sampler": sampler} | counts | outcome | where | more


RUNS = [
    run("pose", "homjax", 400),
    *(run("pose", "homjax-direct", ess, cold_seconds=0.5) for ess in (100, 800, 900)),
    run("pose", "homjax-jit", 1000, cold_seconds=1.0),
    run("pose", "numpyro-dense", 100),
    run("pose", "numpyro-diagonal", 50, cold_seconds=2.0),
    run("pose", "blackjax-dense", 5000, "wrong", cold_seconds=0.1),
    run("pose", "mici", None, "capped"),
    run("pose", "nutpie-diagonal", None, "absent"),
    run("pca", "homjax", 400),
    run("pca", "homjax-direct", 100, cold_seconds=9.0),
    run("pca", "blackjax-low-rank", 200, cold_seconds=8.0),
    run("pca", "stanli-diagonal", 10, cold_seconds=1.0),
]
FIELDS = report.fields_of(RUNS, ["pose", "pca"])


def test_the_rate_is_the_faster_call_against_the_best_peer_that_counts():
    pose, pca = report.rates(FIELDS).splitlines()[2:]
    assert pose.endswith("| 800 | 1,000 | 100, NumPyro | 10.0× | 8.00× |")
    assert "**0.500× (loss)**" in pca


def test_the_first_answer_is_that_of_the_run_that_stops_and_losses_are_marked():
    pose, pca = report.cold_starts(FIELDS).splitlines()[2:]
    assert pose.endswith("| 6 | 4.00 | 2.00, NumPyro | – |" + 2 * " **0.500× (loss)** |")
    assert pca.endswith("| 4.00 | 8.00, BlackJAX | 1.00 | 2.00× | **0.250× (loss)** |")


def test_every_sampler_is_accounted_for():
    table = report.everyone(FIELDS)
    assert (
        "| stanli diagonal 1.00; homjax 4.00; BlackJAX low-rank 8.00; homjax with nothing" in table
    )
    for fault in "Mici none (1 hit the cap)", "(1 not installed)", "(1 off the true means)":
        assert fault in table


def test_the_headline_counts_the_losses_that_it_does_not_show():
    runs = [
        *(run("voxel", "homjax", 900, "wrong"), run("voxel", "numpyro-dense", 1, "unmixed")),
        *(run("field", "homjax", 900), run("field", "numpyro-dense", 1, "unmixed")),
    ]
    text = pages.headline(RUNS + runs)
    assert "| 88 | 4.00 | 1.00, stanli |" in text and PROBLEMS["pose"].title not in text
    assert "Of the 4 problems that we time, homjax answers first on 1, or on 2 if" in text
    assert "it makes 0.5 to 10 times as many" in text


def test_the_tables_give_each_problem_its_size():
    sizes = {name: as_space(make().space(hj)).dim for name, make in TARGETS.items()}
    assert {name: problem.parameters for name, problem in PROBLEMS.items()} == sizes


@pytest.mark.parametrize(
    ("failing", "seeds"), [((), 3), ((1,), 4), ((0, 1), 2), ((0, 3), 4), ((3,), 3)]
)
def test_a_sampler_runs_until_three_processes_count_or_two_fail(monkeypatch, failing, seeds):
    def fresh_run(target, entrant, reference, seed, cap):
        return {"status": "unmixed" if seed in failing else "ok"}

    monkeypatch.setattr(heat, "_fresh_run", fresh_run)
    runs = heat.heat(None, {"peer": Entrant("with_peer")}, {}, 3, 30)
    assert [each["seed"] for each in runs] == list(range(seeds))


def test_the_manual_keeps_no_figure_that_the_results_lack(tmp_path):
    (tmp_path / "docs").mkdir()
    for page in "README.md", "docs/benchmarks.md":
        (tmp_path / page).write_bytes((pages.ROOT / page).read_bytes())
    results.merge(tmp_path / "race.json", RUNS[-4:])
    pages.write(tmp_path, tmp_path)
    readme, page = ((tmp_path / p).read_text("utf-8") for p in ("README.md", "docs/benchmarks.md"))
    assert "| 1.00, stanli |" in readme and "300 poses" not in readme
    assert all(f"<!-- table: batch -->\n\n{UNMEASURED}" in text for text in (readme, page))


def test_a_rerun_replaces_every_run_on_its_target_and_no_other(tmp_path):
    path, again = tmp_path / "race.json", run("pose", "homjax", 1)
    for runs in (RUNS[:-4], RUNS[-4:], [again]):
        results.merge(path, runs)
    assert results.load(path) == [*RUNS[-4:], again]
