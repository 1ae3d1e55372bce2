"""`minimize`: read the problem, choose its task, run that, and unpack the result."""

import functools
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jax_sdprp.choosing import AnyMethod, choose_task
from jax_sdprp.constraints import reading
from jax_sdprp.loop.observe import observed
from jax_sdprp.loop.run import run
from jax_sdprp.problem.inputs import read_objective, read_region
from jax_sdprp.problem.keywords import explains_keywords
from jax_sdprp.result import Result
from jax_sdprp.sharding import typed_like
from jax_sdprp.vector import PyTree


@explains_keywords
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    args: Any = (),
    constraints: Any = None,
    multipliers: list[PyTree] | None = None,
    method: AnyMethod | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    max_evals: ArrayLike = 20_000,
    has_aux: bool = False,
    value_and_grad: bool = False,
    history: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the smooth function `fun(x, *args)` subject to `lower <= x <= upper`, and to any
    `constraints`.

    The solve is compiled whole. It can be jitted, vmapped and differentiated, and a failure at
    run time is reported in the result's status.

    >>> import jax.numpy as jnp
    >>> from jax_sdprp import minimize
    >>> result = minimize(lambda x: jnp.sum((x - 2) ** 2), [0.0, 0.0], upper=[1.0, 1.5])
    >>> print(result.x, result.success)
    [1.  1.5] True

    Args:
        fun: The objective, written with JAX. It is evaluated only inside the box.
        x0: The start: any pytree of real arrays. A list of plain numbers is one vector. Leaves
            that are not numbers, and what a model does not count as a parameter, pass through.
        lower: None, a scalar, an array, or a pytree (or prefix) of those. ±inf is no bound,
            and so is a key that a dict leaves out.
        upper: Like `lower`.
        args: Further arguments of `fun`. New values of the same shapes compile nothing.
        constraints: A `Constraint`, or any iterable of them. SciPy's `LinearConstraint`,
            `NonlinearConstraint` and dicts serve too, if they are written with JAX.
        multipliers: For a warm start, those of an earlier result with such constraints.
        method: `SDPRP()`, `PaperSDPRP()` or `InteriorPoint()`. The default is the first, or with
            constraints the last, if the problem is of moderate size. Should that stall, the first
            takes over from `x0`.
        tol: Success means `optimality <= tol`. With None, the optimality must meet 1e-5, and
            x must have settled, or be so near to it that even a limit leaves little to gain. A
            solve that rounding stops short of 1e-5 succeeds too, as `Status.WORKING_PRECISION`.
            With constraints, a `tol` holds for the violation and the complementarity too.
        max_steps: The most iterations to accept.
        max_evals: The most evaluations of `fun`.
        has_aux: Whether `fun` returns `(value, aux)`.
        value_and_grad: Whether `fun` supplies its gradient, laid out as by `jax.value_and_grad`.
        history: Whether to record `result.history`, with `max_steps + 1` entries.
        callback: Called on the host with a `Result` for each accepted iterate.
        progress: Whether to show a progress bar.
    """
    constraints = reading.as_list(constraints)
    x0 = reading.start_for(constraints, x0)
    packing, start = read_region(x0, lower, upper, tol, max_steps, max_evals)
    read = functools.partial(read_objective, fun, args, has_aux, value_and_grad, packing)
    x = typed_like(start.x0, start)
    objective, rows, x = reading.read_functions(read, constraints, multipliers, packing, x)
    task = choose_task(method, objective, rows, multipliers, start, packing, x)
    task = observed(task, start, packing, history, callback, progress)
    return packing.result(run(task, start))
