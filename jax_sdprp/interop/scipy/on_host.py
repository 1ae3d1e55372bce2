"""A solve whose objective runs in Python, as it was written, between compiled passes."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jax_sdprp.box import Box
from jax_sdprp.choosing import choose
from jax_sdprp.interop.scipy import autodiff
from jax_sdprp.interop.scipy.arguments import Callback, Options, Region
from jax_sdprp.interop.scipy.ask_tell import AskTell
from jax_sdprp.interop.scipy.calls import Calls, ExhaustedError
from jax_sdprp.interop.scipy.differences import NEAR, Differences
from jax_sdprp.interop.scipy.intervals import CLEAR
from jax_sdprp.interop.scipy.outcome import (
    ENDINGS,
    KINK,
    NEGATIVE_FTOL,
    SMALL_FALL,
    UNRESOLVED,
    Ending,
    Outcome,
    Pair,
)
from jax_sdprp.problem.inputs import Start
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.settings import check_room, read_limits
from jax_sdprp.problem.variables import read_start
from jax_sdprp.result import CUT_SHORT, Status, what_is_not_finite
from jax_sdprp.vector import Vector

PAIRS = 10  # for `hess_inv`, as in L-BFGS-B
START_SHARE = 0.1  # of x0: the size of a variable that has come near zero
DIFFERENCES_EPS = 1e-11  # about the rounding in a gradient from differences of float64 values
FTOL_RUN = 3  # iterations in a row that must meet ftol; one may be only a poor direction
SUSPECT = 4  # rejected trials after which a guessed gradient is measured
STEEP = 0.9  # the line search accepts no trial that keeps more of the first slope than this


class Point(NamedTuple):
    x: np.ndarray
    f: float
    g: np.ndarray
    told: float  # the value that the solver is given
    guessed: bool  # whether g is from differences that were not measured here


class HostSolve:
    """One solve, in the precision that JAX has when it runs."""

    def __init__(
        self, calls: Calls, region: Region, options: Options, callback: Callback | None
    ) -> None:
        self._calls, self._region, self._options, self._callback = calls, region, options, callback
        self._differences = Differences(calls, region, options)
        self._point = Point(region.x0, np.nan, np.full_like(region.x0, np.nan), np.nan, False)
        self._exact = calls.has_gradient  # whether the gradient needs no differences
        self._traced: Objective | None = None
        self._pairs: list[Pair] = []
        self._nit = self._small_falls = 0

    def run(self) -> Outcome:
        x, options, solver = self._region.x0, self._options, None
        ending = NEGATIVE_FTOL if options.ftol < 0 else None
        try:
            self._first_f, paired = self._calls.first(x)
            self._point = self._point._replace(f=self._first_f)
            asks_for_differences = (options.eps, options.finite_diff_rel_step, options.workers)
            if (
                self._calls.returns_jax
                and not self._exact
                and all(o is None for o in asks_for_differences)
            ):
                self._traced = autodiff.traced(self._calls, self._region, self._first_f)
                self._exact = self._traced is not None
            self._point = self._with_gradient(x, self._first_f, paired)
            while ending is None:
                ending = self._iterate(solver := self._solver())
        except ExhaustedError:
            ending = ENDINGS[Status.MAX_EVALS]
            if solver is not None and not self._point.guessed:  # it may have all but converged
                ending = _ending(solver, exhausted=True)
        x, f, g, *_ = self._point
        if not self._exact:
            strictly = self._options.gtol is not None and ending is not SMALL_FALL
            if ending.status == 0 and not self._differences.resolves(x, g, strictly):
                ending = UNRESOLVED
            if ending.status == 0 and ending is not SMALL_FALL:
                try:
                    x, f, is_minimum = self._differences.confirm(x, f, g)
                    ending = ending if is_minimum else KINK
                except ExhaustedError:
                    ending = ENDINGS[Status.MAX_EVALS]
            g = np.where(self._region.lower < self._region.upper, g, np.nan)  # as L-BFGS-B has it
        return Outcome(x, f, g, ending, self._nit, self._pairs, self._differences.met_kink)

    def _iterate(self, solver: AskTell) -> Ending | None:
        """Run the solver to its end; or until its precision or its gradient proves wrong."""
        self._point = self._point._replace(told=self._point.f)
        trial, lowest, rejected, eps = self._point, self._point, 0, self._eps()
        while True:
            nit, restarting, last = solver.nit, solver.restarting, self._point
            solver.tell(trial.told, trial.g)
            finite = np.isfinite(trial.g).all()
            rejected, lowest = rejected + 1, trial if finite and trial.f < lowest.f else lowest
            if solver.nit > nit or (restarting and finite):
                self._point, rejected = trial, 0
            if solver.nit > nit:
                self._note_step(last, trial)
                if self._callback is not None and self._callback(trial.x, trial.f):
                    return ENDINGS[Status.RUNNING]
            while solver.due:
                solver.run_check(self._probe)
            if solver.status is not Status.RUNNING:
                ending = _ending(solver, exhausted=False)
                if ending.status == 0 and self._is_stranded(lowest):
                    self._point = lowest
                    return None
                doubtful = ending.status == 0 or solver.status is Status.STALLED
                return None if doubtful and self._was_misled() else ending
            if self._small_falls >= FTOL_RUN:
                return None if self._was_misled() else SMALL_FALL
            short = self._differences.is_short(solver.trial - self._point.x, NEAR)
            if rejected >= SUSPECT and short and self._was_misled():
                return None
            if self._eps() != eps:
                return None
            if solver.restarting:
                self._differences.doubt()
            trial = self._evaluate(solver.trial, bool(solver.restarting) or short)

    def _is_stranded(self, lowest: Point) -> bool:
        """Whether a search passed a lower point for a plateau, where differences see no slope."""
        f, noise = self._point.f, self._differences.noise
        margin = CLEAR * noise + DIFFERENCES_EPS * abs(f)
        return not self._exact and lowest.f < f - margin

    def _was_misled(self) -> bool:
        """Measure the gradient here if it was guessed, and say whether the guess was far off."""
        x, f, g, told, guessed = self._point
        if not guessed:
            return False
        self._differences.doubt()
        self._point = self._with_gradient(x, f, None)._replace(told=told, guessed=False)
        return self._differences.contradicts(x, self._point.g, g)

    def _evaluate(self, x: np.ndarray, needs_gradient: bool) -> Point:
        f, paired = self._calls.output(x)
        if self._exact:
            return self._with_gradient(x, f, paired)
        last, noise, (_, lower, upper) = self._point, self._differences.noise, self._region
        with np.errstate(all="ignore"):
            s = x - last.x
            slope, rise = last.g @ s, f - last.f
            # A trial far above the last point is rejected, and a parabola gives the slope that
            # the search needs. But only a true gradient shows whether a new bound is singular.
            overshoots = slope < 0 and 1e-6 * abs(last.f) + CLEAR * noise < rise < np.inf
            landed = ((s != 0) & ((x == lower) | (x == upper))).any()
            if overshoots and not (needs_gradient or landed):
                return Point(x, f, last.g * (2 * rise / slope - 1), f, True)
        point = self._with_gradient(x, f, None)
        with np.errstate(all="ignore"):
            # Where noise hides the change in f, the slopes give it: by the trapezoid rule.
            smooth = last.told + (slope + point.g @ s) / 2
            harmless = f <= self._first_f or point.g @ s < STEEP * slope
        hidden = s.any() and self._differences.hides(s, smooth - f)
        return point._replace(told=smooth) if hidden and harmless else point

    def _probe(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        point = self._with_gradient(x, *self._calls.output(x), probe=True)
        return point.f, point.g

    def _with_gradient(self, x: np.ndarray, f: float, paired: object, probe: bool = False) -> Point:
        calls, differences = self._calls, self._differences
        if calls.has_gradient:
            g = calls.gradient(x, paired)
        # JAX finds the slope of ‖x‖ singular at 0, and differences do not.
        elif self._traced is None or not np.isfinite(g := autodiff.at(self._traced, x)[1]).all():
            g = differences.gradient(x, f, probe)
        calls.njev += 1
        return Point(x, f, g, f, not (self._exact or differences.is_measured(x)))

    def _eps(self) -> float:
        noisier = not self._exact and self._options.gtol is None
        return max(self._calls.eps, DIFFERENCES_EPS) if noisier else self._calls.eps

    def _solver(self) -> AskTell:
        options, self._small_falls = self._options, 0
        with jax.enable_x64(True):
            packing, x0 = read_start(self._point.x)
            limits = read_limits(options.gtol, options.maxiter - self._nit, options.maxfun)
        objective = dataclasses.replace(Objective.absent(np.float64), eps=self._eps())
        box = Box(Vector([self._region.lower]), Vector([self._region.upper]))
        problem = choose(options.method, objective, packing, x0, by_default=options.gtol is None)
        check_room(problem.method.pairs, x0, problem)
        return AskTell(problem, Start(x0, box, limits))

    @np.errstate(all="ignore")
    def _note_step(self, old: Point, new: Point) -> None:
        self._nit += 1
        s, y = new.x - old.x, new.g - old.g
        size = np.maximum(abs(new.x), START_SHARE * abs(self._region.x0))
        # Over the last, tiny steps, y is mostly noise.
        if 0 < s @ y < np.inf and (abs(s) > self._eps() ** 0.5 * size).any():
            self._pairs = [*self._pairs[1 - PAIRS :], (s, y)]
        if self._options.ftol:
            # Our steps follow each variable's size, so one that starts tiny can lag. Count too
            # what L-BFGS-B's scaled gradient step would gain.
            step = self._region.residual(new.x, new.g * np.nan_to_num(abs(s @ y) / (y @ y)))
            fall = max(old.f - new.f, -new.g @ step / 2) / max(abs(old.f), abs(new.f), 1)
            self._small_falls = self._small_falls + 1 if fall <= self._options.ftol else 0


def _ending(solver: AskTell, exhausted: bool) -> Ending:
    result = solver.result(exhausted)
    status, message = ENDINGS[Status(result.status)]
    if result.status == Status.NOT_FINITE:
        plain = dataclasses.replace(result, grad=result.grad.leaves[0])
        message = f"{what_is_not_finite(plain)} {message}"
    return Ending(status, f"{message} {CUT_SHORT}" if result._cut_short and not status else message)
