"""Large problems: the cost of a pass, memory, a gradient through the solve, and a huge solve."""

import argparse
import resource
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.solvers import TOL, best_time, compiled
from benchmarks.problems.problem import Problem
from benchmarks.problems.torsion import torsion
from benchmarks.report import machine, table
from jax_sdprp import SDPRP, Status, minimize

PASSES = 100
ROUNDS = 7


def interleaved(*calls: Any) -> list[float]:
    """The best time of each call. They take turns, so that a burst of noise hits them alike."""
    return np.min([[best_time(call, 0.1)[0] for call in calls] for _ in range(ROUNDS)], axis=0)


def cost_of_a_pass(problem: Problem, method: SDPRP) -> list[Any]:
    def solve(x0: jax.Array, lower: jax.Array, upper: jax.Array) -> Any:
        options: dict[str, Any] = {"method": method, "max_evals": PASSES}
        return minimize(problem.objective, x0, lower=lower, upper=upper, **options)

    def descend(x0: jax.Array, lower: jax.Array, upper: jax.Array) -> Any:
        def body(_: int, carry: Any) -> Any:
            f, g = jax.value_and_grad(problem.objective)(carry[0])
            return jnp.clip(carry[0] - 0.1 * g, lower, upper), carry[1] + f

        return jax.lax.fori_loop(0, PASSES, body, (x0, 0.0))

    programs = solve, descend, lambda *arrays: descend(*arrays)[0]
    calls = [compiled(program, *problem[2:])[1] for program in programs]
    assert calls[0]().nfev == PASSES
    ours, with_value, without_value = interleaved(*calls)
    memory = jax.jit(solve).lower(*problem[2:]).compile().memory_analysis()
    vectors = np.array([memory.temp_size_in_bytes, memory.output_size_in_bytes]) / problem.x0.nbytes
    times = 1e6 * ours / PASSES, ours / with_value, ours / without_value
    return [problem.x0.size, method.memory, *times, *vectors]


def cost_of_a_gradient(problem: Problem) -> list[Any]:
    def loss(load: jax.Array) -> jax.Array:
        x0, lower, upper = problem[2:]
        result = minimize(
            lambda x: problem.objective(x) - load @ x, x0, lower=lower, upper=upper, tol=TOL / 100
        )
        return jnp.sum(result.x**2)

    load = np.zeros(problem.x0.size)
    calls = [compiled(program, load)[1] for program in (loss, jax.grad(loss))]
    assert np.isfinite(calls[1]()).all()
    solve, gradient = np.min([[best_time(call)[0] for call in calls] for _ in range(3)], axis=0)
    return [problem.x0.size, solve, gradient, gradient / solve]


def huge(size: int = 10_000_000) -> list[Any]:
    """Smoothing a long signal, with default settings in float32. The time includes compilation."""
    signal = np.random.default_rng(0).standard_normal(size, np.float32)

    def objective(x: jax.Array, signal: jax.Array) -> jax.Array:
        return jnp.sum((x - signal) ** 2) + jnp.sum(jnp.diff(x) ** 2)

    with jax.enable_x64(False):
        seconds, r = best_time(lambda: minimize(objective, 0 * signal, lower=0, args=(signal,)), 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kilobytes
    return [size, Status(int(r.status)).name, int(r.nfev), seconds, peak]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.torsion", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    problems = [torsion(size) for size in parser.parse_args().sizes]
    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n")

    header = [
        "n",
        "memory",
        "Pass, µs",
        "÷ bare step",
        "÷ bare step without f",
        "Working vectors",
        "Result's",
    ]
    print(table(header, [cost_of_a_pass(p, m) for m in (SDPRP(), SDPRP(0)) for p in problems]))
    header = ["n", "Solve, s", "Solve and gradient, s", "Ratio"]
    print("", table(header, [cost_of_a_gradient(torsion(100_000))]), sep="\n")
    print(
        "", table(["n", "Status", "Evaluations", "Seconds", "Peak memory, GB"], [huge()]), sep="\n"
    )


if __name__ == "__main__":
    main()
