"""Random constrained programs with known answers: wrong successes and false verdicts."""

import argparse
import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import constrained as peers
from benchmarks.problems.programs import SHAPES, Label, Program, draw
from benchmarks.problems.random_qps import lane, stack
from benchmarks.report import machine, table
from jax_sdprp import Status

# In the units in which the answer is of order 1: the violation, and the error in f.
TOLERANCES = {"float64": 1e-6, "float32": 2e-3}
SOLVED, WRONG, FALSE, FAILED = OUTCOMES = ("Solved", "Wrong successes", "False verdicts", "Failed")


class Answers(NamedTuple):
    x: np.ndarray
    success: np.ndarray
    status: np.ndarray
    nfev: np.ndarray


def programs(count: int, shape: tuple[int, int], seed: int) -> tuple[list[Label], Program]:
    rngs = (np.random.default_rng([seed, number, *shape]) for number in range(count))
    labels, drawn = zip(*(draw(rng, *shape) for rng in rngs), strict=True)
    return list(labels), stack(drawn)


def solve(batch: Program, **options: Any) -> Answers:
    def one(program: Program) -> Answers:
        result = peers.ours(program.posed(), **options)
        return Answers(result.x, result.success, result.status, result.nfev)

    return jax.tree.map(np.asarray, jax.jit(lambda batch: jax.lax.map(one, batch))(batch))


def solve_with_slsqp(batch: Program) -> Answers:
    """It gives no verdict but success. The functions are computed in the programs' precision."""
    on_host, lanes = peers.OnHost(Program.posed), range(len(batch.x0))
    x, success, nfev = stack([on_host.solve("SLSQP", lane(batch, i)) for i in lanes])
    return Answers(x, success, np.full(len(x), Status.STALLED), nfev)


def outcome(label: Label, program: Program, answer: Answers, precision: str) -> str:
    """An infeasible program is solved by saying so. None is unbounded."""
    infeasible = label.twist == "infeasible"
    if answer.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return SOLVED if infeasible and answer.status == Status.INFEASIBLE else FALSE
    if not answer.success:
        return FAILED
    u = answer.x / program.size
    c, gap = program.rows(u), program.value(u) - program.value(program.answer)
    error = max(abs(gap), *(c - program.most), *(program.least - c))
    # If the answers form a ray, one far along it has more rounding.
    allowed = TOLERANCES[precision] * np.clip(max(abs(u)), 1, 10)
    return SOLVED if error <= allowed and not infeasible else WRONG


def run(
    solver: Callable[[Program], Answers], labels: list[Label], batch: Program, precision: str
) -> tuple[list[str], Answers]:
    with jax.enable_x64(precision == "float64"):
        answers = solver(Program(*(array.astype(precision) for array in batch)))
    cases = enumerate(labels)
    return [outcome(own, lane(batch, i), lane(answers, i), precision) for i, own in cases], answers


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.programs", description=__doc__
    )
    solvers: dict[str, Any] = {
        n: functools.partial(solve, method=m) for n, m in peers.METHODS.items()
    }
    solvers["SLSQP"] = solve_with_slsqp
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=list(solvers))
    parser.add_argument("--precisions", nargs="+", choices=TOLERANCES, default=list(TOLERANCES))
    parser.add_argument("--count", type=int, default=2500, help="programs of each shape")
    parser.add_argument("--seed", type=int, default=1, help="constants were chosen on 0 and 2")
    options = parser.parse_args()
    threadpool_limits(1, "blas")
    drawn, lines = [programs(options.count, shape, options.seed) for shape in SHAPES], []
    for name, precision in itertools.product(options.solvers, options.precisions):
        runs = [run(solvers[name], *each, precision) for each in drawn]
        counts = collections.Counter(word for outcomes, _ in runs for word in outcomes)
        nfev = np.median([answers.nfev for _, answers in runs])
        lines.append([name, precision, *(counts[word] for word in OUTCOMES), nfev])
        jax.clear_caches()
    header = ["Solver", "Precision", *OUTCOMES, "Median evaluations"]
    print(machine(), table(header, lines), sep="\n\n")


if __name__ == "__main__":
    main()
