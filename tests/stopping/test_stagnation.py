"""In float32, a solve ends once f has long stopped falling beyond its amplified noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems import shooting
from jax_sdprp import init, minimize, minimize_batch
from jax_sdprp.state import Fall
from jax_sdprp.stopping.precision import stagnation


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("noise", "fall", "since", "nfev", "expected"),
    [
        (1e-5, 0, 128, 200, True),
        (1e-5, 0, 127, 200, False),
        (1e-5, 0, 300, 900, True),
        (1e-5, 0, 299, 900, False),
        (1e-5, 0.9e-5, 300, 900, True),
        (1e-5, 1.1e-5, 300, 900, False),
        (3e-6, 0, 300, 900, True),
        (2.8e-6, 0, 300, 900, False),
        (0.9e-4, 0, 300, 900, True),
        (1.1e-4, 0, 300, 900, False),
    ],
)
def test_each_limit_from_both_sides(noise, fall, since, nfev, expected):
    state, last = init(jnp.square, 1.0).solver, Fall(jnp.float32(fall - 1), jnp.int32(nfev - since))
    stop = state.stop._replace(last_fall=last)
    state = state.replace(f=jnp.float32(-1), nfev=jnp.int32(nfev), stop=stop)
    state, stagnant = stagnation.update(state, jnp.float32(noise), 2.0**-23)
    assert stagnant == expected
    assert state.stop.last_fall == ((-1, nfev) if fall > noise else last)


@pytest.mark.slow
def test_an_unstable_simulation_takes_a_few_times_the_evaluations_of_float64():
    problem = shooting.cart_pole(count=128)

    def solve(dtype):
        with jax.enable_x64(dtype is np.float64):
            starts, data = np.zeros((128, 30), dtype), (dtype(problem.data),)
            result = minimize_batch(problem.objective, starts, lower=-5, upper=5, args=data)
            return jax.tree.map(np.asarray, result)

    single, double = solve(np.float32), solve(np.float64)
    assert single.success.all(), single.message
    assert np.median(single.nfev) < 3.75 * np.median(double.nfev)  # over 5 without the rule
    values = jax.vmap(problem.objective)(np.float64(single.x), problem.data)
    assert_allclose(values, double.fun, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_an_accurate_gradient_is_followed_where_noise_hides_the_fall():
    """As from a long sum, only the value is noisy. To stop when it stagnates leaves 2e-2."""
    size = 400
    answer = np.sin(np.linspace(0, np.pi, size + 2))[1:-1] + 1

    def objective(x):
        gaps = jnp.diff(jnp.pad(x - answer, 1))
        noise = 2e-5 * jnp.sin(1e6 * jnp.sum(jax.lax.stop_gradient(x) ** 2))
        return 1 + noise + jnp.sum(gaps**2)

    result = minimize(objective, np.zeros(size, np.float32))
    assert result.success and result.nfev > 2 * stagnation.MIN_EVALUATIONS
    assert_allclose(result.x, answer, atol=1e-2)
