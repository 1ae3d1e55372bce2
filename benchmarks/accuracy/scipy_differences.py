"""`scipy_method` beside L-BFGS-B without `jac`: the calls that each makes, and NIST's fits.

python -m benchmarks.accuracy.scipy_differences --data DIR
"""

import argparse
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from benchmarks.accuracy.nist import Row
from benchmarks.problems import nist as nist_problems
from benchmarks.report import geometric_mean, machine, table
from benchmarks.speed import scipy_entry
from jax_sdprp import scipy_method

METHODS = {"L-BFGS-B": "L-BFGS-B", "scipy_method": scipy_method}
SAME_F = 1e-12  # relative to max(1, |f|): a value this near to L-BFGS-B's has reached it


def recorded(method: Any, problem: Any, options: Any) -> tuple[OptimizeResult, np.ndarray]:
    """A solve, and the value at each of its calls."""
    values = []

    def fun(x: np.ndarray) -> float:
        values.append(problem.fun(x))
        return values[-1]

    box = Bounds(problem.xl, problem.xu)
    return minimize(fun, problem.x0, bounds=box, method=method, options=options), np.array(values)


def calls(problem: Any, options: Any) -> list[Any]:
    (theirs, their_values), (ours, values) = (
        recorded(method, problem, options) for method in METHODS.values()
    )
    reached = np.flatnonzero(values <= theirs.fun + SAME_F * max(1, abs(theirs.fun)))
    # Like L-BFGS-B's own count, this includes the gradient at the point that reaches it.
    to_reach = min(reached[0] + 1 + problem.n, values.size) if reached.size else np.nan
    return [problem.name, problem.n, their_values.size, to_reach, values.size, ours.success]


def compare_calls(names: list[str], options: Any) -> str:
    problems = (p for p in map(scipy_entry.load, names) if p.n <= scipy_entry.MAX_DIFFERENCED)
    rows = [calls(problem, options) for problem in problems]
    reached = [row[3] / row[2] for row in rows if np.isfinite(row[3])]
    whole = geometric_mean(row[4] / row[2] for row in rows)
    return (
        table(["Problem", "n", "L-BFGS-B", "Ours, to its f", "Ours", "Success"], rows)
        + f"\n\nL-BFGS-B's f is reached on {len(reached)} of {len(rows)}. Calls over its calls: "
        f"{geometric_mean(reached):.2f} to there, and {whole:.2f} in all (geometric means)."
    )


def sum_of_squares(fit: nist_problems.Fit) -> Callable[[np.ndarray], float]:
    """The fit's objective, with NumPy's functions in the place of those of `jax.numpy`."""
    names = {name: getattr(np, name) for name in ("arctan", "cos", "exp", "pi", "polyval", "sin")}
    model = types.FunctionType(fit.model.__code__, names, closure=fit.model.__closure__)

    def fun(b: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum((model(b, fit.x) - fit.y) ** 2))

    return fun


def fit_nist(fits: list[nist_problems.Fit], name: str, rng: Any) -> list[Row]:
    """With `rng`, each variable and f have random units."""
    rows = []
    for fit in fits:
        squares = sum_of_squares(fit)
        for number, start in enumerate(fit.starts, 1):
            units = 10 ** rng.uniform(-6, 6, start.size) if rng else np.ones(start.size)
            factor = 10 ** rng.uniform(-10, 6) if rng else 1.0
            result = minimize(
                lambda z, squares, units, factor: factor * squares(z / units),
                start * units,
                (squares, units, factor),
                METHODS[name],
                bounds=Bounds(fit.lower, fit.upper),
            )
            b = result.x / units
            digits = -np.log10(max(np.abs(b / fit.certified - 1).max(), 1e-16))
            figures = digits, squares(b) / fit.least - 1, result.success, result.nfev
            rows.append(Row("float64", name, f"{fit.name}/{number}", *figures))
    return rows


def compare_nist(folder: Path, seed: int | None) -> str:
    fits, lines = nist_problems.load(folder), []
    for name in METHODS:
        rows = fit_nist(fits, name, None if seed is None else np.random.default_rng(seed))
        right, wrong = sum(row.right for row in rows), sum(row.wrong for row in rows)
        lines.append([name, f"{right} of {len(rows)}", wrong, sum(row.nfev for row in rows)])
    missed = " ".join(row.run + "*" * row.wrong for row in rows if not row.right)
    summary = table(["Method", "Right", "Wrong successes", "Calls"], lines)
    return f"{summary}\n\n{name} is not right on: {missed} (* is a wrong success)"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.scipy_differences")
    parser.add_argument("--data", type=Path, metavar="DIR", help="fit NIST's .dat files too")
    parser.add_argument("--seed", type=int, help="give NIST's fits random units")
    parser.add_argument("--problems", nargs="*", default=scipy_entry.PROBLEMS, help="of S2MPJ")
    parser.add_argument("--gtol", type=float, help="stop both on the projected gradient alone")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    if options.problems:
        stop = {} if options.gtol is None else {"gtol": options.gtol, "ftol": 0}
        print(compare_calls(options.problems, stop), end="\n\n", flush=True)
    if options.data:
        print(compare_nist(options.data, options.seed))


if __name__ == "__main__":
    main()
