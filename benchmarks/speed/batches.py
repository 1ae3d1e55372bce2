"""Batches: minimize_batch beside a SciPy loop and beside vmap, and vmap on ordinary objectives."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers.solvers import TOL, best_time, jaxopt_run, lbfgsb, optimality
from benchmarks.problems import batches as batch_problems
from benchmarks.problems import ordinary
from benchmarks.problems.batches import Batch, in_lockstep
from benchmarks.report import geometric_mean, machine, table
from jax_sdprp import minimize, minimize_batch

JAXOPT_SECONDS = 15.0


def solved(batch: Batch, x: Any) -> int:
    gradient = jax.vmap(jax.grad(batch.objective))(x, *batch.data)
    return int(np.sum(optimality(gradient, np.asarray(x), batch.lower, batch.upper) <= TOL))


def ours(batch: Batch, way: str) -> tuple[float, float, Any]:
    """The first call's time, the warm time and the result, with default settings."""

    def program(solver: Callable[..., Any], x0: jax.Array, *data: jax.Array) -> Any:
        return solver(batch.objective, x0, lower=batch.lower, upper=batch.upper, args=data)

    one = functools.partial(program, minimize)
    solve = {
        "vmap": jax.jit(jax.vmap(one)),
        "map": jax.jit(lambda *arrays: jax.lax.map(lambda own: one(*own), arrays)),
        "batch": functools.partial(program, minimize_batch),
    }[way]
    arrays = jax.device_put((batch.x0, *batch.data))

    def call() -> Any:
        return jax.block_until_ready(solve(*arrays))

    return best_time(call, 0)[0], *best_time(call, 1.0)


def scipy_loop(batch: Batch) -> tuple[float, np.ndarray]:
    value_and_grad = jax.jit(jax.value_and_grad(batch.objective))
    problems = [(x0, jax.device_put(data)) for x0, *data in zip(batch.x0, *batch.data, strict=True)]
    value_and_grad(problems[0][0], *problems[0][1])

    def loop() -> np.ndarray:
        box = batch.lower, batch.upper
        return np.array([lbfgsb(value_and_grad, x0, *box, *data).x for x0, data in problems])

    with threadpool_limits(1):
        return best_time(loop, 8.0)


def against_peers(size: int, with_jaxopt: bool) -> str:
    rows, ratios = [], []
    for make in (batch_problems.nnls, batch_problems.rosenbrock, batch_problems.exponentials):
        batch = make(size)
        (first, seconds, result), (_, mapped, _) = ours(batch, "batch"), ours(batch, "vmap")
        scipy_seconds, scipy_x = scipy_loop(batch)
        ratios.append(scipy_seconds / seconds)
        counts = [solved(batch, x) for x in (result.x, scipy_x)]
        rows.append([batch.name, seconds, mapped, scipy_seconds, ratios[-1], *counts, first])
        if with_jaxopt:
            _, taken, (x, _) = jaxopt_run(batch.objective, JAXOPT_SECONDS, *batch[2:5], *batch.data)
            rows[-1] += [taken, solved(batch, x)]
        jax.clear_caches()
    header = [f"{size} of", "minimize_batch, s", "vmap, s", "SciPy, s", "Speed-up over SciPy"]
    header += ["Solved by us", "By SciPy", "First call, s"]
    header += ["jaxopt, s", "Solved by it"] * with_jaxopt
    return f"{table(header, rows)}\n\nGeometric mean speed-up: {geometric_mean(ratios):.0f}"


def against_vmap(size: int) -> str:
    rows = []
    for uneven, form in [(True, "slice"), (True, "index"), (True, "lockstep"), (False, "lockstep")]:
        batch = batch_problems.valleys(size, uneven, form)
        (_, slow, mapped), (_, fast, queued) = ours(batch, "vmap"), ours(batch, "batch")
        counts = solved(batch, mapped.x), solved(batch, queued.x)
        rows.append(
            [
                batch.name,
                float(mapped.nfev.max() / np.median(mapped.nfev)),
                slow,
                fast,
                slow / fast,
                *counts,
            ]
        )
        jax.clear_caches()
    header = [f"{size} valleys", "Hardest ÷ median", "vmap, s", "minimize_batch, s", "Speed-up"]
    return table([*header, "Solved by vmap", "By minimize_batch"], rows)


def on_ordinary_objectives(size: int) -> str:
    """Whether vmap makes the better choice between lockstep and one lane after another."""
    rows = []
    for batch in ordinary.batches(size):
        lockstep = batch._replace(objective=in_lockstep(batch.objective))
        (_, chosen, result), *others = (
            ours(batch, "vmap"),
            ours(lockstep, "vmap"),
            ours(batch, "map"),
        )
        times = [1e6 * seconds / size for seconds in (chosen, *(other[1] for other in others))]
        counts = int(result.success.sum()), float(result.nfev.max() / np.median(result.nfev))
        rows.append([batch.name, *counts, *times, times[0] / min(times[1:])])
        jax.clear_caches()
    header = [f"{size} of", "Successes", "Hardest ÷ median", "vmap, µs each", "In lockstep"]
    return table([*header, "In turn", "vmap ÷ the better"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.batches", description=__doc__)
    parser.add_argument("--size", type=int, default=1024, help="problems in each batch")
    parser.add_argument("--jaxopt", action="store_true", help="time it too, which takes minutes")
    parts = ["peers", "valleys", "ordinary"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    size = options.size
    if size < 100:
        parser.error("--size must be at least 100, so that one problem in a hundred is hard")
    jax.config.update("jax_enable_x64", True)
    peers = functools.partial(against_peers, with_jaxopt=options.jaxopt)
    tables = dict(zip(parts, [peers, against_vmap, on_ordinary_objectives], strict=True))
    print(machine(), *(tables[part](size) for part in options.parts), sep="\n\n")


if __name__ == "__main__":
    main()
