import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.problems.random_qps import known_qp, stack
from jax_sdprp import SDPRP, Status, init, minimize, step
from jax_sdprp.torsion import distance, energy
from tests.support import both_memories, memories_and_precisions, quadratic, rosenbrock


def path(fun, x0, method, steps, args=()):
    states = [init(fun, x0, method=method, args=args, tol=0.0)]
    for _ in range(steps):
        states.append(step(fun, states[-1], method=method, args=args))
    fields = [(s.x, s.result.grad, s.solver.direction.leaves[0]) for s in states]
    return map(np.array, zip(*fields, strict=True))


def assert_parallel(a, b):
    assert_allclose(a / np.linalg.norm(a), b / np.linalg.norm(b), atol=1e-8)


def test_without_memory_the_direction_is_three_term_prp():
    args, *_ = known_qp(np.random.default_rng(0), 12)
    _, g, searched = path(quadratic, np.ones(12), SDPRP(0, 1.0), 8, args)
    d = -g[0]
    for k in range(1, 9):
        y = g[k] - g[k - 1]
        d = -g[k] + (g[k] @ y > 0) * (g[k] @ y * d - g[k] @ d * y) / (g[k - 1] @ g[k - 1])
        assert_parallel(searched[k], d)


def test_without_memory_or_a_preconditioner_h_is_the_root_of_decayed_sums():
    (hessian, _), *_ = known_qp(np.random.default_rng(3), 12, 3)
    units = np.geomspace(1, 1e3, 12)
    args = units[:, None] * hessian * units, units
    x, g, searched = path(quadratic, 5 / units, SDPRP(0), 6, args)
    s_squared = y_squared = 0
    for k, (s, y) in enumerate(zip(np.diff(x, axis=0), np.diff(g, axis=0), strict=True)):
        s_squared, y_squared = 0.95 * s_squared + s**2 / (s @ y), 0.95 * y_squared + y**2 / (s @ y)
        h, new = np.sqrt(s_squared / y_squared), g[k + 1]
        h *= (s @ y) / (y @ (h * y))
        extra = (new @ (h * y) * s - new @ s * h * y) / -(g[k] @ s)
        assert_allclose(searched[k + 1], -h * new + (new @ (h * y) > 0) * extra, rtol=1e-6)


def test_without_memory_every_direction_descends_as_steeply_as_its_diagonal_says():
    """g·d ≤ -g·Hg, where H is at least a hundredth of the matrix that fits in relative units."""

    def fun(x, hessian, linear, units):
        return quadratic(x / units, hessian, linear) + jnp.sum(jnp.cos(3 * x / units))

    checked = 0
    for seed in range(20):
        rng, method = np.random.default_rng(seed), SDPRP(0)
        (hessian, linear), *_ = known_qp(rng, 12, 1e3)
        args = hessian, linear, 10 ** rng.uniform(-3, 3, 12)
        x, g, searched = path(fun, args[2] * rng.standard_normal(12), method, 15, args)
        size = abs(x) + 1e-3 * np.maximum.accumulate(abs(x))
        for k in range(1, 16):
            s, y = x[k] - x[k - 1], g[k] - g[k - 1]
            # The curvature at the end of a step counts as at most ten times its mean.
            least = 0.01 * size[k] ** 2 * (s @ y) / np.sum((size[k] * y) ** 2) / 10
            assert g[k] @ searched[k] < min(-g[k] @ (least * g[k]), 0), (seed, k)
            checked += s @ y > 0
    assert checked > 250


@pytest.mark.slow
def test_without_memory_a_crawl_along_a_valley_succeeds_only_at_its_end():
    t = np.linspace(0, 1.15, 24)
    exact = np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])  # Lanczos's three exponentials

    def curve(p):
        return jnp.sum(p[::2, None] * jnp.exp(-p[1::2, None] * t[None]), axis=0)

    def fit(start, **options):
        return minimize(
            lambda p: jnp.sum((curve(p) - y) ** 2), start, lower=0, method=SDPRP(0), **options
        )

    y = curve(exact)
    for start in ([1.2, 0.3, 5.6, 5.5, 6.5, 7.6], [0.5, 0.7, 3.6, 4.2, 4, 6.3]):
        early = fit(start, tol=1e-5)  # the gradient is small long before the end
        assert early.success and early.fun > 1e-8
        for limit in (500, 1000, 2000):
            assert fit(start, max_steps=limit).status == Status.MAX_STEPS
        result = fit(start, max_steps=10**6, max_evals=10**6)
        assert result.success and result.fun < 1e-10


