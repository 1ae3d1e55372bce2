"""The accuracy tables, on the device and on the CPU. The CPU draws and judges all the cases."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accuracy import curves, families, nist
from benchmarks.accuracy.judge import Answers, judge
from benchmarks.devices.sides import Row, on_both, on_cpu
from benchmarks.problems import nist as nist_problems
from benchmarks.problems.cases import draw
from benchmarks.problems.curves import CURVES, ordinary
from benchmarks.problems.families import FAMILIES
from benchmarks.problems.random_qps import stack
from jax_sdprp import minimize

HEADER = ["Problems", "Precision", "Cases", "Wrong successes", "The CPU's", "Failures", "The CPU's"]
HEADER += ["Median evaluations", "The CPU's"]
# Each takes two compilations for each precision, so these stand for the rest: on a CPU, the first
# two of the families and the first of the curves.
FAMILY_NAMES = "nnls", "logistic", *(name for name in FAMILIES if name not in ("nnls", "logistic"))
CURVE_NAMES = "Skewed peak", "Gompertz growth"
MOST_EVALUATIONS = 1.25  # the device's median over the CPU's


def _row(name: str, precision: str, solve: Callable[[], Answers], are_wrong: Any) -> list[Row]:
    """Rounding decides the hardest cases, so their counts may differ as Poisson counts do."""
    sides = on_both(solve)
    with on_cpu(), jax.enable_x64(True):
        wrong = [int(np.sum(side.success & are_wrong(side))) for side in sides]
    failures = [int(np.sum(~side.success)) for side in sides]
    medians = [float(np.median(side.nfev)) for side in sides]
    alike = all(own <= cpu + 3 * (cpu + 1) ** 0.5 for own, cpu in (wrong, failures))
    cells = [name, precision, len(sides[0].x), *wrong, *failures, *medians]
    return [Row(cells, alike and medians[0] <= MOST_EVALUATIONS * medians[1])]


def family(name: str, precision: str, count: int) -> list[Row]:
    with on_cpu(), jax.enable_x64(True):
        cases = draw(name, np.dtype(precision), count)
    solve = functools.partial(families.solve, cases)
    return _row(name, precision, solve, lambda answers: judge(cases, *answers).wrong_success)


def curve(name: str, precision: str, count: int) -> list[Row]:
    with on_cpu():
        fits = ordinary(name, count)
    solve = functools.partial(curves.SOLVERS[precision], CURVES[name], fits)
    return _row(name, precision, solve, lambda a: curves.are_wrong(CURVES[name], fits, a.x))


def certified(folder: Path, size: int, precision: str) -> list[Row]:
    """NIST's fits that have this many parameters. A branch among them lets one program serve."""
    fits = [fit for fit in nist_problems.load(folder) if fit.certified.size == size]
    runs = [(i, start, fit.lower, fit.upper) for i, fit in enumerate(fits) for start in fit.starts]
    dtype = np.dtype(precision).type

    def squares(fit: nist_problems.Fit, b: jax.Array) -> jax.Array:
        return jnp.sum((fit.model(b, dtype(fit.x)) - dtype(fit.y)) ** 2)

    def objective(b: jax.Array, number: jax.Array) -> jax.Array:
        return jax.lax.switch(number, [functools.partial(squares, fit) for fit in fits], b)

    def one(number: int, *arrays: np.ndarray) -> Answers:
        x0, lower, upper = map(dtype, arrays)
        result = minimize(objective, x0, lower=lower, upper=upper, args=(np.int32(number),))
        return Answers(result.x, result.success, result.nfev)

    def solve() -> Answers:
        with jax.enable_x64(precision == "float64"):
            return stack([one(*run) for run in runs])

    def are_wrong(answers: Answers) -> np.ndarray:
        pairs = zip(runs, np.float64(answers.x), strict=True)
        return np.array([nist.is_wrong(*nist.errors(fits[run[0]], b)) for run, b in pairs])

    return _row(f"NIST, {size} parameters", precision, solve, are_wrong)


def parts(full: bool, folder: Path | None) -> dict[str, Callable[[], list[Row]]]:
    found: dict[str, Callable[[], list[Row]]] = {}
    for precision in families.PRECISIONS:
        for name in FAMILY_NAMES if full else FAMILY_NAMES[:2]:
            found[f"{name}, {precision}"] = functools.partial(family, name, precision, 30)
        for name in CURVE_NAMES if full else CURVE_NAMES[:1]:
            found[f"{name}, {precision}"] = functools.partial(curve, name, precision, 300)
    if folder is not None:
        sizes = sorted({fit.certified.size for fit in nist_problems.load(folder)})
        for precision, size in itertools.product(families.PRECISIONS, sizes):
            part = functools.partial(certified, folder, size, precision)
            found[f"NIST, {size} parameters, {precision}"] = part
    return found
