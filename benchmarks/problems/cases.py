"""Pose the members of a family in a precision, in other units, with offsets, and from three starts.

All of these are data, so one compiled program solves every case of a family in one precision.
"""

import dataclasses
import itertools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from benchmarks.problems.families import FAMILIES, Family, Member
from benchmarks.problems.newton import polish
from benchmarks.problems.random_qps import stack

POSES = ("plain", "units", "offsets")
STARTS = ("at", "near", "far")
X_DECADES = 4  # each variable's unit is up to so many decades from the plain one, either way
F_DECADES = 6  # and likewise the unit of f
NEAR_DECADES = (-4, -1)  # how far a near start is from the answer, beside each variable's size


class Change(NamedTuple):
    """The solver sees z and `f_factor * f((z - x_offset) * x_factor) + f_offset`."""

    x_factor: np.ndarray
    x_offset: np.ndarray
    f_factor: np.ndarray
    f_offset: np.ndarray

    def plain(self, z: Any) -> Any:
        return (z - self.x_offset) * self.x_factor

    def posed(self, x: Any) -> Any:
        return x / self.x_factor + self.x_offset


@dataclasses.dataclass(frozen=True)
class Posed:
    """An objective after a `Change`. Two of one objective are equal, so `jit` compiles it once."""

    plain: Callable[..., jax.Array]

    def __call__(self, z: jax.Array, change: Change, data: tuple[jax.Array, ...]) -> jax.Array:
        return change.f_factor * self.plain(change.plain(z), *data) + change.f_offset


class Cases(NamedTuple):
    """Minimise `objective(x, *args)`. Every array has a leading axis, with a row for each case."""

    objective: Posed
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    args: tuple[Change, tuple[np.ndarray, ...]]
    size: np.ndarray  # of each variable, in the plain units
    f_unit: np.ndarray  # see `Member`
    pose: np.ndarray  # one of POSES
    start: np.ndarray  # one of STARTS


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def _draw_change(rng: Generator, member: Member, pose: str, dtype: Any) -> Change:
    n = member.size.size
    change = Change(np.ones(n), np.zeros(n), np.ones(()), np.zeros(()))
    if pose == "units":
        x_factor = 10 ** rng.uniform(-X_DECADES, X_DECADES, n)
        return change._replace(x_factor=x_factor, f_factor=10 ** rng.uniform(-F_DECADES, F_DECADES))
    if pose == "offsets":
        # They take up to a third of the precision's digits from x, and half from f.
        eps = float(np.finfo(dtype).eps)
        x_offset = member.size * rng.choice([-1, 1], n) * eps ** -rng.uniform(0, 1 / 3, n)
        f_offset = member.f_unit * rng.choice([-1, 1]) * eps ** -rng.uniform(0, 1 / 2)
        return change._replace(x_offset=x_offset, f_offset=f_offset)
    return change


def _posed_box(member: Member, change: Change, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, rounded inward, since the objective may not be defined beyond them."""
    lower, upper = cast((change.posed(member.lower), change.posed(member.upper)), dtype)
    lower = np.where(change.plain(lower) < member.lower, np.nextafter(lower, upper), lower)
    upper = np.where(change.plain(upper) > member.upper, np.nextafter(upper, lower), upper)
    return lower, upper


def _draw_case(
    rng: Generator, family: Family, pose: str, start: str, dtype: Any
) -> tuple[Any, ...]:
    member = family.draw(rng)
    # The problem is the one that the solver sees, after its numbers are rounded.
    args = cast((_draw_change(rng, member, pose, dtype), member.data), dtype)
    change, data = cast(args, float)
    lower, upper = _posed_box(member, change, dtype)

    x0 = member.far
    if start != "far":
        box = change.plain(lower), change.plain(upper)
        x0 = polish(family.objective, np.clip(member.truth, *box), *box, member.size, data).x
    if start == "near":
        x0 = x0 + member.size * 10 ** rng.uniform(*NEAR_DECADES) * rng.standard_normal(x0.size)
    x0 = np.clip(change.posed(x0).astype(dtype), lower, upper)
    return x0, lower, upper, args, member.size, member.f_unit, pose, start


def draw(name: str, dtype: Any, count: int, seed: int = 0) -> Cases:
    """`count` members of the family for each pose and start. A larger count only adds cases."""
    family, cases = FAMILIES[name], []
    for number, pose, start in itertools.product(range(count), POSES, STARTS):
        rng = np.random.default_rng([seed, number, zlib.crc32(f"{name} {pose} {start}".encode())])
        cases.append(_draw_case(rng, family, pose, start, dtype))
    return Cases(Posed(family.objective), *stack(cases))
