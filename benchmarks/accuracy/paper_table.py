"""The paper's Table 2 beside PaperSDPRP, the default method and SciPy."""

import argparse
import collections
import re
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.peers import comparison
from benchmarks.peers.solvers import SOLVERS, TOL
from benchmarks.problems.paper import LEFT_OUT, TABLE, load
from benchmarks.report import machine, table, write_csv


def cells(solved: bool, nit: int, nfev: int, fun: float) -> dict[str, str]:
    """One solver's cell in each of the three tables."""
    mark = "" if solved else " †"
    return {"Evaluations": f"{nfev}{mark}", "Iterations": f"{nit}", "Final f": f"{fun:.5g}"}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.paper_table", description=__doc__
    )
    parser.add_argument("--filter", default="", help="a regular expression for the names")
    parser.add_argument("--csv", type=Path, default=Path("results/paper.csv"))
    options = parser.parse_args()
    names = [n for n in TABLE if n not in LEFT_OUT and re.search(options.filter, n, re.IGNORECASE)]
    if not names:
        parser.error(f"no problem's name matches {options.filter!r}")
    jax.config.update("jax_enable_x64", True)

    solvers = {name: SOLVERS[name] for name in ("paper", "default", "scipy")}
    rows, tables = [], collections.defaultdict(list)
    for name in tqdm(names):
        printed, results = TABLE[name], list(comparison.compare(load(name), solvers))
        theirs = cells(
            printed.optimality <= TOL, printed.iterations, printed.evaluations, printed.fun
        )
        columns = [theirs, *(cells(r.solved, r.nit, r.nfev, r.fun) for r in results)]
        for title in theirs:
            tables[title].append([name, printed.n, *(column[title] for column in columns)])
        rows += results
    write_csv(options.csv, rows)
    header = ["n", "Table 2", "PaperSDPRP", "Default", "SciPy"]
    print(
        machine(),
        "† marks optimality above 1e-5.",
        *(table([title, *header], lines) for title, lines in tables.items()),
        f"Left out for want of a source: {' '.join(LEFT_OUT)}",
        comparison.summary(rows),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
