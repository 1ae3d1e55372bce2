"""States of older formats.

Format 1 is a state's leaves in order, where a vector is one array for each leaf of x0:

    version, x, f, g, aux, optimality, direction, step size, free, the method's own arrays,
    restarting, status, nit, nfev, njev, five figures of progress that end with the horizon,
    with tol=None: two flags, frozen and a count; then lower, upper, tol, max_steps, max_evals.
"""

from typing import Any

import jax
import numpy as np

from jax_sdprp.box import Box, Point
from jax_sdprp.compiling import cache
from jax_sdprp.loop import core
from jax_sdprp.loop.state import State
from jax_sdprp.loop.stored import Mismatch, restore_array, restore_vector
from jax_sdprp.methods import choice_of
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.packing import Packing
from jax_sdprp.vector import PyTree, Vector


def from_format_1(arrays: list[np.ndarray], like: State, packing: Packing) -> State:
    """Take one state, less its version, from the front of `arrays`."""
    leaves = packing.plan.structure.num_leaves  # all of which were variables

    def take(count: int) -> list[np.ndarray]:
        if len(arrays) < count:
            raise Mismatch("it holds too few arrays")
        return [arrays.pop(0) for _ in range(count)]

    def vector(model: Vector, name: str) -> Vector:
        parts = take(leaves)
        return restore_vector(
            [parts[i] for i in packing.plan.variables], model, like.x, packing, name
        )

    def tree(model: PyTree, name: str) -> Any:
        return jax.tree.map(lambda leaf: restore_array(take(1)[0], leaf, name), model)

    x, f, g = vector(like.x, "x"), tree(like.f, "f"), vector(like.gradient, "the gradient")
    point, optimality = Point(x, f, g, tree(like.aux, "aux")), tree(like.optimality, "optimality")
    # The method's arrays end where a flag is followed by four counters.
    while [array.dtype.kind for array in arrays[:5]] != list("biiii"):
        take(1)
    _, *counters = tree((like.restarting, like.status, like.nit, like.nfev, like.njev), "a counter")
    take(4)
    horizon = tree(like.progress.horizon, "the horizon")
    if (bool(arrays) and arrays[0].dtype == bool) != (like.audit is not None):
        raise Mismatch("one of them has tol=None, and the other does not")
    take(0 if like.audit is None else leaves + 3)
    box = Box(vector(like.box.lower, "state.box.lower"), vector(like.box.upper, "state.box.upper"))
    kept = like.at(point).replace(
        optimality=optimality,
        progress=like.progress._replace(horizon=horizon),
        constants=like.constants._replace(box=box, limits=tree(like.limits, "a limit")),
        **dict(zip(("status", "nit", "nfev", "njev"), counters, strict=True)),
    )
    return cache.call(_anew, kept, effort=0)


def _anew(kept: State) -> State:
    """A state that restarts from this one's point, with its counters and constants."""
    if kept.status.ndim:
        return jax.vmap(_anew)(kept)
    problem = Problem(Objective.absent(kept.f.dtype), None, choice_of(kept.method_state))
    limits: Any = kept.limits._replace(tol=kept.limits.tol if kept.audit is None else None)  # type: ignore[arg-type]
    new = core.begin(problem, Start(kept.x, kept.box, limits)).at(kept.point)
    return new.replace(
        **{
            name: getattr(kept, name)
            for name in ("optimality", "status", "nit", "nfev", "njev", "constants")
        },
        progress=new.progress._replace(horizon=kept.progress.horizon),
        stop=new.stop and new.stop._replace(fallback=kept.point),
    )
