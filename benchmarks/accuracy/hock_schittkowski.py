"""Small constrained problems of CUTEst, judged by the KKT conditions, beside other solvers."""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.accuracy.kkt import judge
from benchmarks.peers import constrained as peers
from benchmarks.peers.solvers import best_time
from benchmarks.problems.constrained import HOCK_SCHITTKOWSKI, OTHERS, Constrained, Units, load
from benchmarks.report import geometric_mean, machine, table, write_csv
from jax_sdprp import Result

OURS, PLAIN, UNITS, SINGLE = "jax-sdprp", "float64", "random units", "float32"
TIMING_BUDGET = 0.05  # seconds


class Row(NamedTuple):
    setting: str
    solver: str
    problem: str
    right: bool
    success: bool
    nfev: int
    nit: float  # NaN for a peer
    seconds: float


def run(problem: Constrained, options: argparse.Namespace) -> Iterator[Row]:
    """The units are data, so one program serves with and without them."""
    is_kkt, on_host = judge(problem), peers.OnHost(lambda units: units.applied_to(problem))

    def directly(units: Units) -> Result:
        return peers.ours(units.applied_to(problem), method=peers.METHODS[options.method])

    ours, solvers, seed = (
        jax.jit(directly) if options.jit else directly,
        options.solvers,
        options.seed,
    )
    for setting in options.settings:
        dtype = np.float32 if setting == SINGLE else np.float64
        units = Units(*map(dtype, Units.of(problem, seed if setting == UNITS else None)))
        for solver in [name for name in solvers if name == OURS or setting != SINGLE]:
            call: Any = functools.partial(on_host.solve, solver, units)
            if solver == OURS:
                call = functools.partial(
                    lambda u: jax.block_until_ready(ours(u)),
                    jax.device_put(units) if options.jit else units,
                )
            elif solver == "slsqp-jax":
                call = peers.slsqp_jax(units.applied_to(problem))
            with jax.enable_x64(dtype is np.float64):
                answer = call()
                seconds = best_time(call, TIMING_BUDGET)[0] if setting == PLAIN else np.nan
            right = is_kkt(np.asarray(answer.x) / units.x, dtype)
            yield Row(
                setting,
                solver,
                problem.name,
                right,
                bool(answer.success),
                int(answer.nfev),
                float(getattr(answer, "nit", np.nan)),
                seconds,
            )
    jax.clear_caches()


def summary(rows: list[Row]) -> str:
    """Ratios are geometric means, over the problems that SLSQP solves too, in its own units."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.setting, row.solver), []).append(row)
    peer = {
        row.problem: row for row in groups.get((PLAIN, "SLSQP"), []) if row.right and row.success
    }
    lines, notes = [], []
    for (setting, solver), own in groups.items():
        solved = [row for row in own if row.right and row.success]
        both = [(row, peer[row.problem]) for row in solved if row.problem in peer]
        cost = geometric_mean(row.nfev / other.nfev for row, other in both)
        speed = geometric_mean(other.seconds / row.seconds for row, other in both)
        wrong = sum(row.success for row in own) - len(solved)
        nit = float(np.median([row.nit for row in own]))
        lines.append([setting, solver, len(own), len(solved), wrong, nit, cost, speed])
        if solver == OURS:
            names = (row.problem + "*" * row.success for row in own if row not in solved)
            notes.append(f"{setting}: not solved, with * for a wrong success: {' '.join(names)}")
    header = ["Setting", "Solver", "Problems", "Solved", "Wrong successes", "Median iterations"]
    return "\n".join([table([*header, "Evaluations ÷ SLSQP's", "Speed-up"], lines), "", *notes])


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.hock_schittkowski", description=__doc__
    )
    names, settings = [OURS, *peers.installed()], [PLAIN, UNITS, SINGLE]
    parser.add_argument(
        "--filter", default=HOCK_SCHITTKOWSKI, help="a regular expression for names"
    )
    parser.add_argument("--others", action="store_const", const=OTHERS, dest="filter")
    parser.add_argument("--solvers", nargs="+", choices=names, default=names)
    parser.add_argument("--settings", nargs="+", choices=settings, default=settings)
    parser.add_argument("--method", choices=peers.METHODS, default="default", help="ours")
    parser.add_argument("--jit", action="store_true", help="which compiles for far longer")
    parser.add_argument("--seed", type=int, default=0, help="of the random units")
    parser.add_argument("--csv", type=Path, default=Path("results/hock_schittkowski.csv"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1, "blas")
    rows: list[Row] = []
    for problem in tqdm(load(options.filter)):
        rows += run(problem, options)
        write_csv(options.csv, rows)
    print(machine(), summary(rows), sep="\n\n")


if __name__ == "__main__":
    main()
