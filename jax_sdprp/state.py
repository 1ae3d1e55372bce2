"""Everything that a solve carries from one evaluation to the next.

Users save it. A change to its leaves, their names or their meaning takes a new format.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods.base import Line
from jax_sdprp.problem.settings import Limits
from jax_sdprp.result import Status
from jax_sdprp.vector import PyTree, Vector

# A variable's size is |x| plus this fraction of the largest that it has been, so that one whose
# answer is 0 still has a size.
SPAN_SHARE = 1e-3


class Constants(NamedTuple):
    box: Box
    limits: Limits


class Progress(NamedTuple):
    """Whether the solve is still getting anywhere. `stopping/stalling.py` keeps it."""

    f: Array  # f when it last fell by more than rounding
    optimality: Array  # and the optimality when it last fell clearly
    idle: Array  # iterations, and futile trials, since either did; long steps count for less
    failures: Array  # line searches that have failed in a row
    horizon: Array  # an unbounded variable beyond this size is taken to be diverging


class PrecisionRecord(NamedTuple):
    """What one precision check leaves for the next: see `stopping/precision.py`."""

    due: Array  # whether the search is paused for one
    stuck: Array  # whether the search can go no further, and is not merely slow
    frozen: Vector  # the mask of the variables that are left alone, since their gradient is noise
    rounds: Array  # retries that the checks have ordered since f last fell, weighted by their cost
    wide: Array  # whether variables near zero are probed at their typical size, and not their own


class StopRecord(NamedTuple):
    """What the default stopping rule remembers."""

    evidence: Array  # that x has settled: see `stopping/settling.py`
    first_f: Array  # f at the start
    cut_short: Array  # whether the solve succeeded at a limit or a stall, before x had settled
    moved: Vector  # the mask of the variables that have left their start
    looked: Array  # whether the saddle check has run since f last fell


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A solve between two evaluations: a pytree of arrays whose shapes and dtypes never change."""

    x: Vector  # the iterate: the last trial point that was accepted
    f: Array
    gradient: Vector
    aux: PyTree
    optimality: Array
    direction: Vector  # the next trial point is clip(x + step_size · direction)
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
    audit: PrecisionRecord | None  # only with tol=None. Saved files fix this name
    stop: StopRecord | None  # only with tol=None and `SDPRP`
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
    def sizes(self) -> Vector:
        """The magnitude of each variable, against which its steps are measured."""
        return self.sizes_at(self.x)

    def sizes_at(self, x: Vector) -> Vector:
        return abs(x) + self.span * SPAN_SHARE

    @property
    def has_checks(self) -> bool:
        return self.audit is not None

    @property
    def must_settle(self) -> bool:
        return self.stop is not None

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
        """Without its constants, as control flow carries it: vmap would copy them to every lane."""
        return self.replace(constants=None)

    def within(self, constants: Constants) -> "State":
        """A bare state, made whole again."""
        return self.replace(constants=constants)
