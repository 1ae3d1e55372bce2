"""JAX's gradient for an objective that came without one, where it is shown to be safe.

The values always come from the function itself, as it was written. It is traced only if it keeps
nothing that it computes, and the trace serves only while it gives the same values.
"""

import gc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, interpreter
from jax_sdprp.interop.scipy.arguments import Region
from jax_sdprp.interop.scipy.calls import Calls, ExhaustedError
from jax_sdprp.problem.inputs import read_objective
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.variables import read_start
from jax_sdprp.vector import Vector

SLOPE_ERROR = 0.05  # by which a difference may disagree with the trace's slope


class Autodiff:
    def __init__(self, calls: Calls, region: Region, x: np.ndarray, f: float) -> None:
        self._calls, self._scale, self._dtype = calls, abs(f), jnp.result_type(float)
        self._objective: Objective | None = None
        if not calls.returns_jax:
            return
        try:
            self._objective = self._trace(x) if self._keeps_nothing(x) else None
            if self._objective and interpreter.uses(
                self._objective.traced.code.jaxpr, ["stop_gradient"]
            ):
                self._check_slope(region, x, f)
        except ExhaustedError:
            raise
        except Exception:  # whatever it cannot do with a tracer, it can with numbers
            self._objective = None

    def gradient(self, x: np.ndarray, f: float) -> np.ndarray | None:
        """The gradient at x, where `fun` gave f; or None if differences must find it."""
        if self._objective is None:
            return None
        both = np.asarray(cache.call(_evaluate, self._objective, x.astype(self._dtype)), float)
        if not np.isfinite(f):
            return both[1:]
        if not abs(both[0] - f) <= self._objective.eps**0.5 * max(abs(f), self._scale):
            self._objective = None
            return None
        return both[1:] if np.isfinite(both).all() else None  # JAX finds ‖x‖ singular at 0

    def _keeps_nothing(self, x: np.ndarray) -> bool:
        """Whether no array outlives a call. Under a trace, each that does would be a tracer."""
        before = jax.live_arrays()
        known = set(map(id, before))
        self._calls.output(x, jnp.array)
        if known.issuperset(map(id, jax.live_arrays())):
            return True
        gc.collect()
        return known.issuperset(map(id, jax.live_arrays()))

    def _trace(self, x: np.ndarray) -> Objective:
        # Floats among the args are data if they can be, so that a sweep over one compiles once.
        calls = self._calls
        floats = {i: arg for i, arg in enumerate(calls.args) if isinstance(arg, float)}

        def fun(x: Array, numbers: dict[int, Any]) -> Any:
            calls.count(1)
            return calls.fun(x, *(numbers.get(i, arg) for i, arg in enumerate(calls.args)))

        packing, point = read_start(x.astype(self._dtype))
        objective = read_objective(fun, (floats,), False, False, packing, point)
        cache.call(_evaluate, objective, point.leaves[0])  # it may have no derivative
        return objective

    def _check_slope(self, region: Region, x: np.ndarray, f: float) -> None:
        """Drop the trace if `stop_gradient` hides a slope that differences see."""
        assert self._objective is not None
        eps, g = self._objective.eps, self.gradient(x, f)
        step = (
            eps**0.4
            * np.where(x == 0, 1, abs(x))
            * np.random.default_rng(0).uniform(0.5, 1, x.size)
        )
        far = np.clip(
            np.where(x + step <= region.upper, x + step, x - step), region.lower, region.upper
        )
        (f_far,) = self._calls.values([far], 1)
        g_far = self.gradient(far, f_far)
        if g is not None and g_far is not None:
            error = abs(f_far - f - (g + g_far) @ (far - x) / 2)
            if error > SLOPE_ERROR * abs(f_far - f) + 16 * eps * abs(f):
                self._objective = None


def _evaluate(objective: Objective, x: Array) -> Array:
    evaluation = objective(Vector([x]))
    return jnp.concatenate([evaluation.f[None].astype(x.dtype), *evaluation.gradient().leaves])
