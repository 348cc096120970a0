from benchmarks import report as pages
from benchmarks.race import report, results
from benchmarks.race.standings import COLD, RATE, standings
from benchmarks.tables import UNMEASURED


def run(target, sampler, ess, status="ok", **more):
    counts = {"warmup_gradients": 500, "sampling_gradients": 500, "chains": 4, "settings": {}}
    outcome = {"status": status, "ess": ess, "seconds": 1.0, "cold_seconds": 4.0}
    counts |= {"precision": "float64", "first_result_seconds": 5.0}
    counts |= {"setting": "a machine", "device": "cpu", "jax": "1.0", "cap": 30}
    return {"target": target, "sampler": sampler} | counts | outcome | more


RUNS = [
    *(run("pose", "homjax", ess) for ess in (100, 800, 900)),
    run("pose", "homjax-jit", 1000, cold_seconds=1.0),
    run("pose", "numpyro-dense", 100),
    run("pose", "numpyro-diagonal", 50, cold_seconds=2.0),
    run("pose", "blackjax-dense", 5000, "wrong"),
    run("pose", "mici", None, "capped", ess_a_second_bound=4.0),
    run("pose", "nutpie-diagonal", None, "absent"),
    run("pca", "homjax", 100),
    run("pca", "blackjax-low-rank", 200),
]
FIELDS = {target: standings(RUNS, target) for target in ("pose", "pca")}


def test_the_rate_is_the_faster_call_against_the_best_peer_that_counts():
    pose, pca, mean = report.rates(FIELDS).splitlines()[2:5]
    assert pose == "| pose | 800 | 1,000 | 100 (numpyro-dense) | 10.0× | 8.00× |"
    assert "**0.500× (loss)**" in pca
    assert "| 2.24× (2 of 7 targets) |" in mean


def test_the_cold_start_is_that_of_the_direct_call():
    row = report.cold_starts(FIELDS).splitlines()[2]
    assert row == "| pose | 4.00 | 2.00 (numpyro-diagonal) | – |" + 2 * " **0.500× (loss)** |"


def test_losses_are_stated_and_so_is_a_target_with_no_run_that_counts():
    assert report.losses(FIELDS, RATE) == "pca 0.500×"
    assert report.losses(FIELDS, COLD) == "pose 0.500×"
    runs = [run("pca", "homjax", 900, "wrong"), run("pca", "stan-dense", 1)]
    assert report.losses(report.fields_of(runs, ["pca"]), RATE) == "pca (no run counts)"


def test_every_sampler_is_accounted_for():
    table = report.everyone(FIELDS)
    assert "| homjax | 800 / 4.00 (3) | 100 / 4.00 (1) |" in table
    assert "| nutpie-diagonal | (1 not installed) |  |" in table
    assert "< 4.00 (1 hit the cap)" in table and "1 off the true means" in table
    assert "Not timed on any target: stan-diagonal, stan-dense, stanli-diagonal," in table


def test_float32_meets_stan_in_float64_and_jax_peers_in_float32():
    runs = [
        run("pose", "numpyro-dense", 1000),
        run("pose", "stan-dense", 200, cold_seconds=None),
        run("pose", "homjax", 600, precision="float32"),
        run("pose", "numpyro-dense", 100, precision="float32", cold_seconds=8.0),
    ]
    assert "pose, float32: cold 2.00×, rate 3.00×" in report.ratios(runs)


def test_an_unmixed_peer_on_the_graph_is_credited_with_its_ess():
    runs = [
        run("pose-graph", "homjax", 300),
        run("pose-graph", "numpyro-diagonal", 5),
        run("pose-graph", "blackjax-chees", 10, "unmixed"),
    ]
    table = report.large(report.fields_of(runs, ["pose-graph"]))
    assert "| < 10.0 (blackjax-chees) | > 30.0× |" in table


def test_on_a_costly_model_a_loss_to_the_interpreter_stands_beside_the_other_ratio():
    seconds = {"homjax": 4.0, "numpyro-dense": 8.0, "stanli-diagonal": 1.0}
    runs = [run("voxel", name, 400, cold_seconds=cold) for name, cold in seconds.items()]
    row = report.cold_starts(report.fields_of(runs, ["voxel"])).splitlines()[2]
    assert row.endswith("(numpyro-dense) | 1.00 (stanli-diagonal) | 2.00× | **0.250× (loss)** |")


def test_the_headline_shows_a_slow_start_beside_a_fast_rate():
    runs = [run("field", "homjax", 300), run("field", "numpyro-diagonal", 100, cold_seconds=2.0)]
    assert "| 3.00× in rate | cold start 0.500× |" in pages.headline(runs, [], [])


def test_the_manual_keeps_no_figure_that_the_results_lack(tmp_path):
    (tmp_path / "docs").mkdir()
    for page in "README.md", "docs/benchmarks.md":
        (tmp_path / page).write_bytes((pages.ROOT / page).read_bytes())
    results.merge(tmp_path / "race.json", RUNS[:-2])
    pages.write(tmp_path, tmp_path)
    readme, page = ((tmp_path / p).read_text("utf-8") for p in ("README.md", "docs/benchmarks.md"))
    assert "| pose 0.500× |" in readme and "small problems" not in readme
    assert f"<!-- table: batch -->\n\n{UNMEASURED}" in page


def test_a_rerun_replaces_every_run_on_its_target_and_no_other(tmp_path):
    path, again = tmp_path / "race.json", run("pose", "homjax", 1)
    for runs in (RUNS[:-2], RUNS[-2:], [again]):
        results.merge(path, runs)
    assert results.load(path) == [*RUNS[-2:], again]
