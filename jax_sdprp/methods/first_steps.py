"""Caution in the first steps of a small problem, which is often a curve fit from a rough guess.

If a peak is guessed too tall, f falls when it is made narrower, or moved off the data. One long
step can then land where the peak is gone and the gradient is zero, and nothing leads back from
there. So until the method has learnt the variables' scales, its steps are kept short:

1. The first step is a hundredth of the variables' sizes. A position on an axis that starts far
   from zero has a size of many widths.
2. The learnt diagonal is used as it is. The alternative, γI, has units, so it would hardly move an
   amplitude that is large.
3. No first trial changes a variable by more than half its size.
4. The search is closer than usual, and extrapolates slowly, so that it ends in the first dip.

The constants were chosen on NIST's fits, and on half of the curves in the benchmarks.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.methods.base import Step
from jax_sdprp.methods.line_search import Wolfe
from jax_sdprp.vector import Vector, reduce

MOST_VARIABLES = 64  # a larger problem is seldom such a fit, and would only take longer
FIRST_STEP, LARGE_FIRST_STEP = 0.01, 0.1  # relative to the variables' sizes
TRUSTING = 8  # iterations in which the diagonal is used as it is
CAUTIOUS = 20  # iterations in which steps are kept short
LONGEST_STEP = 0.5  # relative to a variable's size, or to a typical one if that is larger
CLOSE = Wolfe(downhill=0.7, uphill=None, growth=4.0)


def _is_small(x: Vector) -> bool:
    return x.size <= MOST_VARIABLES


def first_length(x: Vector) -> float:
    return FIRST_STEP if _is_small(x) else LARGE_FIRST_STEP


def diagonal_weight(weight: Array, step: Step) -> Array:
    """The weight of the learnt diagonal, in place of the one that it has earned."""
    return jnp.where(step.nit <= TRUSTING, 1, weight) if _is_small(step.size) else weight


def first_trial(d: Vector, step: Step, box: Box) -> Array:
    """The first step size to try along d."""
    one = jnp.ones_like(step.new.f)
    if not _is_small(d):
        return one
    size = step.size.at_least(box.typical_size())
    (length,) = reduce(one.dtype, peaks=[abs(d) / size.where(size > 0, 1)])
    too_long = (step.nit <= CAUTIOUS) & (length > LONGEST_STEP) & (length < jnp.inf)
    return LONGEST_STEP / jnp.where(too_long, length, LONGEST_STEP)


def tightened(wolfe: Wolfe, x: Vector, f: Array, nit: Array) -> Wolfe:
    """The search to make from the value f after `nit` iterations, in place of the usual one."""
    if not _is_small(x):
        return wolfe
    # With no curvature condition, as for a step that ends on a bound, there is none to tighten.
    close = (nit <= CAUTIOUS) & (wolfe.downhill > CLOSE.downhill) & (wolfe.downhill < 1)
    return wolfe._replace(
        downhill=jnp.where(close, jnp.full_like(f, CLOSE.downhill), wolfe.downhill),
        growth=jnp.where(nit <= CAUTIOUS, jnp.full_like(f, CLOSE.growth), wolfe.growth),
    )
