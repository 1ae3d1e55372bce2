"""Everything that a solve carries from one evaluation to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods.base import Course
from jax_sdprp.result import Result, Status
from jax_sdprp.vector import PyTree, Vector

# Users save states. A change to the leaves of State, or to their meaning, takes a new version
# and a migration from the old one.
FORMAT_VERSION = 1


class Limits(NamedTuple):
    tol: Array
    max_steps: Array
    max_evals: Array


class Watch(NamedTuple):
    """Whether the solve is still getting anywhere."""

    f: Array  # f when it last fell by more than rounding
    residual: Array  # the optimality when it last fell clearly
    idle: Array  # iterations since either did; long steps count for less
    failures: Array  # searches that have failed in a row
    horizon: Array  # an unbounded variable beyond this size is taken to be diverging


class Audit(NamedTuple):
    """The question whether rounding is what stops progress. Only `tol=None` asks it."""

    due: Array
    stuck: Array  # if not, the solve is only slow, and goes on whatever the answer
    frozen: Vector  # variables left alone because their gradient is noise
    rounds: Array  # the cost of the attempts that audits have begun since f last fell


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """A solve between two steps: a pytree of arrays whose shapes and dtypes never change.

    Read `x`, `done` and `result`. The fields are the solver's own.
    """

    version: Array
    point: Point
    optimality: Array
    course: Course
    fresh: Array  # the next trial is the point itself, and the method starts anew from it
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    watch: Watch
    audit: Audit | None
    box: Box
    limits: Limits

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.point.x.tree

    @property
    def done(self) -> Array:
        """Whether the solve has ended, in success or not."""
        return self.status != Status.RUNNING.value

    @property
    def result(self) -> Result:
        """The `Result` so far. Its status is `Status.RUNNING` until the solve is done."""
        x, f, g, aux = self.point
        below, above = self.box.active(x, g, self.limits.tol)
        return Result(
            x=x.tree,
            fun=f,
            grad=g.tree,
            aux=aux,
            success=(self.status == Status.CONVERGED.value)
            | (self.status == Status.WORKING_PRECISION.value),
            status=self.status,
            optimality=self.optimality,
            nit=self.nit,
            nfev=self.nfev,
            njev=self.njev,
            free=(~(below | above)).tree,
            history=None,
        )

    def __repr__(self) -> str:
        return f"State of a {self.result!r}"


def replace(state: State, **changes: Any) -> State:
    return dataclasses.replace(state, **changes)


def end(state: State, *reasons: tuple[Array, Status]) -> State:
    """End a running solve for the first reason that holds."""
    status = state.status
    for holds, reason in reasons:
        status = jnp.where(holds & (status == Status.RUNNING.value), reason.value, status)
    return replace(state, status=status)


def restart(state: State, condition: Array) -> State:
    """If `condition` holds, have the method start anew from the current point."""
    length = jnp.where(condition, 0, state.course.length)
    course = state.course._replace(length=length)
    return replace(state, course=course, fresh=state.fresh | condition)


def check_limits(state: State) -> State:
    return end(
        state,
        ((state.nit >= state.limits.max_steps) & (state.nfev > 0), Status.MAX_STEPS),
        (state.nfev >= state.limits.max_evals, Status.MAX_EVALS),
    )
