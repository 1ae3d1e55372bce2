"""What the loop asks of a method."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.vector import PyTree, Vector

PAUSE_MULTIPLE = 8  # a method that only wants to look at the solve pauses at multiples of this


def is_coarse(eps: float) -> bool:
    """Whether rounding limits the steps before the stopping rule does, as in float32."""
    return eps > 1e-10


class Line(NamedTuple):
    """The line being searched: the next trial point is clip(x + step_size · direction)."""

    direction: Vector
    step_size: Array
    free: Vector
    method_state: PyTree


class Trial(NamedTuple):
    """A trial point x + Δ, in the few numbers that a line search needs."""

    f: Array
    finite: Array  # whether the value and the gradient g⁺ are
    start_slope: Array  # g·Δ
    end_slope: Array  # g⁺·Δ
    path_slope: Array  # g⁺·Δ over the variables that no bound has stopped
    curvature: Array  # Δ·(g⁺ - g) over the variables that are free at the trial
    relative_step: Array  # the largest change in a variable, over its size
    typical_step: Array  # the same, with no size below `Box.typical_size`


class Step(NamedTuple):
    """A trial, as if it were accepted.

    On a CPU it always is. An accelerator has no branch, so it also computes a direction from a
    trial that is not `taken`, and drops it. But to keep a second copy of the vectors in a method's
    state would cost too much, so the method must then leave those fit to use.
    """

    taken: Array
    old: Point
    new: Point
    trial: Trial
    size: Vector  # of each variable, in its own units; zero if it has never been anything else
    restart: Array  # whether the trial was taken without a search, and the past is to be forgotten
    at_probe: Array  # whether it is a restart at the point that the saddle check has found
    free: Vector  # the mask of the variables that no bound holds, and that are not frozen
    nit: Array  # the iterations so far, with this one


class Pause(NamedTuple):
    """The solve at a pause that the method asked for."""

    old: Point  # at the pause before this one
    new: Point
    stepped: Array  # whether there has been an iteration since
    size: Vector
    nfev: Array


class Method(abc.ABC):
    """A direction and a line search, as a pytree. The loop evaluates, counts and stops."""

    @property
    @abc.abstractmethod
    def pairs(self) -> int:
        """How many pairs of vectors it remembers."""

    @property
    @abc.abstractmethod
    def can_restart(self) -> bool:
        """Whether a restart from the same point may follow a failed search."""

    @property
    @abc.abstractmethod
    def may_crawl(self) -> bool:
        """Whether its steps can stay tiny along the floor of a valley, far from the minimum."""

    @abc.abstractmethod
    def init(self, x: Vector, dtype: Any) -> PyTree:
        """`Line.method_state` before the first evaluation."""

    @abc.abstractmethod
    def wants_gradient(self, line: Line, f: Array, trial_f: Array) -> Array | bool:
        """Whether a trial with this value needs its gradient."""

    @abc.abstractmethod
    def accepts(self, line: Line, f: Array, trial: Trial, nit: Array) -> tuple[Array, PyTree]:
        """Whether to accept a trial, and a verdict for one of the next two functions."""

    @abc.abstractmethod
    def next_direction(self, line: Line, verdict: PyTree, step: Step, box: Box) -> Line:
        """The line from an accepted point."""

    @abc.abstractmethod
    def next_step_size(
        self, line: Line, verdict: PyTree, x: Vector, box: Box
    ) -> tuple[Line, Array]:
        """After a rejected trial: the line with the next, and whether the search has failed."""

    @abc.abstractmethod
    def new_search(self, line: Line, f: Array) -> Line:
        """The line, with the trials along it so far forgotten."""

    @abc.abstractmethod
    def shifted(self, method_state: PyTree, change: Array) -> PyTree:
        """The state, for an objective whose value at x has just changed by this much."""

    def noise_in_f(self, line: Line) -> Array:
        """The largest change in f that its searches have put down to rounding.

        Only a method that can restart is asked.
        """
        raise NotImplementedError

    @property
    def has_pauses(self) -> bool:
        """Whether the next two functions are ever called. If not, a method need not have them."""
        return False

    def next_pause(self, line: Line, nfev: Array) -> Array:
        """The count of evaluations at which `at_pause` is next due."""
        raise NotImplementedError

    def at_pause(self, line: Line, pause: Pause, box: Box) -> Line:
        """Work that few solves need. It is outside the pass, so that the others do not pay."""
        raise NotImplementedError


class Move(NamedTuple):
    """An accepted step, as a direction formula sees it. The caller masks the new direction."""

    step: Step
    line: Line  # that was searched
    box: Box
    first_step: Array  # the length of the step after a restart, relative to the variables' sizes
    biggs: Array  # the curvature at the end of the step, over its mean along it
    eps: float
