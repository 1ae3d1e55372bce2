"""The size of each variable, for the method of multipliers.

A variable whose answer is 0 has no size of its own, so it keeps a share of the largest that it has
been. But a start far above a small answer must not make every error look small. So its past counts
only up to its reach: the change in it that would matter as much to the Lagrangian as its largest
term does. That has no units, and belongs to the point.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.state import State
from jax_sdprp.vector import Vector, divide, max_norm, norm

SHARE = 0.1  # of its span, that a variable keeps as its size
LEAST_SPAN = 1e-12  # of the largest that it has been. So an answer of all zeros is reached at last
PEERS = 0.01  # a generous size is this much of the largest variable, up to SHARE of a typical size,
WORTH = 3.0  # or the change that would be worth this many times its share of the slope of f


class Sizes(NamedTuple):
    size: Vector  # zero if the variable has never been anything else
    generous: Vector  # for the penalties
    span: Vector  # as much of its past as counts
    reach: Vector  # infinite where nothing shows it
    vanished: Vector  # the mask of the variables that are far below their past

    @classmethod
    def of(cls, state: State, largest: Vector, terms: Vector, of_rows: Array) -> "Sizes":
        """`terms` are those of the Lagrangian's slopes, and `of_rows` the most that a row adds."""
        x = state.x
        most = x.full(1) * jnp.maximum(max_norm(terms * x, of_rows.dtype), of_rows)
        reach = most.map(functools.partial(divide, otherwise=jnp.inf), terms)
        reach = reach.where(reach > 0, jnp.inf)
        span = largest.at_most(reach.at_least(largest * LEAST_SPAN)).at_least(abs(x))
        size = abs(x).at_least(span * SHARE).at_most(state.box.width())
        return cls(size, _generous(state, size, reach), span, reach, abs(x) < largest * SHARE)


def _generous(state: State, own: Vector, reach: Vector) -> Vector:
    """A variable may be small by chance, as an input at rest is, and make its rows seem small.

    That would make their penalties far too large. Too small a one is raised sooner.
    """
    g, typical, dtype = state.aux.g, state.box.typical_size(), state.f.dtype
    largest = max_norm(state.x, dtype)
    size = own.at_least((typical * SHARE).at_most(largest * PEERS).at_most(reach))
    # While others have a size, a variable that has never left zero gets none by guesswork.
    size = size.where(own > 0, typical.at_most(reach).where(largest == 0))
    # Variables that f treats alike get alike sizes, up to a typical one or that of the largest.
    share = norm(g * size, dtype) / max(size.size, 1) ** 0.5
    worth = (size.full(1) * share).map(divide, abs(g)).at_most(reach) * WORTH
    return size.at_least(worth.at_most(typical.at_least(state.box.width().at_most(largest))))


def inward(box: Box, x: Vector, step: Vector) -> Vector:
    """The step; or its opposite, for a variable that has more room that way and needs it."""
    room = box.room(x, step)
    return step.where((room >= abs(step)) | (room >= box.room(x, -step)), -step)
