"""A problem as the user gave it, and as the loop needs it."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_sdprp import methods
from jax_sdprp.box import Box
from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.methods.base import Method
from jax_sdprp.problem.compiling import Held, call_compiled, hold
from jax_sdprp.problem.objective import Objective, trace_objective, trace_preconditioner
from jax_sdprp.problem.settings import check_callable, read_args, read_limit, read_method, read_tol
from jax_sdprp.problem.traced import Traced
from jax_sdprp.problem.variables import read_box, read_start
from jax_sdprp.state import Limits
from jax_sdprp.vector import PyTree, Vector, vary_like

DEFAULT_TOL = 1e-5  # the paper's, and L-BFGS-B's


@dataclasses.dataclass(frozen=True)
class _Choices:
    method: SDPRP | PaperSDPRP
    has_aux: bool
    value_and_grad: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    objective: Objective
    precondition: Traced | None
    choice: SDPRP | PaperSDPRP = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})

    @property
    def method(self) -> Method:
        return methods.build(self.choice, self.size, self.objective.eps, self.precondition)


class Functions(NamedTuple):
    """What to minimise, and how."""

    fun: Callable[..., Any]
    args: PyTree
    preconditioner: Any
    choices: _Choices

    def trace(self, x: Vector) -> Problem:
        """Check and trace the functions at points like x."""
        choices = self.choices
        args = jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, Held) else leaf, self.args)
        objective = trace_objective(self.fun, args, x, choices.has_aux, choices.value_and_grad)
        precondition = trace_preconditioner(self.preconditioner, vary_like(x, objective.params))
        return Problem(objective, precondition, choices.method, x.size)

    def call(self, body: Callable[[Any], PyTree], *rest: Any) -> PyTree:
        """`body((self, *rest))`, compiled, with the args traced if `fun` can take them so."""
        try:
            return self.call_traced(body, *rest)
        except (TypeError, LookupError, AttributeError) as error:
            # fun may branch on a float, call NumPy on its data, or look up a DataFrame's column.
            if not any(isinstance(hold(leaf), Held) for leaf in jax.tree.leaves(self.args)):
                raise
            try:
                held = self._replace(args=jax.tree.map(hold, self.args))
                return call_compiled(body, (held, *rest), False)
            except Exception:
                raise error from error.__cause__

    def call_traced(self, body: Callable[[Any], PyTree], *rest: Any) -> PyTree:
        """Like `call`, but the arrays and floats among the args are always traced."""
        try:
            return call_compiled(body, (self._replace(args=read_args(self.args)), *rest), True)
        except (TypeError, IndexError, OverflowError):
            # An integer among the args may be a size or an index that has to stay concrete.
            if not any(isinstance(leaf, numbers.Integral) for leaf in jax.tree.leaves(self[:2])):
                raise
        args = read_args(self.args, keep_int_lists=True)
        return call_compiled(body, (self._replace(args=args), *rest), False)


def read_functions(
    fun: Any, args: Any, method: Any, has_aux: bool, value_and_grad: bool, x: Vector
) -> Functions:
    check_callable(fun, "fun")
    method, preconditioner = read_method(method, x)
    args = args if type(args) is tuple else (args,)
    return Functions(
        fun, args, preconditioner, _Choices(method, bool(has_aux), bool(value_and_grad))
    )


class Start(NamedTuple):
    """Where a solve begins, where it may go and when it stops."""

    x0: Vector
    box: Box
    limits: Limits

    def tolerance(self, dtype: Any) -> jax.Array:
        return jnp.asarray(DEFAULT_TOL if self.limits.tol is None else self.limits.tol, dtype)


def read_limits(tol: Any, max_steps: Any, max_evals: Any, batch: tuple[int, ...] = ()) -> Limits:
    return Limits(
        read_tol(tol, batch),
        read_limit(max_steps, "max_steps", 0, batch),
        read_limit(max_evals, "max_evals", 1, batch),
    )


def read_problem(
    x0: PyTree, lower: PyTree, upper: PyTree, tol: Any, max_steps: Any, max_evals: Any
) -> Start:
    x = read_start(x0)
    return Start(x, read_box(lower, upper, x), read_limits(tol, max_steps, max_evals))
