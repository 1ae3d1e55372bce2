"""The box, and a point in it: projection, optimality and the free set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.sharding import is_split
from jax_sdprp.vector import PyTree, Vector

# Smaller leaves get their bounds in full. Then None, a scalar and an array compile to one program,
# and so round alike.
FULL_BOUNDS = 4096


class Point(NamedTuple):
    """A point with everything that the objective says about it."""

    x: Vector
    f: Array
    g: Vector
    aux: PyTree


class Box(NamedTuple):
    """Bounds with the structure and dtypes of x. Each leaf broadcasts against its leaf of x."""

    lower: Vector
    upper: Vector

    def laid_out_like(self, x: Vector) -> "Box":
        """Bounds in the full shape and sharding of x, where that is cheap or necessary."""

        def lay_out(zeros: Array, bound: Array) -> Array:
            needed = bound.ndim > 0 and is_split(zeros)
            return zeros + bound if needed or zeros.size < FULL_BOUNDS else bound

        return Box(*(x.full(0).map(lay_out, bound) for bound in self))

    def is_valid(self) -> Vector:
        """Mask of the components whose bounds hold a finite value. NaN bounds hold none."""
        return (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)

    def project(self, x: Vector) -> Vector:
        return x.map(jnp.clip, self.lower, self.upper)

    def move(self, x: Vector, step: Vector) -> Vector:
        """The projection of x + step: a finite point in the box, whatever the step holds."""
        target = x + step
        return self.project(target.where(abs(target) < jnp.inf, x))

    def interior(self, x: Vector) -> Vector:
        """Mask of the components that are strictly inside."""
        return (x > self.lower) & (x < self.upper)

    def width(self) -> Vector:
        return self.upper - self.lower

    def typical_size(self) -> Vector:
        """The size to assume for a variable that shows none of its own: 1, if the box allows."""
        return self.width().at_most(1)

    def room(self, x: Vector, direction: Vector) -> Vector:
        """How far each component can go the way that `direction` points; down, for zero."""
        return abs(self.upper.where(direction > 0, self.lower) - x)

    def free(self, x: Vector, g: Vector) -> Vector:
        """Mask of all but the variables on a bound whose gradient points outward or is zero."""
        return ((x > self.lower) | (g < 0)) & ((x < self.upper) | (g > 0))

    def residual(self, x: Vector, g: Vector) -> Vector:
        """|clip(-g, lower - x, upper - x)|, whose maximum is the optimality: the paper's eq. 32."""
        # Clipping the step, not x - g, keeps a small gradient from vanishing next to a large x.
        return abs(g).at_most(self.room(x, -g))

    def held(self, x: Vector, g: Vector, tol: Array, reach: Vector) -> Vector:
        """Mask of the variables that a bound holds.

        A solve may stop within `reach` of a bound that the gradient presses against, or on a bound
        with a gradient within `tol` of zero. Both count as held.
        """

        def holds(gap: Vector, push: Vector) -> Vector:
            return (gap <= reach.where(push > 0)) & (push >= -tol)

        return holds(x - self.lower, g) | holds(self.upper - x, -g)

    def sides(self, x: Vector, g: Vector, held: Vector) -> tuple[Vector, Vector]:
        """Masks of the held variables at their lower bound, and at their upper."""
        below, above = x - self.lower, self.upper - x
        lower = (below < above) | ((below <= above) & (g >= 0))
        return held & lower, held & ~lower
