"""A solve whose objective runs in Python, as it was written, between compiled passes."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from jax_sdprp.box import Box
from jax_sdprp.interop.scipy.arguments import Callback, Options, Region
from jax_sdprp.interop.scipy.ask_tell import AskTell
from jax_sdprp.interop.scipy.autodiff import Autodiff
from jax_sdprp.interop.scipy.calls import Calls, ExhaustedError
from jax_sdprp.interop.scipy.differences import Differences
from jax_sdprp.interop.scipy.outcome import Outcome
from jax_sdprp.problem.inputs import Start, with_method
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.settings import read_limits
from jax_sdprp.problem.variables import read_start
from jax_sdprp.result import Status
from jax_sdprp.vector import Vector

PAIRS = 10  # for `hess_inv`, as in L-BFGS-B
DIFFERENCES_EPS = 1e-11  # about the rounding in a gradient from differences of float64 values


class HostSolve:
    """One solve, in the precision that JAX has when it runs."""

    def __init__(
        self, calls: Calls, region: Region, options: Options, callback: Callback | None
    ) -> None:
        self._calls, self._region, self._options, self._callback = calls, region, options, callback
        self._differences = Differences(calls, region, options)
        self._autodiff: Autodiff | None = None
        self._by_differences = False  # how the last gradient was found
        self._pairs: collections.deque[Any] = collections.deque(maxlen=PAIRS)
        self.nit = 0

    def run(self) -> Outcome:
        x, calls, solver = self._region.x0, self._calls, None
        f, g, status = np.nan, np.full_like(x, np.nan), Status.MAX_EVALS
        try:
            f, paired = calls.first(x)
            if not calls.has_gradient:
                self._autodiff = Autodiff(calls, self._region, x, f)
            g = self._gradient(x, f, paired)
            while True:  # a new solver takes over if the values turn out to have another precision
                eps, solver = self._eps(), self._solver(x)
                ending, x, f, g = self._iterate(solver, eps, x, f, g)
                if ending is not None:
                    status = ending
                    break
        except ExhaustedError:
            status = Status.MAX_EVALS
        cut_short = False
        if solver is not None:
            result = solver.result(status is Status.MAX_EVALS)
            x, f, g = result.x.leaves[0], float(result.fun), result.grad.leaves[0]
            cut_short = bool(result._cut_short)
            status = status if status is Status.RUNNING else Status(int(result.status))
        outcome = Outcome(x, f, g, status, self.nit, list(self._pairs), cut_short)
        if self._by_differences:
            resolved = status > Status.WORKING_PRECISION or self._differences.resolves(x, f, g)
            g = np.where(self._differences.movable, g, np.nan)  # as L-BFGS-B has it
            outcome = outcome._replace(g=g, resolved=resolved)
        return outcome

    def _iterate(
        self, solver: AskTell, eps: float, x: np.ndarray, f: float, g: np.ndarray
    ) -> tuple[Status | None, np.ndarray, float, np.ndarray]:
        """From the evaluation at x to the end, or until the precision changes."""
        last = x, f, g
        while True:
            nit = solver.nit
            solver.tell(f, g)
            if solver.nit > nit:
                self.nit += 1
                self._note_pair(x - last[0], g - last[2], x, eps)
                last = x, f, g
                if self._callback is not None and self._callback(x, f):
                    return Status.RUNNING, *last
            while solver.due >= 0:
                self._differences.refine()
                solver.run_check(self._evaluate)
            if solver.status is not Status.RUNNING:
                return solver.status, *last
            if self._calls.eps != self._precision:
                return None, *last
            if solver.restarting:
                self._differences.refine()
            x = solver.trial
            f, g = self._evaluate(x)

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        f, paired = self._calls.output(x)
        return f, self._gradient(x, f, paired)

    def _gradient(self, x: np.ndarray, f: float, paired: object) -> np.ndarray:
        g: np.ndarray | None
        if self._autodiff is None:
            g = self._calls.gradient(x, paired)
        else:
            g = self._autodiff.gradient(x, f)
        self._by_differences = g is None
        g = self._differences.gradient(x, f) if g is None else g
        self._calls.njev += 1
        return g

    def _eps(self) -> float:
        noisier = self._by_differences and self._options.gtol is None
        return max(self._calls.eps, DIFFERENCES_EPS) if noisier else self._calls.eps

    def _solver(self, x: np.ndarray) -> AskTell:
        options, self._precision = self._options, self._calls.eps
        with jax.enable_x64(True):
            packing, x0 = read_start(x)
            limits = read_limits(options.gtol, options.maxiter - self.nit, options.maxfun)
        objective = dataclasses.replace(Objective.absent(np.float64), eps=self._eps())
        box = Box(Vector([self._region.lower]), Vector([self._region.upper]))
        return AskTell(with_method(objective, options.method, packing, x0), Start(x0, box, limits))

    def _note_pair(self, s: np.ndarray, y: np.ndarray, x: np.ndarray, eps: float) -> None:
        with np.errstate(all="ignore"):  # over the last, tiny steps, y is mostly noise
            if 0 < s @ y < np.inf and (abs(s) > eps**0.5 * abs(x)).any():
                self._pairs.append((s, y))
