"""`scipy_method` beside L-BFGS-B on NumPy objectives: their minima, and their speed.

    python -m benchmarks.speed.scipy_entry

Both stop on the projected gradient alone. The exit status is 1 if any two minima disagree.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy.optimize import Bounds, OptimizeResult, minimize, rosen, rosen_der
from threadpoolctl import threadpool_limits

from benchmarks.peers.solvers import MAX_EVALS, MAX_STEPS, TOL, best_time, optimality
from benchmarks.report import machine, table
from jax_sdprp import scipy_method

# Convex or unimodal, mostly at S2MPJ's default sizes. Those of one size share a program.
PROBLEMS = (
    *("HS1", "HS3", "HS3MOD", "HS4", "SIMBQP", "SIM2BQP"),
    *("HATFLDA", "HATFLDB", "PSPDOC"),
    *("BIGGSB1", "CHENHARK", "DIAGPQB", "DIAGPQE", "DIAGPQT", "HARKERP2", "PENTDI"),
    *("TORSION1", "TORSION2", "TORSION4", "TORSION6", "TORSIONB", "TORSIOND"),
    *("JNLBRNG1", "JNLBRNG2", "JNLBRNGA", "JNLBRNGB"),
    *("OBSTCLAE", "OBSTCLBM"),
)
TORSION_Q = 5  # 100 variables; at the default size a single step solves these
AGREEMENT = 1e-6  # between minima, relative to max(1, |f|)
MAX_DIFFERENCED = 16  # S2MPJ is too slow to take finite differences of more variables
TIMING_BUDGET = 0.5

Objective = Callable[[np.ndarray], Any]


def solve(method: Any, fun: Objective, jac: Any, x0: np.ndarray, box: Bounds) -> OptimizeResult:
    options = {"ftol": 0, "gtol": TOL, "maxiter": MAX_STEPS, "maxfun": MAX_EVALS}
    return minimize(fun, x0, jac=jac, bounds=box, method=method, options=options)


def load(name: str) -> Any:
    return s2mpj_load(name, TORSION_Q) if name.startswith("TORSION") else s2mpj_load(name)


def agreement(name: str) -> list[Any]:
    problem = load(name)
    rest = problem.x0, Bounds(problem.xl, problem.xu)
    theirs = solve("L-BFGS-B", problem.fun, problem.grad, *rest)
    jacs = [problem.grad, None] if problem.n <= MAX_DIFFERENCED else [problem.grad]
    ours = [solve(scipy_method, problem.fun, jac, *rest) for jac in jacs]
    gaps = [abs(problem.fun(r.x) - theirs.fun) / max(1, abs(theirs.fun)) for r in ours]
    residual = max(optimality(problem.grad(r.x), r.x, problem.xl, problem.xu) for r in ours)
    agrees = all(r.success for r in ours) and all(gap <= AGREEMENT for gap in gaps)
    minima = [f"{r.fun:.9g}" for r in (theirs, *ours)] + [""] * (2 - len(ours))
    counts = theirs.nfev, ours[0].nfev
    return [name, problem.n, *minima, float(residual), *counts, "yes" if agrees else "NO"]


def chain(n: int) -> Objective:
    """A tridiagonal quadratic whose condition number is about 400 at any size."""
    load = 0.02 * np.sin(np.arange(n) * 0.1 + 1)

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        product = 2.01 * x
        product[1:] -= x[:-1]
        product[:-1] -= x[1:]
        return x @ (product / 2 - load), product - load

    return value_and_grad


def cheap_problems() -> Iterator[tuple[str, Objective, Any, np.ndarray, Bounds]]:
    for n in (2, 10):
        x0, box = np.resize([-1.2, 1.0], n), Bounds(-2, 2)
        yield "Rosenbrock", rosen, rosen_der, x0, box
        yield "Rosenbrock, no jac", rosen, None, x0, box
    for n in (10, 100, 1000, 10_000, 100_000):
        yield "quadratic", chain(n), True, np.zeros(n), Bounds(-0.5, 0.5)


def speed(name: str, fun: Objective, jac: Any, x0: np.ndarray, box: Bounds) -> list[Any]:
    ours, theirs = (
        functools.partial(solve, method, fun, jac, x0, box) for method in (scipy_method, "L-BFGS-B")
    )
    first, _ = best_time(ours, 0)
    (our_time, our), (their_time, their) = (best_time(f, TIMING_BUDGET) for f in (ours, theirs))
    compiling = f"{first - our_time:.1f}" if first - our_time > 0.1 else "reused"
    times = 1e3 * their_time, 1e3 * our_time, their_time / our_time
    return [name, x0.size, *times, compiling, their.nfev, our.nfev, our.success]


def main() -> int:
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        header = ["Objective", "n", "L-BFGS-B ms", "Ours ms", "Speed-up", "Compile s"]
        rows = [speed(*problem) for problem in cheap_problems()]
        print(table([*header, "Their nfev", "Ours", "Success"], rows), end="\n\n", flush=True)
        rows = [agreement(name) for name in PROBLEMS]
    header = ["Problem", "n", "L-BFGS-B", "Ours", "Ours, no jac", "Our optimality"]
    print(table([*header, "Their nfev", "Ours", "Agree"], rows))
    agreed = sum(row[-1] == "yes" for row in rows)
    print(f"\n{agreed} of {len(rows)} minima agree to {AGREEMENT:g}.")
    return int(agreed < len(rows))


if __name__ == "__main__":
    sys.exit(main())
