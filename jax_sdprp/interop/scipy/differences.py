"""Gradients by finite differences that stay inside the box.

A slope is a forward chord, less what the variable's last fit says that curvature adds to it. So
most gradients cost one call a variable. The fits, and with them the steps, are measured in
`intervals.py`: when a chord is lost in rounding, when the solve seems near its end, and now and
then on the way. Until then a step is a guess, and no solve ends on one.
"""

import functools

import numpy as np

from jax_sdprp.interop.scipy import kinks
from jax_sdprp.interop.scipy.arguments import Options, Region
from jax_sdprp.interop.scipy.calls import EPS_64, Calls
from jax_sdprp.interop.scipy.intervals import AMPLE, CLEAR, Axis
from jax_sdprp.problem.inputs import DEFAULT_TOL

# Chosen on NIST's fits, and checked on them in random units and on S2MPJ.
NEAR = 100.0  # guessed steps: the first width of a fit, and a move that counts as short
PERIOD = 50  # the most gradients between two measurements
DRIFT_SHARE = 0.1  # of a slope, or of the fall in f, that an outdated curvature may account for
ZERO = 2.0  # a slope within this many errors of zero is zero,
PATIENCE = 1.25  # and this many times more for each gradient since f fell by more than noise,
MOST_IDLE = 12  # for up to this many,
MOST_SHIFT = 0.01  # as long as it moves the minimum by no more than this fraction of a step
NOISE_MARGIN = 6.0  # standard deviations of the noise, within which a change in f means nothing
BEHIND = 0.43  # of the step: where the second chord ends, if there is no room on the other side
AGREEMENT = 0.01  # two chords this close to each other are not noise
TOL_SHARE = 0.2  # of the tolerance, for the error in a slope
SHIFT = 1e-8  # or, without a gtol, by how much of x that error may move the minimum
ADDITIVE = 0.9  # of the sum of the rises off single bounds, the least that a smooth f makes off all


