"""`inverse_hessian`: the curvature at a solution, as error bars need it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jax_sdprp.compiling.capacity import require_room
from jax_sdprp.constraints import kkt, reading
from jax_sdprp.derivatives import curvature, inverse
from jax_sdprp.problem.inputs import read_objective
from jax_sdprp.problem.variables import read_start
from jax_sdprp.result import Result
from jax_sdprp.vector import PyTree

MATRICES = 6  # about as many as are held at once


def inverse_hessian(
    fun: Callable[..., Any],
    result: Result,
    *,
    args: Any = (),
    has_aux: bool = False,
    value_and_grad: bool = False,
    constraints: Any = None,
) -> PyTree:
    """The inverse of the Hessian at `result.x` on the free set, and zero on the active set.

    If `fun` is a negative log-likelihood, this is the covariance of the estimate. It is laid out
    as by `jax.hessian`. It is NaN if the solve failed, and on the free set if the Hessian there is
    singular to rounding, or not positive definite. For a batch of results, use `jax.vmap`.

    >>> import jax.numpy as jnp
    >>> from jax_sdprp import inverse_hessian, minimize
    >>> def fun(x):
    ...     return jnp.sum(2 * (x - 1) ** 2)
    >>> print(jnp.diag(inverse_hessian(fun, minimize(fun, [0.0, 0.0], upper=[0.5, None]))))
    [0.   0.25]

    Args:
        fun: The objective that was minimised.
        result: What `minimize` returned.
        args: As for `minimize`.
        has_aux: Likewise.
        value_and_grad: Likewise.
        constraints: Those of the solve, if it had any. The Hessian is then the Lagrangian's, and
            is inverted over the motions that keep the active constraints as they are.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must come from minimize, but it is a {type(result).__name__}.")
    if jnp.ndim(result.status):
        raise ValueError("result is a batch. Map inverse_hessian over it with jax.vmap.")
    constraints = reading.as_list(constraints)
    if len(constraints) != len(result.multipliers or ()):
        raise ValueError(
            f"result is of a solve with {len(result.multipliers or ())} constraints, but "
            f"inverse_hessian was given {len(constraints)}. Pass it the same constraints."
        )
    packing, x = read_start(result.x, "result.x")
    objective = read_objective(fun, args, has_aux, value_and_grad, packing, x)
    order = x.size + sum(map(jnp.size, jax.tree.leaves(result.multipliers)))
    size = MATRICES * order**2 * result.fun.dtype.itemsize
    cure = "For its product with a vector v, differentiate the solution of fun(x) - v·x instead."
    require_room(size, f"The inverse Hessian of {x.size:,} variables", cure, (result, objective))
    g, free = (packing.pack(packing.variables(tree)) for tree in (result.grad, result.free))
    if not x.size:
        return packing.tree(x)
    if constraints:
        shapes = reading.trace_values(constraints, packing, x).shapes
        given = reading.read_rows(constraints, shapes, packing, x)
        multipliers = reading.read_multipliers(result.multipliers, given)
        rows = kkt.inverse_hessian(objective, given, x, free, multipliers, result.success)
    else:
        rows = curvature.differentiate_twice(
            inverse.on_free_set, objective, x, g, free, result.success
        )
    # Each of the rows has the layout of x in front, and the columns behind.
    blocks = [
        [block.reshape(shape + block.shape[1:]).astype(dtype) for block in packing.split(columns)]
        for shape, dtype, columns in zip(
            packing.plan.shapes, packing.plan.dtypes, packing.rows(rows), strict=True
        )
    ]
    return packing.assemble(list(map(packing.assemble, blocks)))
