"""The one place that sets the status of a bounded solve. Once it is set, it never changes.

An ending goes through four stages, of which only the last touches the status:

1. A pass proposes it (`Rule.after_pass`), or the precision check does. The search then pauses.
2. The rule reviews the proposal, and may change or withdraw it (`Rule.review`).
3. The rule may ask for a check first (`Rule.needs_check`). The saddle check may withdraw it too.
4. If no check is needed, the proposal is confirmed.

With an explicit `tol`, stages 2 and 3 do nothing.

A constrained solve makes its own proposals, in `constraints/rounds.py` or `interior/method.py`, and
confirms them with `final`. Each round of the first is a new bounded solve, with its own status.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_sdprp.result import Status
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Carry, Rule

NONE = Status.RUNNING.value  # the proposal to go on


def propose(state: Any, *reasons: tuple[Array, Status | Array]) -> Array:
    """The status of the first reason that holds; failing those, of a limit that is reached.

    It reads only the state's status, counters and limits, so any method's state will do.
    """
    steps = (state.nit >= state.limits.max_steps) & (state.nfev > 0), Status.MAX_STEPS
    evaluations = state.nfev >= state.limits.max_evals, Status.MAX_EVALS
    proposal = no_proposal(state)
    for holds, status in reversed((*reasons, steps, evaluations)):
        proposal = jnp.where(holds, getattr(status, "value", status), proposal)
    return proposal


def no_proposal(state: State) -> Array:
    return jnp.full_like(state.status, NONE)


def at_pause(rule: Rule, carry: Carry) -> tuple[Carry, Array]:
    """Stages 2 to 4, whenever the search pauses. Also says whether a check is due."""
    state, proposal, probe = carry = rule.review(carry)
    due = rule.needs_check(carry) & ~state.done
    state = confirm(state, jnp.where(due, NONE, proposal))
    return Carry(state, jnp.where(due, proposal, NONE), probe), due


def confirm(state: State, proposal: Array) -> State:
    return state.replace(status=final(state.status, proposal))


def final(status: Array, proposal: Array) -> Array:
    """The proposal, unless the solve has already ended."""
    return jnp.where(status == Status.RUNNING.value, proposal, status)
