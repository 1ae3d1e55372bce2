"""Format 1: a state's leaves in order, where a vector is one array for each leaf of x0.

version, x, f, g, aux, optimality, direction, step size, free, the method's own arrays,
restarting, status, nit, nfev, njev, five figures of progress that end with the horizon,
with tol=None: two flags, frozen and a count; then lower, upper, tol, max_steps, max_evals.
"""

from jax_sdprp.box import Box
from jax_sdprp.state import Constants, State
from jax_sdprp.storage import older
from jax_sdprp.storage.arrays import Reader
from jax_sdprp.vector import Vector


def read(reader: Reader, like: State) -> State:
    """The state that follows its version."""
    plan = reader.part.packing.plan
    leaves = plan.structure.num_leaves  # all of which were variables

    def vector(model: Vector, name: str) -> Vector:
        parts = [reader.take(name) for _ in range(leaves)]
        return reader.vector([parts[i] for i in plan.variables], model, name)

    def field(name: str) -> object:
        model = getattr(like, name)
        return (vector if isinstance(model, Vector) else reader.tree)(model, f".{name}")

    fields = {name: field(name) for name in ("x", "f", "gradient", "aux", "optimality")}
    older.skip_to(reader, "biiii")  # the method's arrays end where a flag precedes four counters
    older.skip(reader, 1)
    fields |= {name: field(name) for name in older.COUNTERS}
    older.skip(reader, 4)
    horizon = reader.tree(like.progress.horizon, ".horizon")
    older.check_tolerance(older.upcoming(reader, 1) == "b", like)
    older.skip(reader, 0 if like.audit is None else leaves + 3)
    box = Box(vector(like.box.lower, ".box.lower"), vector(like.box.upper, ".box.upper"))
    constants = Constants(box, reader.tree(like.limits, ".limits"))
    return older.resumed(like, horizon, constants=constants, **fields)
