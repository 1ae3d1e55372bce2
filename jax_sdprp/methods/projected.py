"""The default method: a direction on the free set, searched along the projected path."""

import dataclasses
import numbers
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods import first_steps, line_search
from jax_sdprp.methods.base import Line, Method, Move, Pause, Step, Trial
from jax_sdprp.methods.line_search import Verdict
from jax_sdprp.methods.rounding import Rounding
from jax_sdprp.vector import PyTree, Vector, divide

RESTART_STEP = 1e-4  # relative to the variables' sizes; a restart is usually near the end


@dataclasses.dataclass(frozen=True, eq=False)
class SDPRP:
    """The default method: an active-set search along the projected path.

    The name is that of Wang and Che's sufficient descent Polak-Ribière-Polyak method (2014), "the
    paper". By default, though, the direction is that of limited-memory BFGS.

    Attributes:
        memory: How many past steps shape the direction, as in limited-memory BFGS. 0 is the
            paper's conjugate gradient direction, which is cheapest in time and space for each
            step. "auto" is 3 to 18, by the number of variables and the cost of the objective;
            and up to 60 with constraints.
        preconditioner: An approximation of the inverse Hessian, up to a scale: a positive
            diagonal (a pytree like x), or a symmetric positive definite function v -> Mv.
            It takes the place of the diagonal that the method would learn.
    """

    memory: int | Literal["auto"] = "auto"
    preconditioner: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.memory, str) and self.memory == "auto":
            return
        problem = f'memory must be "auto" or an integer of at least 0, not {self.memory!r}.'
        if isinstance(self.memory, bool) or not isinstance(self.memory, numbers.Integral | str):
            raise TypeError(problem)
        if isinstance(self.memory, str) or self.memory < 0:
            raise ValueError(problem)
        object.__setattr__(self, "memory", int(self.memory))

    def _identity(self) -> tuple[Any, ...]:
        if self.preconditioner is None:  # as in every call of a program, which compares these
            return (self.memory,)
        # Arrays have no hash and no plain equality, so they count by identity.
        leaves, structure = jax.tree.flatten(self.preconditioner)
        marks = (leaf if isinstance(leaf, numbers.Real) else (id(leaf),) for leaf in leaves)
        return (self.memory, structure, *marks)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SDPRP) and self._identity() == other._identity()


class _State(NamedTuple):
    search: line_search.Search
    formula: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Projected(Method):
    """`SDPRP` as a `Method`."""

    formula: Any  # the direction: `Conjugate` or `LimitedMemory`
    eps: float = dataclasses.field(metadata={"static": True})

    can_restart = True

    @property
    def pairs(self) -> int:
        return self.formula.pairs

    @property
    def may_crawl(self) -> bool:
        return self.pairs == 0

    def init(self, x: Vector, dtype: Any) -> _State:
        return _State(line_search.init(dtype), self.formula.init(x, dtype))

    def wants_gradient(self, line: Line, f: Array, trial_f: Array) -> bool:
        return True

    def accepts(self, line: Line, f: Array, trial: Trial, nit: Array) -> tuple[Array, Verdict]:
        search, formula = line.method_state
        wolfe = first_steps.tightened(self.formula.wolfe(formula, self.eps), line.direction, f, nit)
        return line_search.accepts(search, line.step_size, f, trial, wolfe, self.eps)

    def next_step_size(
        self, line: Line, verdict: Verdict, x: Vector, box: Box
    ) -> tuple[Line, Array]:
        step_size, search, failed = line_search.rejected(line.method_state.search, verdict)
        chord = (box.move(x, line.direction * line.step_size) - x) * divide(1, line.step_size)
        direction = chord.where(verdict.singular, line.direction)
        state = line.method_state._replace(search=search)
        return Line(direction, step_size, line.free, state), failed

    def new_search(self, line: Line, f: Array) -> Line:
        search = line_search.begin(f, line.method_state.search.rounding)
        return line._replace(method_state=line.method_state._replace(search=search))

    def next_direction(self, line: Line, verdict: Verdict, step: Step, box: Box) -> Line:
        (search, formula), trial = line.method_state, step.trial
        begun = jnp.isfinite(search.rounding.first)
        at_start = jnp.full_like(trial.f, first_steps.first_length(step.size))
        first_step = jnp.where(begun, RESTART_STEP, at_start)
        biggs = line_search.biggs_factor(trial, verdict)
        move = Move(step, line, box, first_step, biggs, self.eps)
        d, formula = self.formula.direction(formula, move)

        # If the saddle check's probe slopes down, follow it.
        follow = step.at_probe & begun & (trial.end_slope < 0) & jnp.isfinite(trial.start_slope)
        d = line.direction.where(follow, d)

        d = _admissible(d, step.new, step.size, step.free, box)
        search = line_search.accepted(search, verdict, step.new.f, step.restart)
        return Line(d, first_steps.first_trial(d, step, box), step.free, _State(search, formula))

    def shifted(self, method_state: _State, change: Array) -> _State:
        first, best, noise = method_state.search.rounding
        rounding = Rounding(first + change, best + change, noise)
        return method_state._replace(search=method_state.search._replace(rounding=rounding))

    def noise_in_f(self, line: Line) -> Array:
        return line.method_state.search.rounding.noise

    @property
    def has_pauses(self) -> bool:
        return self.formula.steps_near_bounds

    def next_pause(self, line: Line, nfev: Array) -> Array:
        return self.formula.next_pause(line.method_state.formula, nfev)

    def at_pause(self, line: Line, pause: Pause, box: Box) -> Line:
        search, formula = line.method_state
        d, taken, formula = self.formula.at_pause(formula, pause, line.free, box, self.eps)
        d = _admissible(d, pause.new, pause.size, line.free, box).where(taken, line.direction)
        return Line(d, jnp.where(taken, 1, line.step_size), line.free, _State(search, formula))


def _admissible(d: Vector, point: Point, size: Vector, free: Vector, box: Box) -> Vector:
    # Where the formula has overflowed, go downhill by the variable's own size.
    d = d.where(abs(d) < jnp.inf, size.where(point.g < 0, -size))
    # Only free variables move, and none outward from its bound.
    return d.where(free & (box.room(point.x, d) > 0))
