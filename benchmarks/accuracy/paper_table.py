"""The paper's Table 2 beside PaperSDPRP, the default method and SciPy."""

import argparse
import re
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.peers import comparison
from benchmarks.peers.solvers import SOLVERS, TOL
from benchmarks.problems.paper import LEFT_OUT, TABLE, load
from benchmarks.report import machine, table, write_csv


def cell(solved: bool, nit: int, nfev: int, fun: float) -> str:
    return f"{nit} / {nfev} / {fun:.5g}{'' if solved else ' †'}"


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
    rows, lines = [], []
    for name in tqdm(names):
        printed, results = TABLE[name], list(comparison.compare(load(name), solvers))
        theirs = cell(
            printed.optimality <= TOL, printed.iterations, printed.evaluations, printed.fun
        )
        lines.append(
            [name, printed.n, theirs, *(cell(r.solved, r.nit, r.nfev, r.fun) for r in results)]
        )
        rows += results
    write_csv(options.csv, rows)
    print(
        machine(),
        "Iterations / evaluations / final f. † marks optimality above 1e-5.",
        table(["Problem", "n", "Table 2", "PaperSDPRP", "Default", "SciPy"], lines),
        f"Left out for want of a source: {' '.join(LEFT_OUT)}",
        comparison.summary(rows),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
