"""Format 2: arrays with the names of format 3, or the leaves of a state in this order.

version, x, f, gradient, aux, optimality, direction, step size, free, the method's own arrays,
restarting, span, status, nit, nfev, njev, five figures of progress that end with the horizon;
with tol=None: two flags, frozen and a count; and for `SDPRP` the evidence, the first f, an earlier
point (x, f, gradient, aux) and its optimality, cut_short, moved and a flag; then the constants.
"""

from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from jax_sdprp.problem.packing import Packing, plan
from jax_sdprp.state import State
from jax_sdprp.storage import older
from jax_sdprp.storage.arrays import Reader, labels, store_vector
from jax_sdprp.vector import Vector


def _as_packed_then(reader: Reader) -> Packing:
    """A float in one of equinox's own layers, such as a dropout rate, was a variable."""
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


def read(reader: Reader, like: State) -> State:
    """The state that follows its version."""
    packing, prefix = _as_packed_then(reader), f"{reader.name}.solver."
    arrays, read_so_far = len(packing.plan.groups), list[Vector]()  # a vector has so many arrays

    def entry(name: str, model: Any) -> Any:
        if not isinstance(model, Vector) or packing is reader.part.packing:
            return reader.tree(model, name)
        if reader.named:
            leaves = list(map(reader.take, labels(name, packing)))
        else:
            read_so_far.append(Vector(reader.take(name) for _ in range(arrays)))
            leaves = store_vector(read_so_far[-1], read_so_far[0], packing)
        by_place = dict(zip(packing.plan.variables, leaves, strict=True))
        return reader.vector([by_place[i] for i in reader.part.packing.plan.variables], model, name)

    def fields(*names: str) -> dict[str, Any]:
        return {
            name: jax.tree.map_with_path(
                lambda path, model, name=name: entry(f".solver.{name}{keystr(path)}", model),
                getattr(like, name),
                is_leaf=lambda node: isinstance(node, Vector),
            )
            for name in names
        }

    def skip(count: int) -> None:
        older.skip(reader, 0 if reader.named else count)

    kept, cut_short = fields("x", "f", "gradient", "aux", "optimality"), None
    if not reader.named:
        older.skip_to(reader, "b" + "f" * arrays + "iiii")
    skip(1 + arrays)
    kept |= fields(*older.COUNTERS)
    skip(4)
    horizon = reader.tree(like.progress.horizon, ".solver.progress.horizon")
    audited = (
        f"{prefix}audit.due" in reader.arrays if reader.named else older.upcoming(reader, 1) == "b"
    )
    older.check_tolerance(audited, like)
    skip(0 if like.audit is None else arrays + 3)
    if like.stop is not None:
        skip(2 * arrays + len(jax.tree.leaves(like.aux)) + 4)
        cut_short = reader.tree(like.stop.cut_short, ".solver.stop.cut_short")
        skip(arrays + 1)
    kept |= fields("constants")
    for name in [name for name in reader.arrays if name.startswith(prefix)]:
        del reader.arrays[name]
    return older.resumed(like, horizon, cut_short, **kept)
