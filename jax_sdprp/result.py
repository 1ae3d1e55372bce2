"""What a solve returns."""

import dataclasses
import enum
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.vector import PyTree

SHOWN = 40  # the most leaves of x that are printed, and the most entries of one


class Status(enum.IntEnum):
    """Why a solve ended. Compare with `result.status`; `result.message` says what to try."""

    CONVERGED = 0
    WORKING_PRECISION = 1
    MAX_STEPS = 2
    MAX_EVALS = 3
    STALLED = 4
    NOT_FINITE = 5
    UNBOUNDED = 6
    INVALID_BOUNDS = 7
    RUNNING = 8
    INFEASIBLE = 9

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """An array has no hash, and not every Python then compares it with the members."""
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.integer):
            return None
        return cls(operator.index(value))


SUCCESSES = Status.CONVERGED, Status.WORKING_PRECISION


def is_among(status: Array, *statuses: enum.IntEnum) -> Array:
    return functools.reduce(operator.or_, (status == each.value for each in statuses))


_MESSAGES = {
    Status.CONVERGED: "Converged: the projected gradient meets the tolerance.",
    Status.WORKING_PRECISION: (
        "Converged to working precision: the gradient that remains is rounding noise."
    ),
    Status.MAX_STEPS: (
        "Stopped at the step limit. Raise max_steps, restart from result.x, or try more memory "
        "or a preconditioner."
    ),
    Status.MAX_EVALS: (
        "Stopped at the evaluation limit. Raise max_evals, restart from result.x, or try more "
        "memory or a preconditioner."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress, and the tolerance is not met. Check the gradient "
        "against finite differences, check that the objective is smooth and finite near x, or "
        "loosen tol."
    ),
    Status.NOT_FINITE: (
        "Start (or set the bounds) inside the objective's domain, and check the data for NaN."
    ),
    Status.UNBOUNDED: (
        "The objective is apparently unbounded below. Check its sign, or add the missing bound."
    ),
    Status.INVALID_BOUNDS: (
        "Invalid bounds: a bound is NaN, or no finite number lies between a lower bound and its "
        "upper bound. Check lower and upper, and those of any constraint."
    ),
    Status.RUNNING: "Still running. Call step again.",
    Status.INFEASIBLE: (
        "Infeasible: the constraints are not met, and no small change in x would violate them "
        "less. Check them against each other and the bounds, or try another start."
    ),
}
_RESUME = "restart from result.x with multipliers=result.multipliers"
_WITH_CONSTRAINTS = {
    Status.MAX_STEPS: f"Stopped at the step limit. Raise max_steps, or {_RESUME}.",
    Status.MAX_EVALS: f"Stopped at the evaluation limit. Raise max_evals, or {_RESUME}.",
    Status.STALLED: (
        "Stalled: x does not meet the KKT conditions, and no step makes progress. Check that the "
        "functions are smooth and finite near x, loosen tol, or try another start or method."
    ),
}
_FEASIBILITY = {
    True: " The constraints can be met: the solve has seen a point that does.",
    False: " It is not known whether the constraints can be met.",
}
_AT_START = (
    "The start already met it, so no step was taken: if the objective is tiny, scale it up, lower "
    "tol, or leave tol=None."
)
CUT_SHORT = (
    "The solve was cut short, by a limit or a stall, before x had quite settled, so x may be "
    "less accurate. Raise the limit, check the gradient, or use float64."
)
_FLOAT32 = (
    " float32 resolves about 7 digits. For more, pass a float64 x0 after "
    'jax.config.update("jax_enable_x64", True); tol=None accepts what float32 can reach.'
)
_LIMITED_BY_PRECISION = (
    Status.WORKING_PRECISION,
    Status.STALLED,
    Status.MAX_STEPS,
    Status.MAX_EVALS,
)
_MAY_BE_VIOLATED = Status.INFEASIBLE, Status.STALLED, Status.MAX_STEPS, Status.MAX_EVALS


class History(NamedTuple):
    """One entry for the start and one for each iteration. Entries past `nit` repeat the last."""

    fun: Array
    optimality: Array
    step_length: Array  # the largest change in any variable
    nfree: Array  # the size of the method's free set
    nfev: Array  # evaluations so far
    violation: Array | None = None  # None without constraints