class Differences:
    """The gradients of one solve. Fixed variables cost nothing, and get a gradient of zero."""

    def __init__(self, calls: Calls, region: Region, options: Options) -> None:
        self._calls, self._region, self._options = calls, region, options
        self._tol = DEFAULT_TOL if options.gtol is None else options.gtol
        self._movable, size = region.lower < region.upper, region.x0.size
        # From each variable's last `Fit`, and zero until it has one.
        self._width, self._step, self._second, self._third = np.zeros((4, size))
        self._noise, self._error, self._clear = *np.zeros((2, size)), np.ones(size, bool)
        self._kink, self.met_kink = np.zeros(size, bool), False
        self._rough = np.zeros(size)  # the width of a fit that f did not follow closely, or zero
        self._scatter = np.nan  # of repeated calls; NaN until it is asked for
        self._span, self._reach = np.zeros((2, size))  # the largest |x|; how far a fit holds
        self._measured_at = self._renewed_at = self._last = np.full(size, np.inf)
        self._last_f, self._least_f, self._age, self._idle = np.inf, np.inf, 0, 0

    @property
    def noise(self) -> float:
        """The noise in f, as far as it has been measured."""
        return self._noise.max(where=self._clear, initial=0)

    def is_measured(self, x: np.ndarray) -> bool:
        return bool((abs(x - self._measured_at) <= self._reach).all())

    def is_short(self, move: np.ndarray, times: float = 1.0) -> bool:
        return bool((abs(move) <= times * NEAR * _guess(self._span)).all())

    def hides(self, move: np.ndarray, change: float) -> bool:
        """Whether a change in f may be noise: it is small, or the move is far below the steps."""
        slight = (abs(move) <= MOST_SHIFT * self._step).all()
        return bool(slight or abs(change) <= NOISE_MARGIN * self.noise)

    def doubt(self) -> None:
        """Have the next gradient measured."""
        self._age = PERIOD

    def contradicts(self, x: np.ndarray, measured: np.ndarray, g: np.ndarray) -> bool:
        """Whether g is too far from the gradient just measured at x to have been of any use."""
        residual = self._region.residual
        gap = abs(residual(x, measured) - residual(x, g))
        return bool((gap > np.maximum(abs(residual(x, measured)) / 2, 3 * self._zero())).any())

    def resolves(self, x: np.ndarray, g: np.ndarray, strictly: bool) -> bool:
        """Whether a small gradient is evidence. If `strictly`, that it meets the tolerance."""
        worst = np.maximum(*(abs(self._region.residual(x, g + e * self._error)) for e in (1, -1)))
        return bool(((worst <= 2 * self._tol) | (self._clear & (not strictly))).all())

    @np.errstate(all="ignore")
    def gradient(self, x: np.ndarray, f: float, probe: bool = False) -> np.ndarray:
        """The gradient at x, where `fun` gave f. A `probe` is no step of the solve."""
        if not np.isfinite(f):
            return np.full_like(x, np.nan)
        self._span = np.maximum(self._span, abs(x))
        (_, lower, upper), h = self._region, self._steps(x)
        ahead = self._region.ahead(x, h)
        a, chords = ahead - x, np.where(self._movable, self._chords(x, f, self._movable, ahead), 0)
        g = chords - a * (self._second + a * self._third)
        lost = ~(abs(chords * a) > CLEAR * np.maximum(self._noise, EPS_64 * abs(f) / 4))
        held = (self._region.residual(x, g) == 0) & ~lost
        away = not (probe or self.is_measured(x))
        due = away and self._is_due(x, g)
        outdated = away and self._is_outdated(x, f, g, a * self._second * ~held)

        # A second chord renews a curvature, or shows that a bound truly holds its variable.
        behind = np.where((lower <= x - a) & (x - a <= upper), x - a, x + BEHIND * a)
        again = held if due else self._kink | (outdated & ~held & (self._width > 0))
        others = self._chords(x, f, again & self._movable & (behind != x), behind)
        second = (chords - others) / (ahead - behind) - (a + behind - x) * self._third
        self._second = np.where(np.isfinite(second), second, self._second)
        g = chords - a * (self._second + a * self._third)

        wanted = (lost & (self._width == 0)) | ~np.isfinite(g)
        if due:
            wanted = ~(abs(chords - others) <= AGREEMENT * abs(chords))
            self._error[~wanted], self._clear[~wanted], self._rough[~wanted] = 0, True, 0
            self._reach = NEAR * _guess(self._span)
        if due and self._scatter > 0:  # it may change with x
            self._scatter = np.nan
        for i in np.flatnonzero(wanted & self._movable).tolist():
            g[i] = self._measure(x, f, i, h[i], g[i])

        self._measured_at, self._age = (x, 0) if due else (self._measured_at, self._age + away)
        self._renewed_at = x if due or outdated else self._renewed_at
        if not probe:
            fell = f < self._least_f - self.noise
            self._least_f, self._idle = (f, 0) if fell else (self._least_f, self._idle + 1)
            self._last, self._last_f = x, f
        zero = (abs(g) <= self._zero()) & (self._options.gtol is None)
        return np.where(self._movable & ~zero, g, 0)

    @np.errstate(all="ignore")
    def confirm(self, x: np.ndarray, f: float, g: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """x and f, moved onto any kinks close by that are lower; and whether that is a minimum."""
        (_, lower, upper), found = self._region, {}
        if not self._bounds_hold_together(x, f, g):
            return x, f, False
        for i in np.flatnonzero(self._rough).tolist():
            # A tight cluster of kinks shows only from afar, as one.
            width = self._rough[i] * (2 ** (kinks.RUN + 2) if self._kink[i] else 2)
            values = functools.partial(self._calls.values, x, i)
            kink = kinks.find(values, max(x[i] - width, lower[i]), min(x[i] + width, upper[i]))
            if kink is not None:
                found[i], (there,) = kink, values(np.array([kink.place]))
                if there < f:
                    x, f = np.where(np.arange(x.size) == i, kink.place, x), float(there)
        # Beside a bound, the step is too short to move a kink that the variable has a part in.
        steps = self._steps(x) * np.where(self._region.residual(x, g) == -g, 1, kinks.ASIDE)
        return x, f, kinks.is_minimum(self._calls, self._region, x, f, found, steps)

    def _bounds_hold_together(self, x: np.ndarray, f: float, g: np.ndarray) -> bool:
        """Whether the slopes off the bounds add up. With |x₀ - x₁| in f, at zero, they do not."""
        ahead, noise = (
            self._region.ahead(x, self._steps(x)),
            max(self.noise, self._calls.eps * abs(f)),
        )
        rises = g * (ahead - x)
        held = (self._region.residual(x, g) == 0) & (rises > NOISE_MARGIN * noise)
        if held.sum() < 2:
            return True
        most = self._calls.output(np.where(held, ahead, x))[0] - f
        most += NOISE_MARGIN * noise * held.sum() ** 0.5
        if most < ADDITIVE * rises[held].sum():  # g may overstate them, as for √x at 0
            rises = self._chords(x, f, held, ahead) * (ahead - x)
        return not most < ADDITIVE * rises[held].sum()

    def _steps(self, x: np.ndarray) -> np.ndarray:
        steps = np.where(self._step > 0, self._step, self._chosen(x, _guess(self._span)))
        return np.maximum(steps, 4 * np.spacing(abs(x)))

    def _is_outdated(self, x: np.ndarray, f: float, g: np.ndarray, corrections: np.ndarray) -> bool:
        """Whether the curvatures would spoil g or this step, had they changed as much as x has."""
        moved = np.fmin(np.fmax.reduce(abs(x - self._renewed_at) / self._span), 1)
        drift, fall = moved * abs(corrections), abs(f - self._last_f)
        spoilt = drift > np.maximum(DRIFT_SHARE * abs(g), self._zero())
        return bool(spoilt.any() or drift @ abs(x - self._last) > DRIFT_SHARE * fall)

    def _zero(self) -> np.ndarray:
        """The slopes that noise explains. A fit cannot see how the other variables are rounded."""
        patient = ZERO * self._error * PATIENCE ** min(self._idle, MOST_IDLE)
        slight = MOST_SHIFT * abs(self._second) * self._step
        return np.maximum(ZERO * self._error, np.minimum(patient, slight))

    def _is_due(self, x: np.ndarray, g: np.ndarray) -> bool:
        """Whether to measure: it is time, or the solve may be about to end."""
        # Without a gtol, the tolerance ends nothing until x settles. So it counts only once.
        counts = self._options.gtol is not None or np.isinf(self._measured_at).all()
        met = abs(self._region.residual(x, g)) <= np.maximum(self._tol * counts, self._zero())
        return self._age >= PERIOD or self.is_short(x - self._last) or bool(met.all())

    def _measure(self, x: np.ndarray, f: float, i: int, h: float, chord: float) -> float:
        """Fit variable i, choose its step from that, and return its slope, or else `chord`."""
        _, lower, upper = self._region
        tol, shift = TOL_SHARE * self._tol, SHIFT * abs(x[i]) if self._options.gtol is None else 0
        values = functools.partial(self._calls.values, x, i)
        axis = Axis(values, x[i], f, lower[i], upper[i], np.nan_to_num(self._scatter), tol, shift)
        size, chosen = max(float(abs(x[i])), EPS_64), float(self._chosen(x, 0)[i])
        narrow = max(min(NEAR * float(_guess(size)), 1e-3 * size), chosen)
        fit = axis.measure(self._width[i] or chosen or NEAR * h, narrow)
        if np.isnan(self._scatter) and self._tol < fit.error:
            # Among many fits of random values, some look smooth. So find out whether they are.
            self._scatter = np.nan_to_num(np.ptp([f, *values(x[[i, i]])]) / 2)
            if self._scatter > fit.noise:
                return self._measure(x, f, i, h, chord)
        if not np.isfinite(fit.error):
            return chord
        # The shortest step over which the ratio is still ample, and the error still allowed.
        least = fit.width * fit.error / axis.allowed_error(fit)
        step = min(max(np.sqrt(AMPLE * fit.noise / abs(fit.second)), least), fit.width)
        self._step[i] = step if fit.change else 0  # a flat stretch says nothing of the scale
        self._width[i] = 2 * step if axis.suffices(fit) else step
        self._noise[i], self._clear[i], self._third[i] = fit.noise, fit.clear or fit.kink, fit.third
        self._kink[i], self.met_kink = fit.kink, self.met_kink or fit.kink
        self._rough[i] = fit.width if fit.change and fit.ratio < AMPLE else 0
        # No x can have a smaller slope than one ulp makes.
        self._error[i] = max(fit.error * fit.width / step, abs(fit.second * np.spacing(x[i])))
        self._reach[i] = min(self._reach[i], fit.width)
        self._second[i] = fit.second + fit.fourth * step * step
        return fit.slope

    def _chosen(self, x: np.ndarray, default: np.ndarray | float) -> np.ndarray:
        """The user's step, where there is one that can change x."""
        absolute, relative = self._options.eps, self._options.finite_diff_rel_step
        step = absolute if absolute is not None else 0 if relative is None else relative * abs(x)
        return np.where(step >= np.spacing(abs(x)), step, default)

    def _chords(self, x: np.ndarray, f: float, which: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The slopes of the chords to `ends`, one variable at a time. The rest are NaN."""
        values = np.full_like(x, np.nan)
        values[which] = self._calls.values(x, np.flatnonzero(which), ends[which])
        return (values - f) / (ends - x)


def _guess(size: np.ndarray | float) -> np.ndarray:
    """A step midway, in orders of magnitude, between the best for a scale of `size` and of 1."""
    size = np.where(size > 0, size, 1)
    return np.minimum(np.sqrt(EPS_64) * np.sqrt(size), 1e-4 * size)
