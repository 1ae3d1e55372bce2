"""Reading older formats. Formats 3 and 4 lack only the parts in `ADDED`.

From formats 1 and 2 the solve keeps its place, and its method starts anew. Such a file of
`save_state` has today's names. One of `np.savez` has these leaves, in order:

1. the version, x, f, the gradient, aux and the optimality;
2. the direction, the step size, the free mask and the method's own arrays;
3. a flag, in format 2 the span, and then status, nit, nfev and njev;
4. five figures of progress, of which the last is the horizon;
5. with tol=None, two flags, the frozen mask and a count;
6. then in format 2 and for `SDPRP`, a count, the first f, an earlier point (x, f, gradient, aux)
   and its optimality, cut_short, a mask and a flag;
7. lower, upper, tol, max_steps and max_evals.
"""

from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from jax_sdprp import choosing
from jax_sdprp.compiling import cache
from jax_sdprp.loop import core
from jax_sdprp.methods import in_box
from jax_sdprp.methods.paper import PaperSDPRP
from jax_sdprp.methods.projected import SDPRP
from jax_sdprp.problem.inputs import Start
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.packing import Packing, plan
from jax_sdprp.state import Fall, State
from jax_sdprp.storage.arrays import Mismatch, Reader, labels, store_vector
from jax_sdprp.vector import Vector

COUNTERS = "status", "nit", "nfev", "njev"
ADDED = {in_box.Model: 4, Fall: 5}  # the parts of a state, by the format that added them


def read_whole(reader: Reader, like: State, version: int) -> State:
    """The state that follows a version of 3 or later. What it lacks is as in a first state."""
    lacking = tuple(kind for kind, since in ADDED.items() if version < since)

    def is_lacking(node: Any) -> bool:
        return isinstance(node, lacking)

    def filled(node: Any, read: Any) -> Any:
        if not is_lacking(node):
            return read
        return Fall.none(like) if isinstance(node, Fall) else in_box.cleared(node)

    rest = jax.tree.map(lambda node: None if is_lacking(node) else node, like, is_leaf=is_lacking)
    return jax.tree.map(filled, like, reader.tree(rest, ".solver"), is_leaf=is_lacking)


def read(reader: Reader, like: State, version: int) -> State:
    """The state that follows a version of 1 or 2."""
    packing = _unpacked(reader.part.packing) if version == 1 else _as_packed_then(reader)
    width, prefix = len(packing.plan.groups), f"{reader.name}.solver."  # arrays in a vector
    vectors: list[Vector] = []  # as they were packed; the first is x

    def entry(name: str, model: Any) -> Any:
        if not isinstance(model, Vector) or packing is reader.part.packing:
            return reader.tree(model, name)
        if reader.named:
            leaves = list(map(reader.take, labels(name, packing)))
        else:
            vectors.append(Vector(reader.take(name) for _ in range(width)))
            leaves = store_vector(vectors[-1], vectors[0], packing)
        by_place = dict(zip(packing.plan.variables, leaves, strict=True))
        return reader.vector([by_place[i] for i in reader.part.packing.plan.variables], model, name)

    def field(name: str) -> Any:
        return jax.tree.map_with_path(
            lambda path, model: entry(f".solver.{name}{keystr(path)}", model),
            getattr(like, name),
            is_leaf=lambda node: isinstance(node, Vector),
        )

    def skip(count: int) -> None:
        for _ in range(0 if reader.named else count):
            reader.take(".solver")

    def comes_next(kinds: str) -> bool:  # NumPy's letters for the kinds of dtype
        return [a.dtype.kind for a in reader.arrays.values()][: len(kinds)] == list(kinds)

    kept = {name: field(name) for name in ("x", "f", "gradient", "aux", "optimality")}
    span = 0 if version == 1 else width
    while not (reader.named or comes_next("b" + "f" * span + "iiii")):
        skip(1)
    skip(1 + span)
    kept |= {name: field(name) for name in COUNTERS}
    skip(4)
    horizon, stop = reader.tree(like.progress.horizon, ".solver.progress.horizon"), like.stop
    by_default = f"{prefix}audit.due" in reader.arrays if reader.named else comes_next("b")
    if by_default != (like.audit is not None):
        raise Mismatch("one of them has tol=None, and the other does not")
    skip(width + 3 if by_default else 0)
    if stop is not None and version == 2:
        skip(2 * width + len(jax.tree.leaves(like.aux)) + 4)
        stop = stop._replace(cut_short=reader.tree(stop.cut_short, ".solver.stop.cut_short"))
        skip(width + 1)
    elif stop is not None:
        stop = stop._replace(cut_short=stop.cut_short & False)
    kept |= {"constants": field("constants"), "progress": like.progress._replace(horizon=horizon)}
    for name in [name for name in reader.arrays if name.startswith(prefix)]:
        del reader.arrays[name]
    return cache.call(_restart, like.replace(stop=stop, **kept), reader.part.packing)


def _unpacked(packing: Packing) -> Packing:
    """In format 1 every leaf of x0 was a variable, with an array of its own."""
    places = tuple(range(packing.plan.structure.num_leaves))
    groups, shapes = tuple((i,) for i in places), ((),) * len(places)  # only joining needs shapes
    return Packing({}, packing.plan._replace(variables=places, groups=groups, shapes=shapes))


def _as_packed_then(reader: Reader) -> Packing:
    """In format 2 a float in one of equinox's layers, such as a dropout rate, was a variable."""
    packing = reader.part.packing
    now, default = packing.plan, jax.dtypes.canonicalize_dtype(float)
    variables = dict(zip(now.variables, map(np.empty, now.shapes, now.dtypes), strict=True))
    variables |= {i: np.empty((), default) for i, value in now.constants if type(value) is float}
    places = range(now.structure.num_leaves)
    then = plan(now.structure, [variables.get(i) for i in places], [i in variables for i in places])
    if len(variables) == len(now.variables):
        return packing
    if reader.named:
        names = labels(f"{reader.name}.solver.x", then)
        return then if set(names) <= set(reader.arrays) else packing
    sizes = [array.size for array in list(reader.arrays.values())[: len(now.groups)]]
    unchanged = sizes == [leaf.size for leaf in reader.part.solver.x.leaves]
    return packing if unchanged and len(then.plan.groups) == len(now.groups) else then


def _restart(kept: State, packing: Packing) -> State:
    """A first state at the point that was read, with the counters and constants that were."""
    if kept.status.ndim:
        return jax.vmap(_restart, (0, None))(kept, packing)
    has_formula = hasattr(kept.method_state, "formula")
    method = SDPRP(choosing.pairs_in(kept.method_state)) if has_formula else PaperSDPRP()
    problem = choosing.choose_to_resume(method, Objective.absent(kept.f.dtype), packing, kept)
    new = core.begin(problem, Start(kept.x, *kept.constants)).at(kept.point)
    if problem.rule.must_settle:
        new = new.replace(stop=new.stop._replace(cut_short=kept.stop.cut_short))
    return new.replace(
        **{name: getattr(kept, name) for name in ("optimality", "constants", *COUNTERS)},
        progress=new.progress._replace(horizon=kept.progress.horizon),
    )
