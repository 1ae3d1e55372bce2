"""The default method: a three-term direction on the free set, searched along the projected path."""

import dataclasses
import numbers
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods import search
from jax_sdprp.methods.base import Course, Move, Verdict
from jax_sdprp.methods.conjugate import Conjugate
from jax_sdprp.methods.memory import LimitedMemory
from jax_sdprp.vector import PyTree, Vector, divide, select

# memory="auto", chosen on CUTEst and the paper's problems: see docs/benchmarks.md.
AUTO_PAIRS = 10
AUTO_MAX_SIZE = 2048  # above this many variables, memory costs more time than it saves


@dataclasses.dataclass(frozen=True, eq=False)
class SDPRP:
    """The default method: projected three-term conjugate gradients.

    Attributes:
        memory: How many past steps precondition the direction. 0 is cheapest in time and space
            for each step; more takes far fewer steps on ill-conditioned problems. "auto" is 10
            up to 2,048 variables, and 0 above.
        preconditioner: An approximation of the inverse Hessian, up to a scale: a positive
            diagonal (a pytree like x), or a symmetric positive definite function v -> Mv.
    """

    memory: int | Literal["auto"] = "auto"
    preconditioner: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.memory, str) and self.memory == "auto":
            return
        problem = f'memory must be "auto" or an integer of at least 0, not {self.memory!r}.'
        if isinstance(self.memory, bool) or not isinstance(self.memory, numbers.Integral | str):
            raise TypeError(problem)
        if isinstance(self.memory, str) or self.memory < 0:
            raise ValueError(problem)
        object.__setattr__(self, "memory", int(self.memory))

    def _identity(self) -> tuple[Any, ...]:
        # Arrays have no hash and no plain equality, so they count by identity.
        leaves, structure = jax.tree.flatten(self.preconditioner)
        marks = (leaf if isinstance(leaf, numbers.Real) else (id(leaf),) for leaf in leaves)
        return (self.memory, structure, *marks)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SDPRP) and self._identity() == other._identity()


def pairs(memory: int | Literal["auto"], size: int) -> int:
    """How many pairs `memory` means for a problem with `size` variables."""
    if memory == "auto":
        return AUTO_PAIRS if size <= AUTO_MAX_SIZE else 0
    return memory


class _Own(NamedTuple):
    search: search.Search
    past: PyTree  # the direction formula's state


@dataclasses.dataclass(frozen=True)
class Projected:
    """`SDPRP` as a `Method`."""

    formula: Conjugate | LimitedMemory
    eps: float
    recovers: bool = True

    def blank(self, x: Vector, dtype: Any) -> _Own:
        return _Own(search.blank(dtype), self.formula.blank(x, dtype))

    def wants_gradient(self, course: Course, point: Point, f: Array) -> bool:
        return True

    def judge(self, course: Course, point: Point, trial: Point, box: Box) -> Verdict:
        own = course.own.search
        return search.judge(own, course.length, point, trial, box, self.formula.wolfe, self.eps)

    def retry(
        self, course: Course, notes: search.Notes, x: Vector, box: Box
    ) -> tuple[Course, Array]:
        length, narrowed, failed = search.rejected(course.own.search, notes)

        def chord(direction: Vector) -> Vector:
            return (box.move(x, direction * course.length) - x) * divide(1, course.length)

        direction = jax.lax.cond(notes.wall, chord, lambda path: path, course.direction)
        return Course(direction, length, course.free, course.own._replace(search=narrowed)), failed

    def redirect(self, course: Course, point: Point, step: Vector, condition: Array) -> Course:
        old = course.own.search
        new = select(condition, search.begin(point.f, old.rounding), old)
        own = course.own._replace(search=new)
        length = jnp.where(condition, 1, course.length)
        return Course(step.where(condition, course.direction), length, course.free, own)

    def turn(
        self,
        course: Course,
        notes: search.Notes,
        old: Point,
        new: Point,
        box: Box,
        fresh: Array,
        frozen: Vector | None,
    ) -> Course:
        free = box.free(new.x, new.g)
        if frozen is not None:
            free = free & ~frozen
        move = Move(
            x=new.x,
            g=new.g,
            g_old=old.g,
            step=new.x - old.x,
            direction=course.direction,
            length=course.length,
            predicted=notes.predicted,
            free=free,
            fresh=fresh,
            eps=self.eps,
        )
        direction, past = self.formula.direction(course.own.past, move)
        direction = direction.where(
            free & (box.room(new.x, direction) > 0) & (abs(direction) < jnp.inf)
        )
        own = _Own(search.accepted(course.own.search, notes, old, new, fresh), past)
        return Course(direction, jnp.ones_like(course.length), free, own)
