"""With constraints: portfolios, a controller, survey weights, a network, and large problems."""

import argparse
import contextlib
import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import constrained as peers
from benchmarks.peers.others import Finished
from benchmarks.peers.solvers import best_time
from benchmarks.problems import applications
from benchmarks.problems.constrained import Constrained
from benchmarks.report import machine, table

GAP = VIOLATION = 1e-6  # that each solver must reach on a large problem, beside our final f
MAX_DENSE = 5000  # SciPy's two hold a dense Hessian


def portfolios(count: int) -> str:
    build, data = applications.portfolios(count)
    solve, on_host = jax.jit(jax.vmap(lambda *own: peers.ours(build(*own)))), peers.OnHost(build)
    arrays, each = jax.device_put(data), list(zip(*data, strict=True))
    solve(*arrays), on_host.solve("SLSQP", *each[0])
    seconds, result = best_time(lambda: jax.block_until_ready(solve(*arrays)), 1)
    slow, answers = best_time(lambda: [on_host.solve("SLSQP", *own) for own in each])
    gap = np.abs(result.fun + np.sum(data[0] * [answer.x for answer in answers], axis=1)).max()
    figures = [count, int(result.success.sum()), float(np.median(result.nfev)), float(gap)]
    header = ["Portfolios", "Solved", "Median evaluations", "Largest gap to SLSQP's f"]
    return table(
        [*header, "Seconds", "SLSQP's", "Speed-up"], [[*figures, seconds, slow, slow / seconds]]
    )


def controller(steps: int = 80) -> str:
    """Each solve starts from the last answer, moved on by a step; ours from its multipliers too."""

    @jax.jit
    def solve(state: jax.Array, x0: jax.Array, multipliers: jax.Array) -> Any:
        return peers.ours(applications.controller(state)._replace(x0=x0), multipliers=[multipliers])

    def later(plan: Any) -> np.ndarray:
        return np.append(plan[1:], plan[-1])

    on_host, state, rows = peers.OnHost(applications.controller), jnp.zeros(2), []
    x0 = multipliers = np.zeros(applications.HORIZON)
    for _ in range(steps):
        result, answer = solve(state, x0, multipliers), on_host.solve("SLSQP", state, x0=x0)
        rows.append([result.nfev, answer.nfev, ~result.success, not answer.success])
        x0, multipliers = later(result.x), later(result.multipliers[0])
        state = applications.move(state, result.x[0])
    totals = np.sum(np.array(rows, int), axis=0).tolist()
    header = ["Controller's solves", "Evaluations", "SLSQP's", "Failures", "SLSQP's", "Ratio"]
    return table(header, [[steps, *totals, totals[0] / totals[1]]])


def surveys() -> str:
    """The violation is relative to each total."""
    rows = []
    for dtype, size, slack in itertools.product(
        (np.float64, np.float32), (5000, 50_000), (0, 0.01)
    ):
        problem = applications.survey(size, slack, dtype)
        with jax.enable_x64(dtype is np.float64):
            result = peers.ours(problem)
        c = applications.survey(size).rows(np.asarray(result.x, float))
        violation = np.max(abs(c - np.clip(c, problem.least, problem.most)) / c)
        figures = bool(result.success), int(result.nfev), f"{result.fun:.7g}", float(violation)
        rows.append([dtype.__name__, size, slack, *figures])
    return table(["Survey", "n", "Slack", "Success", "Evaluations", "f", "Violation"], rows)


def network() -> str:
    results = [peers.ours(applications.fair_network(), max_steps=n) for n in (100, 300, 1000)]
    rows = [[int(r.nit), float(r.fun), float(r.violation)] for r in results]
    return table(["A network's steps", "f", "Violation"], rows)


def is_good_enough(f: float, violation: float, least: float) -> bool:
    return abs(f - least) <= GAP * abs(least) and violation <= VIOLATION


def our_time_to_reach(problem: Constrained, least: float) -> float:
    """The default solve, stopped by `max_evals` at its first iterate that is good enough."""
    path: list[tuple[float, float, int]] = []
    peers.ours(
        problem, callback=lambda r: path.append((float(r.fun), float(r.violation), int(r.nfev)))
    )
    jax.effects_barrier()
    # Without the callback the program is another, whose rounding may take another path.
    limit = next(nfev for f, violation, nfev in path if is_good_enough(f, violation, least))
    while True:
        seconds, result = best_time(lambda limit=limit: peers.ours(problem, max_evals=limit))
        if is_good_enough(result.fun, result.violation, least):
            return seconds
        if result.nfev < limit:
            return np.nan
        limit += 1 + limit // 20


def time_to_reach(method: str, problem: Constrained, least: float, cap: float) -> float:
    """NaN if the peer ends, or runs for `cap` seconds, without a point that is good enough."""
    jacobian, times, reached = applications.constant_jacobian(problem), [], []

    def watch(x: np.ndarray, f: float) -> None:
        times.append(time.perf_counter())
        c = jacobian @ x
        excesses = problem.least - c, c - problem.most, problem.lower - x, x - problem.upper
        if is_good_enough(f, max(map(np.max, excesses)), least):
            reached.append(times[-1] - times[0])
        if reached or times[-1] - times[0] > cap:
            raise Finished

    with contextlib.suppress(Finished):
        peers.OnHost(lambda: problem).solve(method, jacobian=jacobian, watch=watch)
    return reached[0] if reached else np.nan


def large(problem: Constrained, methods: list[str], cap: float) -> list[Any]:
    """Ours is a direct call."""
    peers.ours(problem, max_evals=1)
    seconds, result = best_time(lambda: peers.ours(problem))
    least = float(result.fun)
    fits = [method == "IPOPT" or problem.x0.size <= MAX_DENSE for method in methods]
    theirs = [
        time_to_reach(m, problem, least, cap) if f else np.nan
        for m, f in zip(methods, fits, strict=True)
    ]
    figures = bool(result.success), int(result.nfev), float(result.violation), seconds
    return [problem.name, problem.x0.size, *figures, our_time_to_reach(problem, least), *theirs]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed.constrained", description=__doc__
    )
    hosted = [name for name in peers.installed() if name in peers.HOSTED]
    parts = ["small", "surveys", "large"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--peers", nargs="*", choices=hosted, default=hosted, help="if large")
    parser.add_argument("--cap", type=float, default=30.0, help="seconds for each of those")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1, "blas")
    print(machine(), end="\n\n")
    if "small" in options.parts:
        print(portfolios(1024), controller(), sep="\n\n", end="\n\n", flush=True)
    if "surveys" in options.parts:
        print(surveys(), network(), sep="\n\n", end="\n\n", flush=True)
    if "large" in options.parts:
        makers = applications.svm, applications.obstacle, applications.monotone_fit
        rows = [large(make(), options.peers, options.cap) for make in makers]
        header = ["Problem", "n", "Success", "Evaluations", "Violation", "Seconds in all"]
        header += ["To the same point", *options.peers]
        print(table(header, rows))


if __name__ == "__main__":
    main()
