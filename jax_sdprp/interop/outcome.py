"""The end of a solve, in SciPy's words."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from jax_sdprp.result import Status

# L-BFGS-B's statuses: 0 for success, 1 for a limit, 99 for the callback, and 2 for the rest.
_ENDINGS = {
    Status.CONVERGED: (0, "Converged: the projected gradient meets gtol."),
    Status.MAX_STEPS: (1, "Stopped at the iteration limit. Raise maxiter, or restart from x."),
    Status.MAX_EVALS: (1, "Stopped at the evaluation limit. Raise maxfun, or restart from x."),
    Status.STALLED: (
        2,
        "Stalled: no step makes progress, and gtol is not met. Check jac, check that fun is "
        "smooth and finite near x, or loosen gtol.",
    ),
    Status.WORKING_PRECISION: (
        2,
        "Rounding in fun is too coarse for finite differences to show that gtol is met. Pass jac, "
        "scale fun down, or loosen gtol.",
    ),
    Status.NOT_FINITE: (
        2,
        "fun or its gradient is not finite at x0. Check the data for NaN, and start (or set the "
        "bounds) inside the domain of fun.",
    ),
    Status.UNBOUNDED: (2, "fun is apparently unbounded below. Check its sign, and the bounds."),
    Status.RUNNING: (99, "`callback` raised `StopIteration`."),
}


class Outcome(NamedTuple):
    x: np.ndarray
    f: float
    g: np.ndarray
    status: Status  # RUNNING if the callback stopped the solve
    nit: int
    nfev: int
    njev: int

    def for_scipy(self) -> OptimizeResult:
        status, message = _ENDINGS[self.status]
        return OptimizeResult(
            x=np.array(self.x),
            fun=self.f,
            jac=np.array(self.g),
            success=status == 0,
            status=status,
            message=message,
            nit=self.nit,
            nfev=self.nfev,
            njev=self.njev,
        )
