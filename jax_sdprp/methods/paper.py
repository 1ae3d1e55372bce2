"""Algorithm 8 of Wang and Che (2014). Equation numbers are the paper's."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.methods.base import Line, Method, Step, Trial
from jax_sdprp.methods.three_term import three_term
from jax_sdprp.vector import Vector, every, max_norm, norm, reduce


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperSDPRP:
    """The paper's Algorithm 8, exactly. `SDPRP` solves more problems, and faster.

    Attributes:
        rho: The factor by which a rejected step shrinks, in (0, 1).
        delta: The constant of the decrease test (eq. 18), in (0, 0.5).
        g_min: The least denominator of the direction's coefficients (eq. 19).
        g_max: The greatest such denominator.
        radius: The active-set estimate (eq. 7) uses a = b = radius · ‖∇f(x0)‖₂.
    """

    rho: float = 0.29
    delta: float = 0.1
    g_min: float = 1e-7
    g_max: float = 1e20
    radius: float = 1e-6

    def __post_init__(self) -> None:
        ranges = {
            "rho": (0, 1),
            "delta": (0, 0.5),
            "g_min": (0, math.inf),
            "g_max": (self.g_min, math.inf),
            "radius": (0, math.inf),
        }
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            if not isinstance(value, numbers.Real):
                raise TypeError(f"{name} must be a Python number, not {type(value).__name__}.")
            if not low < float(value) < high:
                raise ValueError(f"{name} = {value} must lie strictly between {low} and {high}.")
            object.__setattr__(self, name, float(value))


class _State(NamedTuple):
    subspace: Vector  # the direction of eq. 9, before ξ scales it
    radius: Array  # a = b of eq. 7
    reach: Array  # ‖d‖₂
    steepest: Array  # whether that direction is -g


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Backtracking(Method):
    """`PaperSDPRP` as a `Method`."""

    constants: PaperSDPRP

    pairs = 0
    can_restart = False
    may_crawl = True

    def init(self, x: Vector, dtype: Any) -> _State:
        return _State(x.full(0), jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.array(True))

    def wants_gradient(self, line: Line, f: Array, trial_f: Array) -> Array:
        distance = line.step_size * line.method_state.reach
        return jnp.isfinite(trial_f) & (trial_f <= f - self.constants.delta * distance**2)  # eq. 18

    def accepts(self, line: Line, f: Array, trial: Trial, nit: Array) -> tuple[Array, Array]:
        # ξ = 0 makes a step of zero, which eq. 18 accepts. Then y = 0, and eq. 9 gives -g. Only if
        # that cannot move either has the method stalled.
        stuck = line.method_state.steepest & (trial.relative_step == 0)
        return ~stuck & trial.finite & self.wants_gradient(line, f, trial.f), stuck

    def next_step_size(self, line: Line, stuck: Array, x: Vector, box: Box) -> tuple[Line, Array]:
        return line._replace(step_size=line.step_size * self.constants.rho), stuck

    def new_search(self, line: Line, f: Array) -> Line:
        return line

    def shifted(self, method_state: _State, change: Array) -> _State:
        return method_state

    def next_direction(self, line: Line, stuck: Array, step: Step, box: Box) -> Line:
        old, new, restart = step.old, step.new, step.restart
        x, dtype, constants = new.x, new.f.dtype, self.constants
        radius = jnp.where(restart, constants.radius * norm(new.g, dtype), line.method_state.radius)
        low = x <= box.lower + new.g * radius  # eq. 7
        free = ~(low | (x >= box.upper + new.g * radius))
        # An infinite bound is never active, even if radius · g overflows.
        bound = (box.lower + x.full(0)).where(low, box.upper)
        free = free | ~(abs(bound) < jnp.inf)

        g, g_old, s = new.g.where(free), old.g.where(free), line.method_state.subspace
        y = g - g_old
        g_y, g_s, old_old, y_peak = reduce(dtype, [g * y, g * s, g_old * g_old], [abs(y)])
        same = ~restart & every(free.map(jnp.equal, line.free))
        denominator = jnp.clip(old_old, constants.g_min, constants.g_max)  # eq. 19
        subspace = three_term(g, y, s, g_y, g_s, denominator).where(same, -g)  # eq. 9

        # eq. 12: ξ is the least of 1 and each room / |d|, so 1 / ξ is the greatest inverse.
        crowding = abs(subspace).map(_ratio, box.room(x, subspace))
        xi = 1 / jnp.maximum(max_norm(crowding, dtype), 1)
        direction = (subspace * xi).where(free, bound - x)  # eq. 13
        subspace = subspace.where(step.taken, s)
        state = _State(subspace, radius, norm(direction, dtype), ~same | (y_peak == 0))
        return Line(direction, jnp.ones((), dtype), free, state)


def _ratio(distance: Array, room: Array) -> Array:
    return jnp.where(distance > 0, distance / jnp.where(distance > 0, room, 1), 0)
