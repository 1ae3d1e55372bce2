"""`init` and `step`: the solve one iteration at a time, for people who own their loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jax_sdprp import loop
from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.problem.arrays import known
from jax_sdprp.problem.inputs import Functions, Start, read_functions, read_problem
from jax_sdprp.state import FORMAT_VERSION, State
from jax_sdprp.vector import PyTree, vary_like


def init(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    args: Any = (),
    method: SDPRP | PaperSDPRP | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    max_evals: ArrayLike = 20_000,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> State:
    """Evaluate the start, and return the state for `step`. The arguments are `minimize`'s.

    The state is a pytree of arrays, and holds the bounds, the tolerance and the limits. Read its
    `x`, `done` and `result`.

    >>> from jax_sdprp import init, step
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = init(fun, 0.0, upper=2.0)
    >>> while not state.done:
    ...     state = step(fun, state)
    >>> print(state.x, state.result.success)
    2.0 True
    """
    start = read_problem(x0, lower, upper, tol, max_steps, max_evals)
    return read_functions(fun, args, method, has_aux, value_and_grad, start.x0).call(_init, start)


def step(
    fun: Callable[..., Any],
    state: State,
    *,
    args: Any = (),
    method: SDPRP | PaperSDPRP | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> State:
    """Take one iteration of `minimize`. A state that is done comes back unchanged.

    Pass the `fun`, `args`, `method`, `has_aux` and `value_and_grad` that `init` had.
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or step, but it is a {type(state).__name__}.")
    version = known(state.version)
    if version is not None and (version != FORMAT_VERSION).any():
        raise ValueError(
            f"state has format version {version}, but this release reads {FORMAT_VERSION}."
        )
    functions = read_functions(fun, args, method, has_aux, value_and_grad, state.point.x)
    return functions.call(_step, state)


def _init(inputs: tuple[Functions, Start]) -> State:
    functions, start = inputs
    problem = functions.trace(vary_like(start.x0, start))
    return loop.resume(problem, loop.begin(problem, start), nit=0)


def _step(inputs: tuple[Functions, State]) -> State:
    functions, state = inputs
    problem = functions.trace(state.point.x)
    expected = problem.method.blank(state.point.x, problem.objective.dtype)
    if _layout(state.course.own) != _layout(expected):
        raise ValueError("state was made for another method or dtype. Pass step what init had.")
    return loop.resume(problem, state, nit=state.nit + 1)


def _layout(tree: PyTree) -> Any:
    return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]
