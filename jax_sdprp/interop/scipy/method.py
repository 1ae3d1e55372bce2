"""`scipy_method`: the solver as a custom method of `scipy.optimize.minimize`."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jax_sdprp import form
from jax_sdprp.compiling.products import full_precision
from jax_sdprp.interop.scipy.arguments import (
    Callback,
    Options,
    Region,
    check_unused,
    read_callback,
    read_options,
    read_region,
)
from jax_sdprp.interop.scipy.calls import EPS_32, Calls
from jax_sdprp.interop.scipy.forks import check_not_forked
from jax_sdprp.interop.scipy.on_host import HostSolve
from jax_sdprp.interop.scipy.outcome import ENDINGS, UNRESOLVED, Outcome
from jax_sdprp.result import Status

SAME_VALUE = 1e-4  # the most, relative to f, that float32's rounding is taken to explain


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
    """A replacement for `method="L-BFGS-B"` in `scipy.optimize.minimize`.

    >>> from scipy.optimize import minimize, rosen
    >>> from jax_sdprp import scipy_method
    >>> result = minimize(rosen, [0, 0], method=scipy_method, bounds=[(None, 0.5), (0, None)])
    >>> print(result.x.round(4), result.success)
    [0.5  0.25] True

    With `gtol` or `tol`, success means that the projected gradient meets it. Without, the solve
    stops as `minimize` does with `tol=None`. A small change in f is enough only if `ftol` is given.

    Args:
        fun: `fun(x, *args)`. It is called for every evaluation, and only inside the bounds.
        x0: The start. It is clipped to the bounds.
        args: Further arguments of `fun` and `jac`.
        jac: A function, or True if `fun` returns `(value, gradient)`. Without it, JAX
            differentiates a `fun` that can keep no state, and finite differences serve elsewhere.
        hess: Not used.
        hessp: Not used.
        bounds: A `scipy.optimize.Bounds`, or `(min, max)` pairs with None for no bound.
        constraints: There must be none.
        callback: `callback(x)` or `callback(intermediate_result)`, called after each iteration.
            It may raise `StopIteration`.
        **options: L-BFGS-B's `gtol` (or `tol`), `ftol`, `maxiter`, `maxfun`, `maxcor`, `eps`,
            `finite_diff_rel_step` and a map-like `workers`. `disp`, `iprint` and `maxls` are
            ignored, and others get an `OptimizeWarning`.
    """
    check_not_forked()
    check_unused(constraints, hess=hess, hessp=hessp)
    region = read_region(x0, bounds)
    settings = read_options(options, region.x0.size, jac is True or callable(jac))
    stops = read_callback(callback)
    calls = Calls(fun, jac, args if isinstance(args, tuple) else (args,), settings)
    # The objective runs as its user wrote it, so no request could be taken out again for a CPU.
    with full_precision() if form.is_accelerated() else contextlib.nullcontext():
        return _solve(calls, region, settings, stops).for_scipy(calls.nfev, calls.njev)


def _solve(calls: Calls, region: Region, settings: Options, stops: Callback | None) -> Outcome:
    outcome = HostSolve(calls, region, settings, stops).run()

    # Only if float32 has failed is an objective that uses JAX given more than its user chose.
    failed = outcome.ending in (ENDINGS[Status.STALLED], UNRESOLVED)
    if failed and not jax.enable_x64.value and _gains_from_float64(calls, region.x0, outcome):
        rest = settings._replace(maxiter=settings.maxiter - outcome.nit)
        with jax.enable_x64(True):
            second = HostSolve(calls, region._replace(x0=outcome.x), rest, stops).run()
        if np.isfinite(second.f):
            outcome = second._replace(
                nit=outcome.nit + second.nit, pairs=outcome.pairs or second.pairs
            )
    return outcome


def _gains_from_float64(calls: Calls, x0: np.ndarray, outcome: Outcome) -> bool:
    """Whether x64 changes the rounding, and nothing else. It may change a draw, or break a scan."""
    was_float32 = calls.eps == EPS_32
    calls.forget_precision()
    try:
        with jax.enable_x64(True):
            differs = was_float32 or calls.output(outcome.x)[0] != outcome.f
            value = calls.output(x0)[0] if differs else np.nan
    except Exception:
        return False
    return calls.eps < EPS_32 and abs(value - calls.first_value) <= SAME_VALUE * abs(value)
