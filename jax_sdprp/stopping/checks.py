"""The two checks of the default rule, as phases that take turns with the loop.

    the precision check:  SEARCH -> NOISE -> DESCENT -> SEARCH
    the saddle check:     SEARCH -> SADDLE -> SEARCH

Each phase is a file with the same three functions. `start` gives its first findings, `propose` the
step to its next probe, and `take_in` reads that probe and names the next phase. The last `take_in`
of a check ends the solve or sets it going again. No check calls the objective: the loop does.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.problem.inputs import Problem
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State
from jax_sdprp.stopping import descent, noise, rule, saddle
from jax_sdprp.stopping.probes import Findings, Phase, Probe, Reading
from jax_sdprp.vector import reduce


def is_due(problem: Problem, state: State, probe: Probe | None) -> Array:
    if probe is None or state.audit is None:
        return jnp.zeros_like(state.done)
    due = (probe.phase != Phase.SEARCH.value) | (state.audit.due & ~state.done)
    return due | saddle.is_due(state, problem.objective.eps) if state.must_settle else due


def blank_findings(state: State) -> Findings:
    suspects = state.stop and state.x.full(False, bool)
    return Findings(noise.start(state), descent.start(state), suspects)


def take_turn(
    problem: Problem, state: State, probe: Probe, findings: Findings
) -> tuple[State, Probe, Findings]:
    """Start a check, or take in its last probe; and propose the next. The state is left bare."""
    eps, constants, reading = problem.objective.eps, state.constants, _read(state, probe)
    phases = [noise, descent, saddle] if state.must_settle else [noise, descent]

    def start(problem: Problem, state: State, probe: Probe, *_: Any) -> tuple[Any, ...]:
        findings = blank_findings(state)._replace(suspects=state.stop and saddle.start(state, eps))
        probe = probe.then(Phase.NOISE, ~state.done).then(Phase.SADDLE, state.done)
        return state.along(problem.method.new_search(state.line, state.f)), probe, findings

    def take_in(function: Any) -> tuple[Any, ...]:
        after, *rest = function(problem, state, probe, reading, findings)
        return vary_like((after.bare(), *rest), state.x)

    functions = [start, *(phase.take_in for phase in phases)]
    was_saddle = probe.phase == Phase.SADDLE.value
    bare, probe, findings = jax.lax.switch(
        probe.phase, [functools.partial(take_in, function) for function in functions]
    )

    # Probes count as evaluations, so the limit may end a precision check early. The saddle check
    # has made sure that it can afford its restart, which is no iteration.
    state = bare.within(constants)
    state = state.replace(status=jnp.where(was_saddle, state.status, rule.end(state).status))
    probe = probe.then(Phase.SEARCH, state.done & (probe.phase != Phase.SADDLE.value))

    proposals = [functools.partial(phase.propose, state, probe, findings, eps) for phase in phases]
    step = jax.lax.switch(probe.phase, [lambda: probe.step, *proposals])
    wanted = probe.phase != Phase.SEARCH.value
    probe = probe._replace(step=step, wanted=wanted, number=probe.number + wanted.astype(jnp.int32))
    return vary_like((state.bare(), probe, findings), state.x)


def _read(state: State, probe: Probe) -> Reading:
    s = state.box.move(state.x, probe.step) - state.x
    start_slope, end_slope = reduce(state.f.dtype, [state.gradient * s, probe.g * s])
    finite = jnp.isfinite(probe.f) & jnp.isfinite(end_slope)
    return Reading(finite, s, (probe.g - state.gradient).where(finite), start_slope, end_slope)
