"""`optax_sdprp`: the solver as an optax transformation, one iteration an update."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jax_sdprp.box import Box
from jax_sdprp.choosing import AnyMethod, choose, choose_to_resume
from jax_sdprp.compiling import buffers, cache
from jax_sdprp.interop.checksum import checksum
from jax_sdprp.loop import core, run
from jax_sdprp.loop.bounded import Resumed
from jax_sdprp.loop.task import Until
from jax_sdprp.problem.arrays import cast
from jax_sdprp.problem.inputs import Problem, Start, read_objective
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.settings import check_callable, parameters, read_limits
from jax_sdprp.problem.variables import read_box, read_start
from jax_sdprp.sharding import typed_like, vary_like
from jax_sdprp.state import State, bare, within
from jax_sdprp.stepping import begin
from jax_sdprp.storage.held import UserState
from jax_sdprp.vector import PyTree, Vector, every, max_norm, select

PARAMS_ULPS = 4.0  # parameters this near to where the last update sent them have not been moved
OBJECTIVE_ULPS = 64.0  # two compilations of one objective may differ by this much


class OptaxState(NamedTuple):
    """The state of `optax_sdprp`. Read `count`, `value`, `grad` and `done`."""

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have such a method
    value: Array
    grad: PyTree
    solver: UserState  # its iterate is exact, where params + updates is rounded
    landing: PyTree  # params + updates
    data: Array  # a checksum of the objective's code, and of the arrays that it read
    peaks: Array  # the largest |f| and |g| so far, which set the scale of their rounding

    @property
    def done(self) -> Array:
        """Whether the solve has ended, in success or not."""
        return self.solver.done


def optax_sdprp(
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    method: AnyMethod | None = None,
    tol: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A replacement for `optax.lbfgs()` that keeps the parameters in a box.

    Each update is one iteration of `minimize` on `value_fn`, whose arguments these are. Once the
    solve has ended the updates are zero. If something else moves the parameters, or the objective
    changes, the solve starts anew from the parameters that it is given.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> from jax_sdprp import optax_sdprp
    >>> def loss(x):
    ...     return jnp.sum((x - 2) ** 2)
    >>> solver, params = optax_sdprp(upper=[1.0, 1.5]), jnp.zeros(2)
    >>> state = solver.init(params)
    >>> while not state.done:
    ...     value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    ...     updates, state = solver.update(
    ...         grad, state, params, value=value, grad=grad, value_fn=loss
    ...     )
    ...     params = optax.apply_updates(params, updates)
    >>> print(params)
    [1.  1.5]
    """

    def read(params: PyTree) -> tuple[Any, Vector]:
        # To optax a list of numbers is a pytree, not a vector, and every leaf is a parameter.
        arrays = jax.tree.map(lambda a: jnp.asarray(buffers.own(a), jnp.result_type(a)), params)
        return read_start(arrays, "params", whole=True)

    def region(packing: Any, x: Vector) -> Start:
        return Start(x, read_box(lower, upper, packing), read_limits(tol, math.inf, math.inf))

    def init(params: PyTree) -> OptaxState:
        packing, x = read(params)
        objective = Objective.absent(*packing.plan.dtypes)
        solver = begin(choose(method, objective, packing, x, tol is None), region(packing, x))
        # An infinite value tells `value_and_grad_from_state` that there is none yet.
        value, peaks = jnp.full((), jnp.inf, objective.dtype), jnp.zeros(2, objective.dtype)
        grad, landing = packing.tree(solver.gradient), jax.tree.map(jnp.asarray, packing.tree(x))
        return OptaxState(
            jnp.int32(0), value, grad, UserState.new(solver, packing), landing, checksum([]), peaks
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        grad: PyTree = None,
        value_fn: Callable[..., ArrayLike] | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, OptaxState]:
        del updates  # the direction comes from the objective's own gradient
        if params is None:
            raise TypeError("params is None, but optax_sdprp needs it: update(g, state, params).")
        if value_fn is None:
            raise TypeError(
                "optax_sdprp searches along a line, so it needs the objective itself: call "
                "update(grad, state, params, value=value, grad=grad, value_fn=loss). If a library "
                "calls update for you, have it pass these on, or call jax_sdprp.minimize instead."
            )
        check_callable(value_fn, "value_fn")
        state, value, grad = jax.tree.map(buffers.own, (state, value, grad))
        solver, packing = state.solver.solver, state.solver.packing

        def pack(tree: PyTree) -> Vector:
            return packing.pack(
                list(map(cast, map(jnp.asarray, packing.variables(tree)), packing.plan.dtypes))
            )

        own, x = read(params)
        start = region(packing, packing.pack(own.split(x)) if own.plan != packing.plan else x)
        args, x = (value_fn, _accepted(value_fn, extra_args)), typed_like(start.x0, start)
        objective = read_objective(_call, args, False, False, packing, x)
        problem = choose_to_resume(method, objective, packing, solver)
        given = None if value is None or grad is None else (value, pack(grad))
        last = _Last(solver, pack(state.landing), state.data, state.peaks)
        change, new = cache.call(_update, problem, start, last, given)
        return packing.tree(change), OptaxState(
            jnp.asarray(optax.safe_increment(state.count)),
            new.solver.f,
            packing.tree(new.solver.gradient),
            dataclasses.replace(state.solver, solver=new.solver),
            packing.tree(new.landing),
            new.data,
            new.peaks,
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _accepted(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. In a chain, the rest are for other transformations."""
    if not extra_args:
        return {}
    taken = parameters(value_fn)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in taken}


def _call(params: PyTree, value_fn: Callable[..., Any], keywords: dict[str, Any]) -> Array:
    """The value, no wider than the parameters: they alone gave the state its dtypes."""
    value, widest = jnp.asarray(value_fn(params, **keywords)), _widest(params)
    narrowed = jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize > widest.itemsize
    return value.astype(widest) if narrowed else value


def _widest(params: PyTree) -> Any:
    return max((leaf.dtype for leaf in jax.tree.leaves(params)), key=lambda dtype: dtype.itemsize)


class _Last(NamedTuple):
    """What the last update left, in the solver's terms."""

    solver: State
    landing: Vector
    data: Array
    peaks: Array


def _update(problem: Problem, start: Start, last: _Last, given: Any) -> tuple[Vector, _Last]:
    params, objective, old = start.x0, problem.objective, last.solver
    data = checksum(objective.params) + objective.traced.code.checksum

    def equal(old: Vector, new: Vector) -> Array:
        return every(old.map(jnp.equal, new))

    def is_remembered(f: Array, g: Vector) -> Array:
        """Whether the objective still has the value and gradient that the solver remembers."""
        scale = jnp.where(data != last.data, _sizes(old.f, old.gradient), last.peaks)
        changes = _sizes(f - old.f, g - old.gradient)
        return jnp.all(changes <= OBJECTIVE_ULPS * objective.eps * scale)

    in_place = every(abs(params - last.landing) <= params.ulp() * PARAMS_ULPS)
    same_box = jnp.all(jnp.stack(list(map(equal, old.box, start.box))))
    usable = in_place & same_box & (old.nfev > 0)
    # `value_and_grad_from_state` only echoes the state, so it cannot report a change.
    doubtful = usable & ((data != last.data) | old.done)
    if given is not None:
        usable &= doubtful | is_remembered(jnp.asarray(given[0], old.f.dtype).reshape(()), given[1])

    # A doubt is settled by a solve of one evaluation, so that the objective has one call site.
    def turn(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        turns, usable, _ = carry
        testing = turns > 1
        fresh = core.begin(problem, start._replace(x0=old.x.where(testing, params)))
        state = select(usable & ~testing, bare(old), bare(fresh))
        limits = fresh.limits._replace(max_evals=jnp.where(testing, 1, fresh.limits.max_evals))
        constants = fresh.constants._replace(limits=limits)
        state = run.in_trace(Resumed(problem), within(state, constants), Until(state.nit + 1))
        state = within(state, constants)
        return turns - 1, is_remembered(state.f, state.gradient), state

    first = 1 + doubtful.astype(jnp.int32), usable, old
    *_, solver = jax.lax.while_loop(lambda carry: carry[0] > 0, turn, vary_like(first))

    updates, sizes = _towards(solver.x, params, start.box), _sizes(solver.f, solver.gradient)
    peaks = jnp.maximum(last.peaks, jnp.where(jnp.isfinite(sizes), sizes, 0))
    return updates, _Last(solver, params + updates, data, peaks)


def _sizes(f: Array, g: Vector) -> Array:
    return jnp.stack([jnp.abs(f), max_norm(g, f.dtype)])


def _towards(x: Vector, params: Vector, box: Box) -> Vector:
    """x - params, rounded so that adding it to params does not cross a bound."""
    # The barrier keeps the compiler from cancelling params in params + (x - params).
    updates = jax.lax.optimization_barrier(x - params)
    landing = params + updates
    over, under = (landing > box.upper) & (landing > x), (landing < box.lower) & (landing < x)
    lowered, raised = (updates.map(jnp.nextafter, end) for end in (-jnp.inf, jnp.inf))
    return lowered.where(over, raised.where(under, updates))
