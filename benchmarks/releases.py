"""This tree beside another checkout of homjax, timed in turn by the race's method.

python -m benchmarks.releases PATH [--target pose pca] [--jit]

It prints its table, and writes nothing. A ratio above 1 means that this tree is ahead.
"""

import argparse
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import jax

from benchmarks.race import references, results
from benchmarks.race.job import Job
from benchmarks.race.processes import ROOT, Processes, compile_bytecode
from benchmarks.race.runner import run
from benchmarks.race.standings import COLD, EFFICIENCY, RATE, Standing, ratio
from benchmarks.race.targets import SMALL, TARGETS
from benchmarks.tables import markdown, number, times


def compare(name: str, checkouts: list[Path], jit: bool, seeds: int) -> str:
    job = Job(TARGETS[name](), "with_homjax", 60, settings={"jit": jit})
    reference = references.stored()[name]
    with ExitStack() as stack:
        workers = []
        for checkout in checkouts:
            workers.append(stack.enter_context(Processes(job, checkout=checkout)))
            workers[-1].prepared()
        rounds = [[run(each, seed, {}, reference) for each in workers] for seed in range(seeds)]
    pair = [Standing("homjax", list(runs)) for runs in zip(*rounds, strict=True)]
    rows = [
        [measure.title, *(number(s.figure(measure)) for s in pair), times(ratio(*pair, measure))]
        for measure in (RATE, EFFICIENCY, COLD)
    ]
    rows.append(["Runs that count", *(f"{len(s.counted)} of {seeds}" for s in pair), ""])
    return markdown([name, "This tree", "The other", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path, help="a directory that holds homjax/")
    parser.add_argument("--target", nargs="+", choices=TARGETS, default=SMALL)
    parser.add_argument("--jit", action="store_true", help="call both under jax.jit")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if not (options.checkout / "homjax" / "__init__.py").exists():
        parser.error(f"{options.checkout} holds no homjax/. Make one with git worktree add.")
    jax.config.update("jax_enable_x64", True)
    print(results.setting(["jax"]))
    with tempfile.TemporaryDirectory() as scratch:
        # Copies, so that both get bytecode even if a checkout cannot be written to.
        copies = [Path(scratch, str(i)).resolve() for i in range(2)]
        for checkout, copy in zip([ROOT, options.checkout], copies, strict=True):
            shutil.copytree(checkout / "homjax", copy / "homjax", copy_function=shutil.copyfile)
            for folder in [copy / "homjax", *copy.glob("homjax/**/")]:
                folder.chmod(0o700)
            compile_bytecode(copy)
        for name in options.target:
            print("\n" + compare(name, copies, options.jit, options.seeds), flush=True)


if __name__ == "__main__":
    main()
