"""The arguments that SciPy hands to a custom method, checked."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jax_sdprp.methods.projected import SDPRP
from jax_sdprp.problem.arrays import locate, to_real_array
from jax_sdprp.problem.settings import check_callable, parameters, read_limit

DEFAULT_LIMIT = 15_000  # L-BFGS-B's maxiter and maxfun
CALLS_PER_VARIABLE = 500  # without jac, the least default maxfun: we go on longer than L-BFGS-B
SILENT = ("disp", "iprint", "maxls")  # they ask for nothing that bears on the answer
USER_FRAME = 4  # a reader here, scipy_method, scipy.optimize.minimize, its caller

Callback = Callable[[np.ndarray, float], bool]  # of an iterate and its value: whether to stop


class Region(NamedTuple):
    """The start, inside its bounds. All are float64 vectors of one length."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def residual(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The projected gradient, as a step."""
        return np.clip(-g, self.lower - x, self.upper - x)

    def ahead(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """x plus the steps; or minus them, where they do not fit and there is more room behind."""
        forward = self.upper - x >= np.minimum(steps, x - self.lower)
        return np.clip(np.where(forward, x + steps, x - steps), self.lower, self.upper)


class Options(NamedTuple):
    method: SDPRP
    gtol: float | None
    ftol: float
    maxiter: int
    maxfun: int
    eps: np.ndarray | None
    finite_diff_rel_step: np.ndarray | None
    workers: Callable[..., Any] | None


def read_region(x0: Any, bounds: Any) -> Region:
    x0 = np.atleast_1d(np.asarray(to_real_array(x0, "x0"), float))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a vector with at least one entry, not of shape {x0.shape}.")
    try:
        lower, upper = (np.broadcast_to(side, x0.shape) for side in _sides(bounds))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds, or a (min, max) pair for each of the {x0.size} entries of "
            f"x0: {error}"
        ) from None
    if (empty := ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).any():
        i = np.argmax(empty)
        raise ValueError(
            f"bounds[{i}] = ({lower[i]}, {upper[i]}) holds no finite number. Give (min, max), "
            "with None or ±inf for no bound."
        )
    x0 = np.clip(x0, lower, upper)
    if not np.isfinite(x0).all():
        raise ValueError(f"{locate('x0', x0, ~np.isfinite(x0))} is not finite.")
    return Region(x0, lower.copy(), upper.copy())


def _sides(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        lower, upper = None, None
    elif isinstance(bounds, Bounds):
        lower, upper = bounds.lb, bounds.ub
    else:
        lower, upper = zip(*bounds, strict=True)
    return _side(lower, -np.inf), _side(upper, np.inf)


def _side(entries: Any, missing: float) -> np.ndarray:
    if isinstance(entries, np.ndarray) and entries.dtype != object:
        side = entries.astype(float)
    else:
        entries = [None] if entries is None else entries
        side = np.array([np.nan if e is None else np.asarray(e).item() for e in entries], float)
    return np.where(np.isnan(side), missing, side)


def read_options(given: dict[str, Any], size: int, has_gradient: bool) -> Options:
    """L-BFGS-B's options. Those with no meaning here get SciPy's warning."""
    given = {
        name: value for name, value in given.items() if value is not None and name not in SILENT
    }
    if given.get("workers") == 1:
        del given["workers"]
    name = "gtol" if "gtol" in given else "tol"
    gtol = given.pop("gtol", given.pop("tol", None))
    memory = given.pop("maxcor", None)
    calls = DEFAULT_LIMIT if has_gradient else max(DEFAULT_LIMIT, CALLS_PER_VARIABLE * size)
    # As for L-BFGS-B, a negative tolerance turns its test off, and a limit can be no tighter.
    gtol = -1 if gtol is None else _read_number(gtol, name)
    maxiter = max(np.ceil(_read_number(given.pop("maxiter", DEFAULT_LIMIT), "maxiter")), 0)
    maxfun = max(np.floor(_read_number(given.pop("maxfun", calls), "maxfun")), 1)
    options = Options(
        SDPRP() if memory is None else SDPRP(int(read_limit(memory, "maxcor", 0))),
        None if gtol < 0 else gtol,
        _read_number(given.pop("ftol", 0), "ftol"),
        int(read_limit(maxiter, "maxiter", 0)),
        int(read_limit(maxfun, "maxfun", 1)),
        _read_step(given.pop("eps", None), "eps", size),
        _read_step(given.pop("finite_diff_rel_step", None), "finite_diff_rel_step", size),
        given.pop("workers") if callable(given.get("workers")) else None,
    )
    if given:
        message = f"Unknown solver options: {', '.join(given)}"
        warnings.warn(message, OptimizeWarning, stacklevel=USER_FRAME)
    return options


def _read_number(number: Any, name: str) -> float:
    with contextlib.suppress(TypeError, ValueError):
        if (item := np.asarray(number).item()) >= -np.inf:
            return float(item)
    raise ValueError(f"{name} = {number!r}, but it must be a number.")


def _read_step(step: Any, name: str, size: int) -> np.ndarray | None:
    if step is None:
        return None
    step = np.abs(np.asarray(to_real_array(step, name), float))
    if step.shape not in ((), (1,), (size,)):
        raise ValueError(f"{name} has shape {step.shape}, but x0 has {size} entries.")
    if not np.isfinite(step).all():
        raise ValueError(f"{locate(name, step, ~np.isfinite(step))} is not finite.")
    return step


def check_unused(constraints: Any, **hessians: Any) -> None:
    if constraints is not None and (
        not isinstance(constraints, list | tuple | dict) or constraints
    ):
        raise ValueError(
            "constraints were given, but scipy_method handles only bounds. Write them with JAX and "
            'call jax_sdprp.minimize, or use method="SLSQP" or "trust-constr".'
        )
    for name, hessian in hessians.items():
        if hessian is not None:
            message = f"Method scipy_method does not use Hessian information ({name})."
            warnings.warn(message, RuntimeWarning, stacklevel=USER_FRAME)


def read_callback(callback: Any) -> Callback | None:
    """Either of SciPy's two conventions."""
    if callback is None:
        return None
    check_callable(callback, "callback")
    wants_result = set(parameters(callback)) == {"intermediate_result"}

    def stops(x: np.ndarray, f: float) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=x.copy(), fun=f))
            else:
                callback(x.copy())
        except StopIteration:
            return True
        return False

    return stops
