"""Everything that a solve carries from one evaluation to the next.

Users save it. A change to its leaves, or to their meaning, takes a new format in `storage/`.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods.base import Line
from jax_sdprp.problem.settings import Limits
from jax_sdprp.result import Status
from jax_sdprp.sharding import vary_like
from jax_sdprp.vector import PyTree, Vector

# A variable's size is |x| plus this fraction of the largest that it has been, so that one whose
# answer is 0 still has a size.
SPAN_SHARE = 1e-3


class Constants(NamedTuple):
    box: Box
    limits: Limits


class Progress(NamedTuple):
    """Whether the solve is still getting anywhere."""

    f: Array  # f when it last fell by more than rounding
    optimality: Array  # and the optimality when it last fell clearly
    idle: Array  # iterations since either did; long steps count for less
    failures: Array  # searches that have failed in a row
    horizon: Array  # an unbounded variable beyond this size is taken to be diverging


class Audit(NamedTuple):
    """The question whether rounding is what stops progress."""

    due: Array
    stuck: Array  # if not, the solve is only slow, and goes on whatever the answer
    frozen: Vector  # variables left alone because their gradient is noise
    rounds: Array  # the cost of the attempts that audits have begun since f last fell
    wide: Array  # whether the variables' own sizes have proved too small to show the noise


class Stop(NamedTuple):
    """What the default stopping rule remembers."""

    evidence: Array  # that x has settled
    first_f: Array
    cut_short: Array
    moved: Vector  # the mask of the variables that have left their start
    looked: Array  # whether the box has been looked into from here


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A solve between two evaluations: a pytree of arrays whose shapes and dtypes never change.

    When a trial is accepted, `gradient` and `direction` are the previous ones in the formula for
    the next direction.
    """

    x: Vector
    f: Array
    gradient: Vector
    aux: PyTree
    optimality: Array
    direction: Vector  # the next trial is clip(x + step_size · direction)
    step_size: Array
    free: Vector  # the mask of the variables that the direction moves
    method_state: PyTree
    restarting: Array  # whether that trial is taken as it is, and the method starts anew from it
    span: Vector  # the largest |x| so far
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    progress: Progress
    audit: Audit | None  # only with tol=None
    stop: Stop | None  # and this only for SDPRP
    constants: Constants

    @property
    def point(self) -> Point:
        return Point(self.x, self.f, self.gradient, self.aux)

    @property
    def line(self) -> Line:
        return Line(self.direction, self.step_size, self.free, self.method_state)

    @property
    def box(self) -> Box:
        return self.constants.box

    @property
    def limits(self) -> Limits:
        return self.constants.limits

    @property
    def size(self) -> Vector:
        return self.size_at(self.x)

    def size_at(self, x: Vector) -> Vector:
        return abs(x) + self.span * SPAN_SHARE

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    def ended_as(self, *statuses: Status) -> Array:
        return functools.reduce(operator.or_, (self.status == status.value for status in statuses))

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    def at(self, point: Point) -> "State":
        return self.replace(x=point.x, f=point.f, gradient=point.g, aux=point.aux)

    def along(self, line: Line) -> "State":
        return self.replace(**line._asdict())

    def bare(self) -> "State":
        """Less its constants, as control flow carries it: vmap would copy them to every lane."""
        return self.replace(constants=None)

    def within(self, constants: Constants) -> "State":
        """A bare state, made whole again."""
        return self.replace(constants=constants)


class Probe(NamedTuple):
    """A trial that a check asks of the loop, and that is never accepted. It is not saved."""

    number: Array  # how many the check has placed; 0 while there is no check
    wanted: Array  # whether the last of them has yet to be evaluated
    step: Vector  # to it, before the box and rounding
    f: Array  # the rest is the loop's last evaluation
    g: Vector
    predicted: Array  # the slope along the step, at x and at its far end
    achieved: Array

    @classmethod
    def blank(cls, state: State) -> "Probe | None":
        """None if the solve has no checks."""
        if state.audit is None:
            return None
        zeros, zero, count = state.x.full(0), jnp.zeros_like(state.f), jnp.zeros_like(state.nfev)
        return vary_like(cls(count, count > 0, zeros, zero, zeros, zero, zero), state.x)
