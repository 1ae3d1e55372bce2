"""The bounded CUTEst problems through our methods and their peers."""

import argparse
from pathlib import Path

from tqdm import tqdm

from benchmarks.accuracy import float32
from benchmarks.peers import comparison, profiles
from benchmarks.peers.solvers import SOLVERS
from benchmarks.problems import cutest as cutest_problems
from benchmarks.report import machine, write_csv


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.cutest", description=__doc__
    )
    parser.add_argument("--filter", default="", help="a regular expression for the names")
    parser.add_argument(
        "--solvers", nargs="+", choices=SOLVERS, default=["scipy", "default", "paper"]
    )
    parser.add_argument("--perturb", type=int, metavar="SEED", help="move each start at random")
    parser.add_argument(
        "--float32", action="store_true", help="the default method in float32, judged in float64"
    )
    parser.add_argument("--csv", type=Path, default=Path("results/cutest.csv"))
    parser.add_argument("--profiles", type=Path, metavar="PNG", help="draw performance profiles")
    options = parser.parse_args()

    problems = cutest_problems.load(options.filter)
    if not problems:
        parser.error(f"no problem's name matches {options.filter!r}")
    if options.perturb is not None:
        problems = [cutest_problems.perturbed(problem, options.perturb) for problem in problems]
    solvers = {name: SOLVERS[name] for name in options.solvers}

    rows = []
    for problem in (bar := tqdm(problems)):
        bar.set_description(problem.name)
        rows += (
            [float32.judge(problem)] if options.float32 else comparison.compare(problem, solvers)
        )
        write_csv(options.csv, rows)
    print(machine(), (float32 if options.float32 else comparison).summary(rows), sep="\n\n")
    if options.profiles and not options.float32:
        profiles.draw(rows, options.profiles)


if __name__ == "__main__":
    main()
