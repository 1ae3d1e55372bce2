"""What the loop asks of a stopping rule, and what the two hand each other.

A probe is an evaluation near x that a check asks for. It is not a step. A check is over, and a
proposal is confirmed or withdrawn, before a state reaches the user. So neither is ever saved.
"""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.measure import Measures
from jax_sdprp.result import Status, is_among
from jax_sdprp.state import State
from jax_sdprp.vector import Vector


class Phase(enum.IntEnum):
    SEARCH = 0  # no check is under way
    NOISE = 1  # the precision check estimates the noise in the gradient,
    DESCENT = 2  # and then looks for a way down that the noise hides
    SADDLE = 3


class Probe(NamedTuple):
    phase: Array
    number: Array  # of the probes that this phase has asked for
    wanted: Array  # whether the last of them has yet to be evaluated
    step: Vector  # from x to that one, before the box and rounding
    f: Array  # the rest is the loop's last evaluation
    g: Vector

    @classmethod
    def blank(cls, state: State) -> "Probe":
        zeros, zero, count = state.x.full(0), jnp.zeros_like(state.f), jnp.zeros_like(state.nfev)
        return cls(count, count, count > 0, zeros, zero, zeros)

    def in_place_of(self, step: Vector) -> Vector:
        """The step to this probe if it is wanted, and otherwise the given one."""
        return self.step.where(self.wanted, step)

    def answered(self, point: Point) -> "Probe":
        return self._replace(wanted=jnp.zeros_like(self.wanted), f=point.f, g=point.g)

    def then(self, phase: Phase, condition: Array) -> "Probe":
        """Go on to that phase, if the condition holds."""
        return self._replace(
            phase=jnp.where(condition, phase.value, self.phase),
            number=jnp.where(condition, 0, self.number),
        )


class NoProbe(NamedTuple):
    """What the loop carries in place of a `Probe`, under a rule that has no checks."""

    @property
    def wanted(self) -> bool:
        return False

    def in_place_of(self, step: Vector) -> Vector:
        return step

    def answered(self, point: Point) -> "NoProbe":
        return self


class Carry(NamedTuple):
    """The state of a bounded solve, and what is still undecided about it."""

    state: State
    proposal: Array  # the `Status` that it is to end with, if that is confirmed; or else RUNNING
    probe: Any  # a `Probe`, or `NoProbe`

    def proposes(self, *statuses: Status) -> Array:
        return is_among(self.proposal, *statuses)

    @property
    def has_proposal(self) -> Array:
        return ~self.proposes(Status.RUNNING)


@dataclasses.dataclass(frozen=True)
class Rule(abc.ABC):
    """When a solve ends. Like the method, it is chosen once, and is fixed in the compiled code."""

    eps: float  # of the objective
    can_restart: bool  # these two describe the method: see `Method`
    may_crawl: bool

    has_checks: ClassVar[bool] = False  # if so, `State.audit` is in use
    must_settle: ClassVar[bool] = False  # and if so, `State.stop` is

    def with_records(self, state: State) -> State:
        """The first state, with whatever this rule remembers."""
        return state

    def before_step(self, state: State, new: Point, taken: Array) -> State:
        """Note the step to `new`, while the state still has the point that it leaves."""
        return state

    @abc.abstractmethod
    def after_pass(
        self, old: State, state: State, measures: Measures, accepted: Array
    ) -> tuple[State, Array]:
        """The state with its evidence brought up to date, and a proposal.

        `old` is the state before the pass, and `state` has the pass's step.
        """

    def has_paused(self, state: State) -> Array:
        """Whether the search must wait for a check, although no ending is proposed."""
        return jnp.zeros_like(state.done)

    def review(self, carry: Carry) -> Carry:
        """Change or withdraw the proposal, by tests that would cost too much in every pass."""
        return carry

    def needs_check(self, carry: Carry) -> Array:
        """Whether a check is to begin, or to go on."""
        return jnp.zeros_like(carry.state.done)
