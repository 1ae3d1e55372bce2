"""`minimize`: read the problem, run the loop, attach the derivatives."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jax_sdprp.compiling import cache, keys
from jax_sdprp.constraints import kkt, reading, rounds, solving
from jax_sdprp.derivatives.implicit import differentiable
from jax_sdprp.loop import direct, driver, observe, watching
from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.problem.arrays import is_traced
from jax_sdprp.problem.inputs import Problem, Start, read_problem, read_region
from jax_sdprp.problem.keywords import explains_keywords
from jax_sdprp.problem.settings import check_callable, check_room, history_length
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
    method: SDPRP | PaperSDPRP | None = None,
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
        method: `SDPRP()` by default, or `PaperSDPRP()`.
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
    x, pairs = typed_like(start.x0, start), None
    if constraints:  # on a mesh, x must be placed as all that they read is
        values = reading.trace_values(constraints, packing, x)
        limits = [(constraint.lower, constraint.upper) for constraint in constraints], multipliers
        x = typed_like(x, values.params, [a for a in jax.tree.leaves(limits) if is_traced(a)])
        pairs = rounds.pairs_for(x.size, sum(kind.size for kind in jax.tree.leaves(values.shapes)))
    elif multipliers is not None:
        raise ValueError("multipliers were given, but no constraints.")
    problem = read_problem(fun, args, method, has_aux, value_and_grad, packing, x, pairs)
    operands = start, problem, (values.params, limits) if constraints else ()
    check_room(problem.choice, start.x0, operands)
    if callback is not None:
        check_callable(callback, "callback")
    if callback is not None or progress:
        observe.require_host("progress" if callback is None else "callback")
    observers = observe.Observers(
        None if callback is None else packing,
        None if callback is None else keys.HostFunction(callback),
        history_length(start.limits.max_steps, operands) if history else None,
        bool(progress),
    )
    if constraints:
        rows = reading.read_rows(constraints, values.shapes, packing, typed_like(x, problem))
        task = solving.Constrained(problem, rows, reading.read_multipliers(multipliers, rows))
        if cache.is_direct():
            return packing.result(watching.solve_directly(task, start, observers).result)
        solution = cache.call(solving.solve, task, start, observers)
        return packing.result(kkt.differentiable(problem, start, rows, solution))
    if cache.is_direct() and observers:
        return packing.result(watching.solve_directly(watching.Bounded(problem), start, observers))
    if cache.is_direct():
        return packing.result(direct.solve(problem, start))
    result = cache.call(_solve, problem, start, observers)
    return packing.result(differentiable(problem, start, result))


def _solve(problem: Problem, start: Start, observers: observe.Observers) -> Result:
    problem, start, observers = jax.lax.stop_gradient((problem, start, observers))
    if observers:
        return watching.solve(watching.Bounded(problem), start, observers)
    return driver.solve(problem, start)
