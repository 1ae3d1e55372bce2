"""What the parts of the interior-point method hand each other.

v = (x, s) has n + m entries. What belongs to a bound has two rows: for the lower bounds, and for
the upper ones.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.result import Status

INWARD = np.array([[1.0], [-1.0]])  # the way into the box, from a lower bound and from an upper


class Bounds(NamedTuple):
    limits: Array  # ±inf where there is none

    @property
    def fixed(self) -> Array:
        """The mask of the fixed variables, and of the equalities' slacks."""
        return self.limits[0] == self.limits[1]

    @property
    def present(self) -> Array:
        """The mask of the bounds that have a barrier."""
        return jnp.isfinite(self.limits) & ~self.fixed[None]

    def gaps(self, v: Array) -> Array:
        """The distance to each of those, and 1 for the others."""
        return jnp.where(self.present, INWARD * (v[None] - self.limits), 1)

    def change(self, dv: Array) -> Array:
        """In the gaps, over a step."""
        return jnp.where(self.present, INWARD * dv[None], 0)

    def clip(self, v: Array) -> Array:
        return jnp.clip(v, *self.limits)


class Setting(NamedTuple):
    """What does not change in a solve."""

    bounds: Bounds
    eps: float  # of the user's functions
    tol: Any  # the user's, or None
    values: Callable[[Array], tuple[Array, Array]]  # x -> f, c


class Model(NamedTuple):
    """The functions and their derivatives at a point."""

    x: Array  # as it was evaluated, and so rounded to the user's dtypes
    f: Array
    c: Array
    g: Array
    jacobian: Array
    hessian: Array  # of the Lagrangian; without the objective's part during restoration
    finite: Array  # whether all were. Those derivatives that were not are now 0

    @property
    def v(self) -> Array:
        return jnp.concatenate([self.x, self.c])

    @property
    def row_terms(self) -> Array:
        """|J||x| + |c|: the magnitudes that a row's rounding is in proportion to."""
        return jnp.abs(self.jacobian) @ jnp.abs(self.x) + jnp.abs(self.c)

    def slope(self, g: Array, y: Array) -> Array:
        """The gradient in v of the Lagrangian f + y·(c - s), for an f whose gradient is g."""
        return jnp.concatenate([g + y @ self.jacobian, -y])


class Iterate(NamedTuple):
    v: Array  # strictly inside its bounds
    y: Array  # the multipliers of the rows,
    z: Array  # and of the bounds


class Sizes(NamedTuple):
    v: Array
    f: Array
    x_then: Array  # those of x when the rest were taken

    @property
    def penalties(self) -> Array:
        """The weight of each row's square that makes it as large as f."""
        return self.f / self.v[self.x_then.size :] ** 2


class Origin(NamedTuple):
    """The first point of the barrier method."""

    v: Array
    sizes: Sizes


class Filter(NamedTuple):
    entries: Array  # pairs of a violation and a barrier objective, of which a trial must beat one
    most: Array  # the largest violation that is ever accepted


class Guess(NamedTuple):
    """The point of the finish, which may lie on its bounds. The barrier's iterate waits."""

    v: Array
    y: Array
    active: Array  # the mask of the bounds that are taken to hold
    length: Array  # of the step that led here, relative to the sizes
    revisions: Array  # of the active set so far
    otherwise: Array  # the `Mode` that follows if this fails
    ceiling: Array  # a KKT point with no active row counts only if f is no higher than this


class Mode(enum.IntEnum):
    BARRIER = 0
    RESTORATION = 1
    FINISH = 2
    START = 3  # x0 is being evaluated,
    ENTRY = 4  # or the first point inside the bounds
    NONE = 5  # only for `Guess.otherwise`: the method has nothing more to try


class Solver(NamedTuple):
    """The method's state between two iterations."""

    mode: Array
    iterate: Iterate
    sizes: Sizes
    level: Array  # the barrier parameter μ, over the size of f
    solved: Array  # whether the last iteration lowered it, so that the sizes are to be taken again
    stagnant: Array  # whether the last step was lost to rounding
    short_steps: Array  # in a row
    filter: Filter
    shift: Array  # the last one that the Hessian needed
    restore_to: Array  # the violation at which restoration ends,
    resume_level: Array  # and the level at which the barrier method then goes on
    guess: Guess
    first_share: Array  # `sizes.share_in_use`, where the barrier method began
    origin: Origin
    restarts: Array  # so far, weighted: see `transitions.py`
    escapes: Array  # from saddles
    feasible_f: Array  # f at the first feasible point; infinite until there is one
    proposal: Array  # a `Status`

    def is_in(self, mode: Mode) -> Array:
        return self.mode == mode.value

    def to(self, mode: Mode, **changes: Any) -> "Solver":
        return self._replace(mode=jnp.full_like(self.mode, mode.value), **changes)

    def proposing(self, status: Status) -> "Solver":
        return self._replace(proposal=jnp.full_like(self.proposal, status.value))

    def stalled_if(self, condition: Array) -> "Solver":
        return self._replace(proposal=jnp.where(condition, Status.STALLED.value, self.proposal))

    def worst_residual(self, model: Model) -> Array:
        """The largest |c - s|, relative to its row's size."""
        n = model.x.size
        return largest(jnp.abs(model.c - self.iterate.v[n:]) / self.sizes.v[n:])

    @property
    def barrier(self) -> Array:
        """μ."""
        return self.level * self.sizes.f


def largest(values: Array, axis: int | None = None) -> Array:
    """At least 0, also if there are none."""
    return jnp.max(values, axis, initial=0.0)


def positive_or(values: Array, otherwise: Any) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, otherwise)


def split(v: Array, n: int) -> tuple[Array, Array]:
    """The part for x, and the part for the rows."""
    return v[..., :n], v[..., n:]
