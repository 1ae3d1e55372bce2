"""On a GPU: the kernel launches and waits of a pass, and where there is one, times as well.

The counts need no GPU, only XLA's compiler for one: pip install ".[gpu-compiler]"
"""

import argparse
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.devices import census
from benchmarks.peers import rivals
from benchmarks.peers.solvers import best_time, compiled, lbfgsb
from benchmarks.report import machine, table
from jax_sdprp import SDPRP, Constraint, PaperSDPRP, form, minimize, minimize_batch

BUDGET = {"launches": 35, "copies": 0, "waits": 1}  # of a default pass
SMALL = 10  # variables, in each problem of a batch


def objective(x: jax.Array, centre: jax.Array) -> jax.Array:
    return jnp.sum(jnp.cosh(x - centre) + 0.1 * x * jnp.roll(x, 1))


def ours(solver: Any = minimize, **options: Any) -> Callable[..., jax.Array]:
    return lambda x0, centre: solver(objective, x0, lower=0, args=(centre,), **options).x


def optax_lbfgs(x0: jax.Array, centre: jax.Array) -> jax.Array:
    return rivals.optax_lbfgs(lambda x: objective(x, centre), x0, 1e-4)


class Case(NamedTuple):
    solve: Callable[..., jax.Array]
    batched: bool = False


CASES = {
    "default": Case(ours()),
    "memory=0": Case(ours(method=SDPRP(memory=0))),
    "PaperSDPRP": Case(ours(method=PaperSDPRP())),
    "vmap": Case(jax.vmap(ours()), True),
    "minimize_batch": Case(ours(minimize_batch), True),
    "gradient": Case(jax.grad(lambda x0, centre: jnp.sum(ours()(x0, centre) ** 2), 1)),
    "constraints": Case(ours(constraints=Constraint(jnp.mean, upper=9.0))),
    "optax.lbfgs": Case(optax_lbfgs),
}


def inputs(case: Case, size: int) -> list[np.ndarray]:
    """The minimum is inside the box, so that optax, which has no bounds, finds the same one."""
    shape = (size // SMALL, SMALL) if case.batched else (size,)
    return [np.ones(shape, np.float32), np.random.default_rng(0).uniform(2, 4, shape).astype("f")]


def counts(names: list[str], size: int) -> dict[str, census.Census]:
    # On a CPU, a batch would choose its lanes for that.
    with form.accelerated():
        return {n: census.take(CASES[n].solve, inputs(CASES[n], size), "cosh") for n in names}


def times(names: list[str], size: int) -> list[list[Any]]:
    """On JAX's default device. SciPy has its objective there too."""
    x0, centre = inputs(CASES["default"], size)
    both = jax.jit(jax.value_and_grad(lambda x, centre: objective(x.astype(float), centre)))
    on_device = jax.device_put(centre)
    both(np.float64(x0), on_device)
    reference, expected = best_time(lambda: lbfgsb(both, np.float64(x0), 0, np.inf, on_device))
    rows = [["SciPy's L-BFGS-B", np.nan, reference, 1.0, np.nan]]
    for name in names:
        first, call = compiled(CASES[name].solve, *inputs(CASES[name], size))
        seconds, x = best_time(call)
        alike = not CASES[name].batched and name != "gradient"  # so SciPy solved the same problem
        versus = [reference / seconds, float(abs(x - expected.x).max())] if alike else [np.nan] * 2
        rows.append([name, first, seconds, *versus])
    return rows


def over_budget(found: census.Census) -> list[str]:
    return [
        f"A default pass has {getattr(found, what)} {what}, and its budget is {most}."
        for what, most in BUDGET.items()
        if getattr(found, what) > most
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices.gpu", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--size", type=int, default=100_000, help="variables in all")
    parser.add_argument("--check", action="store_true", help="only count, and hold the budget")
    parser.add_argument("--time", action="store_true", help="only time, even if on a CPU")
    options = parser.parse_args()
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")  # the compiler needs no libraries
    if options.check:
        jax.config.update("jax_platforms", "cpu")
    has_gpu = False
    try:
        has_gpu = jax.default_backend() == "gpu"
    except RuntimeError:  # the plugin is there, and its device is not
        jax.config.update("jax_platforms", "cpu")
    print(machine(), end="\n\n")

    faults = []
    if not options.time:
        found = counts(options.cases, options.size)
        header = ["A pass, counted", "Launches", "Copies of vectors", "Waits", "Compile, CPU s"]
        print(table(header, [[name, *figures] for name, figures in found.items()]), end="\n\n")
        faults = over_budget(found["default"]) if options.check and "default" in found else []
    if has_gpu or options.time:
        header = ["A solve, timed", "Compile, CPU s", "Solve, s", "Speed-up", "From SciPy's x"]
        print(table(header, times(options.cases, options.size)))
    print(*faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
