"""`init` and `step`: the solve one iteration at a time, for people who own their loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jax_sdprp.choosing import AnyMethod, choose, choose_to_resume
from jax_sdprp.compiling import cache
from jax_sdprp.compiling.buffers import own
from jax_sdprp.compiling.tracing import outline, without_functions
from jax_sdprp.loop import core
from jax_sdprp.loop.bounded import Resumed
from jax_sdprp.loop.run import run
from jax_sdprp.loop.task import Until
from jax_sdprp.problem.arrays import known
from jax_sdprp.problem.inputs import Problem, Start, read_objective, read_region
from jax_sdprp.problem.keywords import explains_keywords
from jax_sdprp.problem.settings import check_room
from jax_sdprp.sharding import typed_like
from jax_sdprp.state import State, within
from jax_sdprp.storage.held import FORMAT, UserState
from jax_sdprp.vector import PyTree


@explains_keywords
def init(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    args: Any = (),
    method: AnyMethod | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    max_evals: ArrayLike = 20_000,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> UserState:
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
    packing, start = read_region(x0, lower, upper, tol, max_steps, max_evals)
    x = typed_like(start.x0, start)
    objective = read_objective(fun, args, has_aux, value_and_grad, packing, x)
    problem = choose(method, objective, packing, x, by_default=tol is None)
    return UserState.new(_advance(problem, begin(problem, start), 0), packing)


def step(
    fun: Callable[..., Any],
    state: UserState,
    *,
    args: Any = (),
    method: AnyMethod | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> UserState:
    """Take one iteration of `minimize`. A state that is done comes back unchanged.

    Pass the `fun`, `args`, `method`, `has_aux` and `value_and_grad` that `init` had.
    """
    if not isinstance(state, UserState):
        raise TypeError(f"state must come from init or step, but it is a {type(state).__name__}.")
    state = jax.tree.map(own, state)
    version = known(state.version)
    # The leaves of formats 3 and 4 are today's, if they fit this structure at all.
    if version is not None and ((version < 3) | (version > FORMAT)).any():
        raise ValueError(
            f"state has format version {version}, but this release's is {FORMAT}. Open an older "
            "file with load_state."
        )
    solver, packing = state.solver, state.packing
    objective = read_objective(fun, args, has_aux, value_and_grad, packing, solver.x)
    problem = choose_to_resume(method, objective, packing, solver)
    dtype, layout = problem.objective.dtype, _layout(solver.method_state)
    expected = cache.remember(
        (step, jax.tree.structure(without_functions(problem.method)), dtype, _layout(solver.x)),
        lambda: _layout(jax.eval_shape(lambda x: problem.method.init(x, dtype), solver.x)),
    )
    if layout != expected:
        raise ValueError("state was made for another method or dtype. Pass step what init had.")
    return dataclasses.replace(state, solver=_advance(problem, solver, 1))


def begin(problem: Problem, start: Start) -> State:
    """The state before any evaluation."""
    check_room(problem.method.pairs, start.x0, (start, problem))
    return cache.call(core.begin, outline(problem), start)


def _advance(problem: Problem, state: State, iterations: int) -> State:
    """Take this many more iterations. With none, evaluate the start."""
    return within(run(Resumed(problem), state, Until(state.nit + iterations)), state.constants)


def _layout(tree: PyTree) -> Any:
    return jax.tree.structure(tree), *((a.shape, a.dtype) for a in jax.tree.leaves(tree))
