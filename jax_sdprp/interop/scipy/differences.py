"""Gradients by finite differences that stay inside the box, and follow each variable's own size.

Forward differences cost one call a variable, but their error is often above the tolerance. So they
serve until the gradient or the step is small. Three-point differences follow, at two calls. Once
those seem to meet the tolerance, or a line search fails, they are extrapolated, at four.
"""

from collections.abc import Iterator

import numpy as np

from jax_sdprp.interop.scipy.arguments import Options, Region
from jax_sdprp.interop.scipy.calls import Calls
from jax_sdprp.problem.inputs import DEFAULT_TOL

MARGIN = 100.0  # a difference counts if it is this many times the rounding in f
NOISE_SHARE = 0.1  # a three-point step grows until rounding in f is this fraction of the tolerance
NOISE_ULPS = 4.0  # a slope that so many ulps of f would explain is not known to differ from zero
SPAN_SHARE = 1e-4  # a variable near zero has at least this much of the size that it once had
WIDENING = 30.0  # of a size that turns out too small for f to notice


class Differences:
    """The gradients of one solve. Fixed variables cost nothing, and get a gradient of zero."""

    def __init__(self, calls: Calls, region: Region, options: Options) -> None:
        self._calls, self._options, self._lower, self._upper = calls, options, *region[1:]
        self._tol = DEFAULT_TOL if options.gtol is None else options.gtol
        self.movable = region.lower < region.upper
        self._last = np.full(region.x0.shape, np.inf)
        self._span, self._least = np.zeros((2, region.x0.size))
        self._second_order = self._extrapolating = self._seen_change = False

    def refine(self) -> None:
        """Use the most accurate formula from now on."""
        self._second_order = self._extrapolating = True

    def gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        if not np.isfinite(f):
            return np.full_like(x, np.nan)
        self._span = np.maximum(self._span, abs(x))
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            eps, g = self._calls.eps, self._gradient(x, f)
            return g if self._calls.eps == eps else self._gradient(x, f)

    def resolves(self, x: np.ndarray, f: float, g: np.ndarray) -> bool:
        """Whether a small gradient is evidence, and not just rounding in f."""
        noise = self._calls.eps * abs(f) / (2 * self._wide_step(x, f))
        worst = np.maximum(self._residual(x, g + noise), self._residual(x, g - noise))
        return bool((worst <= 2 * self._tol).all()) or (
            self._options.gtol is None and self._seen_change
        )

    def _gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        eps, g, doubtful = self._calls.eps, np.zeros_like(x), self.movable
        h = self._chosen(x, eps**0.5 * self._size(x))
        self._second_order |= bool((abs(x - self._last) <= MARGIN * h).all())
        is_first, unchanged = np.isinf(self._last).all(), np.zeros_like(doubtful)
        self._last = x
        if not self._second_order:
            (g[doubtful],) = self._slopes(x, f, doubtful, self._one_sided(x, h))
            noise = MARGIN * eps * abs(f) / h
            self._second_order = bool(
                (self._residual(x, g) <= np.maximum(MARGIN * self._tol, noise)).all()
            )
            unchanged = doubtful & (g == 0)
            if not self._second_order:  # only those that may be too small to show
                doubtful = unchanged | (doubtful & (abs(g) <= noise) & (self._size(x) < 1))
        if doubtful.any():
            g[doubtful] = self._accurate(x, f, doubtful)
        if is_first and (unchanged & (abs(g) * h > MARGIN * eps * abs(f))).any():
            self._calls.assume_float32()  # fun missed a step that has a slope, so it rounds x
        return g

    def _accurate(self, x: np.ndarray, f: float, which: np.ndarray) -> np.ndarray:
        """Three-point slopes: centred if there is room, or else to one side."""
        g, pending, eps = np.zeros_like(x), which, self._calls.eps
        while pending.any():
            near, far = self._stencil(x, f)
            g[pending], change = self._parabola(x, f, pending, near, far)
            unseen = pending.copy()
            unseen[pending] = change <= MARGIN * eps * abs(f)
            # A start of 1e-8 may be a parameter's true size, or a bound that keeps it positive.
            size, widest = self._size(x), np.maximum(self._span, 1)
            pending = unseen & (size < widest) & (self._options.eps is None)
            self._least = np.where(pending, np.minimum(size * WIDENING, widest), self._least)
        met = (self._residual(x, g) <= self._tol).all()
        self._extrapolating |= self._second_order and bool(met)
        if self._extrapolating:
            fine, _ = self._parabola(x, f, which, _halfway(x, near), _halfway(x, far))
            g[which] = (
                fine + (fine - g[which]) / 3
            )  # Richardson: half the step has a quarter the error
        if self._options.gtol is None:
            g[abs(g * (far - x)) <= NOISE_ULPS * eps * abs(f)] = 0
        return g[which]

    def _stencil(self, x: np.ndarray, f: float) -> tuple[np.ndarray, np.ndarray]:
        h = self._wide_step(x, f)
        centred = (x - h >= self._lower) & (x + h <= self._upper)
        far = np.where(centred, x + h, self._one_sided(x, 2 * h))
        return np.where(centred, x - h, _halfway(x, far)), far

    def _parabola(
        self, x: np.ndarray, f: float, which: np.ndarray, near: np.ndarray, far: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope of the parabola through x, `near` and `far`, and the largest change in f."""
        to_near, to_far = self._slopes(x, f, which, near, far)
        near, far = (near - x)[which], (far - x)[which]
        weight = np.where(near == far, 0, near / (far - near))
        return to_near + weight * (to_near - to_far), np.maximum(
            abs(to_near * near), abs(to_far * far)
        )

    def _size(self, x: np.ndarray) -> np.ndarray:
        size = np.maximum(abs(x), np.minimum(SPAN_SHARE * self._span, 0.01))
        return np.maximum(np.where(size > 0, size, 1), self._least)

    def _wide_step(self, x: np.ndarray, f: float) -> np.ndarray:
        eps, size = self._calls.eps, self._size(x)
        quiet = eps * abs(f) / (NOISE_SHARE * max(self._tol, eps))
        return self._chosen(x, np.clip(quiet, eps ** (1 / 3) * size, eps ** (1 / 5) * size))

    def _chosen(self, x: np.ndarray, default: np.ndarray) -> np.ndarray:
        """The user's step, where there is one that can change x."""
        absolute, relative = self._options.eps, self._options.finite_diff_rel_step
        if absolute is not None:
            return np.where(absolute >= np.spacing(abs(x)), absolute, default)
        if relative is not None:
            return np.where(relative >= np.finfo(float).eps, relative * self._size(x), default)
        return default

    def _one_sided(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        """x + h if that is in the box, or else up to h towards the farther bound."""
        upward = self._upper - x >= np.minimum(h, x - self._lower)
        return np.clip(np.where(upward, x + h, x - h), self._lower, self._upper)

    def _slopes(
        self, x: np.ndarray, f: float, which: np.ndarray, *targets: np.ndarray
    ) -> np.ndarray:
        """For each of the targets, the slopes of the chords to it, one variable at a time."""
        indices = np.tile(np.flatnonzero(which), len(targets))
        moved = np.concatenate([target[which] for target in targets])

        def points() -> Iterator[np.ndarray]:
            point = x.copy()
            for i, target in zip(indices, moved, strict=True):
                point[i] = target
                yield point
                point[i] = x[i]

        changes = self._calls.values(points(), len(indices)) - f
        self._seen_change |= bool((abs(changes) > MARGIN * self._calls.eps * abs(f)).any())
        return (changes / (moved - x[indices])).reshape(len(targets), -1)

    def _residual(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        return abs(np.clip(-g, self._lower - x, self._upper - x))


def _halfway(x: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The midpoint, or `end` if that is only one ulp from x."""
    middle = x + (end - x) / 2
    return np.where(middle == x, end, middle)
