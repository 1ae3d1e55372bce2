"""Solves inside models, in float32: a layer's gradient, a training step, and controllers."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers import rivals
from benchmarks.peers.solvers import best_time, compiled
from benchmarks.problems import layers, shooting
from benchmarks.report import machine, table
from jax_sdprp import Result, minimize

Solver = Callable[..., jax.Array]  # (objective, x0, lower, upper, data) -> x
LEARNING_RATE, CONTROL_STEPS = 0.1, 50
TURNS = 8


def ours(fun: Any, x0: jax.Array, lower: float, upper: float, data: tuple[Any, ...]) -> jax.Array:
    return minimize(fun, x0, lower=lower, upper=upper, args=data).x


SOLVERS: dict[str, Solver] = {
    "jax-sdprp": ours,
    "jaxopt": rivals.jaxopt_lbfgsb,
    "optimistix": rivals.optimistix_in_box,
}


def encoder(solver: Solver) -> layers.Encoder:
    return lambda *data: solver(layers.objective, jnp.zeros(data[0].shape[1]), 0, np.inf, data)


@jax.custom_vjp
def encode_by_hand(dictionary: jax.Array, signal: jax.Array) -> jax.Array:
    """Our solve, with the rule that a user would write. It makes no check of the Hessian."""
    return encoder(ours)(dictionary, signal)


def _forward(*data: jax.Array) -> Any:
    code = encode_by_hand(*data)
    return code, (code, data)


def _backward(saved: Any, cotangent: jax.Array) -> Any:
    (code, data), free = saved, saved[0] > 0
    hessian = jax.hessian(layers.objective)(code, *data)
    reduced = jnp.where(free[:, None] & free, hessian, jnp.eye(len(code)))
    v = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(reduced), cotangent * free)
    return jax.vjp(functools.partial(jax.grad(layers.objective), code), *data)[1](-v)


encode_by_hand.defvjp(_forward, _backward)


def gradients(sizes: list[int]) -> str:
    rows = []
    for size in sizes:
        calls = [
            compiled(jax.grad(functools.partial(layers.loss, encode)), *layers.data(size))[1]
            for encode in (encoder(ours), encode_by_hand)
        ]
        # They take turns, so that a slow spell of the machine falls on both.
        turns = [[best_time(call, 0.3)[0] for call in calls] for _ in range(TURNS)]
        (seconds, by_hand), (gradient, expected) = np.min(turns, 0), (call() for call in calls)
        gap = float(abs(gradient - expected).max() / abs(expected).max())
        rows.append([size, 1e3 * seconds, 1e3 * by_hand, seconds / by_hand, gap])
        jax.clear_caches()
    return table(["Variables, in 64 lanes", "Gradient, ms", "By hand", "Ratio", "Gap"], rows)


def training_step(solver: Solver, dictionary: jax.Array, signals: jax.Array) -> Any:
    loss = functools.partial(layers.loss, encoder(solver))
    value, gradient = jax.value_and_grad(loss)(dictionary, signals)
    return value, dictionary - LEARNING_RATE * gradient


def closed_loop(solver: Solver, start: jax.Array) -> Any:
    """The mean cost of the plans. Each starts from the last, and only its first input is used."""
    problem = shooting.cart_pole()

    def act(carry: Any, _: None) -> Any:
        state, plan = carry
        plan = solver(problem.objective, plan, problem.lower, problem.upper, (state,))
        following = problem.move(state, plan[0]), jnp.append(plan[1:], plan[-1])
        return following, problem.objective(plan, state)

    last, costs = jax.lax.scan(act, (start, jnp.float32(problem.x0)), length=CONTROL_STEPS)
    return jnp.mean(costs), last


def beside_peers() -> str:
    programs = {
        "A training step": (training_step, layers.data(64)),
        "A controller in a scan": (closed_loop, [np.float32(shooting.cart_pole().data[0])]),
    }
    rows = []
    for title, (program, arrays) in programs.items():
        for name, solver in SOLVERS.items():
            compiling, call = compiled(functools.partial(program, solver), *arrays)
            seconds, (value, after) = best_time(call, 1.0)
            finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(after))
            rows.append([title, name, 1e3 * seconds, compiling, f"{value:.6g}", finite])
            jax.clear_caches()
    return table(["Program", "Solver", "ms", "Compile, s", "Loss or cost", "Finite"], rows)


def solve_each(problem: shooting.Shooting, dtype: Any) -> Result:
    def solve(row: jax.Array) -> Result:
        box = {"lower": problem.lower, "upper": problem.upper}
        return minimize(problem.objective, dtype(problem.x0), args=(row,), **box)

    with jax.enable_x64(dtype is np.float64):
        return jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(dtype(problem.data)))


def tails() -> str:
    rows = []
    for problem in shooting.problems():
        single, double = (solve_each(problem, dtype) for dtype in (np.float32, np.float64))
        errors = 100 * abs(single.x - double.x).max(axis=1) / abs(double.x).max(axis=1)
        counts = [float(np.median(result.nfev)) for result in (single, double)]
        with jax.enable_x64(True):
            values = jax.vmap(problem.objective)(np.float64(single.x), problem.data)
        excess = 100 * float(np.max(np.asarray(values) / double.fun - 1))
        figures = counts[0] / counts[1], float(np.median(errors)), float(errors.max()), excess
        rows.append([problem.name, int(single.success.sum()), *counts, *figures])
        jax.clear_caches()
    header = ["64 of", "Successes", "Median evaluations", "In float64", "Ratio"]
    return table([*header, "Median error in x, %", "Largest", "Largest in f, %"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.models", description=__doc__)
    parts = ["gradients", "peers", "tails"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sizes", nargs="+", type=int, default=[32, 64, 128, 200, 201, 256])
    options = parser.parse_args()
    makers = [functools.partial(gradients, options.sizes), beside_peers, tails]
    print(machine())
    for part in options.parts:
        print(f"\n{makers[parts.index(part)]()}", flush=True)


if __name__ == "__main__":
    main()
