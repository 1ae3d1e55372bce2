import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from benchmarks.problems.random_qps import known_qp
from jax_sdprp import PaperSDPRP, Status, init, minimize, step
from jax_sdprp.torsion import distance, energy
from tests.methods.reference import algorithm_8
from tests.support import quadratic, rosenbrock


def trajectory(fun, x0, steps, method=PaperSDPRP(), args=(), **box):  # noqa: B008
    states = [init(fun, x0, method=method, args=args, tol=1e-5, **box)]
    while len(states) <= steps and not states[-1].done:
        states.append(step(fun, states[-1], method=method, args=args))
    return [state for state in states if state.result.status != Status.STALLED]


def assert_same_path(states, reference):
    iterates, evaluations = reference
    states = states[: len(iterates)]
    assert len(states) > 2
    assert_allclose([state.x for state in states], iterates, rtol=1e-8, atol=1e-10)
    assert_array_equal([state.result.nfev for state in states], evaluations)


@pytest.mark.parametrize("seed", range(8))
def test_iterates_match_index_sets_on_quadratics(seed):
    rng = np.random.default_rng(seed)
    (h, b), lower, upper, _ = known_qp(rng, 12)
    x0 = rng.standard_normal(12)
    reference = algorithm_8(
        lambda x: x @ h @ x / 2 - b @ x, lambda x: h @ x - b, x0, lower, upper, 25
    )
    assert_same_path(
        trajectory(quadratic, x0, 25, args=(h, b), lower=lower, upper=upper), reference
    )


@pytest.mark.parametrize("constants", [{}, {"rho": 0.5, "delta": 0.3, "radius": 1e-7}])
@pytest.mark.core
def test_iterates_match_index_sets_on_a_valley(constants):
    x0, lower = np.array([-1.2, 1.0, 0.3, 2.0]), np.array([-2, -2, -np.inf, 2.0])
    upper = np.array([0.5, np.inf, 3, 2.0])
    reference = algorithm_8(rosen, rosen_der, x0, lower, upper, 20, **constants)
    states = trajectory(rosenbrock, x0, 20, PaperSDPRP(**constants), lower=lower, upper=upper)
    assert len(states) == 21
    assert_same_path(states, reference)


@pytest.mark.parametrize("seed", range(8))
def test_lemmas_hold_at_every_iterate(seed):
    rng = np.random.default_rng(100 + seed)
    args, lower, upper, _ = known_qp(rng, 12)
    states = trajectory(quadratic, rng.standard_normal(12), 25, args=args, lower=lower, upper=upper)
    assert len(states) > 10 and states[-1].result.fun < states[0].result.fun
    for state in states:
        x, g = np.asarray(state.x), args[0] @ np.asarray(state.x) - args[1]
        d, free = (
            np.asarray(state.solver.direction.leaves[0]),
            np.asarray(state.solver.free.leaves[0]),
        )
        assert np.all((lower <= x) & (x <= upper))
        assert np.all((lower - 1e-12 <= x + d) & (x + d <= upper + 1e-12))  # Lemma 7
        assert g @ d < 0 or not d.any()  # Lemma 6
        assert_allclose(
            g @ state.solver.method_state.subspace.leaves[0], -g[free] @ g[free], rtol=1e-7
        )  # eq. 11


def ncvxbqp1(x):
    n = len(x)
    i = np.arange(1, n + 1)
    weights = np.where(i <= n // 4, i, -i).astype(float)
    return jnp.sum(weights * (x + x[(2 * i - 1) % n] + x[(3 * i - 1) % n]) ** 2) / 2


def qudlin(x):
    half = len(x) // 2
    return jnp.sum(x[:half] * x[1 : half + 1]) - 10 * jnp.sum(jnp.arange(1.0, len(x) + 1) * x)


@pytest.mark.parametrize(
    ("fun", "x0", "lower", "minimum"),
    [(ncvxbqp1, np.full(10_000, 0.5), 0.1, -1.9855e10), (qudlin, np.zeros(5000), 0, -1.25e9)],
)
def test_reproduces_table_2(fun, x0, lower, minimum):
    result = minimize(fun, x0, lower=lower, upper=10, method=PaperSDPRP(), tol=1e-5)
    assert (result.success, result.nit, result.nfev) == (True, 1, 2)
    assert_allclose(result.fun, minimum, rtol=5e-5)


def test_passes_zero_steps_to_reach_table_2s_torsion_minimum():
    bound = distance(100)
    options = {"method": PaperSDPRP(), "tol": 1e-5, "history": True}
    result = minimize(energy, bound, lower=-bound, upper=bound, **options)
    assert result.success
    assert np.any(result.history.step_length[1 : result.nit] == 0)
    assert_allclose(result.fun, -0.42726, atol=1e-5)


def test_a_gradient_step_that_cannot_move_is_a_stall():
    result = minimize(lambda x: 1e-3 * x, 1e20, method=PaperSDPRP(), tol=1e-5)
    assert (result.status, result.nit) == (Status.STALLED, 0)


@pytest.mark.parametrize(
    "constants", [{"rho": 1}, {"delta": 0.5}, {"g_min": 0}, {"g_max": 1e-9}, {"radius": np.nan}]
)
def test_constants_out_of_range_are_named(constants):
    with pytest.raises(ValueError, match=next(iter(constants))):
        PaperSDPRP(**constants)


def test_is_frozen_and_hashable():
    assert len({PaperSDPRP(), PaperSDPRP(), PaperSDPRP(rho=0.5)}) == 2
    with pytest.raises(AttributeError):
        PaperSDPRP().rho = 0.5
    with pytest.raises(TypeError, match="rho"):
        PaperSDPRP(rho=jax.numpy.array(0.5))
