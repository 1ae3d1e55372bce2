"""The two checks of the default rule, as phases that take turns with the loop.

    the precision check, while no ending is proposed:  SEARCH -> NOISE -> DESCENT -> SEARCH
    the saddle check, of a proposed ending:            SEARCH -> SADDLE -> SEARCH

Each phase is a file with the same three functions. `start` gives its first findings, `next_probe`
the step to its next probe, and `take_in` reads that probe and names the next phase. The last
`take_in` of a check makes or withdraws a proposal. No check calls the objective: the loop does.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jax_sdprp.methods.base import Method, is_coarse
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State, bare, within
from jax_sdprp.stopping import ending, saddle
from jax_sdprp.stopping.base import Carry, Phase, Rule
from jax_sdprp.stopping.findings import Findings, Reading
from jax_sdprp.stopping.precision import descent, noise, stagnation


def blank_findings(state: State) -> Findings:
    no, none = jnp.zeros_like(state.done), state.x.full(False, bool)
    return Findings(noise.start(state), descent.start(state), no, none)


def take_turn(method: Method, rule: Rule, old: Carry, findings: Findings) -> tuple[Carry, Findings]:
    """Start a check, or take in its last probe; and ask for the next. The state is left bare."""
    phases = [noise, descent, saddle] if rule.must_settle else [noise, descent]
    reading = Reading.of(old.state, old.probe)

    def outcome(function: Any) -> Any:
        return lambda: vary_like(bare(function(rule, old, reading, findings)), old.state.x)

    functions = [functools.partial(_start, method), *(phase.take_in for phase in phases)]
    carry, findings = jax.lax.switch(old.probe.phase, list(map(outcome, functions)))
    state, proposal, probe = carry = within(carry, old.state.constants)

    # Probes count as evaluations, so the limit may end a precision check early. The saddle check
    # has made sure that it can afford its restart, which is no iteration.
    as_it_is = carry.has_proposal | (old.probe.phase == Phase.SADDLE.value)
    carry = carry._replace(proposal=jnp.where(as_it_is, proposal, ending.propose(state)))
    probe = probe.then(Phase.SEARCH, carry.has_proposal & (probe.phase != Phase.SADDLE.value))
    carry = carry._replace(probe=probe)

    steps = [functools.partial(phase.next_probe, rule, carry, findings) for phase in phases]
    step = jax.lax.switch(probe.phase, [lambda: probe.step, *steps])
    wanted = probe.phase != Phase.SEARCH.value
    probe = probe._replace(step=step, wanted=wanted, number=probe.number + wanted.astype(jnp.int32))
    return vary_like((bare(carry._replace(probe=probe)), findings), state.x)


def _start(method: Method, rule: Rule, carry: Carry, *_: Any) -> tuple[Carry, Findings]:
    state, proposal, probe = carry
    findings = blank_findings(state)
    if rule.must_settle:
        findings = findings._replace(suspects=saddle.start(carry, rule.eps))
    if rule.must_settle and is_coarse(rule.eps):
        state, stagnant = stagnation.update(state, method.noise_in_f(state.line), rule.eps)
        findings = findings._replace(stagnant=stagnant)
    probe = probe.then(Phase.NOISE, ~carry.has_proposal).then(Phase.SADDLE, carry.has_proposal)
    return Carry(state.along(method.new_search(state.line, state.f)), proposal, probe), findings
