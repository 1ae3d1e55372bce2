"""What the readers of older formats share. They keep a solve's place, and start its method anew."""

from typing import Any

import jax

from jax_sdprp.compiling import cache
from jax_sdprp.loop import core
from jax_sdprp.methods import choice_of
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Objective
from jax_sdprp.state import State
from jax_sdprp.storage.arrays import Mismatch, Reader

COUNTERS = "status", "nit", "nfev", "njev"


def upcoming(reader: Reader, count: int) -> str:
    """The kinds of the next arrays, as NumPy's letters."""
    return "".join(array.dtype.kind for array in list(reader.arrays.values())[:count])


def skip(reader: Reader, count: int) -> None:
    for _ in range(count):
        reader.take(".solver")


def skip_to(reader: Reader, kinds: str) -> None:
    while upcoming(reader, len(kinds)) != kinds:
        skip(reader, 1)


def check_tolerance(by_default: bool, like: State) -> None:
    if by_default != (like.audit is not None):
        raise Mismatch("one of them has tol=None, and the other does not")


def resumed(like: State, horizon: Any, cut_short: Any = None, **fields: Any) -> State:
    """A state that restarts from the point in these fields, with their counters and constants."""
    kept = like.replace(progress=like.progress._replace(horizon=horizon), **fields)
    state = cache.call(_anew, kept, effort=0)
    if state.stop is None or cut_short is None:
        return state
    return state.replace(stop=state.stop._replace(cut_short=cut_short))


def _anew(kept: State) -> State:
    if kept.status.ndim:
        return jax.vmap(_anew)(kept)
    problem = Problem(Objective.absent(kept.f.dtype), None, choice_of(kept.method_state))
    limits: Any = kept.limits._replace(tol=kept.limits.tol if kept.audit is None else None)  # type: ignore[arg-type]
    new = core.begin(problem, Start(kept.x, kept.box, limits)).at(kept.point)
    return new.replace(
        **{name: getattr(kept, name) for name in ("optimality", "constants", *COUNTERS)},
        progress=new.progress._replace(horizon=kept.progress.horizon),
        stop=new.stop and new.stop._replace(looked=kept.done),  # so that an ending stands
    )
