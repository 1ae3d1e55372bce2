"""Coupled constraints, by default and beside SLSQP, IPOPT and qpax; and where each method wins."""

import argparse
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy.kkt import judge
from benchmarks.peers import constrained as peers
from benchmarks.peers.solvers import best_time
from benchmarks.problems import coupled
from benchmarks.problems.constrained import Constrained
from benchmarks.report import geometric_mean, machine, table
from jax_sdprp import SDPRP, InteriorPoint

TIMING_BUDGET = 0.2  # seconds
CHANGE = 0.01  # the largest relative change in the data before a warm start
EXACT = "IPOPT, exact Hessian"
SHAPES = [(60, 1), (200, 1), (200, 10), (1000, 10), (1000, 50)]  # variables and rows


def changed(problem: Constrained, shares: jax.Array) -> Constrained:
    """Each of the objective's variables is multiplied by 1 + a share, and so are the rows."""
    n = problem.x0.size
    return problem._replace(
        objective=lambda x: problem.objective(x * (1 + shares[:n])),
        rows=lambda x: problem.rows(x) * (1 + shares[n]),
    )


def one_problem(make: Callable[[], Constrained], hosted: list[str]) -> list[Any]:
    """A time is NaN unless the solver claims success, and the KKT conditions hold."""
    problem = make()
    is_kkt = judge(problem)
    cold = jax.jit(lambda x0: peers.ours(problem._replace(x0=x0)))
    result = cold(problem.x0)
    seconds = best_time(lambda: jax.block_until_ready(cold(problem.x0)), TIMING_BUDGET)[0]
    times = [seconds if result.success and is_kkt(result.x, np.float64) else np.nan]

    on_host = peers.OnHost(lambda: problem)
    for method in hosted:
        on_host.solve(method)
        seconds, answer = best_time(lambda m=method: on_host.solve(m), TIMING_BUDGET)
        times.append(seconds if answer.success and is_kkt(answer.x, np.float64) else np.nan)

    shares = np.random.default_rng(0).uniform(-CHANGE, CHANGE, problem.x0.size + 1)
    moved = changed(problem, shares)._replace(x0=result.x)
    warm = peers.ours(moved, multipliers=result.multipliers)
    jax.clear_caches()
    with jax.enable_x64(False):
        single = make()
        single = peers.ours(single._replace(x0=np.float32(single.x0)))
    jax.clear_caches()
    solved = bool(single.success) and judge(make())(single.x, np.float32)
    counts = int(result.nit), int(warm.nit) if warm.success else np.nan
    return [problem.name, problem.x0.size, problem.least.size, *counts, solved, *times]


def problems(hosted: list[str]) -> str:
    rows = []
    for make in coupled.TUNING + coupled.HELD_OUT:
        rows.append(one_problem(make, hosted))
        print(*rows[-1], flush=True)
    header = ["Problem", "n", "Rows", "Iterations", "Warm", "Solved in float32", "Seconds"]
    times = np.array([row[len(header) - 1 :] for row in rows])
    lines = [
        [name, int(np.isfinite(own).sum()), geometric_mean(filter(np.isfinite, own / times[:, 0]))]
        for name, own in zip(["jax-sdprp", *hosted], times.T, strict=True)
    ]
    summary = table(["Solver", f"Solved, of {len(rows)}", "Time over ours"], lines)
    return f"{table([*header, *hosted], rows)}\n\n{summary}"


def layer(count: int) -> str:
    """In float32. A failure has no success, or an x that is 1e-3 from the float64 answer."""
    build, (linear,) = coupled.qp_layer(count)
    exact = jax.jit(jax.vmap(lambda q: peers.ours(build(q), method=InteriorPoint()).x))(linear)
    jax.clear_caches()
    rows, build = [], coupled.qp_layer(count)[0]

    def ours(linear: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem = build(linear)
        result = peers.ours(problem._replace(x0=np.float32(problem.x0)))
        return result.x, result.success

    solvers = {"jax-sdprp": ours}
    if importlib.util.find_spec("qpax"):
        solvers["qpax"] = peers.qpax(*coupled.qp_matrices())
    with jax.enable_x64(False):
        for name, one in solvers.items():
            data = jnp.asarray(np.float32(linear))
            solve = jax.jit(jax.vmap(one)).lower(data).compile()
            seconds, (x, success) = best_time(lambda s=solve, d=data: jax.block_until_ready(s(d)))
            errors = np.abs(np.asarray(x) - np.asarray(exact)).max(1)
            rows.append([name, int(np.sum(~(np.asarray(success) & (errors < 1e-3)))), seconds])
    return table([f"{count:,} QPs", "Failures", "Seconds"], rows)


def choice() -> str:
    """Both methods on a calibration of weights, in direct calls."""
    rows = []
    for size, totals in SHAPES:
        problem, cells = coupled.totals(size, totals), []
        for method in (InteriorPoint(), SDPRP()):
            began = time.process_time()
            result = peers.ours(problem, method=method)
            first = time.process_time() - began
            seconds = best_time(lambda m=method, p=problem: peers.ours(p, method=m))[0]
            cells += [seconds if result.success else np.nan, first]
        rows.append([size, totals, *cells])
        jax.clear_caches()
    return table(["n", "Rows", "InteriorPoint", "First call", "SDPRP", "First call"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.coupled", description=__doc__)
    parts = ["problems", "layer", "choice"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--count", type=int, default=6400, help="of the layer's QPs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1, "blas")
    hosted = ["SLSQP", EXACT] if "IPOPT" in peers.installed() else ["SLSQP"]
    runs = {"problems": lambda: problems(hosted), "layer": lambda: layer(options.count)}
    print(machine())
    for part in options.parts:
        print("", runs.get(part, choice)(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
