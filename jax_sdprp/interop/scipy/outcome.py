"""The end of a solve, in SciPy's words."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from jax_sdprp.result import CUT_SHORT, Status

# L-BFGS-B's statuses: 0 for success, 1 for a limit, 99 for the callback, and 2 for the rest.
_ENDINGS = {
    Status.CONVERGED: (0, "Converged: the projected gradient meets gtol."),
    Status.MAX_STEPS: (1, "Stopped at the iteration limit. Raise maxiter, or restart from x."),
    Status.MAX_EVALS: (1, "Stopped at the evaluation limit. Raise maxfun, or restart from x."),
    Status.STALLED: (
        2,
        "Stalled: no step makes progress, and gtol is not met. Check jac, check that fun is "
        "smooth and finite near x, loosen gtol, or compute fun in float64.",
    ),
    Status.WORKING_PRECISION: (
        0,
        "Converged to working precision: the gradient that remains is rounding noise.",
    ),
    Status.NOT_FINITE: (
        2,
        "fun or its gradient is not finite at x0. Check the data for NaN, and start (or set the "
        "bounds) inside the domain of fun.",
    ),
    Status.UNBOUNDED: (2, "fun is apparently unbounded below. Check its sign, and the bounds."),
    Status.RUNNING: (99, "`callback` raised `StopIteration`."),
}
_UNRESOLVED = (
    2,
    "Rounding in fun is too coarse for finite differences to show that gtol is met. Pass jac, "
    "scale fun down, or loosen gtol.",
)


class Outcome(NamedTuple):
    x: np.ndarray
    f: float
    g: np.ndarray
    status: Status  # RUNNING if the callback stopped the solve
    nit: int
    pairs: list[tuple[np.ndarray, np.ndarray]]  # the last steps, and changes in the gradient
    cut_short: bool
    resolved: bool = True  # whether finite differences, if any, can vouch for g

    def for_scipy(self, nfev: int, njev: int) -> OptimizeResult:
        status, message = _ENDINGS[self.status] if self.resolved else _UNRESOLVED
        steps, changes = np.reshape(self.pairs, (-1, 2, self.x.size)).swapaxes(0, 1)
        return OptimizeResult(
            x=np.array(self.x),
            fun=self.f,
            jac=np.array(self.g),
            hess_inv=LbfgsInvHessProduct(steps, changes),
            success=status == 0,
            status=status,
            message=f"{message} {CUT_SHORT}" if self.cut_short and not status else message,
            nit=self.nit,
            nfev=nfev,
            njev=njev,
        )
