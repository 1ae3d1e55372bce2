"""Large problems as users bring them, with each solver timed to the same f."""

import argparse
import itertools
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.peers import others
from benchmarks.peers.others import MAX_EVALS, Timing
from benchmarks.peers.solvers import best_time
from benchmarks.problems.problem import Problem
from benchmarks.problems.workloads import HELD_OUT, TUNING
from benchmarks.report import geometric_mean, machine, table
from jax_sdprp import SDPRP, minimize

GAP = 1e-6
REPEATS = 3


class Row(NamedTuple):
    name: str
    n: int
    ours: Timing
    first_call: float  # seconds for the whole default solve, with compilation
    gap: float  # where that ends
    peers: dict[str, Timing]
    by_default: tuple[float, float, float]  # our seconds; L-BFGS-B's, and its gap


def lbfgsb_by_default(problem: Problem) -> tuple[float, float]:
    """Its seconds and final f, when it is left to its own options."""
    both = jax.jit(jax.value_and_grad(problem.objective))
    both(problem.x0)
    box = scipy.optimize.Bounds(problem.lower, problem.upper)
    with threadpool_limits(1):
        seconds, result = best_time(
            lambda: scipy.optimize.minimize(
                lambda x: jax.device_get(both(x)), problem.x0, (), "L-BFGS-B", True, bounds=box
            )
        )
    return seconds, float(result.fun)


def measure(make: Callable[[], Problem], names: list[str], cap: float, method: SDPRP | None) -> Row:
    problem = make()

    def solve(**options: Any) -> Any:
        box = {"lower": problem.lower, "upper": problem.upper}
        return jax.block_until_ready(
            minimize(problem.objective, problem.x0, **box, method=method, **options)
        )

    start = time.perf_counter()
    whole = solve()
    first_call = time.perf_counter() - start
    # The minimum is where L-BFGS-B comes to rest, if it does. A lower one may be another valley's.
    _, values = others.run_here("L-BFGS-B", problem, -np.inf, np.inf)
    least = min(values) if len(values) < MAX_EVALS else min(*values, float(whole.fun))
    target = least + GAP * abs(least)

    # The default solve, stopped by the lowest limit that lets it reach the target.
    low, high = 0, min(int(whole.nfev), MAX_EVALS)
    reached = solve(max_evals=high).fun <= target
    while reached and high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if solve(max_evals=middle).fun <= target else (middle, high)

    ours, timings = [], {name: [] for name in names}
    for repeat in range(REPEATS):  # they take turns, so that a busy machine slows them alike
        ours.append(best_time(lambda: solve(max_evals=high))[0])
        for name, own in timings.items():
            if others.PEERS[name][2] and not repeat:
                own.append(others.run_apart(name, make, target, cap))
            elif not others.PEERS[name][2] and not (own and np.isnan(own[0].seconds)):
                own.append(
                    others.run_here(name, problem, target, np.inf if name == "L-BFGS-B" else cap)[0]
                )
    seconds, theirs = lbfgsb_by_default(problem)
    by_default = min(best_time(solve)[0] for _ in range(2)), seconds, (theirs - least) / abs(least)
    jax.clear_caches()
    best = {name: min(own) for name, own in timings.items()}
    timing = Timing(min(ours), high) if reached else Timing()
    return Row(
        problem.name,
        problem.x0.size,
        timing,
        first_call,
        float(whole.fun - least) / abs(least),
        best,
        by_default,
    )


def summary(rows: list[Row], names: list[str]) -> str:
    def ratios(row: Row) -> tuple[float, float]:
        peer = row.peers["L-BFGS-B"]
        return peer.seconds / row.ours.seconds, row.ours.nfev / peer.nfev

    lines = [
        [r.name, r.n, *r.ours, *itertools.chain(*r.peers.values()), ratios(r)[0]] for r in rows
    ]
    columns = itertools.product(["jax-sdprp", *names], ["s", "evaluations"])
    to_the_gap = table(["To the gap", "n", *map(", ".join, columns), "Speed-up"], lines)
    lines = [[r.name, r.first_call, r.by_default[0], r.gap, *r.by_default[1:]] for r in rows]
    header = ["By default", "First call, s", "Warm, s", "Gap", "L-BFGS-B, s", "Its gap"]
    speed_ups = [r.by_default[1] / r.by_default[0] for r in rows]
    notes = [
        f"Both by default: speed-up {geometric_mean(speed_ups):.1f}, worst {min(speed_ups):.1f}"
    ]
    for title, part in (
        ("All", rows),
        ("Tuning half", rows[: len(TUNING)]),
        ("Held out", rows[len(TUNING) :]),
    ):
        if both := [ratios(row) for row in part if np.isfinite(ratios(row)).all()]:
            speed, cost = zip(*both, strict=True)
            notes.append(
                f"{title}: speed-up {geometric_mean(speed):.1f}, median {np.median(speed):.1f}, "
                f"worst {min(speed):.1f}; "
                f"evaluations over L-BFGS-B's {geometric_mean(cost):.2f}"
            )
    return "\n".join(
        [
            to_the_gap,
            "",
            table(header, lines),
            "",
            *(notes if len(rows) == len(TUNING + HELD_OUT) else notes[:2]),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed.workloads", description=__doc__
    )
    parser.add_argument("--filter", default="", help="a regular expression for the builders' names")
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=list(others.PEERS)[1:],
        help="by default, all that are installed",
    )
    parser.add_argument("--cap", type=float, default=5.0, help="seconds for each peer but L-BFGS-B")
    parser.add_argument("--memory", type=int, help="in place of the default")
    options = parser.parse_args()
    makers = [make for make in TUNING + HELD_OUT if re.search(options.filter, make.__name__)]
    if not makers:
        parser.error(f"no problem's name matches {options.filter!r}")
    names = others.installed() if options.peers is None else ["L-BFGS-B", *options.peers]
    method = None if options.memory is None else SDPRP(options.memory)
    jax.config.update("jax_enable_x64", True)
    rows = [measure(make, names, options.cap, method) for make in makers]
    print(machine(), summary(rows, names), sep="\n\n")


if __name__ == "__main__":
    main()
