"""What a check learns from its probes. The passes between the checks do not carry it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.state import State
from jax_sdprp.stopping.base import Probe
from jax_sdprp.vector import Vector, reduce


class Reading(NamedTuple):
    """An evaluated probe, compared with x."""

    finite: Array
    s: Vector  # the step as it was taken
    y: Vector  # the change in the gradient; zero if that is not finite
    start_slope: Array  # g·s at x
    end_slope: Array  # and at the probe

    @classmethod
    def of(cls, state: State, probe: Probe) -> "Reading":
        s = state.box.move(state.x, probe.step) - state.x
        start_slope, end_slope = reduce(state.f.dtype, [state.gradient * s, probe.g * s])
        finite = jnp.isfinite(probe.f) & jnp.isfinite(end_slope)
        return cls(finite, s, (probe.g - state.gradient).where(finite), start_slope, end_slope)


class NoiseEstimate(NamedTuple):
    noise: Vector  # the rounding noise in each component of the gradient
    widest: Vector  # |y| at the widest scale, or what a linear gradient would make it there
    largest: Array  # the largest |y| at any scale, times its variable's size
    y: Vector  # at the last scale
    departure: Vector  # how far that is from linear


class ConjugatePairs(NamedTuple):
    """The steep directions that descent probes have found: mutually conjugate, with s·y = 1."""

    s: Vector  # rings
    y: Vector
    known: Array  # how many
    retry: Array  # whether the next probe is the last again, made conjugate to these
    lengthen: Array  # whether the last probe was too short to show anything but noise


class Findings(NamedTuple):
    """What each phase has found so far."""

    estimate: NoiseEstimate
    pairs: ConjugatePairs
    stagnant: Array  # whether f has long fallen by no more than its noise
    suspects: Vector  # the mask of the variables that the saddle check displaces
