"""`minimize_batch`: many problems, through a fixed number of lanes on every core."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jax_sdprp import form
from jax_sdprp.choosing import AnyMethod, choose
from jax_sdprp.compiling import cache, cores, devices
from jax_sdprp.compiling.capacity import require_room
from jax_sdprp.compiling.tracing import functions_in
from jax_sdprp.loop.bounded import Bounded
from jax_sdprp.loop.lanes import Lanes, solve_all, solve_directly
from jax_sdprp.problem.batched import naming_the_batch
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.keywords import explains_keywords
from jax_sdprp.problem.queue import Queue, read_queue
from jax_sdprp.problem.settings import read_limits, working_bytes
from jax_sdprp.problem.variables import read_box, read_start
from jax_sdprp.result import Result
from jax_sdprp.vector import PyTree

CPU_LANES = 32  # few enough to stay in the cache, and to waste little on the last slow problems
ACCELERATOR_LANES = 1024  # a guess: enough to fill a device with small problems


@explains_keywords
def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    args: Any = (),
    args_axes: PyTree = 0,
    lanes: int | None = None,
    method: AnyMethod | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    max_evals: ArrayLike = 20_000,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> Result:
    """Solve many problems, with the results of `vmap(minimize)`.

    Under `vmap`, every lane runs until the slowest ends. Here a lane takes the next problem when
    its own is done, and working memory follows the number of lanes. Called outside `jit`, it
    shares the problems among all the cores of a CPU.

    >>> import jax.numpy as jnp
    >>> from jax_sdprp import minimize_batch
    >>> targets = jnp.array([-1.0, 2.0, 3.0])
    >>> result = minimize_batch(
    ...     lambda x, target: (x - target) ** 2, jnp.full(3, 0.5), lower=0, upper=1, args=(targets,)
    ... )
    >>> print(result.x)
    [0. 1. 1.]

    Args:
        fun: The objective of one problem.
        x0: The starts. The leading axis of every leaf runs over the problems.
        lower: As for `minimize`, broadcast against the batched `x0`.
        upper: Like `lower`.
        args: Further arguments of `fun`.
        args_axes: A prefix of `args`, like `vmap`'s `in_axes`: the axis that runs over the
            problems, or None for what they share. Scalars and non-arrays are always shared.
        lanes: How many problems run at once. By default 32 for each core of a CPU,
            and 1,024 elsewhere.
        method: As for `minimize`. A preconditioner is shared by all the problems.
        tol: As for `minimize`: one value, or one for each problem.
        max_steps: Likewise.
        max_evals: Likewise.
        has_aux: As for `minimize`.
        value_and_grad: As for `minimize`.
    """
    if lanes is not None and (
        isinstance(lanes, bool) or not isinstance(lanes, numbers.Integral) or lanes < 1
    ):
        raise ValueError(f"lanes must be a positive Python integer, not {lanes!r}.")
    packing, x = read_start(x0, batched=True)
    (size,) = batch = x.leaves[0].shape[:1]
    with naming_the_batch(size):
        box = read_box(lower, upper, packing, batch)
        starts = Start(x, box, read_limits(tol, max_steps, max_evals, batch))
        chosen = functools.partial(choose, method, by_default=tol is None)
        queue = read_queue(fun, args, args_axes, chosen, has_aux, value_and_grad, packing, starts)

    running = devices.running(queue)
    with devices.as_default(running):
        jaxprs = [function.code.jaxpr for function in functions_in(queue.problem)]
        threads = min(cores.usable(jaxprs, running), size, lanes or size) or 1
        default = ACCELERATOR_LANES if form.is_accelerated() else CPU_LANES
        share = -(-size // threads)
        plan = Lanes(share, min(int(lanes) // threads if lanes else default, share))
        needed = working_bytes(queue.problem.method.pairs, x) // max(size, 1) * plan.lanes * threads
        what = f"A batch in {plan.lanes * threads:,} lanes"
        require_room(needed, what, "Pass fewer lanes, or choose a smaller memory.", queue, like=x)
        if size and cache.is_direct():
            return packing.result(solve_directly(queue, size, plan))
        results = cache.call(_solve, queue, plan)
        return packing.result(queue.map(_differentiable, queue.inputs, results))


def _solve(queue: Queue, plan: Lanes) -> Result:
    return solve_all(jax.lax.stop_gradient(queue), plan)


def _differentiable(problem: Problem, start: Start, result: Result) -> Result:
    return Bounded(problem).differentiable(start, result, None)
