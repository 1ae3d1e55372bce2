"""First calls with default settings, each in a new process, and warm direct calls."""

import argparse
import functools
import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers import rivals
from benchmarks.report import machine, table
from jax_sdprp import minimize

SIZE = 240


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def clock(call: Callable[[], Any]) -> list[float]:
    """CPU time, which a busy machine disturbs less, and wall time."""
    start = time.process_time(), time.perf_counter()
    jax.block_until_ready(call())
    return [time.process_time() - start[0], time.perf_counter() - start[1]]


def in_leaves(count: int) -> dict[str, list[float]]:
    x0 = list(np.zeros((count, max(SIZE // count, 1)), jnp.result_type(float)))

    def solve() -> None:
        assert minimize(lambda x: rosenbrock(jnp.concatenate(x)), x0, lower=-2).success

    return {f"{count} leaves": clock(solve), f"{count} leaves, again": clock(solve)}


def decay_misfit(p: jax.Array) -> jax.Array:
    """Two coupled rates, fitted through an ODE solve with an adaptive step."""
    import diffrax

    times = np.linspace(0, 3, 20)
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, p: jnp.stack([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]])),
        *(diffrax.Tsit5(), 0.0, 3.0, 0.1, jnp.array([1.0, 0.0]), p),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
    )
    return jnp.sum((path.ys[:, 1] - times * np.exp(-times)) ** 2)


def shifted(x: jax.Array, shift: jax.Array) -> jax.Array:
    return rosenbrock(x - shift)


def ours(fun: Any, x0: jax.Array, *args: Any) -> jax.Array:
    return minimize(fun, x0, lower=-2, args=args).x


def by_optax(fun: Any, x0: jax.Array) -> jax.Array:
    return rivals.optax_lbfgs(fun, x0, 1e-5)


def gradient_through(solver: Any) -> Any:
    return jax.grad(lambda shift: jnp.sum(solver(shifted, jnp.zeros_like(shift), shift) ** 2))


TRACED = {  # a function, and the shape of its argument
    "jit": (functools.partial(ours, rosenbrock), SIZE),
    "optax": (functools.partial(by_optax, rosenbrock), SIZE),
    "vmap": (jax.vmap(functools.partial(ours, rosenbrock)), (64, 20)),
    "optax, vmap": (jax.vmap(functools.partial(by_optax, rosenbrock)), (64, 20)),
    "diffrax": (functools.partial(ours, decay_misfit), 2),
    "optax, diffrax": (functools.partial(by_optax, decay_misfit), 2),
    "grad": (gradient_through(ours), 20),
    "optimistix": (gradient_through(rivals.optimistix_lbfgs), 20),
}


def lower_and_compile(name: str) -> dict[str, list[float]]:
    for library in ("optax", "diffrax", "optimistix"):  # which load outside the clock
        if library in name:
            importlib.import_module(library)
    function, shape = TRACED[name]
    return {name: clock(lambda: jax.jit(function).lower(np.zeros(shape)).compile())}


def warm() -> dict[str, list[float]]:
    import scipy.optimize

    x0, fun, both = [-1.2, 1.0], jax.jit(rosenbrock), jax.jit(jax.value_and_grad(rosenbrock))
    calls = {
        "warm": lambda: minimize(fun, x0, lower=-2, upper=2),
        "warm, not jitted": lambda: minimize(rosenbrock, x0, lower=-2, upper=2),
        "L-BFGS-B": lambda: scipy.optimize.minimize(both, x0, jac=True, bounds=[(-2, 2)] * 2),
    }
    times = np.median([list(map(clock, calls.values())) for _ in range(200)], axis=0)
    return dict(zip(calls, times.tolist(), strict=True))


CASES = {
    "one": lambda: in_leaves(1),
    "twelve": lambda: in_leaves(12),
    "thousand": lambda: in_leaves(1000),
}
CASES |= {name: functools.partial(lower_and_compile, name) for name in TRACED} | {"warm": warm}
RATIOS = {
    "First call, over a jitted loop of optax.lbfgs": ("1 leaves", "optax"),
    "Compiling under jit, over the same": ("jit", "optax"),
    "Both under vmap": ("vmap", "optax, vmap"),
    "Both on a diffrax fit": ("diffrax", "optax, diffrax"),
    "A gradient through the solve, over optimistix's L-BFGS": ("grad", "optimistix"),
    "12 leaves, over one array": ("12 leaves", "1 leaves"),
    "1,000 leaves, over one array": ("1000 leaves", "1 leaves"),
    "A new lambda with the same body, over the first call": ("1 leaves, again", "1 leaves"),
    "A warm direct call on a jitted objective, over L-BFGS-B": ("warm", "L-BFGS-B"),
    "The same on an objective that is not jitted": ("warm, not jitted", "L-BFGS-B"),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed.first_call", description=__doc__
    )
    parser.add_argument("--repeats", type=int, default=5, help="of which the median counts")
    parser.add_argument("--float32", action="store_true", help="leave x64 off")
    parser.add_argument("--case", choices=CASES, help="run one case here, and print its times")
    options = parser.parse_args()
    if options.case:
        jax.config.update("jax_enable_x64", not options.float32)
        jax.jit(lambda x: x + 1)(0)  # the backend starts outside the clock
        print(json.dumps(CASES[options.case]()))
        return
    command = [
        sys.executable,
        "-m",
        "benchmarks.speed.first_call",
        *["--float32"] * options.float32,
        "--case",
    ]
    runs: dict[str, list[list[float]]] = {}
    for case in [*CASES] * options.repeats:
        for name, times in json.loads(subprocess.check_output([*command, case])).items():
            runs.setdefault(name, []).append(times)
    times = {name: np.median(each, axis=0) for name, each in runs.items()}
    rows = [[title, *(times[a] / times[b]), times[a][1]] for title, (a, b) in RATIOS.items()]
    print(machine(), table(["Measure", "CPU time", "Wall time", "Ours, wall, s"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
