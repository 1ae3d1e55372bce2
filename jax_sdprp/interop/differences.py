"""Gradients by finite differences that stay inside the box.

Forward differences cost one call a variable, but their error is often above `gtol`. So they serve
until the gradient or the step is small. Three-point differences follow, at two calls. Once those
seem to meet `gtol`, or a line search fails, they are extrapolated to a higher order, at four.
"""

from collections.abc import Iterator

import numpy as np

from jax_sdprp.interop.arguments import Options, Region
from jax_sdprp.interop.calls import Calls

MARGIN = 100.0  # forward differences serve while the gradient and the step dwarf their errors
LEAST_SCALE = 0.01  # a second-order step shrinks with |x| down to this, for small parameters
NOISE_SHARE = 0.1  # and grows until rounding in f is this fraction of gtol


class Differences:
    """The gradients of one solve. Fixed variables cost nothing, and get a gradient of zero."""

    def __init__(self, calls: Calls, region: Region, options: Options, precision: np.dtype) -> None:
        self._calls, self._options = calls, options
        self._eps = float(np.finfo(precision).eps)
        self.movable = region.lower < region.upper
        self._lower, self._upper = region.lower[self.movable], region.upper[self.movable]
        self._last = np.full(self._lower.shape, np.inf)
        self._second_order = self._extrapolating = False

    def refine(self) -> None:
        """Use the most accurate formula from now on."""
        self._second_order = self._extrapolating = True

    def gradient(self, point: np.ndarray, f: float) -> np.ndarray:
        g, x = np.zeros_like(point), point[self.movable]
        if not np.isfinite(f):
            return g + np.nan
        h = self._chosen(x, self._eps**0.5 * np.maximum(abs(x), 1))
        self._second_order |= bool((abs(x - self._last) <= MARGIN * h).all())
        self._last = x
        if not self._second_order:
            g[self.movable] = slopes = self._slopes(point, f, self._one_sided(x, h))
            error = np.maximum(self._options.gtol, self._eps * abs(f) / h)
            self._second_order = bool((self._residual(x, slopes) <= MARGIN * error).all())
        if self._second_order:
            g[self.movable] = self._accurate(point, f)
        self._calls.njev += 1
        return g

    def resolves(self, point: np.ndarray, f: float, g: np.ndarray) -> bool:
        """Whether a gradient that meets `gtol` is evidence, and not just rounding in f."""
        x, g = point[self.movable], g[self.movable]
        noise = self._eps * abs(f) / (2 * self._wide_step(x, f))
        worst = np.maximum(self._residual(x, g + noise), self._residual(x, g - noise))
        return bool((worst <= 2 * self._options.gtol).all())

    def _accurate(self, point: np.ndarray, f: float) -> np.ndarray:
        """Three-point slopes: centred if there is room, or else to one side."""
        x = point[self.movable]
        h = self._wide_step(x, f)
        centred = (x - h >= self._lower) & (x + h <= self._upper)
        far = np.where(centred, x + h, self._one_sided(x, 2 * h))
        near = np.where(centred, x - h, _halfway(x, far))
        coarse = self._parabola(point, f, near, far)
        self._extrapolating |= bool((self._residual(x, coarse) <= self._options.gtol).all())
        if not self._extrapolating:
            return coarse
        fine = self._parabola(point, f, _halfway(x, near), _halfway(x, far))
        with np.errstate(invalid="ignore", over="ignore"):
            return fine + (fine - coarse) / 3  # Richardson: half the step has a quarter the error

    def _parabola(
        self, point: np.ndarray, f: float, near: np.ndarray, far: np.ndarray
    ) -> np.ndarray:
        """For each variable, the slope at x of the parabola through x, `near` and `far`."""
        x = point[self.movable]
        to_near, to_far = self._slopes(point, f, near, far).reshape(2, -1)
        weight = np.divide(near - x, far - near, out=np.zeros_like(x), where=near != far)
        with np.errstate(invalid="ignore", over="ignore"):
            return to_near + weight * (to_near - to_far)

    def _wide_step(self, x: np.ndarray, f: float) -> np.ndarray:
        usual = self._eps ** (1 / 3) * np.maximum(abs(x), LEAST_SCALE)
        widest = self._eps ** (1 / 5) * np.maximum(abs(x), 1)
        quiet = self._eps * abs(f) / (NOISE_SHARE * max(self._options.gtol, self._eps))
        return self._chosen(x, np.clip(quiet, usual, widest))

    def _chosen(self, x: np.ndarray, default: np.ndarray) -> np.ndarray:
        """The user's step, where there is one that can change x."""
        absolute, relative = self._options.eps, self._options.finite_diff_rel_step
        step = relative if absolute is None else absolute
        if step is None:
            return default
        h = np.broadcast_to(step, self.movable.shape)[self.movable]
        h = h * np.maximum(abs(x), 1) if absolute is None else h
        return np.where(h >= np.spacing(abs(x)), h, default)

    def _one_sided(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        """x + h if that is in the box, or else up to h towards the farther bound."""
        upward = self._upper - x >= np.minimum(h, x - self._lower)
        return np.clip(np.where(upward, x + h, x - h), self._lower, self._upper)

    def _slopes(self, point: np.ndarray, f: float, *targets: np.ndarray) -> np.ndarray:
        """The slope of the chord to each target, one variable at a time."""
        indices = np.tile(np.flatnonzero(self.movable), len(targets))
        moved = np.concatenate(targets)

        def points() -> Iterator[np.ndarray]:
            x = point.copy()
            for i, target in zip(indices, moved, strict=True):
                x[i] = target
                yield x
                x[i] = point[i]

        values = self._calls.values(points(), len(indices))
        with np.errstate(over="ignore"):
            return (values - f) / (moved - point[indices])

    def _residual(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        return abs(np.clip(-g, self._lower - x, self._upper - x))


def _halfway(x: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The midpoint, or `end` if that is only one ulp from x."""
    middle = x + (end - x) / 2
    return np.where(middle == x, end, middle)
