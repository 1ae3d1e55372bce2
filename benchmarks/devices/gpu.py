"""The kernel launches and waits of a pass on a GPU, and those of the step near bounds.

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
from benchmarks.report import machine, table
from jax_sdprp import SDPRP, Constraint, PaperSDPRP, form, minimize, minimize_batch

BUDGET = {"launches": 28, "copies": 0, "waits": 1}  # of a default pass
SMALL = 10  # variables, in each problem of a batch
NEAR_BOUNDS = 20  # variables, of a solve that may take the step near bounds


def objective(x: jax.Array, centre: jax.Array) -> jax.Array:
    return jnp.sum(jnp.cosh(x - centre) + 0.1 * x * jnp.roll(x, 1))


def ours(solver: Any = minimize, **options: Any) -> Callable[..., jax.Array]:
    return lambda x0, centre: solver(objective, x0, lower=0, args=(centre,), **options).x


def optax_lbfgs(x0: jax.Array, centre: jax.Array) -> jax.Array:
    return rivals.optax_lbfgs(lambda x: objective(x, centre), x0, 1e-4)


class Case(NamedTuple):
    solve: Callable[..., jax.Array]
    shape: tuple[int, ...] = (100_000,)


CASES = {
    "default": Case(ours()),
    "20 variables": Case(ours(), (NEAR_BOUNDS,)),
    "50 variables": Case(ours(), (50,)),  # too many for that step
    "memory=0": Case(ours(method=SDPRP(memory=0))),
    "PaperSDPRP": Case(ours(method=PaperSDPRP())),
    "vmap": Case(jax.vmap(ours()), (10_000, SMALL)),
    "minimize_batch": Case(ours(minimize_batch), (10_000, SMALL)),
    "gradient": Case(jax.grad(lambda x0, centre: jnp.sum(ours()(x0, centre) ** 2), 1)),
    "constraints": Case(ours(constraints=Constraint(jnp.mean, upper=9.0))),
    "optax.lbfgs": Case(optax_lbfgs),
}


def inputs(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The minimum is inside the box, so that optax, which has no bounds, finds the same one."""
    return [np.ones(shape, np.float32), np.random.default_rng(0).uniform(2, 4, shape).astype("f")]


def compile_case(name: str) -> tuple[str, float]:
    with form.accelerated():  # on a CPU, a batch would choose its lanes for that
        return census.compile_for_gpu(CASES[name].solve, inputs(CASES[name].shape))


def over_budget(found: dict[str, census.Census]) -> list[str]:
    """The step near bounds is outside the pass, so a small solve has the same waits."""
    budgets = {"default": BUDGET, "20 variables": {"waits": BUDGET["waits"]}}
    return [
        f"A pass ({name}) has {getattr(found[name], what)} {what}, and its budget is {most}."
        for name in budgets.keys() & found.keys()
        for what, most in budgets[name].items()
        if getattr(found[name], what) > most
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices.gpu", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--check", action="store_true", help="fail if a pass is over its budget")
    options = parser.parse_args()
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")  # the compiler needs no libraries
    jax.config.update("jax_platforms", "cpu")

    programs = {name: compile_case(name) for name in options.cases}
    found = {name: census.of_pass(text, "cosh") for name, (text, _) in programs.items()}
    rows = [[name, *found[name], seconds] for name, (_, seconds) in programs.items()]
    header = ["Launches", "Copies of vectors", "Waits"]
    print(machine(), table(["A pass", *header, "Compile, CPU s"], rows), sep="\n\n", end="\n\n")
    if "20 variables" in programs:
        loops = census.beside_pass(programs["20 variables"][0], "cosh")
        names = "A pause", "The step", "Each bound that it holds"
        rows = [[name, *counts] for name, counts in zip(names, loops, strict=True)]
        print(table(["With 20 variables", *header], rows), end="\n\n")
    faults = over_budget(found) if options.check else []
    print(*faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
