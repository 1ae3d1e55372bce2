"""`minimize_batch`: many problems through a fixed number of lanes."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_sdprp import loop
from jax_sdprp.implicit import differentiable
from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.problem.batched import arg_axes, batch_size
from jax_sdprp.problem.inputs import Functions, Problem, Start, read_functions, read_limits
from jax_sdprp.problem.variables import read_box, read_start
from jax_sdprp.result import Result
from jax_sdprp.state import State
from jax_sdprp.vector import PyTree, select, vary_like

CPU_LANES = 32  # few enough to stay in the cache, and to waste little on the last slow problems
PASSES_PER_REFILL = 8  # a refill costs about a pass, and a lane that ends idles until the next
ACCELERATOR_LANES = 1024  # a guess: enough to fill a device with small problems


@dataclasses.dataclass(frozen=True)
class _Layout:
    lanes: int
    axes: tuple[int | None, ...]  # the leaves of args_axes
    structure: Any  # and its structure


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    args: Any = (),
    args_axes: PyTree = 0,
    lanes: int | None = None,
    method: SDPRP | PaperSDPRP | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    max_evals: ArrayLike = 20_000,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> Result:
    """Solve many problems of uneven difficulty, with the results of `vmap(minimize)`.

    Under `vmap`, every lane runs until the slowest ends. Here a lane takes the next problem when
    its own is done, and working memory follows the number of lanes.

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
        lanes: How many problems run at once. By default 32 on a CPU, and 1,024 elsewhere.
        method: As for `minimize`. A preconditioner is shared by all the problems.
        tol: As for `minimize`: one value, or one for each problem.
        max_steps: Likewise.
        max_evals: Likewise.
        has_aux: As for `minimize`.
        value_and_grad: As for `minimize`.
    """
    if lanes is None:
        lanes = CPU_LANES if jax.default_backend() == "cpu" else ACCELERATOR_LANES
    if isinstance(lanes, bool) or not isinstance(lanes, numbers.Integral) or lanes < 1:
        raise ValueError(f"lanes must be a positive Python integer, not {lanes!r}.")
    x = read_start(x0)
    size = batch_size(x)
    starts = Start(x, read_box(lower, upper, x), read_limits(tol, max_steps, max_evals, (size,)))
    one = x.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype))
    functions = read_functions(fun, args, method, has_aux, value_and_grad, one)
    axes, structure = jax.tree.flatten(args_axes, is_leaf=lambda axis: axis is None)
    layout = _Layout(min(int(lanes), size), (*axes,), structure)
    return functions.call_traced(_solve_all, starts, layout)


class _Queue(NamedTuple):
    """All the problems. Each leaf has the batch axis first, or is shared."""

    problem: Problem
    inputs: tuple[list[Array], Start]  # the objective's params, and the rest
    axes: PyTree  # 0 or None for each leaf of inputs

    def take(self, index: Array) -> PyTree:
        return jax.tree.map(
            lambda leaf, axis: leaf if axis is None else jnp.take(leaf, index, 0, mode="clip"),
            self.inputs,
            self.axes,
        )

    def map(self, function: Callable[..., PyTree], inputs: PyTree, *batched: PyTree) -> PyTree:
        """`function(problem, start, *batched)` for each problem of `inputs`."""

        def one(inputs: PyTree, *rest: PyTree) -> PyTree:
            objective = self.problem.objective.with_params(inputs[0])
            return function(
                dataclasses.replace(self.problem, objective=objective), inputs[1], *rest
            )

        return jax.vmap(one, (self.axes, *[0] * len(batched)))(inputs, *batched)


def _solve_all(inputs: tuple[Functions, Start, _Layout]) -> Result:
    functions, starts, layout = inputs
    queue = _enqueue(functions, starts, layout)
    fixed = _Queue(*jax.lax.stop_gradient(queue[:2]), queue.axes)
    results = _drain(fixed, batch_size(starts.x0), layout.lanes)
    return queue.map(differentiable, queue.inputs, results)


def _enqueue(functions: Functions, starts: Start, layout: _Layout) -> _Queue:
    size = batch_size(starts.x0)
    leaves, structure = jax.tree.flatten(functions.args)
    axes = arg_axes(functions.args, jax.tree.unflatten(layout.structure, layout.axes), size)
    pairs = [
        (leaf, None) if axis is None else (jnp.moveaxis(leaf, axis, 0), 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]

    def one(leaf: Array) -> Array:  # stands for any problem's share; there may be no problems
        return jnp.sum(leaf[:1], axis=0).astype(leaf.dtype) if size == 0 else leaf[0]

    args = jax.tree.unflatten(
        structure, [leaf if axis is None else one(leaf) for leaf, axis in pairs]
    )
    problem = functions._replace(args=args).trace(vary_like(starts.x0.map(one), starts))
    data = [(leaf, axis) for leaf, axis in pairs if isinstance(leaf, jax.Array)]
    data += [(param, None) for param in problem.objective.params[len(data) :]]

    # A bound that broadcasts along the batch is shared.
    def per_problem(leaf: Array) -> bool:
        return leaf.ndim > 0 and len(leaf) == size

    start_axes = jax.tree.map(lambda leaf: 0 if per_problem(leaf) else None, starts)
    starts = jax.tree.map(lambda a: a[0] if a.ndim and not per_problem(a) else a, starts)
    params, param_axes = [leaf for leaf, _ in data], [axis for _, axis in data]
    return _Queue(problem, (params, starts), (param_axes, start_axes))


class _Lanes(NamedTuple):
    problem: Array  # each lane's problem; past the end when there is none left
    states: State
    results: Result
    upcoming: Array  # the first problem that no lane has taken


def _drain(queue: _Queue, size: int, lanes: int) -> Result:
    def advance(problem: Problem, start: Start, state: State, idle: Array) -> State:
        state = loop.with_constants(state, loop.begin(problem, start))
        until = jnp.where(idle, 0, state.nfev + PASSES_PER_REFILL)
        return loop.resume(problem, state, nfev=until)

    def report(states: State) -> Result:
        return jax.vmap(lambda state: state.result)(states)

    def refill(old: _Lanes) -> _Lanes:
        states = queue.map(advance, queue.take(old.problem), old.states, old.problem >= size)
        ended = states.done & (old.problem < size)
        results = jax.tree.map(
            lambda all_, new: all_.at[jnp.where(ended, old.problem, size)].set(new, mode="drop"),
            old.results,
            report(states),
        )
        taken = jnp.cumsum(ended, dtype=jnp.int32)
        index = jnp.where(ended, old.upcoming + taken - 1, old.problem)
        states = jax.vmap(select)(ended, queue.map(loop.begin, queue.take(index)), states)
        return _Lanes(index, states, results, old.upcoming + taken[-1])

    index = jnp.arange(lanes, dtype=jnp.int32)
    states = queue.map(loop.begin, queue.take(index))
    if size == 0:
        return report(states)
    results = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(size, *a.shape[1:])), report(states))
    first = vary_like(_Lanes(index, states, results, jnp.int32(lanes)))
    return jax.lax.while_loop(lambda now: jnp.any(now.problem < size), refill, first).results
