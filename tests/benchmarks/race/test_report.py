from benchmarks.race import report, results
from benchmarks.race.standings import standings


def run(target, sampler, ess, status="ok", **more):
    counts = {"warmup_gradients": 500, "sampling_gradients": 500, "chains": 4, "settings": {}}
    outcome = {"status": status, "ess": ess, "seconds": 1.0, "cold_seconds": 4.0}
    return {"target": target, "sampler": sampler} | counts | outcome | more


RUNS = [
    *(run("pose", "homjax", ess) for ess in (100, 800, 900)),
    run("pose", "homjax-1024", 9000),
    run("pose", "numpyro-dense", 100),
    run("pose", "numpyro-diagonal", 50, cold_seconds=2.0),
    run("pose", "blackjax-dense", 5000, "wrong"),
    run("pose", "mici", None, "capped", ess_a_second_bound=4.0),
    run("pca", "homjax", 100),
    run("pca", "blackjax-low-rank", 200),
]
FIELDS = {target: standings(RUNS, target) for target in ("pose", "pca")}


def test_headline_compares_medians_with_the_best_peer_that_counts():
    pose, pca, mean = report.headline(FIELDS).splitlines()[2:]
    assert pose == "| pose | 800 | 100 (numpyro-dense) | 8.00× | 4.00 | 2.00 | **0.500× (loss)** |"
    assert "**0.500× (loss)**" in pca
    assert "| 2.00× (2 of 7 targets) |" in mean


def test_losses_and_bounds_are_stated():
    assert "ESS a second on pca" in report.losses(FIELDS)
    assert "cold start on pose" in report.losses(FIELDS)
    assert "> 200×" in report.other_ratios(FIELDS)
    assert "1 disagreed with the reference" in report.details(FIELDS["pose"])


def test_a_rerun_replaces_its_own_runs_alone(tmp_path):
    path, again = tmp_path / "race.json", run("pose", "homjax", 1)
    for runs in (RUNS[:3], RUNS[-2:-1], [again]):
        results.merge(path, runs)
    assert results.load(path) == [RUNS[-2], again]
