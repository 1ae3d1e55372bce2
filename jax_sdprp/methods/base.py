"""What the loop asks of a method."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.vector import PyTree, Vector


class Course(NamedTuple):
    """Where a method is heading: its next trial point is clip(x + length · direction)."""

    direction: Vector
    length: Array
    free: Vector
    own: PyTree  # whatever else the method carries


class Verdict(NamedTuple):
    accept: Array
    finite: Array  # whether the trial's value and gradient are
    long: Array  # whether its step is too long to come of rounding, and so is progress in itself
    notes: PyTree  # for `turn` or `retry`


class Method(Protocol):
    """A direction and a line search. The loop evaluates, counts and stops."""

    @property
    def recovers(self) -> bool:
        """Whether a fresh start from the same point may follow a failed search."""

    def blank(self, x: Vector, dtype: Any) -> PyTree:
        """A placeholder for `Course.own`, with its shapes and dtypes."""

    def wants_gradient(self, course: Course, point: Point, f: Array) -> Array | bool:
        """Whether a trial with value `f` needs its gradient."""

    def judge(self, course: Course, point: Point, trial: Point, box: Box) -> Verdict:
        """Whether to accept a trial."""

    def turn(
        self,
        course: Course,
        notes: PyTree,
        old: Point,
        new: Point,
        box: Box,
        fresh: Array,
        frozen: Vector | None,
    ) -> Course:
        """The course from an accepted point. If `fresh`, forget the past. `frozen` stays put."""

    def retry(self, course: Course, notes: PyTree, x: Vector, box: Box) -> tuple[Course, Array]:
        """After a rejected trial: the course to the next, and whether to give up."""

    def redirect(self, course: Course, point: Point, step: Vector, condition: Array) -> Course:
        """If `condition` holds, a new search with this first step. It holds only if `recovers`."""


class Move(NamedTuple):
    """An accepted step, as a direction formula sees it. The caller masks the new direction."""

    x: Vector
    g: Vector
    g_old: Vector
    step: Vector  # the change in x
    direction: Vector  # the direction that was searched
    length: Array  # how far along it
    predicted: Array  # g_old·step
    free: Vector  # the free set at the new point
    fresh: Array  # whether there is no step, and the past is to be forgotten
    eps: float
