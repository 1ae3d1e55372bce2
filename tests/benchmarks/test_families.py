"""The judge of the random families, on points whose merit is known without it."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.accuracy.families import draw, judge, solve
from benchmarks.problems.cases import cast
from benchmarks.problems.newton import polish

pytestmark = pytest.mark.slow


def both_claims(cases, x):
    """Which points would be wrong as successes, and which would be false as failures."""
    yes, nfev = np.ones(len(x), bool), np.ones(len(x), int)
    claimed, denied = judge(cases, x, yes, nfev), judge(cases, x, ~yes, nfev)
    assert not claimed.false_failure.any() and not denied.wrong_success.any()
    return claimed.wrong_success, denied.false_failure


def test_the_gap_is_the_distance_in_f_from_scipys_nnls(precision):
    cases = draw("nnls", precision, 2)
    change, (bases, ys) = cast(cases.args, float)
    exact = np.array([scipy.optimize.nnls(basis, y)[0] for basis, y in zip(bases, ys, strict=True)])

    def f(x):
        return np.sum((np.einsum("bij,bj->bi", bases, x) - ys) ** 2, axis=1)

    wrong, confirmed = both_claims(cases, change.posed(exact).astype(precision))
    assert confirmed.all() and not wrong.any()

    spoilt = change.posed(exact + 0.1).astype(precision)
    wrong, confirmed = both_claims(cases, spoilt)
    assert wrong.all() and not confirmed.any()
    gap = judge(cases, spoilt, wrong, wrong).gap
    assert_allclose(gap, (f(change.plain(spoilt)) - f(exact)) / cases.f_unit, rtol=1e-8)

    for impossible in (change.posed(exact - 1), np.full_like(exact, np.nan)):
        assert both_claims(cases, impossible)[0].all()


def test_every_scaling_of_a_factorisation_is_right_and_its_saddle_at_zero_is_wrong():
    cases = draw("nmf", np.float64, 1)
    change, at = cases.args[0], cases.start == "at"
    traded = change.plain(cases.x0) * np.tile(np.repeat([3, 1 / 3], [6, 5]), 2)
    wrong, confirmed = both_claims(cases, change.posed(traded))
    assert_array_equal(confirmed, at)
    assert not wrong[at].any() and wrong[cases.start == "far"].all()
    assert both_claims(cases, cases.lower)[0].all()


def test_the_polish_gains_what_is_left_above_an_infimum_at_infinity():
    def decay(x):
        return 1 + jnp.sum(jnp.exp(-x))

    for x in (1.0, 20.0, 100.0):
        polished = polish(decay, np.array([x]), np.zeros(1), np.full(1, np.inf), np.ones(1), ())
        assert polished.converged
        assert_allclose(polished.gain, np.exp(-x), rtol=0, atol=1e-14)


def test_a_loose_tolerance_gives_wrong_successes_and_only_from_a_poor_start():
    cases = draw("nnls", np.float64, 1)
    verdicts = judge(cases, *solve(cases, tol=1e30))
    assert verdicts.success.all()
    assert verdicts.wrong_success[cases.start == "far"].all()
    assert not verdicts.wrong_success[cases.start == "at"].any()
