"""What each safeguard buys on each set of problems, with one switched off at a time."""

import argparse
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from benchmarks.accuracy import nist
from benchmarks.accuracy.judge import Answers, judge
from benchmarks.accuracy.switches import NONE, SAFEGUARDS, switched_off
from benchmarks.problems import cutest as cutest_problems
from benchmarks.problems import nist as nist_problems
from benchmarks.problems import rounding
from benchmarks.problems.cases import draw
from benchmarks.problems.families import FAMILIES
from benchmarks.report import geometric_mean, machine, table, write_csv
from jax_sdprp import minimize

ALL_ON = "None"  # the row in which none is switched off
NIST_DRAWS = 5  # of random units, for each start
CUTEST_WORK = 3e6  # problems that take more variables times evaluations are left out
DTYPES = np.float64, np.float32

# From an objective, x0, the bounds and `args`, with a row for each case: each name and its answers.
Runner = Callable[..., Iterator[tuple[str, Answers]]]


class Row(NamedTuple):
    source: str
    case: str
    safeguard: str
    wrong: bool  # a success that is not right
    failed: bool
    nfev: int


def without_each(
    names: dict[int, str], objective: Callable[..., Any], *inputs: Any
) -> Iterator[tuple[str, Answers]]:
    @jax.jit
    def solve(number: jax.Array, *inputs: Any) -> Answers:
        def one(case: Any) -> Answers:
            x0, lower, upper, args = case
            result = minimize(objective, x0, lower=lower, upper=upper, args=args)
            return Answers(result.x, result.success, result.nfev)

        with switched_off(number):
            return jax.lax.map(one, inputs)

    for number, name in names.items():
        with jax.enable_x64(inputs[0].dtype == np.float64):
            answers = jax.tree.map(np.asarray, solve(np.int32(number), *inputs))
        yield name, answers


def rows_of(source: str, problem: str, name: str, answers: Answers, wrong: Any) -> Iterator[Row]:
    columns = wrong.tolist(), (~answers.success).tolist(), answers.nfev.tolist()
    for number, cells in enumerate(zip(*columns, strict=True)):
        yield Row(source, f"{problem}/{number}", name, *cells)


def on_families(run: Runner, count: int, seed: int) -> Iterator[Row]:
    for family, dtype in tqdm(list(itertools.product(FAMILIES, DTYPES))):
        cases = draw(family, np.dtype(dtype), count, seed)
        for name, answers in run(*cases[:5]):
            wrong = judge(cases, *answers).wrong_success
            yield from rows_of("Families", f"{family}/{dtype.__name__}", name, answers, wrong)
        jax.clear_caches()


def on_rounding(run: Runner, count: int, seed: int) -> Iterator[Row]:
    for title, objective, x0, data, is_wrong in rounding.load(count, seed):
        inputs = map(np.float32, (x0, x0 - np.inf, x0 + np.inf))
        for name, answers in run(objective, *inputs, (np.float32(data),)):
            yield from rows_of(title, title, name, answers, answers.success & is_wrong(answers.x))


def on_nist(run: Runner, folder: Path, seed: int) -> Iterator[Row]:
    """Each start plain, and in random units. `nist.py` says what is wrong."""
    rng, fits = np.random.default_rng(seed), nist_problems.load(folder)
    for fit, dtype in tqdm(list(itertools.product(fits, DTYPES))):
        starts = np.tile(fit.starts, (1 + NIST_DRAWS, 1))
        units = 10 ** rng.uniform(-3, 3, starts.shape)
        units[: len(fit.starts)] = 1

        def squares(z: jax.Array, units: jax.Array, fit: Any = fit) -> jax.Array:
            model = fit.model(z / units, fit.x.astype(z.dtype))
            return jnp.sum((model - fit.y.astype(z.dtype)) ** 2)

        box = (np.broadcast_to(bound, starts.shape) for bound in (fit.lower, fit.upper))
        inputs = (array.astype(dtype) for array in (starts * units, *box, units))
        for name, answers in run(squares, *inputs):
            wrong = np.array([nist.is_wrong(*nist.errors(fit, b)) for b in answers.x / units])
            problem = f"{fit.name}/{dtype.__name__}"
            yield from rows_of("NIST", problem, name, answers, wrong & answers.success)
        jax.clear_caches()