def test_with_memory_the_direction_is_three_term_under_bfgs_of_the_last_pairs():
    args, *_ = known_qp(np.random.default_rng(1), 12)
    diagonal = np.linspace(1, 2, 12)
    x, g, searched = path(quadratic, np.ones(12), SDPRP(3, diagonal), 9, args)
    s, y = np.diff(x, axis=0), np.diff(g, axis=0)
    for k in range(9):  # the ring wraps around twice
        h = np.diag(diagonal) * (s[k] @ y[k]) / (y[k] @ (diagonal * y[k]))
        for j in range(max(0, k - 2), k + 1):
            v = np.eye(12) - np.outer(y[j], s[j]) / (s[j] @ y[j])
            h = v.T @ h @ v + np.outer(s[j], s[j]) / (s[j] @ y[j])
        new = g[k + 1]
        d = -h @ new + (new @ h @ y[k] * s[k] - new @ s[k] * h @ y[k]) / (s[k] @ y[k])
        assert_allclose(searched[k + 1], d, rtol=1e-7, atol=1e-12)
        assert_allclose(d, -h @ new, atol=1e-9)  # since Hy = s


@memories_and_precisions
@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.slow
def test_random_convex_qps_reach_their_known_solutions(method, degenerate, precision):
    problems = [known_qp(np.random.default_rng(seed), 15, 100, degenerate) for seed in range(100)]
    args, lower, upper, solution = jax.tree.map(precision, stack(problems))

    def solve(args, lower, upper):
        return minimize(
            quadratic, jnp.zeros(15), lower=lower, upper=upper, args=args, method=method
        )

    result = jax.vmap(solve)(args, lower, upper)
    assert result.success.all(), f"seeds {np.flatnonzero(~result.success)}: {result.message}"
    assert_allclose(result.x, solution, atol=1e-4 if precision is np.float64 else 5e-4)


@both_memories
def test_nnls_agrees_with_scipy(method):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((50, 30, 12)), rng.standard_normal((50, 30))

    def solve(a, b):
        return minimize(
            lambda x: jnp.sum((a @ x - b) ** 2), jnp.ones(12), lower=0, tol=1e-9, method=method
        )

    result = jax.vmap(solve)(a, b)
    assert result.success.all()
    expected = [scipy.optimize.nnls(*problem)[0] for problem in zip(a, b, strict=True)]
    assert_allclose(result.x, expected, atol=1e-8)


@both_memories
@pytest.mark.slow
def test_solves_torsion_to_the_published_minimum(method):
    bound = distance(100)
    result = minimize(energy, bound, lower=-bound, upper=bound, method=method)
    assert result.success
    assert_allclose(result.fun, -0.42726, atol=2e-5)


@both_memories
@pytest.mark.parametrize("form", ["diagonal", "function"])
@pytest.mark.slow
def test_a_good_preconditioner_makes_a_hard_problem_easy(method, form):
    (hessian, _), *_ = known_qp(np.random.default_rng(2), 40, 3)
    units = np.geomspace(1, 1e4, 40)
    hessian, solution = units[:, None] * hessian * units, 1 / units
    preconditioner = {"w": units**-2} if form == "diagonal" else lambda v: {"w": v["w"] / units**2}
    result = minimize(
        lambda x: quadratic(x["w"], hessian, hessian @ solution),
        {"w": np.zeros(40)},
        method=SDPRP(method.memory, preconditioner),
        max_steps=30,
    )
    assert result.success
    assert_allclose(result.x["w"], solution, rtol=1e-4)


def test_a_preconditioner_may_be_traced_and_differentiated_past():
    def solution(c):
        method = SDPRP(preconditioner=lambda v: v / c)
        return minimize(lambda x: c * x**2 / 2 - x, 0.0, method=method, tol=1e-12).x

    assert_allclose(jax.jit(jax.grad(solution))(2.0), -1 / 4)


@pytest.mark.slow
def test_an_indefinite_preconditioner_is_a_failure():
    start, uphill = [-1.2, 1.0], SDPRP(preconditioner=lambda v: -v)
    result = minimize(rosenbrock, start, method=uphill, tol=1e-8)
    assert result.status == Status.STALLED
    assert result.fun <= 24.2

    # By default each stall is checked, and the check finds a way down without the preconditioner.
    result = minimize(rosenbrock, start, method=uphill, max_evals=1000)
    assert result.status == Status.MAX_EVALS
    assert result.fun < 24


