"""Between the user's pytree and the solver's `Vector`.

Compile time grows with the number of arrays, so small leaves of one dtype are packed into one.
Large leaves, and those that may be sharded, stay as they are.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_sdprp.compiling import pieces
from jax_sdprp.compiling.buffers import own
from jax_sdprp.result import Constant, Result
from jax_sdprp.sharding import may_be_split
from jax_sdprp.vector import PyTree, Vector

LARGE_LEAF = 2**16  # from this size, a leaf's arithmetic outweighs the compiling of it


class Plan(NamedTuple):
    structure: Any  # of x0
    variables: tuple[int, ...]  # the positions of its leaves that are optimised
    shapes: tuple[tuple[int, ...], ...]  # of those leaves
    dtypes: tuple[Any, ...]
    groups: tuple[tuple[int, ...], ...]  # which of them make up each array of a Vector
    constants: tuple[Constant, ...]  # the leaves that are not arrays


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packing:
    fixed: dict[int, Any]  # the arrays that are not optimised, by position
    plan: Plan = dataclasses.field(metadata={"static": True})

    def pack(
        self, leaves: Sequence[Any], batch: tuple[int, ...] = (), keep_scalars: bool = False
    ) -> Vector:
        """From an array for each variable leaf, which broadcasts to its shape."""

        def join(group: tuple[int, ...]) -> Any:
            parts = [leaves[i] for i in group]
            shared = keep_scalars and all(part is parts[0] and not part.ndim for part in parts)
            if len(parts) == 1 or shared:
                return parts[0]
            on_host = all(map(_is_at_hand, parts))
            xp, rows = np if on_host else jnp, []
            for part, shape in zip(parts, (self.plan.shapes[i] for i in group), strict=True):
                full = part if part.shape == batch + shape else xp.broadcast_to(part, batch + shape)
                rows.append(
                    xp.reshape(np.asarray(full) if on_host else full, (*batch, math.prod(shape)))
                )
            return (
                _placed(xp.concatenate(rows, -1), parts)
                if on_host
                else pieces.join(rows, len(batch))
            )

        return Vector(map(join, self.plan.groups))

    def split(self, vector: Vector, cut: Any = pieces.split) -> list[Any]:
        """The variable leaves. Leading axes, as of a batch, stay in front."""
        leaves: list[Any] = [None] * len(self.plan.shapes)
        for group, array in zip(self.plan.groups, vector.leaves, strict=True):
            parts = (
                [array]
                if len(group) == 1
                else _split(array, [self.plan.shapes[i] for i in group], cut)
            )
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part
        return leaves

    def rows(self, matrix: Vector) -> list[Vector]:
        """For each variable leaf, its rows of a matrix whose first axis runs over all of x."""
        rows, start = {}, 0
        for i in itertools.chain(*self.plan.groups):
            end = start + math.prod(self.plan.shapes[i])
            rows[i], start = Vector(array[start:end] for array in matrix.leaves), end
        return [rows[i] for i in sorted(rows)]

    def tree(self, vector: Vector) -> PyTree:
        """A pytree like x0, with None where it has no variables."""
        return self.assemble(self.split(vector))

    def model(self, vector: Vector, cut: Any = pieces.split) -> PyTree:
        """x0 with these variables."""
        return self.assemble(self.split(vector, cut), self.fixed | dict(self.plan.constants))

    def result(self, packed: Result) -> Result:
        """The loop's result, as the user gets it."""
        constants = (self.plan.structure, self.plan.constants) if self.plan.constants else None
        x, grad, free = self.model(packed.x), self.tree(packed.grad), self.tree(packed.free)
        return dataclasses.replace(packed, x=x, grad=grad, free=free, _constants=constants)

    def variables(self, tree: PyTree) -> list[Any]:
        """What a pytree like x0 holds in the place of each variable leaf."""
        parts = self.plan.structure.flatten_up_to(tree)
        return [parts[i] for i in self.plan.variables]

    def outline(self, batch: tuple[int, ...] = ()) -> PyTree:
        """A pytree like x0 with the shape and dtype of each variable leaf, and False elsewhere."""
        kinds = [
            _Kind(batch + s, d) for s, d in zip(self.plan.shapes, self.plan.dtypes, strict=True)
        ]
        return self.assemble(kinds, dict.fromkeys(range(self.plan.structure.num_leaves), False))

    def assemble(self, variables: list[Any], others: dict[int, Any] | None = None) -> PyTree:
        """A pytree like x0 with these in the places of its variable leaves."""
        leaves = (others or {}) | dict(zip(self.plan.variables, variables, strict=True))
        return self.plan.structure.unflatten(map(leaves.get, range(self.plan.structure.num_leaves)))


@dataclasses.dataclass
class _Kind:
    shape: tuple[int, ...]
    dtype: Any


def plan(structure: Any, leaves: list[Any], optimised: list[bool], batch_axes: int = 0) -> Packing:
    """How to pack these leaves. The variables among them are floating-point arrays."""
    variables = list(itertools.compress(leaves, optimised))
    shapes = tuple(leaf.shape[batch_axes:] for leaf in variables)
    groups: dict[Any, list[int]] = {}
    for i, (leaf, shape) in enumerate(zip(variables, shapes, strict=True)):
        apart = math.prod(shape) >= LARGE_LEAF or may_be_split(leaf)
        groups.setdefault(i if apart else leaf.dtype.name, []).append(i)
    others = {i: leaf for i, leaf in enumerate(leaves) if not optimised[i]}
    fixed = {i: own(a) for i, a in others.items() if isinstance(a, jax.Array | np.ndarray)}
    return Packing(
        fixed,
        Plan(
            structure,
            tuple(i for i, flag in enumerate(optimised) if flag),
            shapes,
            tuple(leaf.dtype for leaf in variables),
            tuple(map(tuple, groups.values())),
            tuple(Constant(i, leaf) for i, leaf in others.items() if i not in fixed),
        ),
    )


def _is_at_hand(array: Any) -> bool:
    """Whether NumPy can work on it, which compiles nothing."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not isinstance(array, jax.Array) or jax.typeof(array).sharding.mesh.empty


def _placed(arrays: Any, sources: list[Any]) -> Any:
    """On the device that a source was put on, if there is one."""
    pinned = next((a for a in sources if isinstance(a, jax.Array) and a.committed), None)
    return arrays if pinned is None else jax.device_put(arrays, pinned.sharding)


def _split(array: Any, shapes: list[tuple[int, ...]], cut: Any) -> list[Any]:
    sizes, lead = list(map(math.prod, shapes)), array.shape[:-1]
    on_host = _is_at_hand(array)
    parts: list[Any]
    if on_host:
        parts = np.split(np.asarray(array), np.cumsum(sizes[:-1]), -1)
    else:
        parts = list(cut(array, sizes, len(lead)))
    parts = [part.reshape(lead + shape) for part, shape in zip(parts, shapes, strict=True)]
    if on_host and isinstance(array, jax.Array):
        with jax.core.eval_context():
            return jax.device_put(parts, array.sharding if array.committed else None)
    return parts