class Constant(NamedTuple):
    """A leaf of x that is not an array, such as a function. To JAX it is part of the structure."""

    position: int
    value: Any

    def __hash__(self) -> int:
        return self.position  # the value may have no hash


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. It is a pytree, so under `vmap` every field gains the batch axis.

    Attributes:
        x: The solution, with the structure, shapes and dtypes of `x0`.
        fun: The objective at `x`.
        grad: Its gradient at `x`. Without constraints, it holds the multipliers of the bounds.
        aux: The objective's extra output at `x`, or None.
        success: Whether `status` is `CONVERGED` or `WORKING_PRECISION`.
        status: An integer array that holds a `Status`.
        optimality: `max|clip(-grad, lower - x, upper - x)|`; with constraints, for the gradient of
            the Lagrangian.
        nit: Accepted iterations. `InteriorPoint` also counts the steps that it takes back.
        nfev: Evaluations of the objective.
        njev: Evaluations of the gradient.
        free: A mask like `x`, false for the variables that a bound holds.
        history: Figures for each iteration if `history=True`, or None.
        multipliers: A list with an entry shaped like each constraint's value, or None without
            constraints. The Lagrangian is f + λ·c, so λ is positive at an upper limit, and the
            derivative of `fun` with respect to a limit is -λ.
        violation: The most by which a constraint is violated, in its own units, or None.
    """

    x: PyTree
    fun: Array
    grad: PyTree
    aux: PyTree
    success: Array
    status: Array
    optimality: Array
    nit: Array
    nfev: Array
    njev: Array
    free: PyTree
    history: History | None
    multipliers: list[PyTree] | None = None
    violation: Array | None = None
    _worst: Array | None = None  # which row that is, counted through the leaves of `multipliers`
    _was_feasible: Array | None = None  # whether the solve has seen a feasible point
    _cut_short: Array | None = None  # with tol=None: whether it succeeded before it had settled
    _constants: tuple[Any, tuple[Constant, ...]] | None = None  # with the structure of x

    @property
    def message(self) -> str:
        """Why the solve ended and what to try; for a batch, a counted line for each status."""
        if not _is_concrete(self.status):
            return "The status is not known while tracing. Read the message outside jit or vmap."
        status, nit = np.asarray(self.status), np.asarray(self.nit)
        single = any(leaf.dtype == np.float32 for leaf in jax.tree.leaves((self.grad, self.fun)))
        remarkable, remark = nit == 0, _AT_START
        if self._cut_short is not None:
            remarkable, remark = np.asarray(self._cut_short), CUT_SHORT
        lines = []
        for code in map(Status, np.unique(status)):
            lanes = status == code
            line = (_MESSAGES if self.violation is None else _MESSAGES | _WITH_CONSTRAINTS)[code]
            if code is Status.STALLED and self.violation is not None:
                line += _FEASIBILITY[bool(self._first_of(lanes)._was_feasible)]
            if code is Status.CONVERGED:
                line += _remark(lanes & remarkable, remark)
            if code is Status.NOT_FINITE:
                line = f"{what_is_not_finite(self._first_of(lanes))} {line}"
            if code in _MAY_BE_VIOLATED and self.violation is not None:
                line += _violation(self._first_of(lanes))
            if single and code in _LIMITED_BY_PRECISION:
                line += _FLOAT32
            lines.append(f"{lanes.sum()} of {status.size}: {line}" if status.ndim else line)
        return "\n".join(lines)

    def _first_of(self, lanes: np.ndarray) -> "Result":
        return self[tuple(np.argwhere(lanes)[0])] if lanes.ndim else self

    __iter__ = None  # it can be indexed, but to NumPy and Python it is still one object

    def __getitem__(self, index: Any) -> "Result":
        """Those lanes of a batch."""
        if not (batch := np.shape(self.status)):
            raise TypeError("This Result is of one solve, and only a batch can be indexed.")
        xp = jnp if any(isinstance(i, jax.core.Tracer) for i in jax.tree.leaves(index)) else np
        lanes = xp.unravel_index(xp.arange(self.status.size).reshape(batch)[index], batch)
        return jax.tree.map(lambda a: a[lanes] if a.shape[: len(batch)] == batch else a, self)

    def __repr__(self) -> str:
        if not _is_concrete(self.status):
            return f"Result(status={self.status!r}, ...)"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        batch = self.status.shape
        figures = "fun", "optimality", *["violation"] * (self.violation is not None), "nit", "nfev"
        rows = {
            "status": ", ".join(
                Status(code).name + (f" × {count}" if batch else "")
                for code, count in zip(codes, counts, strict=True)
            ),
            **{name: _range(getattr(self, name)) for name in figures},
            "x": _outline(self.x),
        }
        title = f"Result, a batch of {' × '.join(map(str, batch))}" if batch else "Result"
        return "\n".join([title, *(f"  {name:<11}{text}" for name, text in rows.items())])


_CHILDREN = [field.name for field in dataclasses.fields(Result)][:-1]


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], Any]:
    children = {name: getattr(result, name) for name in _CHILDREN}
    children["x"] = _with_constants(result.x, result._constants, present=False)
    keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
    return keyed, result._constants


def _unflatten(constants: Any, children: Any) -> Result:
    x, *rest = children
    return Result(_with_constants(x, constants, present=True), *rest, constants)  # type: ignore[call-arg]


def _with_constants(x: PyTree, constants: Any, present: bool) -> PyTree:
    if constants is None:
        return x
    structure, entries = constants
    leaves = structure.flatten_up_to(x)
    for position, value in entries:
        leaves[position] = value if present else None
    return structure.unflatten(leaves)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


def what_is_not_finite(result: Result) -> str:
    """A sentence, for one solve that has ended as `NOT_FINITE`."""
    if not result.nfev:
        return (
            "The start is not finite. Or it holds an integer that a float would round, such as an "
            "old-style random key: convert that with jax.random.wrap_key_data, or pass it in args."
        )
    has_value = np.isfinite(np.asarray(result.fun))
    for path, leaf in _numbers(result.grad) if has_value else ():
        at_hand = getattr(leaf, "is_fully_addressable", True)
        if at_hand and len(places := np.argwhere(~np.isfinite(np.asarray(leaf)))):
            place = f"{jax.tree_util.keystr(path)}{places[0].tolist() or ''}"
            return f"The gradient is not finite in x0{place}."
    if result.violation is not None and has_value:
        return "A constraint, its gradient or its multiplier is not finite at x0."
    return f"The {'gradient' if has_value else 'objective'} is not finite at x0."


def _violation(result: Result) -> str:
    amount, row = float(np.asarray(result.violation)), int(np.asarray(result._worst))
    for path, leaf in jax.tree.leaves_with_path(result.multipliers) if amount > 0 else ():
        if row < leaf.size:
            index = list(map(int, np.unravel_index(row, leaf.shape)))
            number, within = jax.tree_util.keystr(path[:1]), jax.tree_util.keystr(path[1:])
            entry = f", in its row {within}{index or ''}" * bool(within or index)
            return f" The most violated is constraints{number}, by {amount:.3g}{entry}."
        row -= leaf.size
    return ""


def _remark(lanes: np.ndarray, text: str) -> str:
    if not lanes.any():
        return ""
    return f" In {lanes.sum()} of them: {text}" if lanes.ndim else f" {text}"


def _is_concrete(array: Any) -> bool:
    if isinstance(array, jax.core.Tracer):
        return False
    if isinstance(array, jax.Array):
        return array.is_fully_addressable or array.is_fully_replicated
    return isinstance(array, np.ndarray | np.generic) and array.dtype.kind == "i"


def _range(array: Any) -> str:
    if not np.size(array) or isinstance(array, jax.core.Tracer):
        return _outline(array)
    values = np.asarray(array)
    known = values[~np.isnan(values)] if not np.isnan(values).all() else values
    low, high = f"{known.min():.7g}", f"{known.max():.7g}"
    return low if low == high else f"{low} to {high}"


def _numbers(tree: PyTree) -> list[tuple[Any, Any]]:
    """The leaves that are arrays of numbers, with their paths."""
    arrays = ((p, a) for p, a in jax.tree.leaves_with_path(tree) if not isinstance(a, type))
    return [(path, a) for path, a in arrays if isinstance(getattr(a, "dtype", None), np.dtype)]


def _outline(tree: PyTree) -> str:
    """Small leaves in full and large ones by shape, a line for each."""

    def show(leaf: Any) -> str:
        if leaf.size > SHOWN or isinstance(leaf, jax.core.Tracer):
            return f"{leaf.dtype}[{', '.join(map(str, leaf.shape))}]"
        return " ".join(np.array2string(np.asarray(leaf), precision=6, separator=", ").split())

    paths = _numbers(tree)
    parts = [f"{jax.tree_util.keystr(path)} {show(leaf)}".strip() for path, leaf in paths[:SHOWN]]
    rest = [f"and {len(paths) - SHOWN} more leaves"] * (len(paths) > SHOWN)
    return ("\n" + " " * 13).join(parts + rest)
