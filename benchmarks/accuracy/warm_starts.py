"""Warm-started sequences with default settings, beside L-BFGS-B with its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from benchmarks.problems import sequences
from benchmarks.problems.sequences import Sequence
from benchmarks.report import machine, table
from jax_sdprp import minimize

Solver = Callable[[np.ndarray, np.ndarray], Any]  # from a start and the data


class Tally(NamedTuple):
    nfev: int
    failures: int
    error: float  # the largest in any variable of any solve


def ours(sequence: Sequence) -> Solver:
    box = {"lower": sequence.lower, "upper": sequence.upper}
    return lambda x, data: minimize(sequence.objective, x, args=(data,), **box)


def lbfgsb(sequence: Sequence) -> Solver:
    both, bounds = jax.jit(jax.value_and_grad(sequence.objective)), [sequence[3:5]]

    def fun(x: np.ndarray, data: np.ndarray) -> Any:
        return jax.tree.map(np.float64, both(x.astype(data.dtype), data))

    return lambda x, data: scipy.optimize.minimize(
        fun, np.float64(x), (data,), "L-BFGS-B", True, bounds=bounds
    )


def follow(sequence: Sequence, solver: Solver, dtype: Any) -> Tally:
    x, data, rows = sequence.x0, sequence.data, []
    for _ in range(sequence.length):
        with jax.enable_x64(dtype is np.float64):
            result = solver(np.asarray(x, dtype), np.asarray(data, dtype))
        x, data = np.asarray(result.x, float), np.float64(dtype(data))
        rows.append((int(result.nfev), not result.success, abs(x - sequence.exact(data)).max()))
        data = sequence.following(data, x)
    counts, failures, errors = zip(*rows, strict=True)
    return Tally(sum(counts), sum(failures), float(max(errors)))


def main() -> None:
    chosen = [
        sequences.controller(),
        sequences.controller(limit=np.inf)._replace(name="Controller, no bounds"),
        sequences.pendulum(),
        sequences.regularisation_path(),
        sequences.augmented_lagrangian(),
    ]
    rows = []
    for sequence in chosen:
        for dtype in (np.float64, np.float32):
            for solver, make in (("jax-sdprp", ours), ("L-BFGS-B", lbfgsb)):
                nfev, failures, error = follow(sequence, make(sequence), dtype)
                figures = sequence.length, nfev, failures, f"{error:.0e}"
                rows.append([sequence.name, dtype.__name__, solver, *figures])
        jax.clear_caches()
    header = ["Sequence", "dtype", "Solver", "Solves", "Evaluations", "Failures", "Error in x"]
    print(machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
