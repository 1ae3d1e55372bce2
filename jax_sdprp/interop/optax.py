"""`optax_sdprp`: the solver as an optax transformation, one iteration an update."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jax_sdprp import loop
from jax_sdprp.box import Box
from jax_sdprp.interop.ask_tell import stand_in
from jax_sdprp.interop.checksum import checksum
from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.problem.inputs import Functions, Start, read_functions, read_limits
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.settings import check_callable
from jax_sdprp.problem.variables import read_box, read_start
from jax_sdprp.state import State
from jax_sdprp.vector import PyTree, Vector, every, max_norm, vary_like

PARAMS_ULPS = 4.0  # parameters this near to where the last update sent them have not been moved
OBJECTIVE_ULPS = 64.0  # two compilations of one objective may differ by this much


class OptaxState(NamedTuple):
    """The state of `optax_sdprp`. Read `count`, `value`, `grad` and `done`."""

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have such a method
    value: Array
    grad: PyTree
    solver: State  # its iterate is exact, where params + updates is rounded
    landing: Vector  # params + updates
    data: Array  # a checksum of the arrays that the objective read
    peaks: Array  # the largest |f| and |g| so far, which set the scale of their rounding

    @property
    def done(self) -> Array:
        """Whether the solve has ended, in success or not."""
        return self.solver.done


def optax_sdprp(
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    method: SDPRP | PaperSDPRP | None = None,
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

    def read(params: PyTree) -> Start:
        # To optax a list of numbers is a pytree, not a vector.
        arrays = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
        x = read_start(arrays, "params")
        return Start(x, read_box(lower, upper, x), read_limits(tol, math.inf, math.inf))

    def init(params: PyTree) -> OptaxState:
        start = read(params)
        return read_functions(_call, (), method, False, False, start.x0).call(_init, start)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: ArrayLike,
        grad: PyTree,
        value_fn: Callable[..., ArrayLike],
        **extra_args: Any,
    ) -> tuple[PyTree, OptaxState]:
        del updates  # the direction comes from the objective's own gradient
        if params is None:
            raise TypeError("params is None, but optax_sdprp needs it: update(g, state, params).")
        check_callable(value_fn, "value_fn")
        start, args = read(params), (value_fn, _accepted(value_fn, extra_args))
        functions = read_functions(_call, args, method, False, False, start.x0)
        return functions.call(_update, start, state, value, Vector(grad))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _accepted(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. In a chain, the rest are for other transformations."""
    if not extra_args:
        return {}
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}


def _call(params: PyTree, value_fn: Callable[..., Any], keywords: dict[str, Any]) -> Array:
    """The value, no wider than the parameters: they alone gave the state its dtypes."""
    value, widest = jnp.asarray(value_fn(params, **keywords)), _widest(params)
    narrowed = jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize > widest.itemsize
    return value.astype(widest) if narrowed else value


def _widest(params: PyTree) -> Any:
    return max((leaf.dtype for leaf in jax.tree.leaves(params)), key=lambda dtype: dtype.itemsize)


def _init(inputs: tuple[Functions, Start]) -> OptaxState:
    functions, start = inputs
    x, dtype = start.x0, _widest(start.x0)
    solver = loop.begin(stand_in(functions.choices.method, x, dtype), start)
    # An infinite value tells `value_and_grad_from_state` that there is none yet.
    value, peaks = jnp.full((), jnp.inf, dtype), jnp.zeros(2, dtype)
    return OptaxState(jnp.int32(0), value, x.full(0).tree, solver, x, checksum([]), peaks)


def _update(
    inputs: tuple[Functions, Start, OptaxState, Array, Vector],
) -> tuple[PyTree, OptaxState]:
    functions, start, state, value, grad = inputs
    params = start.x0
    problem = functions.trace(vary_like(params, start))
    data = checksum(problem.objective.params)

    def equal(old: Vector, new: Vector) -> Array:
        return every(old.map(jnp.equal, new))

    in_place = every(abs(params - state.landing) <= params.ulp() * PARAMS_ULPS)
    same_box = jnp.all(jnp.stack(list(map(equal, state.solver.box, start.box))))
    usable = in_place & same_box & (state.solver.nfev > 0)
    usable &= _same_objective(problem.objective, state, usable, data != state.data, value, grad)
    solver = jax.lax.cond(usable, lambda: state.solver, lambda: loop.begin(problem, start))
    solver = loop.resume(problem, solver, nit=solver.nit + 1)

    x, f, g, _ = solver.point
    updates = _towards(x, params, start.box)
    sizes = _sizes(f, g)
    peaks = jnp.maximum(state.peaks, jnp.where(jnp.isfinite(sizes), sizes, 0))
    count = optax.safe_increment(state.count)
    return updates.tree, OptaxState(
        jnp.asarray(count), f, g.tree, solver, params + updates, data, peaks
    )


def _same_objective(
    objective: Objective,
    state: OptaxState,
    usable: Array,
    new_data: Array,
    value: Array,
    grad: Vector,
) -> Array:
    """Whether the objective still has the value and gradient that the solver remembers."""
    x, f, g, _ = state.solver.point

    def evaluated() -> tuple[Array, Vector]:
        evaluation = objective(x)
        return evaluation.f, evaluation.gradient()

    def given() -> tuple[Array, Vector]:
        like_g = g.map(lambda leaf, new: jnp.asarray(new, leaf.dtype), grad)
        return jnp.asarray(value, f.dtype).reshape(()), like_g

    # `value_and_grad_from_state` only echoes the state, so it cannot report a change.
    new_f, new_g = jax.lax.cond(usable & (new_data | state.done), evaluated, given)
    scale = jnp.where(new_data, _sizes(f, g), state.peaks)
    return jnp.all(_sizes(new_f - f, new_g - g) <= OBJECTIVE_ULPS * objective.eps * scale)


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
