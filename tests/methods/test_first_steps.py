"""Curve fits from rough guesses, judged by the parameters that made their data."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.curves import ours, tally
from benchmarks.problems import curves
from jax_sdprp import minimize
from jax_sdprp.methods.first_steps import MOST_VARIABLES
from tests.support import Recorder


@pytest.mark.parametrize("guess", curves.PEAK_GUESSES.values())
def test_a_peak_that_is_guessed_too_tall_is_not_lost(guess):
    t, truth = np.linspace(400, 700, 200), np.array([200.0, 505, 7, 10])
    peak = curves.PEAKS["Gaussian"]
    lower = [None, None, 0.1, None]
    result = minimize(peak.misfit, list(guess), lower=lower, args=(t, peak.model(truth, t)))
    assert result.success
    assert_allclose(result.x, truth, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", curves.PEAKS)
def test_peaks_are_seldom_lost(shape, precision):
    fits = (curves.peaks(shape, guess, 300, seed=2) for guess in curves.PEAK_GUESSES)
    wrong, failed, _ = np.vstack([tally(ours(precision), curves.PEAKS[shape], f) for f in fits]).T
    assert np.mean(wrong | failed) < 0.02


@pytest.mark.slow
def test_ordinary_fits_of_shapes_that_were_held_out_are_seldom_lost():
    fits = [(curve, curves.ordinary(name, 200, seed=2)) for name, curve in curves.HELD_OUT.items()]
    wrong, failed, _ = np.vstack([tally(ours(np.float32), *each) for each in fits]).T
    assert np.mean(wrong | failed) < 0.02


@pytest.mark.parametrize(("size", "share"), [(MOST_VARIABLES, 0.01), (MOST_VARIABLES + 1, 0.1)])
def test_only_a_small_problem_starts_slowly(size, share):
    fun = Recorder(lambda x: jnp.sum((x - 1e4) ** 2))
    result = minimize(fun, jnp.full(size, 10.0), tol=1e-6)
    first, second = fun.seen()[1:3, 0] - 10
    assert_allclose([first, second / first], [10 * share, 4 if share == 0.01 else 100], rtol=2e-3)
    assert_allclose(result.x, 1e4)


def test_a_background_that_starts_at_zero_moves_as_far_as_the_amplitude():
    fun = Recorder(lambda x: (x[0] - 500) ** 2 + (x[1] - 500) ** 2)
    minimize(fun, [1000.0, 0.0], max_evals=2, tol=1e-6)
    amplitude, background = fun.seen()[1]
    assert background > 0
    assert_allclose(1000 - amplitude, background, rtol=1e-2)
