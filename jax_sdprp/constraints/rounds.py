"""The method of multipliers: its state, and when a round ends. docs/algorithm.md has its steps.

Each round runs the bounded solver on the augmented Lagrangian, or, to restore feasibility, on the
violation alone. At its end, `review.py` examines x, `decision.py` ends the solve or chooses what
the next round does, and `restart.py` begins that. There is one `State` throughout, so the counters,
the limits and the method's memory carry over.

After Birgin and Martínez, "Practical Augmented Lagrangian Methods" (2014), but without units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints import evidence
from jax_sdprp.constraints.lagrangian import Augmented
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.scales import Scales
from jax_sdprp.loop import core
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import Status
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Rule
from jax_sdprp.vector import Vector, reduce

# docs/benchmarks.md says on which problems these were chosen.
FALL = 0.25  # a round misses unless the residual falls to this share of the last
INEXACT = 0.1  # a round may end when what is left to gain is below this share of r·Pr,
BEFORE_MISS = 0.01  # or this share, if it would miss: ending too early may be the only cause
LATE = 25.0  # iterations. In a longer solve, the last steps show ever less of what is left to gain
TESTS = 8  # a test of that costs about a pass, so later ones are an eighth of the round apart
LONG, STEADY = 40, 0.2  # after so many iterations, it is enough that r changes by this share
RUNAWAY = 10.0  # a scaled violation so many times the last residual, and 1, shows a weak penalty
TRAVEL = 100.0  # sizes. So far from where the scales were taken, a round ends to take them again


class Round(NamedTuple):
    number: Array  # round 0 only evaluates the start
    restoring: Array  # whether f is left out
    multipliers: Vector
    penalty: Array
    scales: Scales  # a round that runs away goes back towards where they were taken
    residual: Array  # the largest scaled |r| when this round began
    first_nit: Array  # the count of iterations then
    test_nit: Array  # the iteration after which its end is next tested
    test_r: Vector  # at the last such test
    test_f: Array  # and the augmented Lagrangian there
    status: Array  # of the whole solve. That of the `State` is the round's own

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    def augmented(self, problem: Problem, rows: Rows) -> Augmented:
        weight = (~self.restoring).astype(self.penalty.dtype)
        penalty = self.scales.penalty(jnp.where(self.restoring, 1, self.penalty))
        return Augmented(problem.objective, rows, self.multipliers, penalty, weight)

    def misses_with(self, r: Vector) -> Array:
        return self.scales.residual(r) > FALL * self.residual

    def is_long(self, state: State) -> Array:
        return state.nit - self.first_nit >= LONG

    def has_travelled(self, state: State) -> Array:
        return self.scales.distance(state.x, self.scales.size) > TRAVEL

    def has_run_away(self, rows: Rows, state: State) -> Array:
        violation = self.scales.residual(rows.excess(state.aux.c))
        return (violation > RUNAWAY * jnp.maximum(self.residual, 1)) & ~self.restoring


class Past(NamedTuple):
    """What earlier rounds leave for later ones."""

    at_start: Scales  # restoration goes back there before it calls a problem infeasible
    horizon: Array  # the bounded solver's, from the start
    largest: Vector  # the largest |x| so far; or the reach of a variable that was stuck below that
    bend: Vector  # about |H|·size, by the latest probes
    multipliers: Vector  # of the last round that did not miss
    feasible_f: Array  # at the first feasible point. It is infinite until there is one
    diverged_to: Array  # the largest |x| there, while a restoration follows a divergence
    from_start: Array  # whether the last restoration began at the start
    misses: Array  # rounds in a row that have missed
    refusals: Array  # endings of a round that the judge has not accepted
    restorations: Array
    displacements: Array  # off what may be a saddle


def begin(
    problem: Problem, start: Start, rows: Rows, multipliers: Vector, penalty: float, whitens: bool
) -> tuple[State, Round, Past]:
    """Before any evaluation."""
    multipliers, dtype = jax.tree.map(jnp.asarray, multipliers), problem.objective.dtype
    zero, count, no = jnp.zeros((), dtype), jnp.int32(0), jnp.array(False)
    unused: Any = None
    lagrangian = Augmented(problem.objective, rows, multipliers, unused, unused)
    state = core.begin(lagrangian.in_place_of(problem, start.x0), rows.checked(start))
    now = Round(
        number=count,
        restoring=no,
        multipliers=multipliers,
        penalty=zero + penalty,
        scales=Scales.blank(state.x, state.aux, whitens),
        residual=zero,
        first_nit=count,
        test_nit=count,
        test_r=multipliers.full(0),
        test_f=zero,
        status=state.status,
    )
    past = Past(
        at_start=now.scales,
        horizon=state.progress.horizon,
        largest=state.x.full(0),
        bend=state.x.full(0),
        multipliers=multipliers,
        feasible_f=zero + jnp.inf,
        diverged_to=zero + jnp.inf,
        from_start=no,
        misses=count,
        refusals=count,
        restorations=count,
        displacements=count,
    )
    return state, vary_like(now, state.x), vary_like(past, state.x)


def test(
    rule: Rule, rows: Rows, state: State, now: Round, r: Vector, estimates: Vector, checking: Array
) -> tuple[Round, Array]:
    """At a pause of the bounded solver: test the round if that is due, and say if it is over."""
    dtype, scaled, drift = state.f.dtype, now.scales.scaled(r), now.scales.scaled(r - now.test_r)
    sums = [r * (estimates - now.multipliers), scaled * scaled, drift * drift]
    energy, squares, drift_squares = reduce(dtype, sums)

    # An error in x that is worth `gain` changes r·Pr by no more than that. So when the gain is
    # much smaller, r is known well enough.
    (slope,) = reduce(dtype, [state.gradient * state.direction])
    lately = jnp.maximum(-slope, now.test_f - state.f)
    gain = lately * jnp.maximum(state.nit.astype(dtype) / LATE, 1)
    would_miss = now.misses_with(r) & (now.number > 1)
    known = gain <= jnp.where(would_miss, BEFORE_MISS * energy, INEXACT * energy)
    # So it is, too, if it has come to rest while f goes on falling, as a network's does.
    known |= now.is_long(state) & (drift_squares <= STEADY**2 * squares)

    # Once the rows are met, the solver's own stop decides. So it does while a restoration fails.
    met = evidence.is_met(rule, rows, state, now.scales, estimates.where(~now.restoring), True)
    over = jnp.where(now.restoring, met, known & ~met)
    over |= now.has_travelled(state) | now.has_run_away(rows, state) | (now.number == 0)

    tested, steps = (state.nit >= now.test_nit) & ~state.restarting, state.nit - now.first_nit
    tested &= ~checking
    now = now._replace(
        test_nit=jnp.where(tested, state.nit + 1 + steps // TESTS, now.test_nit),
        test_r=r.where(tested, now.test_r),
        test_f=jnp.where(tested, state.f, now.test_f),
    )
    return now, (state.done | (tested & over)) & ~now.done
