"""The end of a solve, in SciPy's words."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from jax_sdprp.result import Status

Pair = tuple[np.ndarray, np.ndarray]  # a step, and the change in the gradient

NEW_SHARE = 1e-6  # a pair with less of its curvature outside the span of newer ones adds nothing
SKEW = 0.1  # nor does one whose disagreement with them is over this share of what it adds
MOST_DIAGONAL = 64  # variables for which `hess_inv` may start from a diagonal, at a pair for each


class Ending(NamedTuple):
    status: int  # L-BFGS-B's: 0 for success, 1 for a limit, 99 for the callback, 2 for the rest
    message: str


ENDINGS = {
    Status.CONVERGED: Ending(0, "Converged: the projected gradient meets gtol."),
    Status.MAX_STEPS: Ending(
        1, "Stopped at the iteration limit. Raise maxiter, or restart from x."
    ),
    Status.MAX_EVALS: Ending(
        1, "Stopped at the evaluation limit. Raise maxfun, or restart from x."
    ),
    Status.STALLED: Ending(
        2,
        "Stalled: no step makes progress, and gtol is not met. Check jac, check that fun is "
        "smooth and finite near x, loosen gtol, or compute fun in float64.",
    ),
    Status.WORKING_PRECISION: Ending(
        0,
        "Converged to working precision: the gradient that remains is rounding noise.",
    ),
    Status.NOT_FINITE: Ending(
        2, "Check the data for NaN, and start (or set the bounds) inside the domain of fun."
    ),
    Status.UNBOUNDED: Ending(
        2, "fun is apparently unbounded below. Check its sign, and the bounds."
    ),
    Status.RUNNING: Ending(99, "`callback` raised `StopIteration`."),
}
_SLOWED = [ENDINGS[status] for status in (Status.MAX_STEPS, Status.MAX_EVALS, Status.STALLED)]
SMALL_FALL = Ending(0, "Converged: the relative reduction of f meets ftol.")
NEGATIVE_FTOL = Ending(2, "No step was taken, because ftol is negative. Leave it out, or pass 0.")
UNRESOLVED = Ending(
    2,
    "Noise, rounding or a kink makes fun too coarse for finite differences to show that gtol is "
    "met. Pass jac, scale fun down, or loosen gtol.",
)
_KINK_CURE = (
    "Make fun smooth: write |r| as u + v, with r = u - v and u, v >= 0, or use a Huber loss. "
    "If fun is piecewise linear, use scipy.optimize.linprog."
)
KINK = Ending(
    2,
    "fun has a kink near x, as of abs or max, so finite differences cannot show that x is a "
    f"minimum. {_KINK_CURE}",
)
MET_KINK = (
    f"A likely cause is a kink, as of abs or max, that the finite differences met. {_KINK_CURE}"
)


class Outcome(NamedTuple):
    x: np.ndarray
    f: float
    g: np.ndarray
    ending: Ending
    nit: int
    pairs: list[Pair]  # the last few
    met_kink: bool

    def for_scipy(self, nfev: int, njev: int) -> OptimizeResult:
        updates = self.pairs + (conjugate := _conjugate(self.pairs))
        if 0 < len(conjugate) < self.x.size <= MOST_DIAGONAL:
            updates = _diagonal(self.pairs) + updates
        pairs: np.ndarray = np.reshape(updates, (-1, 2, self.x.size))
        blames_kink = self.met_kink and self.ending in _SLOWED
        return OptimizeResult(
            x=np.array(self.x),
            fun=self.f,
            jac=np.array(self.g),
            hess_inv=LbfgsInvHessProduct(pairs[:, 0], pairs[:, 1]),
            success=self.ending.status == 0,
            status=self.ending.status,
            message=f"{self.ending.message} {MET_KINK}" if blames_kink else self.ending.message,
            nit=self.nit,
            nfev=nfev,
            njev=njev,
        )


@np.errstate(all="ignore")
def _diagonal(pairs: list[Pair]) -> list[Pair]:
    """Pairs that turn the identity into the diagonal that these suggest.

    The solver learns such a diagonal, and so it can end before its steps have spanned the space.
    """
    s, y = np.linalg.norm(pairs, axis=0)
    units = np.eye(s.size)[(s * y > 0) & (s * y < np.inf)]
    return [(unit * s, unit * y) for unit in units]


@np.errstate(all="ignore")
def _conjugate(pairs: list[Pair]) -> list[Pair]:
    """The pairs made conjugate to the newest, for as far back as one quadratic explains them.

    A BFGS update spoils the secant equations before it, unless the steps are conjugate. An exact
    line search makes them so, and ours is far from exact.
    """
    kept: list[Pair] = []
    for s, y in reversed(pairs):
        curvature, skew = s @ y, 0.0
        for known_s, known_y in kept:  # each has s·y = 1
            share = known_y @ s
            skew += abs(known_s @ y - share)
            s, y = s - share * known_s, y - share * known_y
        if s @ y > max(NEW_SHARE * curvature, (skew / SKEW) ** 2):
            kept.append((s / np.sqrt(s @ y), y / np.sqrt(s @ y)))
    return kept[::-1]
