"""Run solvers over a set of problems, judge each answer, and summarise."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.peers.solvers import TOL, Solver, optimality
from benchmarks.problems.problem import Problem
from benchmarks.report import geometric_mean, table

LARGE = 1000  # the summary splits the problems at this size
SAME_MINIMUM = 1e-3  # final values within this fraction of max(1, |f|) are one minimum


class Row(NamedTuple):
    problem: str
    n: int
    solver: str
    solved: bool  # by the optimality recomputed here, whatever the solver says
    claimed: bool
    status: str
    fun: float
    optimality: float
    nit: int
    nfev: int
    compile_seconds: float
    seconds: float

    @property
    def cold_seconds(self) -> float:
        return self.compile_seconds + self.seconds


def compare(problem: Problem, solvers: Mapping[str, Solver]) -> Iterator[Row]:
    value_and_grad = jax.jit(jax.value_and_grad(problem.objective))
    for name, solver in solvers.items():
        run = solver(problem)
        value, gradient = value_and_grad(run.x)
        error = float(optimality(gradient, run.x, problem.lower, problem.upper))
        verdict = error <= TOL, run.claimed, run.status, float(value), error
        yield Row(problem.name, problem.x0.size, name, *verdict, *run[3:])
    jax.clear_caches()


def by_solver(rows: Sequence[Row]) -> dict[str, dict[str, Row]]:
    grouped: dict[str, dict[str, Row]] = {}
    for row in rows:
        grouped.setdefault(row.solver, {})[row.problem] = row
    return grouped


def summary(rows: Sequence[Row]) -> str:
    """Each solver beside SciPy. Ratios are geometric means over the problems that both solve."""
    solvers = by_solver(rows)
    peer, jaxopt = solvers.get("scipy", {}), solvers.get("jaxopt", {})
    lines, notes = [], []
    for name, results in solvers.items():
        own = list(results.values())
        both = [(r, peer[r.problem]) for r in own if peer and r.solved and peer[r.problem].solved]
        lines.append(
            [
                name,
                f"{sum(r.solved for r in own)} of {len(own)}",
                sum(r.claimed for r in own),
                sum(r.claimed and not r.solved for r in own),
                geometric_mean(p.seconds / r.seconds for r, p in both if r.n < LARGE),
                geometric_mean(p.seconds / r.seconds for r, p in both if r.n >= LARGE),
                geometric_mean(r.nfev / p.nfev for r, p in both),
                geometric_mean(r.compile_seconds for r in own),
                geometric_mean(
                    r.compile_seconds / jaxopt[r.problem].compile_seconds for r in own if jaxopt
                ),
            ]
        )
        notes.append(f"{name} fails on: {_names(r for r in own if not r.solved)}")
        if name in ("default", "tol=None") and both:
            notes += _losses(both, jaxopt)
    header = ["Solver", "Solved", "Claimed", "Of those, above 1e-5", f"Speed-up, n < {LARGE}"]
    header += [f"Speed-up, n ≥ {LARGE}", "Evaluations ÷ SciPy's", "Compile, CPU s", "÷ jaxopt's"]
    return "\n".join([table(header, lines), "", *notes])


def _losses(both: Sequence[tuple[Row, Row]], jaxopt: Mapping[str, Row]) -> list[str]:
    def above(a: Row, b: Row) -> bool:
        return a.fun > b.fun + SAME_MINIMUM * max(1, abs(b.fun))

    def repayment(large: bool) -> float:
        counts = [
            (r.compile_seconds - p.compile_seconds) / (p.seconds - r.seconds)
            for r, p in both
            if (r.n >= LARGE) == large and r.seconds < p.seconds
        ]
        return float(np.median(counts)) if counts else float("nan")

    rivals = [(r, jaxopt[r.problem]) for r, _ in both if jaxopt and jaxopt[r.problem].solved]
    return [
        f"  slower than SciPy on: {_names(r for r, p in both if r.seconds > p.seconds)}",
        f"  slower than jaxopt on: {_names(r for r, p in rivals if r.seconds > p.seconds)}",
        f"  higher minimum than SciPy's on: {_names(r for r, p in both if above(r, p))}",
        f"  lower minimum than SciPy's on: {_names(r for r, p in both if above(p, r))}",
        f"  median solves to repay compilation: {repayment(False):.0f} for n < {LARGE}, "
        f"{repayment(True):.0f} above",
    ]


def _names(rows: Iterator[Row]) -> str:
    return " ".join(row.problem for row in rows) or "none"
