"""Everything that a solve carries from one evaluation to the next.

Users save it. A change to its leaves, their names or their meaning takes a new format.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods.base import Line
from jax_sdprp.result import Status, is_among
from jax_sdprp.vector import PyTree, Vector

# A variable's size is |x| plus this fraction of the largest that it has been, so that one whose
# answer is 0 still has a size.
SPAN_SHARE = 1e-3

T = TypeVar("T")


class Limits(NamedTuple):
    tol: Any  # None stands for the default, until the solve begins
    max_steps: Array
    max_evals: Array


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
    """What one precision check leaves for the next: see `stopping/precision/`."""

    due: Array  # whether the search is paused for one
    stuck: Array  # whether the search can go no further, and is not merely slow
    frozen: Vector  # the mask of the variables that are left alone, since their gradient is noise
    rounds: Array  # retries that the checks have ordered since f last fell, weighted by their cost
    wide: Array  # whether variables near zero are probed at their typical size, and not their own


class Fall(NamedTuple):
    """The last check at which f had fallen by more than its noise."""

    f: Array
    nfev: Array

    @classmethod
    def none(cls, state: "State") -> "Fall":
        return cls(jnp.full_like(state.f, jnp.inf), jnp.zeros_like(state.nfev))


class StopRecord(NamedTuple):
    """What the default stopping rule remembers."""

    evidence: Array  # that x has settled: see `stopping/settling.py`
    first_f: Array  # f at the start
    cut_short: Array  # whether the solve succeeded at a limit or a stall, before x had settled
    moved: Vector  # the mask of the variables that have left their start
    looked: Array  # whether the saddle check has run since f last fell
    last_fall: Fall  # see `stopping/precision/stagnation.py`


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
    status: Array  # only `stopping/ending.py` changes it
    nit: Array
    nfev: Array
    njev: Array
    progress: Progress
    # The stopping rule's own. A rule that has no use for one leaves it None, and never reads it.
    audit: PrecisionRecord  # saved files fix this name
    stop: StopRecord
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
    def restarts_at_probe(self) -> Array:
        """Whether the next trial is a restart at the point that the saddle check has found."""
        return self.restarting & (self.step_size > 0)  # any other restart is at x itself

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    def ended_as(self, *statuses: Status) -> Array:
        return is_among(self.status, *statuses)

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    def at(self, point: Point) -> "State":
        return self.replace(x=point.x, f=point.f, gradient=point.g, aux=point.aux)

    def along(self, line: Line) -> "State":
        return self.replace(**line._asdict())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Gap:
    """Where the constants belong, in a state that is bare."""


def bare(tree: T) -> T:
    """Without its `Constants`, as control flow carries it: vmap would copy them to every lane."""
    return _replaced(tree, Constants, _Gap())


def within(tree: T, constants: Constants) -> T:
    """A bare tree, made whole again."""
    return _replaced(tree, _Gap, constants)


def constants_of(tree: PyTree) -> Any:
    """None if it has none."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Constants))
    return next((node for node in nodes if isinstance(node, Constants)), None)


def _replaced(tree: T, kind: type, new: Any) -> T:
    return jax.tree.map(
        lambda node: new if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )
