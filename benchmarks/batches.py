"""Batches: vmap beside a SciPy loop and jaxopt, and minimize_batch beside vmap."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import batch_problems
from benchmarks.batch_problems import Batch
from benchmarks.report import geometric_mean, machine, table
from benchmarks.solvers import TOL, best_time, compiled, jaxopt_run, lbfgsb, optimality
from jax_sdprp import minimize, minimize_batch

JAXOPT_SECONDS = 15.0


def solved(batch: Batch, x: Any) -> int:
    gradient = jax.vmap(jax.grad(batch.objective))(x, *batch.data)
    return int(np.sum(optimality(gradient, np.asarray(x), batch.lower, batch.upper) <= TOL))


def ours(batch: Batch, solver: Callable[..., Any]) -> tuple[float, float, Any]:
    """Compile time, run time and result of `minimize` under vmap, or of `minimize_batch`."""

    def program(x0: jax.Array, *data: jax.Array) -> Any:
        return solver(batch.objective, x0, lower=batch.lower, upper=batch.upper, args=data, tol=TOL)

    program = jax.vmap(program) if solver is minimize else program
    compile_seconds, call = compiled(program, batch.x0, *batch.data)
    return compile_seconds, *best_time(call, 2.0)


def scipy_loop(batch: Batch) -> tuple[float, np.ndarray]:
    value_and_grad = jax.jit(jax.value_and_grad(batch.objective))
    problems = [(x0, jax.device_put(data)) for x0, *data in zip(batch.x0, *batch.data, strict=True)]
    value_and_grad(problems[0][0], *problems[0][1])

    def loop() -> np.ndarray:
        box = batch.lower, batch.upper
        return np.array([lbfgsb(value_and_grad, x0, *box, *data).x for x0, data in problems])

    with threadpool_limits(1):
        return best_time(loop, 8.0)


def against_peers(size: int) -> str:
    rows, ratios = [], []
    for make in (batch_problems.nnls, batch_problems.rosenbrock, batch_problems.exponentials):
        batch = make(size)
        compile_seconds, seconds, result = ours(batch, minimize)
        scipy_seconds, scipy_x = scipy_loop(batch)
        arrays = *batch[2:5], *batch.data
        _, jaxopt_seconds, (jaxopt_x, _) = jaxopt_run(batch.objective, JAXOPT_SECONDS, *arrays)
        ratios.append(scipy_seconds / seconds)
        counts = " / ".join(str(solved(batch, x)) for x in (result.x, scipy_x, jaxopt_x))
        times = seconds, scipy_seconds, jaxopt_seconds
        rows.append([batch.name, *times, ratios[-1], counts, compile_seconds])
        jax.clear_caches()
    header = [f"{size} of", "vmap, s", "SciPy, s", "jaxopt, s", "Speed-up over SciPy"]
    header += ["Solved by each", "Compile, s"]
    return f"{table(header, rows)}\n\nGeometric mean speed-up: {geometric_mean(ratios):.0f}"


def against_vmap(size: int) -> str:
    rows = []
    for lockstep in (True, False):
        batch = batch_problems.uneven(size, lockstep)
        (_, slow, mapped), (_, fast, queued) = ours(batch, minimize), ours(batch, minimize_batch)
        hard = batch.data[0] > np.median(batch.data[0])
        unevenness = float(np.mean(mapped.nfev[hard]) / np.mean(mapped.nfev[~hard]))
        counts = f"{solved(batch, mapped.x)} / {solved(batch, queued.x)}"
        rows.append([batch.name, unevenness, slow, fast, slow / fast, counts])
        jax.clear_caches()
    header = [f"{size} uneven problems", "Hard ÷ easy", "vmap, s", "minimize_batch, s", "Speed-up"]
    return table([*header, "Solved by each"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batches", description=__doc__)
    parser.add_argument("--size", type=int, default=1024, help="problems in each batch")
    size = parser.parse_args().size
    if size < 100:
        parser.error("--size must be at least 100, so that one problem in a hundred is hard")
    jax.config.update("jax_enable_x64", True)
    print(machine(), against_peers(size), against_vmap(size), sep="\n\n")


if __name__ == "__main__":
    main()
