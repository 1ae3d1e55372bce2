"""The three stopping rules. docs/algorithm.md numbers their steps.

Each only proposes an ending, which `ending.py` confirms. Their evidence comes from `stalling.py`
and `settling.py`, and the checks that they ask for are run by `checks.py`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.measure import Measures
from jax_sdprp.methods.base import is_coarse
from jax_sdprp.result import SUCCESSES, Status
from jax_sdprp.state import Fall, PrecisionRecord, State, StopRecord
from jax_sdprp.stopping import ending, saddle, settling, stalling
from jax_sdprp.stopping.base import Carry, Phase, Rule

EASY = 30  # iterations. After more, tiny steps may be a crawl along a valley, far from its minimum
FIRST_CHECK = 8  # idle iterations before rounding is suspected; then again at each doubling
MANY = 1000  # among so many variables, rounding in float32 always keeps some gradient above tol


@jax.tree_util.register_static
class Tolerance(Rule):
    """With an explicit `tol`: succeed when the optimality meets it, and stall when stuck."""

    def after_pass(
        self, old: State, state: State, measures: Measures, accepted: Array
    ) -> tuple[State, Array]:
        state, _ = stalling.update(old, state, measures, accepted, self.eps)
        converged = state.optimality <= state.limits.tol
        stuck = stalling.is_stuck(state, self.can_restart)
        reasons = _reasons(state, measures, accepted, converged, self.eps)
        return state, ending.propose(state, *reasons, (stuck, Status.STALLED))


@jax.tree_util.register_static
class ToleranceOrNoise(Rule):
    """The default for `PaperSDPRP`: succeed at 1e-5, or if only rounding noise is left.

    It never proposes a stall. A solve that is stuck or slow gets the precision check, which does.
    """

    has_checks = True

    def with_records(self, state: State) -> State:
        no, count, none = jnp.array(False), jnp.int32(0), state.x.full(False, bool)
        return state.replace(audit=PrecisionRecord(no, no, none, count, no))

    def after_pass(
        self, old: State, state: State, measures: Measures, accepted: Array
    ) -> tuple[State, Array]:
        state, _ = _note_progress(self, old, state, measures, accepted)
        tol = state.limits.tol
        state = _ask_for_check(state, accepted & (measures.unfrozen_optimality <= tol))
        reasons = _reasons(state, measures, accepted, state.optimality <= tol, self.eps)
        return state, ending.propose(state, *reasons)

    def has_paused(self, state: State) -> Array:
        return state.audit.due

    def needs_check(self, carry: Carry) -> Array:
        under_way = carry.probe.phase != Phase.SEARCH.value
        return under_way | (carry.state.audit.due & ~carry.has_proposal)


@jax.tree_util.register_static
class Settled(ToleranceOrNoise):
    """The default for `SDPRP`. x must also have settled, and must pass the saddle check."""

    must_settle = True

    def with_records(self, state: State) -> State:
        no, none = jnp.array(False), state.x.full(False, bool)
        first_f = jnp.full_like(state.f, jnp.inf)
        stop = StopRecord(jnp.int32(0), first_f, no, none, no, Fall.none(state))
        return super().with_records(state).replace(stop=stop)

    def before_step(self, state: State, new: Point, taken: Array) -> State:
        return saddle.note_moves(state, new, taken, self.eps)

    def after_pass(
        self, old: State, state: State, measures: Measures, accepted: Array
    ) -> tuple[State, Array]:
        state = settling.update(old, state, measures, accepted, self.eps)
        state, fell = _note_progress(self, old, state, measures, accepted)
        looked = state.stop.looked & ~(fell & ~old.restarting)  # a lower point may be a new saddle
        state = state.replace(stop=state.stop._replace(looked=looked))

        converged = settling.has_converged(state, state.optimality)
        if self.may_crawl or is_coarse(self.eps):
            # After a long solve, tiny steps prove too little, and the precision check decides.
            converged &= (state.nit <= EASY) | (state.optimality == 0)

        # That check is asked for here. It is skipped if an ending is proposed too.
        due = accepted & settling.has_converged(state, measures.unfrozen_optimality)
        if is_coarse(self.eps) and state.x.size >= MANY:
            # Fewer may be in a curved valley, which the method leaves more surely than a probe.
            due |= settling.has_settled(state) & ~settling.has_settled(old)
        state = _ask_for_check(state, due)
        reasons = _reasons(state, measures, accepted, converged, self.eps)
        return state, ending.propose(state, *reasons)

    def review(self, carry: Carry) -> Carry:
        state, stop = carry.state, carry.state.stop
        # A solve that a limit or a stall has cut short succeeds, if it had all but converged.
        cut_short = carry.proposes(Status.STALLED, Status.MAX_STEPS, Status.MAX_EVALS)
        cut_short &= settling.has_nearly_converged(state) & ~settling.is_doubted(state)
        cut_short &= ~stop.looked  # for then the saddle check has found a way down
        cut_short &= (state.nit <= EASY) | (not self.may_crawl)
        proposal = jnp.where(cut_short, Status.CONVERGED.value, carry.proposal)

        # While f plunges towards a bound, the optimality proves nothing: go on, or stall.
        plunging = (cut_short | carry.proposes(*SUCCESSES)) & settling.is_plunging(state, self.eps)
        instead = ending.propose(state, (state.audit.stuck, Status.STALLED))
        stop = stop._replace(
            evidence=jnp.where(plunging, 0, stop.evidence),
            cut_short=(stop.cut_short | cut_short) & ~plunging,
        )
        proposal = jnp.where(plunging, instead, proposal)
        return saddle.if_affordable(
            Carry(state.replace(stop=stop), proposal, carry.probe), self.eps
        )

    def needs_check(self, carry: Carry) -> Array:
        return super().needs_check(carry) | saddle.is_due(carry, self.eps)


def _reasons(
    state: State, measures: Measures, accepted: Array, converged: Array, eps: float
) -> list[tuple[Array, Status]]:
    """The endings that every rule may propose after a pass, in their order."""
    trial = measures.trial
    # Once f is below -5e27 in float32, or -4e62 in float64, x need not be large to be diverging.
    overflowing = (trial.f < -(eps**-4)) & (state.nit > 0)
    diverging = measures.unbounded_size > jnp.where(overflowing, 0, state.progress.horizon)
    return [
        (accepted & ~trial.finite, Status.NOT_FINITE),  # only the start is accepted like that
        (converged, Status.CONVERGED),
        (accepted & diverging, Status.UNBOUNDED),
    ]


def _note_progress(
    rule: Rule, old: State, state: State, measures: Measures, accepted: Array
) -> tuple[State, Array]:
    """`stalling.update`, and the precision check if the solve is stuck or has long been idle."""
    record = state.audit
    state, fell = stalling.update(old, state, measures, accepted, rule.eps, record.rounds == 0)
    rounds, idle = jnp.where(fell, 0, record.rounds), state.progress.idle
    # If a check has had it retry, and f has not fallen since, one failed search is enough.
    failed_again = (state.progress.failures > 0) & (rounds > 0)
    stuck = stalling.is_stuck(state, rule.can_restart) | failed_again
    # Checking early lets a solve end soon after its progress does.
    is_power_of_two = idle & (idle - 1) == 0
    has_idled = (idle > old.progress.idle) & (idle >= FIRST_CHECK) & is_power_of_two
    state = state.replace(audit=record._replace(stuck=stuck, rounds=rounds))
    return _ask_for_check(state, stuck | has_idled), fell


def _ask_for_check(state: State, condition: Array) -> State:
    return state.replace(audit=state.audit._replace(due=state.audit.due | condition))
