"""The few numbers that the line search and the stopping rule need to know of a trial point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.methods.base import Trial
from jax_sdprp.state import State
from jax_sdprp.vector import Vector, divide, reduce_named


class Measures(NamedTuple):
    trial: Trial  # for the line search
    free: Vector  # the mask of the variables that no bound holds, and that are not frozen
    optimality: Array
    unfrozen_optimality: Array
    unbounded_size: Array  # the largest |x| with no bound downhill of it
    # Of the relative steps, |Δ| / size. These two are None unless x has to settle.
    mean_square: Any  # over the variables that move
    outward: Any  # their sum, with those towards the origin counted as negative


def measure(state: State, new: Point, may_freeze: bool, must_settle: bool) -> Measures:
    """Of the trial point `new`, in one sweep over the vectors."""
    # Slopes use the step actually taken, so a component that rounding holds still adds nothing.
    box, step, size = state.box, new.x - state.x, state.sizes_at(new.x)
    relative = abs(step) / size.where(size > 0, 1)
    free, residual = box.free(new.x, new.g), box.residual(new.x, new.g)
    sums = {}
    peaks = {
        "relative_step": relative,
        "typical_step": abs(step) / size.at_least(box.typical_size()).where(box.width() > 0, 1),
        "optimality": residual,
        "unbounded_size": abs(new.x).where(box.room(new.x, -new.g) >= jnp.inf),
    }
    if may_freeze:
        free &= ~state.audit.frozen
        peaks["unfrozen_optimality"] = residual.where(~state.audit.frozen)
    if must_settle:
        sums["squares"] = relative * relative
        sums["moving"] = (relative > 0).indicator(step)
        sums["outward"] = relative.where(abs(new.x) > abs(state.x), -relative)
    sums["start_slope"] = state.gradient * step
    sums["end_slope"] = new.g * step
    sums["path_slope"] = sums["end_slope"].where(box.interior(new.x))
    sums["curvature"] = (step * (new.g - state.gradient)).where(free)
    found = reduce_named(new.f.dtype, sums, peaks)

    # A gradient that is not finite spoils the slope, though a maximum may miss it.
    finite = jnp.isfinite(new.f) & jnp.isfinite(found["end_slope"])
    finite &= jnp.isfinite(found["start_slope"]) | state.restarting
    optimality = found["optimality"] + 0 * found["end_slope"]
    return Measures(
        Trial(new.f, finite, **{name: found[name] for name in Trial._fields[2:]}),
        free,
        optimality,
        found.get("unfrozen_optimality", optimality),
        found["unbounded_size"],
        divide(found["squares"], found["moving"]) if must_settle else None,
        found.get("outward"),
    )
