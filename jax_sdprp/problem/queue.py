"""The problems of a batch: one trace, and the inputs that differ between them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling.buffers import own
from jax_sdprp.problem.arguments import Call, first_that_works
from jax_sdprp.problem.batched import ONE_START, arg_axes
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Objective, UntraceableError, trace_objective
from jax_sdprp.problem.packing import Packing
from jax_sdprp.problem.settings import check_callable
from jax_sdprp.sharding import typed_like
from jax_sdprp.vector import PyTree, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Queue:
    problem: Problem  # without the objective's params
    inputs: tuple[list[Array], Start]  # those, and the rest
    batched: tuple[bool, ...] = dataclasses.field(
        metadata={"static": True}
    )  # for each leaf of them

    @property
    def axes(self) -> PyTree:
        axes = [0 if flag else None for flag in self.batched]
        return jax.tree.unflatten(jax.tree.structure(self.inputs), axes)

    def select(self, rows: Callable[[Array], Array]) -> PyTree:
        """The inputs, with `rows` applied to those that have the batch axis."""
        return jax.tree.map(lambda a, axis: a if axis is None else rows(a), self.inputs, self.axes)

    def one(self, inputs: PyTree) -> tuple[Problem, Start]:
        objective = self.problem.objective.with_params(inputs[0])
        return dataclasses.replace(self.problem, objective=objective), inputs[1]

    def map(self, function: Callable[..., PyTree], inputs: PyTree, *batched: PyTree) -> PyTree:
        """`function(problem, start, *batched)` for each problem of `inputs`."""
        axes = self.axes, *[0] * len(batched)
        return jax.vmap(lambda mine, *rest: function(*self.one(mine), *rest), axes)(
            inputs, *batched
        )


def _unsharded(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec[:1]):
        raise ValueError(
            "A lane may take any problem, so minimize_batch cannot take a batch that is sharded "
            "over an explicit mesh. Call it inside jax.shard_map, or use jax.vmap(minimize)."
        )
    return leaf


def read_queue(
    fun: Any,
    args: Any,
    args_axes: PyTree,
    choose: Callable[[Objective, Packing, Vector], Problem],
    has_aux: bool,
    value_and_grad: bool,
    packing: Packing,
    starts: Start,
) -> Queue:
    check_callable(fun, "fun")
    size = len(starts.x0.leaves[0])

    def per_problem(leaf: Any) -> bool:  # a bound that broadcasts along the batch is shared
        return leaf.ndim > 0 and len(_unsharded(leaf)) == size

    def sample(leaf: Any) -> Any:
        """Stands for any problem's share; there may be no problems."""
        if isinstance(_unsharded(leaf), jax.core.Tracer) or (
            size and not isinstance(leaf.dtype, np.dtype)
        ):
            return leaf[0] if size else jnp.sum(leaf, axis=0).astype(leaf.dtype)
        return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape[1:])

    x = typed_like(starts.x0.map(sample), starts)
    fixed = {i: sample(leaf) if per_problem(leaf) else leaf for i, leaf in packing.fixed.items()}
    single = dataclasses.replace(packing, fixed=fixed)

    def attempt(call: Call) -> tuple[tuple[Objective, list[tuple[Any, bool]]], bool]:
        axes = zip(jax.tree.leaves(call.args), arg_axes(call.args, args_axes, size), strict=True)
        data = [
            (leaf, False) if axis is None else (jnp.moveaxis(leaf, axis, 0) if axis else leaf, True)
            for leaf, axis in axes
            if call.is_data(leaf)
        ]
        data += [(leaf, False) for leaf in call.data()[len(data) :]]
        samples = [sample(leaf) if flag else leaf for leaf, flag in data]
        try:
            objective, cheap = trace_objective(call, samples, single, x, has_aux, value_and_grad)
        except (TypeError, ValueError, IndexError) as error:
            if not isinstance(error, UntraceableError):
                error.add_note(f"fun was given x0 without its leading axis. {ONE_START}")
            raise
        return (objective, [(own(leaf), flag) for leaf, flag in data]), cheap

    objective, params = first_that_works(attempt, fun, args, as_passed=False)
    params += [(leaf, per_problem(leaf)) for leaf in packing.fixed.values()]
    params += [(leaf, False) for leaf in objective.params[len(params) :]]
    problem = choose(objective, single, x)
    flags = [flag for _, flag in params] + list(map(per_problem, jax.tree.leaves(starts)))
    starts = jax.tree.map(lambda a: a[0] if a.ndim and not per_problem(a) else a, starts)
    problem = dataclasses.replace(problem, objective=objective.with_params([]))
    return Queue(problem, ([leaf for leaf, _ in params], starts), tuple(flags))
