"""`InteriorPoint`, and the `Task` that runs it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints import kkt
from jax_sdprp.constraints.outcome import with_rows
from jax_sdprp.constraints.reading import coarsest_eps
from jax_sdprp.constraints.solving import Constrained, Spent
from jax_sdprp.derivatives import implicit
from jax_sdprp.interior import finish, iteration, runaway, start
from jax_sdprp.interior.base import Bounds, Mode, Model, Setting, Solver
from jax_sdprp.interior.functions import Evaluated, Functions
from jax_sdprp.loop import control, core
from jax_sdprp.loop.task import NEVER, Position, Task, Until
from jax_sdprp.methods.rounding import MAX_NOISE_ULPS
from jax_sdprp.problem.inputs import DEFAULT_TOL, Start
from jax_sdprp.result import SUCCESSES, Result, Status, is_among
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import Constants, Limits
from jax_sdprp.stopping import ending
from jax_sdprp.vector import Vector, flatten, max_norm, select, unflatten

PATIENCE, PATIENCE_EVALS = 500, 2500  # after which another method takes over, if there is one


@dataclasses.dataclass(frozen=True)
class InteriorPoint:
    """A dense primal-dual interior-point method, with exact second derivatives.

    It takes few iterations, however the constraints are coupled, but each factorises a matrix of
    n × n. With constraints, `minimize` chooses it by itself up to a moderate size.

    >>> import jax.numpy as jnp
    >>> from jax_sdprp import Constraint, InteriorPoint, minimize
    >>> disc = Constraint(lambda x: x @ x, upper=25)
    >>> result = minimize(
    ...     lambda x: -3 * x[0] - 4 * x[1], [0.0, 0.0], constraints=disc, method=InteriorPoint()
    ... )
    >>> print(result.x.round(), result.success)
    [3. 4.] True
    """


class _Reported(NamedTuple):
    """The last finite point that was linearised, which is the one that a result reports."""

    at: Evaluated
    multipliers: Array
    slope: Array  # of the Lagrangian


class _State(NamedTuple):
    solver: Solver
    reported: _Reported
    first_f: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    constants: Constants

    @property
    def limits(self) -> Limits:
        return self.constants.limits


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interior(Task):
    functions: Functions
    first_multipliers: Vector
    fallback: Constrained | None  # that takes over if this method stalls
    is_warm: bool = dataclasses.field(metadata={"static": True})
    has_tol: bool = dataclasses.field(metadata={"static": True})

    @property
    def needs_float64(self) -> bool:
        return True

    @property
    def _eps(self) -> float:
        return coarsest_eps(self.functions.objective, self.functions.rows)

    def begin(self, given: Start) -> _State:
        objective, rows = self.functions.objective, self.functions.rows
        given = given if rows is None else rows.checked(given)
        given = given._replace(x0=vary_like(given.x0, self))
        x, constants, reasons = core.first_point(given, objective)
        y = flatten(jax.tree.map(jnp.asarray, self.first_multipliers), jnp.float64)
        flat, count = flatten(x, jnp.float64), jnp.int32(0)
        solver = start.blank(jnp.concatenate([flat, jnp.zeros_like(y)]), y)
        zero, c = jnp.zeros((), objective.dtype), unflatten(0 * y, self.first_multipliers)
        reported = _Reported(Evaluated(x, zero, x.full(0), objective.blank_aux(), c), y, 0 * flat)
        running = jnp.int32(Status.RUNNING.value)
        state = _State(solver, reported, zero, running, count, count, count, constants)
        status = ending.final(state.status, ending.propose(state, *reasons))
        return vary_like(state._replace(status=status), x)

    def advance(self, state: _State, until: Until) -> tuple[_State, Array]:
        like, box, rows = state.reported.at.x, state.constants.box, self.functions.rows
        sides = [flatten(like.full(0) + side, jnp.float64) for side in box]
        if rows is not None:
            zeros = state.reported.at.c.full(0)
            limits = (flatten(zeros + side, jnp.float64) for side in rows.limits)
            sides = list(map(jnp.append, sides, limits))

        def rounded(x: Array) -> Vector:
            return box.project(unflatten(x, like))

        setting = Setting(
            Bounds(jnp.stack(sides)),
            self._eps,
            state.limits.tol.astype(jnp.float64) if self.has_tol else None,
            lambda x: self.functions.values(rounded(x)),
        )

        def iterate(old: _State) -> _State:
            v, weight, y = iteration.point(old.solver)
            x = rounded(v[: like.size])
            model, at = self.functions.linearise(x, weight, y, box.interior(x))
            return self._take_in(setting, old, model, at)

        state = control.while_loop(lambda now: until.allows(self.position(now)), iterate, state)
        return state, jnp.array(False)

    def _take_in(self, setting: Setting, old: _State, model: Model, at: Evaluated) -> _State:
        """Count this linearisation, report its point, and take a step from it."""
        solver, is_first = old.solver, old.nfev == 0
        state = old._replace(
            nit=old.nit + (~is_first).astype(jnp.int32),
            nfev=old.nfev + 1,
            njev=old.njev + 1,
            first_f=jnp.where(is_first, at.f, old.first_f),
        )
        beginning = solver.is_in(Mode.START) | solver.is_in(Mode.ENTRY)
        begin = functools.partial(start.take_in, setting, solver, model, is_first & self.is_warm)
        solver = control.branch(beginning, begin, lambda: solver)

        usable = model.finite | is_first
        if self.functions.rows is None:  # then every point is feasible, and none may be worse
            noise = MAX_NOISE_ULPS * self._eps * jnp.abs(state.first_f)
            usable &= ~(at.f > state.first_f + noise)
        y = jnp.where(solver.is_in(Mode.RESTORATION), 0, solver.iterate.y)
        y = jnp.where(
            solver.is_in(Mode.FINISH), finish.multipliers(setting.bounds, solver.guess), y
        )
        slope = flatten(at.g, jnp.float64) + y @ model.jacobian
        reported = select(usable, _Reported(at, y, slope), old.reported)

        trials = state.limits.max_evals - state.nfev
        trials = jnp.where(state.nit < state.limits.max_steps, trials, 0)
        waiting = solver.is_in(Mode.ENTRY)  # for an evaluation inside the bounds
        trials = jnp.where(waiting, 0, trials)
        stepped, count = iteration.step(setting, solver, model, trials)
        watched = runaway.watch(setting, solver, stepped, model)
        solver = select(waiting, solver, watched)
        state = state._replace(solver=solver, reported=reported, nfev=state.nfev + count)
        return state._replace(status=ending.final(state.status, self._proposal(state, usable)))

    def _proposal(self, state: _State, usable: Array) -> Array:
        (at, _, slope), proposal = state.reported, state.solver.proposal
        converged = proposal == Status.CONVERGED.value
        met = _optimality(state) <= DEFAULT_TOL
        failed = (proposal == Status.STALLED.value) | (converged & ~usable)
        if self.fallback is not None:
            failed |= (state.nit >= PATIENCE) | (state.nfev >= PATIENCE_EVALS)
        # A search that a limit has cut short shows nothing about the method, or the problem.
        has_room = ending.propose(state) == ending.NONE
        failed &= has_room
        finite = jnp.isfinite(at.f) & jnp.isfinite(jnp.sum(slope) + jnp.sum(flatten(at.c, "f8")))
        return ending.propose(
            state,
            (converged & usable & (met | self.has_tol), Status.CONVERGED),
            (converged & usable, Status.WORKING_PRECISION),
            ((proposal == Status.INFEASIBLE.value) & has_room, Status.INFEASIBLE),
            (proposal == Status.UNBOUNDED.value, Status.UNBOUNDED),
            (failed & ~finite, Status.NOT_FINITE),
            (failed, Status.STALLED),
        )

    def position(self, state: _State) -> Position:
        done = state.status != Status.RUNNING.value
        return Position(done, state.nit, state.nfev, state.nfev == 0)

    def free_set(self, state: _State) -> Vector:
        return state.constants.box.interior(state.reported.at.x)

    def output(self, state: _State) -> tuple[Result, Any]:
        (at, y, slope), box, rows = state.reported, state.constants.box, self.functions.rows
        gradient, success = unflatten(slope, at.x), is_among(state.status, *SUCCESSES)
        # A solve that has ended before any evaluation says so with NaN: 0/0.
        evaluated = (state.nfev > 0) | (state.status == Status.RUNNING.value)
        unknown = jnp.zeros_like(at.f) / evaluated.astype(at.f.dtype)
        result = Result(
            x=at.x,
            fun=at.f + unknown,
            grad=at.g + unknown,
            aux=at.aux,
            success=success,
            status=state.status,
            optimality=_optimality(state) + unknown,
            nit=state.nit,
            nfev=state.nfev,
            njev=state.njev,
            free=box.interior(at.x).where(success, box.free(at.x, gradient)),
            history=None,
            _cut_short=None if self.has_tol else jnp.zeros_like(success),
        )
        if rows is None:
            return result, None
        multipliers, sizes = unflatten(y, at.c), state.solver.sizes
        penalties = unflatten(sizes.penalties, at.c)
        extras = kkt.Stationary(gradient, multipliers, penalties)
        was_feasible = jnp.isfinite(state.solver.feasible_f)
        return with_rows(result, rows, at.c, multipliers, was_feasible), extras

    def successor(self, result: Result) -> tuple[Task, Array] | None:
        if self.fallback is None:
            return None
        needed = result.status == Status.STALLED.value
        # Under vmap it runs in every lane, so those that have a verdict leave it no evaluations.
        spent = Spent(result.nit, jnp.where(needed, result.nfev, NEVER), result.njev)
        return dataclasses.replace(self.fallback, spent=spent), needed

    def differentiable(self, start: Start, result: Result, extras: Any) -> Result:
        objective, rows = self.functions.objective, self.functions.rows
        if rows is None:
            return implicit.differentiable(objective, None, start.box, result)
        return kkt.differentiable(objective, rows, start.box, result, extras)


def _optimality(state: _State) -> Array:
    (at, _, slope), box = state.reported, state.constants.box
    return max_norm(box.residual(at.x, unflatten(slope, at.x)), at.f.dtype)
