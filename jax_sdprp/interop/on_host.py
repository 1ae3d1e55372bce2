"""A solve whose objective runs in Python, with one compiled pass between its calls."""

from typing import Any

import numpy as np

from jax_sdprp.interop.arguments import Callback, Options, Region
from jax_sdprp.interop.ask_tell import AskTell
from jax_sdprp.interop.calls import Calls, ExhaustedError, precision_of, to_float
from jax_sdprp.interop.differences import Differences
from jax_sdprp.interop.outcome import Outcome
from jax_sdprp.problem.inputs import read_problem
from jax_sdprp.result import Status


def solve(
    calls: Calls,
    first: tuple[Any, Any],
    region: Region,
    options: Options,
    callback: Callback | None,
) -> Outcome:
    """Solve, given `first`, the output of the user's function at the start."""
    x, f, paired, precision = region.x0, to_float(first[0]), first[1], precision_of(first[0])
    start = read_problem(*region, options.gtol, options.maxiter, options.maxfun)
    solver = AskTell(start, options.method, precision)
    differences = None if calls.has_gradient else Differences(calls, region, options, precision)

    try:
        while True:
            g = calls.gradient(x, paired) if differences is None else differences.gradient(x, f)
            nit = solver.nit
            solver.tell(f, g)
            if callback is not None and solver.nit > nit and callback(x, f):
                status = Status.RUNNING
                break
            if (status := solver.status) is not Status.RUNNING:
                break
            x = solver.trial
            if differences is not None and solver.restarting:
                differences.refine()
            value, paired = calls.output(x)
            f = to_float(value)
    except ExhaustedError:
        if calls.njev == 0 and np.isfinite(f):
            return Outcome(x, f, np.full_like(x, np.nan), Status.MAX_EVALS, 0, calls.nfev, 0)
        status = Status.MAX_EVALS

    point = solver.point()
    x, f, g = point.x.tree, float(point.f), point.g.tree
    if differences is not None:
        if status is Status.CONVERGED and not differences.resolves(x, f, g):
            status = Status.WORKING_PRECISION
        g = np.where(differences.movable, g, np.nan)  # as L-BFGS-B reports fixed variables
    return Outcome(x, f, g, status, solver.nit, calls.nfev, calls.njev)
