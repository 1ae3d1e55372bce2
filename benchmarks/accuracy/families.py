"""Random families in odd units and from odd starts: wrong successes and false failures.

There are three steps, which can be used apart:

    cases = draw("nnls", np.float32, count=70)
    answers = solve(cases)
    verdicts = judge(cases, *answers)
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from benchmarks.accuracy.judge import Answers, judge
from benchmarks.problems.cases import Cases, draw
from benchmarks.problems.families import FAMILIES
from benchmarks.problems.random_qps import lane, stack
from benchmarks.report import machine, table, write_csv
from jax_sdprp import SDPRP, minimize

PRECISIONS = ("float64", "float32")


class Row(NamedTuple):
    solver: str
    family: str
    precision: str
    case: int
    pose: str
    start: str
    wrong_success: bool
    false_failure: bool
    success: bool
    nfev: int
    gap: float
    resolution: float


def solve(cases: Cases, **options: Any) -> Answers:
    """`jit(vmap(minimize))`, with x64 off for float32. The options are those of `minimize`."""

    def one(x0: jax.Array, lower: jax.Array, upper: jax.Array, args: Any) -> Answers:
        result = minimize(cases.objective, x0, lower=lower, upper=upper, args=args, **options)
        return Answers(result.x, result.success, result.nfev)

    with jax.enable_x64(cases.x0.dtype == np.float64):
        answers = jax.jit(jax.vmap(one))(cases.x0, cases.lower, cases.upper, cases.args)
        return jax.tree.map(np.asarray, answers)


def solve_with_lbfgsb(cases: Cases) -> Answers:
    """SciPy's L-BFGS-B with its defaults. The objective is computed in the cases' precision."""
    from threadpoolctl import threadpool_limits

    value_and_grad, dtype = jax.jit(jax.value_and_grad(cases.objective)), cases.x0.dtype

    def fun(x: np.ndarray, *args: Any) -> tuple[float, np.ndarray]:
        value, gradient = value_and_grad(x.astype(dtype), *args)
        return float(value), np.asarray(gradient, float)

    def one(i: int) -> Answers:
        x0, *box = (np.float64(array[i]) for array in (cases.x0, cases.lower, cases.upper))
        args, bounds = jax.device_put(lane(cases.args, i)), scipy.optimize.Bounds(*box)
        result = scipy.optimize.minimize(fun, x0, args, "L-BFGS-B", jac=True, bounds=bounds)
        return Answers(result.x.astype(dtype), result.success, result.nfev)

    with jax.enable_x64(dtype == np.float64), threadpool_limits(1):
        return stack([one(i) for i in range(len(cases.x0))])


def run(
    solvers: dict[str, Callable[[Cases], Answers]], family: str, precision: str, cases: Cases
) -> list[Row]:
    rows = []
    for name, solver in solvers.items():
        columns = cases.pose, cases.start, *judge(cases, *solver(cases))
        for number, cells in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            rows.append(Row(name, family, precision, number, *cells))
    return rows


def summary(rows: list[Row], *keys: str) -> str:
    """A table with a line for each value of these fields."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(getattr(row, key) for key in keys), []).append(row)
    lines = [
        [
            *names,
            len(group),
            sum(row.wrong_success for row in group),
            sum(not row.success for row in group),
            sum(row.false_failure for row in group),
            *np.percentile([row.nfev for row in group], [50, 95], method="nearest"),
        ]
        for names, group in groups.items()
    ]
    counts = ["Cases", "Wrong successes", "Failures", "False failures"]
    return table([*map(str.title, keys), *counts, "Median evaluations", "95th percentile"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.families", description=__doc__.splitlines()[0]
    )
    names = ["ours", "scipy"]
    parser.add_argument("--solvers", nargs="+", choices=names, default=names)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    parser.add_argument("--count", type=int, default=70, help="cases for each pose and start")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", type=int, help="of SDPRP, in the place of its default")
    parser.add_argument("--csv", type=Path, help="write a row for each case and solver")
    options = parser.parse_args()
    if options.count < 1:
        parser.error("--count must be at least 1")
    method = None if options.memory is None else SDPRP(memory=options.memory)
    solvers = {"ours": functools.partial(solve, method=method), "scipy": solve_with_lbfgsb}
    solvers = {name: solvers[name] for name in options.solvers}
    print(machine(), end="\n\n")

    rows = []
    for family, precision in itertools.product(options.families, options.precisions):
        print(family, precision, file=sys.stderr)
        cases = draw(family, np.dtype(precision), options.count, options.seed)
        rows += run(solvers, family, precision, cases)
        if precision == options.precisions[-1]:
            jax.clear_caches()
    rows.sort(key=lambda row: (names.index(row.solver), PRECISIONS.index(row.precision)))
    for key in ("family", "pose", "start"):
        print(summary(rows, "solver", "precision", key), end="\n\n")
    print(summary(rows, "solver", "precision"))
    if options.csv:
        write_csv(options.csv, rows)


if __name__ == "__main__":
    main()
