"""A problem as the user gave it, and as the loop needs it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_sdprp.box import Box
from jax_sdprp.compiling.tracing import Traced, functions_in
from jax_sdprp.methods.base import Method
from jax_sdprp.problem.arguments import Call, first_that_works
from jax_sdprp.problem.objective import Objective, trace_objective, trace_preconditioner
from jax_sdprp.problem.packing import Packing
from jax_sdprp.problem.settings import check_callable, read_limits
from jax_sdprp.problem.variables import read_box, read_diagonal, read_start
from jax_sdprp.sharding import typed_like
from jax_sdprp.state import Limits
from jax_sdprp.stopping.base import Rule
from jax_sdprp.vector import PyTree, Vector

DEFAULT_TOL = 1e-5  # the paper's, and L-BFGS-B's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What to minimise in a box, how, and when to stop. `choosing.py` makes it."""

    objective: Objective
    method: Method
    rule: Rule

    @property
    def precondition(self) -> Traced | None:
        return next(iter(functions_in(self.method)), None)


class Start(NamedTuple):
    """Where a solve begins, where it may go and when it stops."""

    x0: Vector
    box: Box
    limits: Limits

    def tolerance(self, dtype: Any) -> jax.Array:
        return jnp.asarray(DEFAULT_TOL if self.limits.tol is None else self.limits.tol, dtype)


def read_region(
    x0: PyTree, lower: PyTree, upper: PyTree, tol: Any, max_steps: Any, max_evals: Any
) -> tuple[Packing, Start]:
    packing, x = read_start(x0)
    return packing, Start(
        x, read_box(lower, upper, packing), read_limits(tol, max_steps, max_evals)
    )


def read_objective(
    fun: Any, args: Any, has_aux: bool, value_and_grad: bool, packing: Packing, x: Vector
) -> Objective:
    """`fun`, checked and traced at points like x."""
    check_callable(fun, "fun")

    def attempt(call: Call) -> tuple[Objective, bool]:
        return trace_objective(call, call.data(), packing, x, has_aux, value_and_grad)

    return first_that_works(attempt, fun, args)


def read_preconditioner(
    preconditioner: Any, objective: Objective, packing: Packing, x: Vector
) -> Traced | None:
    if preconditioner is None:
        return None
    if not callable(preconditioner):
        preconditioner = read_diagonal(preconditioner, packing)
    return trace_preconditioner(preconditioner, packing, typed_like(x, objective))
