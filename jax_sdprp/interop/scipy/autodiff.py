"""JAX's gradient for an objective that came without one, where tracing it can leave no mark.

The values always come from the function itself, as it was written.
"""

import dis
import functools
import numbers
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.interop.scipy.arguments import Region
from jax_sdprp.interop.scipy.calls import Calls, ExhaustedError
from jax_sdprp.problem.inputs import read_objective
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.variables import read_start
from jax_sdprp.vector import Vector

SLOPE_ERROR = 0.05  # by which a difference may disagree with the trace's slope
_LIBRARIES = "jax", "jaxlib", "numpy", "math"
_BUILTINS = abs, enumerate, float, int, len, max, min, range, reversed, sum, tuple, zip
_WRITES = "STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "IMPORT_NAME"


def is_sealed(value: Any, seen: set[int]) -> bool:
    """Whether all that can be reached from a value is unable to keep a tracer. In doubt, no."""
    if isinstance(value, tuple):
        return all(is_sealed(part, seen) for part in value)
    if isinstance(value, functools.partial):
        return is_sealed((value.func, value.args, *value.keywords.values()), seen)
    if isinstance(value, np.ndarray):
        return value.dtype != object
    if isinstance(value, numbers.Number | str | jax.Array | jax.stages.Wrapped | None):
        return True  # a jitted function is traced in any case
    home = (
        value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", "")
    )
    if any(value is builtin for builtin in _BUILTINS) or id(value) in seen:
        return True
    is_function = isinstance(value, types.FunctionType)
    if str(home).split(".")[0] in _LIBRARIES and not is_function:
        return isinstance(value, types.ModuleType | type | np.ufunc)
    if not is_function:
        return False
    seen.add(id(value))
    held = [cell.cell_contents for cell in value.__closure__ or ()]
    held += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    codes, scope = [value.__code__], value.__builtins__ | value.__globals__
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        for step in dis.get_instructions(code):
            nonlocal_store = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
            if step.opname in _WRITES or nonlocal_store:
                return False
            held += [scope.get(step.argval)] * (step.opname == "LOAD_GLOBAL")
    return is_sealed(tuple(held), seen)


def traced(calls: Calls, region: Region, f: float) -> Objective | None:
    """The objective, if it is sealed, and its trace has the value f and the slope that it has."""
    x, dtype = region.x0, jnp.result_type(float)
    # Floats among the args are data if they can be, so that a sweep over one compiles once.
    floats = {i: arg for i, arg in enumerate(calls.args) if isinstance(arg, float)}

    def fun(x: Array, numbers: dict[int, Any]) -> Any:
        calls.count()
        return calls.fun(x, *(numbers.get(i, arg) for i, arg in enumerate(calls.args)))

    try:
        args = (
            jax.tree.leaves(calls.args) if isinstance(calls.fun, jax.stages.Wrapped) else calls.args
        )
        if not is_sealed((calls.fun, *args), set()):
            return None
        packing, point = read_start(x.astype(dtype))
        objective = read_objective(fun, (floats,), False, False, packing, point)
    except ExhaustedError:
        raise
    except Exception:  # whatever it cannot do with a tracer, it can with numbers
        return None
    # A random draw, `stop_gradient` or rounding can give the trace another slope than fun has.
    eps, shares = objective.eps, np.random.default_rng(0).uniform(0.5, 1, x.size)
    step = eps**0.4 * np.maximum(abs(x), 1) * shares
    far = np.where(x + step <= region.upper, x + step, x - step).clip(region.lower, region.upper)
    rise, (value, g), (_, g_far) = calls.output(far)[0] - f, at(objective, x), at(objective, far)
    with np.errstate(all="ignore"):
        error = abs(rise - (np.where(np.isfinite(g), g, g_far) + g_far) @ (far - x) / 2)
        agrees = error + abs(value - f) <= SLOPE_ERROR * abs(rise) + 64 * eps * abs(f)
    return objective if agrees else None


def at(objective: Objective, x: np.ndarray) -> tuple[float, np.ndarray]:
    both = np.asarray(cache.call(_evaluate, objective, x.astype(jnp.result_type(float))), float)
    return both[0], both[1:]


@kernel.whole_program
def _evaluate(objective: Objective, x: Array) -> Array:
    evaluation = objective(Vector([x]))
    return jnp.concatenate([evaluation.f[None].astype(x.dtype), *evaluation.gradient().leaves])
