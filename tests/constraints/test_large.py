"""The method of multipliers on large problems: verdicts, correlated rows and long rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.peers.constrained import ours
from benchmarks.problems import applications
from jax_sdprp import SDPRP, Constraint, Status, choosing, minimize
from jax_sdprp.box import Box
from jax_sdprp.choosing import SOFTER_SIZE
from jax_sdprp.constraints.penalty import Penalty
from jax_sdprp.vector import Vector

N, INF = 5000, np.inf
COSTS = np.random.default_rng(0).uniform(1, 10, N)
SHARES, CHEAPEST = 1 / COSTS / np.sum(1 / COSTS), COSTS.min() == COSTS

# The weights of Σ costs·x², Σ costs·x and Σx², the start, the limits on Σx, and the answer.
CASES = {
    "far from zeros": ((1, 0, 0), 0, 5e7, 5e7, 5e7 * SHARES),
    "far from ones": ((1, 0, 0), 1, 1e12, 1e12, 1e12 * SHARES),
    "far below the start": ((1, 0, 0), 1, 1e-6, 1e-6, 1e-6 * SHARES),
    "far, and linear": ((0, 1, 0), 1, 1e9, INF, 1e9 * CHEAPEST),
    "small, and linear": ((0, 1, 0), 1, 2e-9, INF, 2e-9 * CHEAPEST),
    "a maximum": ((0, 0, -1), 1 / N, 1, 1, "a vertex"),
    "a conflict with the bounds": ((1, 0, 0), 1, -INF, -1, Status.INFEASIBLE),
    "unbounded": ((0, -1, 0), 1, 1, INF, Status.UNBOUNDED),
}


def mixture(x, weights):
    costs = COSTS.astype(x.dtype)
    return weights[0] * (costs @ x**2) + weights[1] * (costs @ x) + weights[2] * (x @ x)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_answer_with_5000_variables(name, precision):
    weights, start, least, most, answer = CASES[name]
    total = Constraint(jnp.sum, precision(least), precision(most))
    x0 = np.full(N, start, precision)
    result = minimize(mixture, x0, lower=0, args=(precision(weights),), constraints=total)
    if isinstance(answer, Status):
        assert result.status == answer, result
        return
    x = np.sort(result.x) if isinstance(answer, str) else result.x
    answer = np.arange(N) == N - 1 if isinstance(answer, str) else answer
    assert result.success, result
    share = 1e-5 if precision is np.float64 else 1e-3
    assert_allclose(x, answer, rtol=0, atol=share * np.max(answer))


@pytest.mark.slow
def test_the_minimum_of_a_convex_problem_with_barely_held_variables_is_not_taken_for_a_saddle():
    result = ours(applications.svm(800), history=True, max_steps=2000)
    optimality = np.asarray(result.history.optimality)
    assert result.success
    assert optimality[np.argmax(optimality < 1e-6) :].max() < 1e-3  # x is never displaced


@pytest.mark.slow
@pytest.mark.parametrize("n", [SOFTER_SIZE - 1, SOFTER_SIZE])
def test_a_total_is_shared_out_from_either_first_penalty(n):
    costs = COSTS[:n]
    result = minimize(lambda x: costs @ x**2, np.ones(n), constraints=Constraint(jnp.sum, 7, 7))
    assert result.success
    assert_allclose(result.x, 7 / costs / np.sum(1 / costs), rtol=1e-5)


def calibrated(problem):
    """Survey weights by Newton's method on the dual, for totals that are equalities."""
    columns, design = np.asarray(jax.jacrev(problem.rows)(problem.x0)), problem.x0
    y = np.zeros(len(columns))
    for _ in range(30):
        weights = np.clip(design * (1 + y @ columns), problem.lower, problem.upper)
        slopes = design * (problem.lower < weights) * (weights < problem.upper)
        y += np.linalg.solve(columns * slopes @ columns.T, problem.most - columns @ weights)
    return weights


@pytest.mark.slow
def test_survey_weights_with_correlated_totals(precision):
    with jax.enable_x64(True):
        expected = calibrated(applications.survey())
    result = ours(applications.survey(dtype=precision), max_evals=2500)
    assert result.success, result
    assert_allclose(result.x, expected, rtol=1e-5 if precision is np.float64 else 5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_penalty_of_correlated_rows_is_the_least_over_their_limits(seed):
    rng, m = np.random.default_rng(seed), 12
    correlation = np.corrcoef(rng.normal(size=(m, 40)) + 5 * rng.normal(size=40))
    c, rho = rng.normal(size=m), rng.uniform(0.5, 5, m)
    multipliers = rng.normal(size=m) * rng.integers(2, size=m)
    lower, upper = rng.choice([-INF, -0.5, 0.25], m), rng.choice([0.25, 1, INF], m)
    vectors = [Vector([jnp.asarray(a)]) for a in (rho, lower, upper, multipliers, c)]
    penalty, limits = Penalty(vectors[0], jnp.asarray(correlation)), Box(*vectors[1:3])
    r, estimates = (v.leaves[0] for v in jax.jit(penalty.residuals)(limits, *vectors[3:]))

    matrix = np.linalg.inv(correlation) * np.sqrt(np.outer(rho, rho))
    root, shift = np.linalg.cholesky(matrix).T, np.linalg.solve(matrix, multipliers)
    box = lower, upper + 1e-13  # which SciPy needs to be apart
    s = scipy.optimize.lsq_linear(root, root @ (c + shift), box, "bvls", 1e-14).x
    assert_allclose([r, estimates], [c - s, multipliers + matrix @ (c - s)], atol=1e-8)
    assert not estimates[(lower + 1e-9 < s) & (s < upper - 1e-9)].any()


@pytest.mark.slow
@pytest.mark.parametrize("n", [choosing.WHITENED_SIZE - 1, choosing.WHITENED_SIZE])
def test_correlated_inequalities_on_both_sides_of_whitening(n):
    powers = np.linspace(1, 2, n) ** np.arange(4)[:, None]
    multipliers, answer = np.array([-3, 0, 2, -0.5]), np.cos(np.arange(n))
    target, values = answer + multipliers @ powers, powers @ answer
    rows = Constraint(
        lambda x: powers @ x, values - (multipliers >= 0), values + (multipliers <= 0)
    )

    def distance(x):
        return jnp.sum((x - target) ** 2) / 2

    result = minimize(distance, np.zeros(n), constraints=rows, method=SDPRP())
    assert result.success and result.multipliers[0][1] == 0
    assert_allclose(result.x, answer, atol=1e-5)


@pytest.mark.slow
def test_a_solve_that_is_cut_short_is_nearer_to_feasible_the_longer_it_runs():
    result = ours(applications.fair_network(), max_steps=1000, history=True)
    violations = np.asarray(result.history.violation)
    assert result.status == Status.MAX_STEPS and violations[-1] == result.violation
    early, middle, late = (violations[end // 2 : end + 1].max() for end in (100, 300, 1000))
    assert early > middle > late and late < early / 2
    assert "multipliers=result.multipliers" in result.message
