"""The user's constraints: checked, and traced as one function whose entries are the rows."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.compiling import gradients
from jax_sdprp.compiling.tracing import Trace
from jax_sdprp.problem.arrays import cast, is_number_list, is_traced, refuse_scipy_bounds, to_array
from jax_sdprp.problem.inputs import Start, read_objective
from jax_sdprp.problem.objective import Objective, UntraceableError, explaining_tracers, like
from jax_sdprp.problem.packing import Packing, plan
from jax_sdprp.problem.settings import check_callable
from jax_sdprp.problem.variables import read_box
from jax_sdprp.sharding import full_like, is_split, on_one_device, typed_like, vary_like
from jax_sdprp.vector import PyTree, Vector, every


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x) <= upper`, for `minimize`. Equal limits make an equality.

    >>> import jax.numpy as jnp
    >>> from jax_sdprp import Constraint, minimize
    >>> result = minimize(lambda x: x @ x, [0.0, 1.0], constraints=Constraint(jnp.sum, 1, 1))
    >>> print(result.x.round(3), result.multipliers[0].round(3))
    [0.5 0.5] -1.0

    Attributes:
        fun: A smooth function of x alone, written with JAX. It returns an array or a pytree.
        lower: None, a scalar, an array, or a pytree (or prefix) of those. It may be traced.
        upper: Like `lower`.
    """

    fun: Callable[[PyTree], PyTree]
    lower: PyTree = None
    upper: PyTree = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """c(x), with one `Vector` for all the constraints, and its limits."""

    weighted: Objective  # v·c(x), with c(x) as its aux. Its first params are v
    limits: Box
    packing: Packing  # between that `Vector` and a list with each constraint's value

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.packing.plan.shapes))

    @property
    def zeros(self) -> Vector:
        return Vector(self.weighted.params[: len(self.packing.plan.groups)])

    def weighted_by(self, v: Vector) -> Objective:
        return self.weighted.with_params([*v.leaves, *self.weighted.params[len(v.leaves) :]])

    def checked(self, start: Start) -> Start:
        """The start, with invalid bounds if some row's limits hold no value."""
        lower = start.box.lower.where(every(self.limits.is_valid()), jnp.nan)
        return start._replace(box=start.box._replace(lower=lower))

    def values(self, x: Vector) -> Vector:
        return self.weighted(x).aux

    def excess(self, c: Vector) -> Vector:
        """By how much each row is beyond a limit, with its sign."""
        return c - self.limits.project(c)

    def pull_back(self, x: Vector, v: Vector) -> Vector:
        """Jᵀv. The Jacobian J is never formed."""
        return self.weighted_by(v)(x).gradient()

    def values_and_pull_back(self, x: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
        """Both from one evaluation, for a v that depends on the values."""
        count = len(self.packing.plan.groups)
        return gradients.recorded_in_stages(self.weighted.traced, x, count)


class _Linear(Constraint):
    """From a `LinearConstraint`, whose matrix needs x to be one vector."""


def as_list(constraints: Any) -> list[Constraint]:
    """One constraint or several, in our form or any of SciPy's."""
    several = np.iterable(constraints) and not isinstance(constraints, dict | str)
    given = constraints if several else [] if constraints is None else [constraints]
    return [_convert(constraint, f"constraints[{i}]") for i, constraint in enumerate(given)]


def start_for(constraints: list[Constraint], x0: PyTree) -> PyTree:
    """x0. With a `LinearConstraint`, a tuple of numbers is one vector, as it is to SciPy."""
    linear = any(isinstance(constraint, _Linear) for constraint in constraints)
    return list(x0) if linear and type(x0) is tuple and is_number_list(list(x0)) else x0


def _convert(constraint: Any, name: str) -> Constraint:
    refuse_scipy_bounds(constraint, name)
    scipy = sys.modules.get("scipy.optimize")  # it is loaded, if this is one of its objects
    if scipy and isinstance(constraint, scipy.LinearConstraint | scipy.NonlinearConstraint):
        _check_keep_feasible(constraint, name)
        if isinstance(constraint, scipy.LinearConstraint):
            constraint = _Linear(_product(constraint.A), constraint.lb, constraint.ub)
        else:
            check_callable(constraint.fun, f"{name}.fun")
            constraint = Constraint(_as_vector(constraint.fun), constraint.lb, constraint.ub)
    elif isinstance(constraint, dict):
        kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
        if kind not in ("eq", "ineq"):
            named = "" if "type" in constraint else " For a dict of constraints, pass its values()."
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {kind!r}.{named}")
        check_callable(fun := constraint.get("fun"), f"{name}['fun']")
        constraint = Constraint(_as_vector(fun, *args), 0, 0 if kind == "eq" else None)
    elif not isinstance(constraint, Constraint):
        raise TypeError(
            f"{name} is a {type(constraint).__name__}. Pass Constraint(fun, lower, upper), or one "
            "of SciPy's constraints."
        )
    check_callable(constraint.fun, f"{name}.fun")
    return constraint


def _check_keep_feasible(constraint: Any, name: str) -> None:
    """To SciPy it means nothing on an equality, or on a row without limits."""
    rows = np.asarray(constraint.keep_feasible, bool)
    if rows.any() and not is_traced((constraint.lb, constraint.ub)):
        lower, upper = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
        rows = rows & (lower != upper) & (np.isfinite(lower) | np.isfinite(upper))
    if rows.any():
        raise ValueError(
            f"{name} has keep_feasible on an inequality, but only bounds hold at every "
            "evaluation. Leave it out, or write that limit with lower and upper."
        )


def _as_vector(fun: Any, *args: Any) -> Callable[[PyTree], Array]:
    """As SciPy calls a function: a row of scalars is an array, and a scalar value has one entry."""

    def vector(x: PyTree) -> Array:
        is_row = type(x) in (tuple, list) and _is_row_of_scalars(list(x))
        return jnp.atleast_1d(jnp.asarray(fun(jnp.asarray(x) if is_row else x, *args)))

    return vector


def _product(matrix: Any) -> Callable[[PyTree], Array]:
    sparse = matrix.tocoo() if hasattr(matrix, "tocoo") else None

    def product(x: PyTree) -> Array:
        if isinstance(x, tuple | list) and _is_row_of_scalars(list(x)):
            x = jnp.asarray(x)
        if not isinstance(x, jax.Array):
            raise TypeError(
                f"a LinearConstraint needs x0 to be one vector, but it is a {type(x).__name__}. "
                "Write Constraint(lambda x: A @ ..., lb, ub), with the leaves that A multiplies."
            )
        if sparse is None:
            return jnp.matmul(cast(np.asarray(matrix), x.dtype), x, precision="highest")
        if x.shape != sparse.shape[1:]:  # indexing would not notice
            raise ValueError(f"its matrix has shape {sparse.shape}, but x has shape {x.shape}.")
        terms = cast(sparse.data, x.dtype) * x[sparse.col]
        return jax.ops.segment_sum(terms, sparse.row, sparse.shape[0])

    return product


def read_functions(
    read: Callable[[Vector], Objective],
    constraints: list[Constraint],
    multipliers: Any,
    packing: Packing,
    x: Vector,
) -> tuple[Objective, Rows | None, Vector]:
    """The objective that `read` traces; the rows, if there are any; and x as both were traced."""
    if not constraints:
        if multipliers is not None:
            raise ValueError("multipliers were given, but no constraints.")
        return read(x), None, x
    # On a mesh, x must be placed as all that the constraints read is.
    values = trace_values(constraints, packing, x)
    limits = [(constraint.lower, constraint.upper) for constraint in constraints], multipliers
    x = typed_like(x, values.params, [a for a in jax.tree.leaves(limits) if is_traced(a)])
    objective = read(x)
    return objective, read_rows(constraints, values.shapes, packing, typed_like(x, objective)), x


def trace_values(constraints: list[Constraint], packing: Packing, x: Vector) -> Trace:
    """Their values at a point like x. The trace shows their shapes, and what they close over."""
    return Trace(lambda _, x: _values(constraints, packing.model(x)), [], x, floats=False)


def _values(constraints: list[Constraint], x: PyTree) -> list[PyTree]:
    def read(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if not jnp.issubdtype(leaf.dtype, jnp.floating) or leaf.dtype.itemsize < 4:
            raise TypeError(
                f"its function returns {leaf.dtype}, and must return float32 or float64. For "
                "g(x) <= b, pass Constraint(g, upper=b)."
            )
        return leaf

    values = []
    for number, constraint in enumerate(constraints):
        with _naming(f"constraints[{number}]"):
            if (value := constraint.fun(x)) is None:
                raise TypeError("its function returns None.")
            values.append(jax.tree.map(read, value, is_leaf=_is_row_of_scalars))
    return values


def _is_row_of_scalars(node: Any) -> bool:
    """Such a list is one array, as a list of numbers is among the limits and the multipliers."""
    return type(node) is list and bool(node) and all(getattr(e, "ndim", 1) == 0 for e in node)


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        with explaining_tracers(name):
            yield
    except UntraceableError:
        raise
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In {name}: {error}") from error


def read_rows(
    constraints: list[Constraint], shapes: list[PyTree], variables: Packing, x: Vector
) -> Rows:
    """`shapes` are those of `trace_values`. The rows get the widest dtype of x."""
    dtype = Objective.absent(*variables.plan.dtypes).dtype
    kinds, structure = jax.tree.flatten(shapes)
    zeros = [_zeros(kind, dtype) for kind in kinds]
    # To join a row that is sharded would gather it, and its type need not show that it is.
    packing = _packing(zeros, structure, joined=all(map(on_one_device, x.leaves)))

    def weighted(x: PyTree, v: Vector) -> tuple[Array, Vector]:
        leaves = jax.tree.leaves(_values(constraints, x))
        c = packing.pack([leaf.astype(dtype) for leaf in leaves])
        return sum(map(jnp.sum, (v * c).leaves), jnp.zeros((), dtype)), c

    v = vary_like(packing.pack(zeros), x)
    objective = read_objective(weighted, (v,), True, False, variables, x)
    eps = max([objective.eps, *(float(jnp.finfo(kind.dtype).eps) for kind in kinds)])
    limits = _read_limits(constraints, jax.tree.unflatten(structure, zeros), packing)
    return Rows(dataclasses.replace(objective, eps=eps), limits, packing)


def _packing(leaves: list[Any], structure: Any, joined: bool) -> Packing:
    packing = plan(structure, leaves, [True] * len(leaves))
    apart = packing.plan._replace(groups=tuple((i,) for i in range(len(leaves))))
    return packing if joined else Packing({}, apart)


def _zeros(kind: Any, dtype: Any) -> Any:
    return full_like(kind, 0, dtype) if is_split(kind) else np.zeros(kind.shape, dtype)


def _read_limits(constraints: list[Constraint], values: list[PyTree], packing: Packing) -> Box:
    sides: tuple[list[Any], list[Any]] = [], []
    for number, (constraint, value) in enumerate(zip(constraints, values, strict=True)):
        apart = _packing(*jax.tree.flatten(value), joined=False)
        with _naming(f"constraints[{number}]"):
            limits = read_box(constraint.lower, constraint.upper, apart, of="its value")
        for side, limit in zip(sides, limits, strict=True):
            side += limit.leaves
    return Box(*(packing.pack(side, keep_scalars=True) for side in sides))


def coarsest_eps(objective: Objective, rows: Rows | None) -> float:
    return objective.eps if rows is None else max(objective.eps, rows.weighted.eps)


def read_multipliers(multipliers: Any, rows: Rows) -> Vector:
    """An earlier result's, or zeros."""
    zeros = rows.zeros
    if multipliers is None:
        return zeros
    values = rows.packing.tree(zeros)
    if not isinstance(multipliers, list | tuple) or len(multipliers) != len(values):
        raise ValueError(
            f"multipliers must be a list with an entry for each of the {len(values)} constraints, "
            f"as result.multipliers is, but it is {multipliers!r:.60}."
        )
    leaves: list[Any] = []
    for number, (entry, value) in enumerate(zip(multipliers, values, strict=True)):
        with _naming(f"constraints[{number}]"):
            name, packing = f"multipliers[{number}]", _packing(*jax.tree.flatten(value), False)
            entry = jax.tree.map(
                lambda a, name=name: to_array(a, name), entry, is_leaf=is_number_list
            )
            leaves += like(entry, packing, name, "its value").leaves
    return rows.packing.pack(leaves)
