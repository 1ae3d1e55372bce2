"""Wrong successes on ordinary curve fits and on peaks, beside `least_squares`."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize

from benchmarks.accuracy.judge import Answers
from benchmarks.problems import curves
from benchmarks.problems.curves import Curve, Fits
from benchmarks.problems.random_qps import lane, stack
from benchmarks.report import machine, table
from jax_sdprp import minimize

EXCESS = 0.01  # a fit is wrong if its f is this share above that of the true parameters,
UNEXPLAINED = 1e-6  # and by this share of the data's variation, which matters if there is no noise
HEADER = ["Fits", "Wrong successes", "Failures", "Median evaluations"]

Solver = Callable[[Curve, Fits], Answers]


def ours(dtype: Any) -> Solver:
    def solve(curve: Curve, fits: Fits) -> Answers:
        with jax.enable_x64(dtype is np.float64):
            answers = _solve_all(curve, jax.tree.map(dtype, fits))
        return jax.tree.map(np.asarray, answers)

    return solve


@jax.jit(static_argnums=0)
def _solve_all(curve: Curve, fits: Fits) -> Answers:
    def one(fit: Fits) -> Answers:
        result = minimize(curve.misfit, fit.x0, lower=fit.lower, args=(fit.t, fit.y))
        return Answers(result.x, result.success, result.nfev)

    return jax.vmap(one)(fits)


def least_squares(curve: Curve, fits: Fits) -> Answers:
    """With its defaults, and JAX's Jacobian. Its evaluations are of the residuals."""
    model, jacobian = jax.jit(curve.model), jax.jit(jax.jacfwd(curve.model))

    def one(fit: Fits) -> Answers:
        try:
            result = scipy.optimize.least_squares(
                lambda x: np.asarray(model(x, fit.t)) - fit.y,
                fit.x0,
                lambda x: np.asarray(jacobian(x, fit.t)),
                (fit.lower, np.inf),
            )
        except ValueError:  # it has met a Jacobian that is not finite
            return Answers(fit.x0, False, 0)
        return Answers(result.x, result.success, result.nfev)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        return stack([one(lane(fits, i)) for i in range(len(fits.x0))])


def are_wrong(curve: Curve, fits: Fits, x: np.ndarray) -> np.ndarray:
    """A local minimum is wrong too, so this is stricter than the judge of the random families."""
    misfit = jax.jit(jax.vmap(curve.misfit))
    with jax.enable_x64(True):
        f, true_f = (np.asarray(misfit(np.float64(p), fits.t, fits.y)) for p in (x, fits.truth))
    return ~(f <= (1 + EXCESS) * true_f + UNEXPLAINED * curves.POINTS * fits.y.var(axis=1))


def tally(solver: Solver, curve: Curve, fits: Fits) -> np.ndarray:
    """For each fit: whether it is a wrong success, whether it failed, and its evaluations."""
    x, success, nfev = solver(curve, fits)
    return np.column_stack([success & are_wrong(curve, fits, x), ~success, nfev])


def figures(counts: np.ndarray) -> list[int]:
    """The columns of HEADER, from a tally."""
    return [len(counts), *counts[:, :2].sum(axis=0).tolist(), int(np.median(counts[:, 2]))]


def draw(count: int, seed: int) -> Iterator[tuple[str, str, Curve, Fits]]:
    """Each set of fits, with its group and its name."""
    for name, guess in itertools.product(curves.PEAKS, curves.PEAK_GUESSES):
        yield (
            "Peaks",
            f"{name}, {guess}",
            curves.PEAKS[name],
            curves.peaks(name, guess, count, seed),
        )
    for name, curve in curves.CURVES.items():
        group = "Tuned on" if name in curves.TUNING else "Held out"
        yield group, name, curve, curves.ordinary(name, count, seed)


SOLVERS = {"float64": ours(np.float64), "float32": ours(np.float32), "least_squares": least_squares}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.curves", description=__doc__
    )
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--count", type=int, default=500, help="fits of each kind")
    parser.add_argument("--seed", type=int, default=1, help="the constants were chosen with 0")
    options = parser.parse_args()
    rows, groups = [], {}
    for group, name, curve, fits in draw(options.count, options.seed):
        for solver in options.solvers:
            counts = tally(SOLVERS[solver], curve, fits)
            rows.append([name, solver, *figures(counts)])
            groups.setdefault((group, solver), []).append(counts)
        jax.clear_caches()
    totals = [[*key, *figures(np.concatenate(parts))] for key, parts in groups.items()]
    tables = table(["Shape", "Solver", *HEADER], rows), table(["Shapes", "Solver", *HEADER], totals)
    print(machine(), *tables, sep="\n\n")


if __name__ == "__main__":
    main()
