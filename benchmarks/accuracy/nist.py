"""Accuracy with default settings: NIST's certified fits, and fits that invite false claims."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.accuracy import simulated
from benchmarks.problems import nist as nist_problems
from benchmarks.problems.nist import Fit
from benchmarks.report import geometric_mean, machine, table, write_csv
from jax_sdprp import SDPRP, minimize

SETTINGS = {  # the dtype, the most decades by which a unit changes, and the digits that are right
    "float64": (np.float64, 0, 4),
    "float64, random units": (np.float64, 6, 4),
    "float32": (np.float32, 0, 2),
    "float64, variables' units within 1e3": (np.float64, 3, 4),
}
OURS, ABSOLUTE = "jax-sdprp", "jax-sdprp, tol=1e-5"


class Row(NamedTuple):
    setting: str
    solver: str
    run: str
    digits: float  # of the least accurate parameter
    excess: float  # f over the certified value, less 1
    claimed: bool
    nfev: int

    @property
    def right(self) -> bool:
        return self.digits >= SETTINGS[self.setting][2]

    @property
    def wrong(self) -> bool:
        return self.claimed and is_wrong(self.digits, self.excess)


def errors(fit: Fit, b: np.ndarray) -> tuple[float, float]:
    """`Row.digits` and `Row.excess` of the parameters b."""
    digits = -np.log10(max(np.abs(b / fit.certified - 1).max(), 1e-16))
    return digits, float(jnp.sum((fit.model(b, fit.x) - fit.y) ** 2)) / fit.least - 1


def is_wrong(digits: float, excess: float) -> bool:
    return bool(digits < 1 and excess > 0.01)


def solvers(fit: Fit, dtype: Any) -> dict[str, Callable[..., tuple[Any, bool, int]]]:
    """Each takes a start, a unit for each variable and a factor for f, and has its own defaults."""
    x, y, lower, upper = (a.astype(dtype) for a in (fit.x, fit.y, fit.lower, fit.upper))

    def residuals(z: jax.Array, units: jax.Array, factor: jax.Array) -> jax.Array:
        return jnp.sqrt(factor) * (fit.model(z / units, x) - y)

    def squares(z: jax.Array, *scales: jax.Array) -> jax.Array:
        return jnp.sum(residuals(z, *scales) ** 2)

    def ours(**options: Any) -> Callable[..., tuple[Any, bool, int]]:
        def solve(z0: np.ndarray, *scales: Any) -> tuple[Any, bool, int]:
            r = minimize(squares, z0, args=scales, lower=lower, upper=upper, **options)
            return r.x, r.success, r.nfev

        return solve

    def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function)
        return lambda *inputs: jax.tree.map(np.float64, jitted(*inputs))

    values, jacobian, both = map(
        on_host, (residuals, jax.jacfwd(residuals), jax.value_and_grad(squares))
    )

    def least_squares(z0: np.ndarray, *scales: Any) -> tuple[Any, bool, int]:
        r = scipy.optimize.least_squares(
            values, np.float64(z0), jacobian, (fit.lower, fit.upper), args=scales
        )
        return r.x, r.success, r.nfev

    def lbfgsb(z0: np.ndarray, *scales: Any) -> tuple[Any, bool, int]:
        bounds = scipy.optimize.Bounds(fit.lower, fit.upper)
        r = scipy.optimize.minimize(both, np.float64(z0), scales, "L-BFGS-B", True, bounds=bounds)
        return r.x, r.success, r.nfev

    return {
        OURS: ours(),
        ABSOLUTE: ours(tol=1e-5),
        "jax-sdprp, memory=0": ours(method=SDPRP(memory=0)),
        "least_squares": least_squares,
        "L-BFGS-B": lbfgsb,
    }


def run(fit: Fit, rngs: dict[str, np.random.Generator], chosen: list[str] | None) -> Iterator[Row]:
    for setting, (dtype, decades, _) in SETTINGS.items():
        rng = rngs[setting]
        named = {k: v for k, v in solvers(fit, dtype).items() if not chosen or k in chosen}
        for number, start in enumerate(fit.starts, 1):
            units = (
                10 ** rng.uniform(-decades, decades, start.size) if decades else np.ones(start.size)
            )
            factor = 10 ** rng.uniform(-10, 6) if decades > 3 else 1.0
            for name, solver in named.items():
                with jax.enable_x64(dtype is np.float64), np.errstate(all="ignore"):
                    z, claimed, nfev = solver(*map(dtype, (start * units, units, factor)))
                digits, excess = errors(fit, np.float64(z) / units)
                yield Row(
                    setting, name, f"{fit.name}/{number}", digits, excess, bool(claimed), int(nfev)
                )
    jax.clear_caches()


def summary(rows: list[Row]) -> str:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.setting, row.solver), []).append(row)
    lines = [
        [*key, f"{sum(r.right for r in own)} of {len(own)}", sum(r.wrong for r in own)]
        for key, own in groups.items()
    ]
    notes = [
        f"{setting}: not right on " + " ".join(r.run + "*" * r.wrong for r in own if not r.right)
        for (setting, solver), own in groups.items()
        if solver == OURS
    ]
    pairs = zip(
        groups.get(("float64", OURS), []), groups.get(("float64", ABSOLUTE), []), strict=False
    )
    cost = geometric_mean(ours.nfev / plain.nfev for ours, plain in pairs if plain.right)
    notes.append("* is a wrong success")
    if np.isfinite(cost):
        notes.append(f"Evaluations over tol=1e-5's, where that is right: {cost:.2f}")
    return "\n".join([table(["Setting", "Solver", "Right", "Wrong successes"], lines), "", *notes])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.nist", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="NIST's .dat files")
    parser.add_argument("--seed", type=int, default=0, help="of the random units")
    parser.add_argument("--solvers", nargs="+", help="by default, all")
    parser.add_argument("--csv", type=Path, default=Path("results/nist.csv"))
    options = parser.parse_args()
    if missing := [
        name for name in nist_problems.MODELS if not (options.data / f"{name}.dat").exists()
    ]:
        parser.error(f"{options.data} has no {missing[0]}.dat")
    jax.config.update("jax_enable_x64", True)
    rngs = {setting: np.random.default_rng(options.seed) for setting in SETTINGS}
    rows = [
        row for fit in nist_problems.load(options.data) for row in run(fit, rngs, options.solvers)
    ]
    write_csv(options.csv, rows)
    families = [
        ["One-way variance components, 1,000", *simulated.variance_components(1000)],
        ["A quadratic in calendar years, float32, 100", *simulated.calendar_years(100)],
    ]
    header = ["Simulated", "Right", "Wrong successes", "Failures"]
    print(machine(), summary(rows), table(header, families), sep="\n\n")


if __name__ == "__main__":
    main()
