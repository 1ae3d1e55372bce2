"""A switch on each safeguard of the solver, which is put in from outside.

A safeguard is a named local variable of some function. The function is compiled again from its
source, with a line that overrides the variable after its last assignment. Which safeguard is off
is data, so one compiled program serves for them all.
"""

import ast
import contextlib
import inspect
import pkgutil
import textwrap
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any
from unittest import mock

import jax.numpy as jnp

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.vector import Vector

# For each safeguard: its function, its variable, and the value that switches it off.
SAFEGUARDS = {
    "Settling": ("stopping.settling.update", "evidence", "SETTLED"),
    "Tiny trials": ("stopping.settling.update", "tiny", "False"),
    "Tiny beside a typical size": ("stopping.settling._is_tiny", "unexplained", "False"),
    "Slow iterations": ("stopping.settling._is_slow", "slow", "False"),
    "Very slow iterations": ("stopping.settling._is_slow", "very_slow", "False"),
    "Drift to infinity": ("stopping.settling._is_slow", "drifting", "False"),
    "Rejected trials as evidence": ("stopping.settling.update", "overshoots", "False"),
    "Doubt of the gradient": ("stopping.settling.update", "contradicts", "False"),
    "Lasting doubt": ("stopping.settling.update", "doubted", "False"),
    "Success when cut short": ("stopping.rule.review", "cut_short", "False"),
    "Check of a long solve": ("stopping.rule.after_pass", "may_be_crawling", "False"),
    "Check when idle": ("stopping.rule._suspects_rounding", "has_idled", "False"),
    "Check when settled": ("stopping.rule._suspects_rounding", "just_settled", "False"),
    "Futile trials": ("stopping.stalling.update", "futile", "False"),
    "Tiny by underflow": ("stopping.settling._is_tiny", "underflows", "False"),
    "Tiny by an unseen gain": ("stopping.settling._is_tiny", "unseen", "False"),
    "Long steps as progress": ("stopping.stalling.update", "excused", "False"),
    "Noise from six scales": ("stopping.noise.take_in", "persistent", "0"),
    "Noise from near probes": (
        "stopping.noise.take_in",
        "seen",
        "persistent.where(index < SCALES)",
    ),
    "Jumps are not noise": ("stopping.noise.take_in", "no_jump", "True"),
    "Descent probe": ("stopping.precision.verdict", "descends", "False"),
    "Probes that pass the minimum": ("stopping.descent.take_in", "most", "-slope * SAME_SLOPE"),
    "Probe sizes from the noise": ("stopping.descent.propose", "share", "1"),
    "Longer probes": ("stopping.descent.take_in", "too_short", "False"),
    "Probes lost to rounding": ("stopping.descent.take_in", "lost_to_rounding", "0"),
    "Probes corrected for bounds": ("stopping.descent.propose", "excess", "0"),
    "Probes along which f is flat": ("stopping.precision.verdict", "flat", "False"),
    "Freezing": ("stopping.precision.verdict", "freeze", "False"),
    "Widening": ("stopping.precision.verdict", "widened", "noise"),
    "Second check near zero": ("stopping.precision.verdict", "check_again", "False"),
    "Saddle check": ("stopping.saddle.is_due", "in_doubt", "False"),
    "Following the saddle probe": ("methods.projected.Projected.next_direction", "follow", "False"),
    "Approximate Wolfe condition": ("methods.line_search.accepts", "approximate", "False"),
    "Noise in f": ("methods.line_search._noise_shown", "noisy", "False"),
    "Singular bounds": ("methods.line_search.accepts", "repelled", "False"),
    "Waived curvature condition": ("methods.line_search.accepts", "waived", "False"),
    "Reopened bracket": ("methods.line_search.rejected", "misjudged", "False"),
    "Faster backtracking": ("methods.line_search.rejected", "all_too_long", "False"),
    "Biggs factor": ("methods.line_search.biggs_factor", "above_noise", "False"),
    "Step near bounds": ("methods.in_box.review", "in_use", "False"),
    "Diagonal scaling": ("methods.scaling.DiagonalScaling.update", "weight", "0"),
    "Doubted diagonal": ("methods.scaling.DiagonalScaling.update", "partial", "False"),
    "An ulp for a held variable": ("methods.scaling.DiagonalScaling.update", "ulp", "0"),
    "Floor under the diagonal": ("methods.scaling.DiagonalScaling._h0", "floor", "0"),
    "Growth without curvature": ("methods.scaling._grown", "grown", "scale"),
}
NONE = -1


@contextlib.contextmanager
def switched_off(number: Any) -> Iterator[None]:
    """Within this, solves are traced without the safeguard of that number, which may be traced."""

    def override(own: int, value: Any, replacement: Any) -> Any:
        if isinstance(value, Vector):
            return value.where(number != own, replacement)
        return jnp.where(number != own, value, replacement)

    def inline(function: Callable[..., Any], *operands: Any, effort: Any = None) -> Any:
        return function(*operands)  # a cached program could not see the number

    with contextlib.ExitStack() as stack:
        if not isinstance(number, int):
            stack.enter_context(mock.patch.object(cache, "call", inline))
            stack.enter_context(mock.patch.object(kernel, "call", inline))
        for path in {path for path, *_ in SAFEGUARDS.values()}:
            function = pkgutil.resolve_name(f"jax_sdprp.{path}")
            stack.enter_context(mock.patch.dict(function.__globals__, _override=override))
            stack.callback(setattr, function, "__code__", function.__code__)
            function.__code__ = _with_switches(function, path)
        yield


def _with_switches(function: Callable[..., Any], path: str) -> CodeType:
    module = ast.parse(textwrap.dedent(inspect.getsource(function)))
    for number, (place, variable, replacement) in enumerate(SAFEGUARDS.values()):
        if place == path:
            block, index = _last_assignment(module, variable)
            line = f"{variable} = _override({number}, {variable}, {replacement})"
            block.insert(index + 1, ast.parse(line).body[0])
    constants = compile(module, path, "exec").co_consts
    return next(code for code in constants if getattr(code, "co_name", "") == function.__name__)


def _last_assignment(module: ast.Module, variable: str) -> tuple[list[ast.stmt], int]:
    """The block of statements that holds it, and its index there."""
    found = [
        (statement.lineno, node.body, index)
        for node in ast.walk(module)
        if isinstance(node, ast.FunctionDef | ast.If)
        for index, statement in enumerate(node.body)
        if isinstance(statement, ast.Assign | ast.AugAssign)
        for name in ast.walk(statement)
        if isinstance(name, ast.Name) and name.id == variable and isinstance(name.ctx, ast.Store)
    ]
    if not found:
        raise LookupError(f"{module.body[0].name} does not assign {variable}.")
    return max(found, key=lambda place: place[0])[1:]
