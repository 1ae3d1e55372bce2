"""In float32, a slope that rounding hides is not mistaken for the end of the solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.accuracy import families
from jax_sdprp import PaperSDPRP, form, minimize
from tests.support import both_memories, rosenbrock

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]


def solve_each(fun, starts, *data, **options):
    def solve(x0, *args):
        return minimize(fun, x0, args=args, **options)

    return jax.vmap(solve)(*map(np.float32, (starts, *data)))


@both_memories
def test_rosenbrock_from_a_million_away(method):
    starts = np.random.default_rng(0).uniform(-1e6, 1e6, (20, 2))
    result = solve_each(rosenbrock, starts, method=method)
    assert result.success.all(), result.message
    assert_allclose(result.x, 1, atol=1e-3)


def test_the_papers_method_claims_nothing_on_the_floor_of_a_valley():
    def fun(x):
        return 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    floor = np.random.default_rng(0).uniform(1.2, 2, 20)
    result = solve_each(fun, np.column_stack([floor, floor**2]), method=PaperSDPRP())
    assert not result.success.any()


@both_memories
@pytest.mark.core
def test_a_line_through_data_far_from_the_origin(method):
    rng, t = np.random.default_rng(0), np.linspace(1e4, 1e4 + 30, 100, dtype=np.float32)
    ys = np.float32(rng.uniform(-3, 3, (20, 1)) * (t - 1e4) + rng.standard_normal((20, 100)))

    def misfit(p, y):
        return jnp.sum((p[0] * t + p[1] - y) ** 2)

    result = solve_each(misfit, np.zeros((20, 2)), ys, method=method)
    assert result.success.all(), result.message
    least = np.polyfit(np.float64(t) - 1e4, np.float64(ys).T, 1, full=True)[1]
    assert_allclose(result.fun, least, rtol=2e-2)


@both_memories
def test_a_stiff_penalty_with_active_bounds(method):
    """The solution is the projection of the target on the simplex."""
    targets = 0.3 * np.random.default_rng(0).random((20, 10))

    def fun(x, target):
        return jnp.sum((x - target) ** 2) + 1e7 * (jnp.sum(x) - 1) ** 2

    def project(target):
        level = scipy.optimize.brentq(lambda c: np.maximum(target - c, 0).sum() - 1, -1, 1)
        return np.maximum(target - level, 0)

    result = solve_each(fun, np.zeros((20, 10)), targets, lower=0, method=method)
    assert result.success.all(), result.message
    assert_allclose(result.x, [project(target) for target in targets], atol=5e-3)


@pytest.mark.usefixtures("optimised")
def test_a_narrow_valley_that_bends_is_followed():
    """The model is that of NIST's Bennett5. Straight probes leave half of the fits on the way."""
    rng, t = np.random.default_rng(0), np.linspace(7.4, 12.3, 154, dtype=np.float32)
    truth = np.array([-2523.5, 46.737, 0.93218])

    def residuals(b, y):
        return b[0] * (b[1] + t) ** (-1 / b[2]) - y

    y = np.float32(residuals(truth, rng.normal(0, 2e-3, t.size)))
    least = 2 * scipy.optimize.least_squares(residuals, truth, x_scale=abs(truth), args=(y,)).cost
    starts = np.array([-1500, 45, 0.85]) * rng.uniform(0.99, 1.01, (40, 3))
    result = solve_each(lambda b: jnp.sum(residuals(b, y) ** 2), starts)
    assert np.mean(result.success & (result.fun > 1.02 * least)) < 0.25


@pytest.mark.usefixtures("optimised")
def test_long_probes_seldom_pass_over_the_way_down_of_an_ill_conditioned_nnls():
    """If every probe after a lengthened one is long too, about one in a hundred is wrong."""
    # In lockstep all pay for the slowest, so there are fewer cases, and their rate varies more.
    count, most = (150, 0.012) if form.is_accelerated() else (800, 0.0085)
    with jax.enable_x64(True):  # for the judge's polish. The solves are in float32
        cases = families.draw("nnls", np.float32, count, seed=11)
        verdicts = families.judge(cases, *families.solve(cases))
    assert verdicts.success.mean() > 0.999
    assert verdicts.wrong_success.mean() < most


@both_memories
def test_slow_progress_that_a_large_constant_hides(method):
    result = minimize(lambda x: rosenbrock(x) / 100 + 1e6, jnp.zeros(100), method=method)
    assert result.success, result.message
    assert_allclose(result.x, 1, atol=1e-2)


@both_memories
def test_neighbours_that_share_a_value_are_probed_apart(method):
    """Smoothed total variation makes plateaus, whose stiffness only their differences show."""
    rng = np.random.default_rng(0)
    noisy = np.repeat(rng.uniform(0, 255, (60, 10)), 30, axis=1) + rng.normal(0, 5, (60, 300))

    def fun(x, y):
        return jnp.sum((x - y) ** 2) + jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 1e-4))

    result = solve_each(fun, np.zeros_like(noisy), noisy, method=method)
    assert result.success.all(), result.message
    # The penalty's gradient sums to zero, and is less than 2 in each component.
    # Without memory, about one solve in a hundred stops as far as 32 ulps away.
    assert_allclose(np.mean(result.x - noisy, axis=1), 0, atol=1e-4 if method.memory else 5e-4)
    assert_allclose(result.x, noisy, atol=1.001)