def vectors_in_state(n, method=None, fun=rosenbrock):
    state = jax.eval_shape(lambda x: init(fun, x, method=method), jnp.zeros(n))
    return sum(leaf.size for leaf in jax.tree.leaves(state)) / n


def test_auto_keeps_less_memory_for_a_large_problem_unless_f_is_costly():
    def costly(x):
        return jnp.sum(jnp.cos(x[:, None] * jnp.arange(500.0)[None]))

    none, cheap = vectors_in_state(10**5, SDPRP(0)), vectors_in_state(10**5)
    assert none + 2 < vectors_in_state(10**7) < cheap < vectors_in_state(10**5, fun=costly)


@pytest.mark.slow
def test_columns_of_uneven_scale_are_no_harder_at_any_size_or_without_memory():
    for n, method in [(2000, SDPRP()), (5000, SDPRP()), (2000, SDPRP(0))]:
        units = np.geomspace(1e-3, 1e3, n)
        result = minimize(
            lambda x, u: jnp.sum((x / u - 1) ** 2) + jnp.sum(jnp.diff(x / u) ** 2),
            np.zeros(n),
            args=(units,),
            method=method,
        )
        assert result.success and result.nfev < 300
        assert_allclose(result.x, units, rtol=1e-6)


@pytest.mark.slow
def test_the_diagonal_gives_way_where_it_would_mislead():
    """A ray through a medium whose speed rises with depth, in 600 straight pieces."""

    def travel_time(knots):
        slowness = 1 / (1 + knots[1] / 100)
        lengths = jnp.sqrt(jnp.sum(jnp.diff(knots) ** 2, axis=0))
        return jnp.sum((slowness[1:] + slowness[:-1]) / 2 * lengths)

    straight, play = np.tile(np.linspace(0, 100, 601), (2, 1)), np.pad(np.full(599, np.inf), 1)
    result = minimize(travel_time, straight, lower=straight - play, upper=straight + play, tol=1e-5)
    assert result.success and result.nit < 6000
    assert_allclose(result.fun, 100 * np.arccosh(1.5), rtol=1e-5)  # along an arc of a circle


@pytest.mark.slow
def test_two_decays_from_a_start_where_both_have_died_out_are_found_half_the_time():
    t, truth = np.arange(0, 330, 10.0), np.array([0.375, 1.94, -1.46, 0.0129, 0.0221])
    box = {"lower": [None, 0, None, 0, 0], "upper": [None, None, 0, None, None]}

    def model(b):
        return b[0] + b[1] * jnp.exp(-t * b[3]) + b[2] * jnp.exp(-t * b[4])

    def fit(start, units):
        result = minimize(lambda z: jnp.sum((model(z / units) - y) ** 2), start * units, **box)
        return result.x / units

    # From any one such start, the rate is a matter of luck.
    rng, y = np.random.default_rng(0), model(truth)
    starts = np.array([50.0, 150, -100, 1, 2]) * 2 ** rng.uniform(-1, 1, (300, 5))
    found = jax.vmap(fit)(starts, 10 ** rng.uniform(-3, 3, (300, 5)))
    assert np.isclose(found, truth[None], rtol=1e-3).all(axis=1).mean() > 0.45


def test_a_memory_that_cannot_help_is_clamped_and_one_that_cannot_fit_is_refused():
    assert vectors_in_state(3, SDPRP(100_000)) == vectors_in_state(3, SDPRP(32))
    with pytest.raises(ValueError, match=r"memory = 100000 with 1,000,000 variables needs .* GB"):
        minimize(rosenbrock, np.zeros(10**6), method=SDPRP(100_000))


@pytest.mark.parametrize("memory", [-1, 1.5, "all", True, None])
def test_bad_memory_is_named(memory):
    with pytest.raises((TypeError, ValueError), match="memory"):
        SDPRP(memory)


def test_is_frozen_and_hashable_even_with_an_array():
    diagonal = np.ones(3)
    assert len({SDPRP(), SDPRP(), SDPRP(0), SDPRP(0, diagonal), SDPRP(0, diagonal)}) == 3
    with pytest.raises(AttributeError):
        SDPRP().memory = 3
