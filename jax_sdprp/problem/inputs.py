"""A problem as the user gave it, and as the loop needs it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jax_sdprp import methods
from jax_sdprp.box import Box
from jax_sdprp.compiling.tracing import Traced
from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.methods.base import Method
from jax_sdprp.problem.arguments import Call, first_that_works
from jax_sdprp.problem.objective import Objective, trace_objective, trace_preconditioner
from jax_sdprp.problem.packing import Packing
from jax_sdprp.problem.settings import Limits, check_callable, check_room, read_limits, read_method
from jax_sdprp.problem.variables import read_box, read_start
from jax_sdprp.sharding import typed_like
from jax_sdprp.vector import PyTree, Vector

DEFAULT_TOL = 1e-5  # the paper's, and L-BFGS-B's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What to minimise, and how."""

    objective: Objective
    precondition: Traced | None
    choice: SDPRP | PaperSDPRP = dataclasses.field(metadata={"static": True})  # never "auto"

    @property
    def method(self) -> Method:
        return methods.build(
            self.choice, self.objective.eps, self.objective.in_box, self.precondition
        )

    @property
    def jaxprs(self) -> list[Any]:
        """The traces of the user's functions."""
        functions = self.objective.traced, self.precondition
        return [function.code.jaxpr for function in functions if function is not None]

    def outline(self) -> Self:
        """Without its functions. What needs no more is compiled once for each shape."""
        return type(self)(dataclasses.replace(self.objective, traced=None), None, self.choice)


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


def with_method(
    objective: Objective, method: Any, packing: Packing, x: Vector, pairs: int | None = None
) -> Problem:
    """`choose_method`, and the check for room, where x and the objective are all the operands."""
    problem = choose_method(objective, method, packing, x, pairs)
    check_room(problem.choice, x, problem)
    return problem


def choose_method(
    objective: Objective, method: Any, packing: Packing, x: Vector, pairs: int | None = None
) -> Problem:
    """`pairs` is what memory="auto" means, if a state has settled that."""
    choice, preconditioner = read_method(method, packing, x, objective.cost, pairs)
    if preconditioner is not None:
        preconditioner = trace_preconditioner(preconditioner, packing, typed_like(x, objective))
    return Problem(objective, preconditioner, choice)


def read_problem(
    fun: Callable[..., Any],
    args: Any,
    method: Any,
    has_aux: bool,
    value_and_grad: bool,
    packing: Packing,
    x: Vector,
    pairs: int | None = None,
) -> Problem:
    objective = read_objective(fun, args, has_aux, value_and_grad, packing, x)
    return choose_method(objective, method, packing, x, pairs)
