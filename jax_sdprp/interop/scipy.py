"""`scipy_method`: the solver as a custom method of `scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import Any

import jax
from scipy.optimize import OptimizeResult

from jax_sdprp.interop import compiled, on_host, x64
from jax_sdprp.interop.arguments import check_unused, read_callback, read_options, read_region
from jax_sdprp.interop.calls import Calls


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """A replacement for `method="L-BFGS-B"` in `scipy.optimize.minimize`. It computes in float64.

    >>> from scipy.optimize import minimize, rosen
    >>> from jax_sdprp import scipy_method
    >>> result = minimize(rosen, [0, 0], method=scipy_method, bounds=[(None, 0.5), (0, None)])
    >>> print(result.x.round(4), result.success)
    [0.5  0.25] True

    Success means that the projected gradient is at most `gtol`, never that f changes little.

    Args:
        fun: `fun(x, *args)`, evaluated only inside the bounds. It is first called with a NumPy
            array. If it returns a JAX array and can be traced, the whole solve is compiled, and
            its Python side effects do not recur. Otherwise it is called for every evaluation.
        x0: The start. It is clipped to the bounds.
        args: Further arguments of `fun` and `jac`.
        jac: A function, or True if `fun` returns `(value, gradient)`. Without it, a compiled
            `fun` is differentiated by JAX, and any other by finite differences.
        hess: Not used.
        hessp: Not used.
        bounds: A `scipy.optimize.Bounds`, or `(min, max)` pairs with None for no bound.
        constraints: There must be none.
        callback: `callback(x)` or `callback(intermediate_result)`, called after each iteration.
            It may raise `StopIteration`.
        **options: L-BFGS-B's `gtol` (or `tol`), `maxiter`, `maxfun`, `maxcor`, `eps`,
            `finite_diff_rel_step` and a map-like `workers`. Others get an `OptimizeWarning`.
    """
    check_unused(constraints, hess=hess, hessp=hessp)
    region = read_region(x0, bounds)
    settings = read_options(options, region.x0.size)
    stops = read_callback(callback)
    calls = Calls(fun, jac, args if isinstance(args, tuple) else (args,), settings)

    with x64.enabled(calls.fun, calls.jac, callback, *calls.args):
        # Tracing is no test of a JAX objective: NumPy code made only of operators passes it.
        first = calls.first(region.x0)
        compilable = isinstance(first[0], jax.Array) and calls.nfev < settings.maxfun
        if compilable and (traced := compiled.capture(calls, region.x0)):
            return compiled.solve(traced, calls.nfev, region, settings, stops).for_scipy()
        return on_host.solve(calls, first, region, settings, stops).for_scipy()