def on_cutest(run: Runner, pattern: str) -> Iterator[Row]:
    """A success is wrong if its f is clearly above that of the solve with every safeguard."""
    for problem in tqdm(cutest_problems.load(pattern)):
        value, inputs = jax.jit(problem.objective), (array[None] for array in problem[2:])
        for name, answers in run(problem.objective, *inputs, ()):
            f = np.array([value(answers.x[0])])
            if name == ALL_ON:
                ceiling = f + 1e-3 * np.maximum(np.abs(f), 1)
                if problem.x0.size * int(answers.nfev[0]) > CUTEST_WORK:
                    break
            yield from rows_of(
                "CUTEst", problem.name, name, answers, answers.success & (f > ceiling)
            )
        jax.clear_caches()


def on_workloads(run: Runner) -> Iterator[Row]:
    """A success is wrong if its f is 1e-5 above that of the float64 solve with every safeguard."""
    from benchmarks.problems.workloads import HELD_OUT, TUNING

    for make in tqdm(TUNING + HELD_OUT):
        value, ceiling = jax.jit(make().objective), None
        for dtype in DTYPES:
            with jax.enable_x64(dtype is np.float64):
                title, objective, *arrays = make()
            for name, answers in run(objective, *(a.astype(dtype)[None] for a in arrays), ()):
                f = np.array([value(np.float64(answers.x[0]))])
                ceiling = f + 1e-5 * np.abs(f) if ceiling is None else ceiling
                problem, wrong = f"{title}/{dtype.__name__}", answers.success & (f > ceiling)
                yield from rows_of("Workloads", problem, name, answers, wrong)
        jax.clear_caches()


def summary(rows: list[Row]) -> str:
    """Evaluations are a geometric mean, over those with every safeguard."""
    sources = list(dict.fromkeys(row.source for row in rows))
    base = {row.case: row.nfev for row in rows if row.safeguard == ALL_ON}
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.safeguard, row.source), []).append(row)

    def cells(own: list[Row]) -> list[Any]:
        cost = geometric_mean(row.nfev / base[row.case] for row in own)
        return [sum(row.wrong for row in own), sum(row.failed for row in own), f"{cost:.2f}"]

    lines = [
        [name, *(cell for source in sources for cell in cells(groups[name, source]))]
        for name in dict.fromkeys(row.safeguard for row in rows)
    ]
    columns = itertools.product(sources, ("wrong", "failed", "evaluations"))
    counts = (f"{source}: {len(groups[ALL_ON, source])} cases" for source in sources)
    return "\n".join([table(["Switched off", *map(": ".join, columns)], lines), "", *counts])


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.safeguards", description=__doc__
    )
    parser.add_argument("--count", type=int, default=30, help="of the families; 0 skips them")
    parser.add_argument("--rounding", type=int, default=0, metavar="COUNT", help="in float32")
    parser.add_argument("--nist", type=Path, metavar="DIR", help="NIST's .dat files")
    parser.add_argument("--cutest", nargs="?", const="", metavar="FILTER", help="of the names")
    parser.add_argument("--workloads", action="store_true", help="the eight large problems")
    parser.add_argument("--only", default="", help="a regular expression for the safeguards")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", type=Path, default=Path("results/safeguards.csv"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    chosen = {i: name for i, name in enumerate(SAFEGUARDS) if re.search(options.only, name)}
    run = functools.partial(without_each, {NONE: ALL_ON} | chosen)
    rows = list(on_families(run, options.count, options.seed)) if options.count else []
    if options.rounding:
        rows += on_rounding(run, options.rounding, options.seed)
    if options.nist:
        rows += on_nist(run, options.nist, options.seed)
    if options.cutest is not None:
        rows += on_cutest(run, options.cutest)
    if options.workloads:
        rows += on_workloads(run)
    if not rows:
        parser.error("nothing was chosen to run")
    write_csv(options.csv, rows)
    print(machine(), summary(rows), sep="\n\n")


if __name__ == "__main__":
    main()
