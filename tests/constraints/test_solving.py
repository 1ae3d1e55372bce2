"""The method of multipliers, against closed forms and Hock and Schittkowski's published answer."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jax_sdprp
from jax_sdprp import SDPRP, Constraint, PaperSDPRP, Status, form
from jax_sdprp.constraints.scales import SAMPLES
from tests.support import Recorder, all_methods

minimize = functools.partial(jax_sdprp.minimize, method=SDPRP())
HS71 = np.array([1, 4.7429996, 3.8211500, 1.3794083])
QUICK = {"method": SDPRP(0), "tol": 1e-8}  # compiles soonest


def hs71(units=1.0, f_unit=1.0, row_units=(1.0, 1.0), watch=lambda fun: fun, **options):
    def fun(z):
        x = z / units
        return f_unit * (x[0] * x[3] * jnp.sum(x[:3]) + x[2])

    product, squares = row_units
    constraints = [
        Constraint(lambda z: product * jnp.prod(z / units), lower=25 * product),
        Constraint(lambda z: squares * jnp.sum((z / units) ** 2), 40 * squares, 40 * squares),
    ]
    box = {"lower": units, "upper": 5 * units}
    x0 = jnp.array([1.0, 5, 5, 1]) * units
    return minimize(watch(fun), x0, **box, constraints=constraints, **options)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def simplex_projection(target):
    shift = scipy.optimize.brentq(
        lambda t: np.maximum(target - t, 0).sum() - 1, -99, 99, xtol=1e-15
    )
    return np.maximum(target - shift, 0), shift


@all_methods
@pytest.mark.slow
def test_a_published_answer_and_its_multipliers(method):
    result = hs71(method=method)
    assert result.success and result.violation <= 1e-5 and result.optimality <= 1e-5
    atol = 1e-4 if isinstance(method, PaperSDPRP) else 1e-6
    assert_allclose(result.x, HS71, atol=atol)
    assert_allclose(result.multipliers, [-0.5522937, 0.1614686], atol=atol)
    assert_allclose([result.fun, result.grad[2]], [17.0140173, HS71[0] * HS71[3] + 1], atol=atol)
    assert_array_equal(result.free, [False, True, True, True])


@pytest.mark.core
@pytest.mark.slow
def test_the_answer_does_not_depend_on_any_units(precision):
    units = precision(10 ** np.random.default_rng(0).uniform(-4, 4, (30, 7)))
    results = jax.vmap(lambda u: hs71(u[:4], u[4], u[5:]))(units)
    assert results.success.all(), results.message
    atol = {np.float32: 1e-3, np.float64: 1e-6}[precision]
    assert_allclose(np.asarray(results.x) / units[:, :4] - HS71, 0, atol=atol)


@pytest.mark.slow
def test_bounds_hold_at_every_evaluation_and_limits_and_observers_span_the_rounds():
    seen, recorders = [], []
    rows = Recorder(lambda x: x @ x)

    def solve(**options):
        recorders.append(Recorder(lambda x: distance(x, np.array([3.0, 2, -1]))))
        constraints = Constraint(rows, upper=2)
        return minimize(
            recorders[-1], [0.1] * 3, lower=0, upper=1.1, constraints=constraints, **options
        )

    result = solve(callback=seen.append, history=True, max_steps=200)
    assert_allclose(result.x, [1.1, 0.79**0.5, 0], atol=1e-7)
    assert result.nfev == result.njev == len(recorders[0].seen())
    for points in (recorders[0].seen(), rows.seen()):
        assert points.min() >= 0 and points.max() <= 1.1
    assert [step.nit for step in seen] == list(range(1, result.nit + 1))
    assert_array_equal(result.history.fun[1 : result.nit + 1], [step.fun for step in seen])
    assert max(step.violation for step in seen) > 1e-2 > 1e-7 > seen[-1].violation
    assert {int(step.status) for step in seen[:-1]} == {Status.RUNNING}

    short = solve(max_evals=7)
    assert (short.status, short.nfev, len(recorders[1].seen())) == (Status.MAX_EVALS, 7, 7)
    assert_allclose(short.fun, distance(short.x, np.array([3.0, 2, -1])))


@pytest.mark.slow
def test_the_constraints_are_evaluated_once_with_each_value_of_the_objective():
    calls = {"f": 0, "c": 0}

    def counted(name, fun):
        def count():
            calls[name] += 1

        return lambda x: (jax.debug.callback(count), fun(x))[1]

    def count_up_to(max_evals):
        calls.update(f=0, c=0)
        # This row is never near its limit, so there is one round, and one set of scales after it.
        slack = Constraint(counted("c", jnp.sum), upper=1e3)
        valley = counted("f", lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
        minimize(valley, [-1.2, 1.0], constraints=slack, max_evals=max_evals)
        jax.effects_barrier()
        return dict(calls)

    few, more = count_up_to(15), count_up_to(25)
    assert more["f"] - few["f"] == more["c"] - few["c"] == 10


@pytest.mark.slow
def test_a_long_monotone_fit_agrees_with_pooled_adjacent_violators():
    y = np.linspace(0, 10, 2001) + 0.1 * np.random.default_rng(0).standard_normal(2001)
    result = minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=Constraint(jnp.diff, 0))
    assert result.success and result.nfev < 2000
    assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-5)


@pytest.mark.slow
def test_no_limit_gives_a_success_short_of_the_answer():
    results = jax.vmap(lambda limit: hs71(max_steps=limit))(jnp.arange(80))
    assert results.success[-1] and (np.asarray(results.nit) <= np.arange(80)).all()
    assert (results.success | (results.status == Status.MAX_STEPS)).all()
    assert_allclose(np.asarray(results.x[results.success]) - HS71, 0, atol=1e-4)


@pytest.mark.slow
def test_a_tol_holds_for_optimality_violation_and_complementarity():
    tols = np.geomspace(1e-9, 1e-1, 9)
    results = jax.vmap(lambda tol: hs71(f_unit=100.0, tol=tol))(tols)
    slack = np.abs(np.prod(results.x, axis=1) - 25)
    assert results.success.all() and results.nfev[-1] < results.nfev[0]
    for figure in (results.optimality, results.violation, slack * np.abs(results.multipliers[0])):
        assert (figure <= tols).all()


@pytest.mark.slow
def test_a_warm_start_with_multipliers_is_cheap():
    target = np.linspace(-1, 1, 9)
    options = {"lower": 0, "args": (target,), "constraints": Constraint(jnp.sum, 1, 1)}
    first = minimize(distance, np.ones(9), **options)
    again = minimize(distance, first.x, multipliers=first.multipliers, **options)
    assert again.success and again.nfev < minimize(distance, first.x, **options).nfev


@pytest.mark.parametrize("n", [SAMPLES, SAMPLES + 1, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_projection_on_the_simplex(n, precision):
    target = np.random.default_rng(0).standard_normal(n).astype(precision) / 4
    total = Constraint(lambda x: jnp.sum(x) - 1, 0, 0)
    result = minimize(distance, jnp.zeros(n), lower=0, args=(target,), constraints=total)
    assert result.success
    expected, shift = simplex_projection(np.float64(target))
    atol = {np.float32: 1e-5, np.float64: 1e-7}[precision]
    assert_allclose([*result.x, *result.multipliers], [*expected, shift], atol=atol)


@pytest.mark.slow
def test_pytrees_aux_a_supplied_gradient_and_two_sided_limits():
    def fun(p):
        return distance(p["a"], np.array([2.0, -2, 0])) + (p["b"] - 5) ** 2 / 2, {"b": p["b"]}

    def rows(p):
        return {"each": p["a"], "pair": (2 * p["b"], [p["b"], -p["b"]])}

    result = minimize(
        jax.value_and_grad(fun, has_aux=True),
        {"a": np.zeros(3), "b": 0.0},
        constraints=Constraint(rows, {"each": -1}, {"each": [1, None, 1], "pair": 8}),
        has_aux=True,
        value_and_grad=True,
        **QUICK,
    )
    (found,) = result.multipliers
    assert_allclose([*result.x["a"], result.aux["b"]], [1, -1, 0, 4], atol=1e-7)
    assert_allclose([*found["each"], found["pair"][0]], [1, -1, 0, 0.5], atol=1e-7)
    assert_array_equal(found["pair"][1], [0, 0])


@pytest.mark.slow
def test_scipys_three_kinds_of_constraint():
    sparse = scipy.sparse.csr_array([[0, 0, 0, 2.0, 0]])
    constraints = [
        scipy.optimize.LinearConstraint([[1, 1, 0, 0, 0]], 1, 1),
        scipy.optimize.NonlinearConstraint(lambda x: [x[2] ** 2], -np.inf, 1),
        scipy.optimize.LinearConstraint(sparse, ub=1),
        {"type": "ineq", "fun": lambda x, least: x[4] - least, "args": (3.0,)},
    ]
    result = minimize(distance, np.zeros(5), args=(2.0,), constraints=constraints, **QUICK)
    assert_allclose(result.x, [0.5, 0.5, 1, 0.5, 3], atol=1e-7)
    assert_allclose(result.multipliers, [[1.5], [0.5], [0.75], [-1]], atol=1e-7)


@pytest.mark.slow
def test_an_infeasible_problem_says_so_and_names_its_worst_constraint(precision):
    def solve(total, radius, unit):
        constraints = [
            Constraint(lambda x: x[0], upper=9 * unit),
            Constraint(jnp.sum, total * unit, total * unit),
            Constraint(lambda x: jnp.sum((x / unit) ** 2), upper=radius),
        ]
        x0 = jnp.array([0.2, 0.1]) * unit
        return minimize(
            lambda x: x[0] - 2 * x[1], x0, lower=-unit, upper=unit, constraints=constraints
        )

    cases = [(3, 9, 1), (1, -5, 1), (1, 0.4, 1), (2.01, 9, 1e-3), (1, 0.4, 1e3), (1, 0.6, 1)]
    results = jax.vmap(solve)(*precision(cases).T)
    assert_array_equal(results.status[:-1], Status.INFEASIBLE)
    assert_array_equal(results.success, [False] * 5 + [True])
    assert "constraints[1], by 1." in results[0].message
    assert "constraints[2], by 5" in results[1].message


def test_a_message_names_the_worst_row_and_what_is_known_of_feasibility():
    def rows(x):
        return {"a": x, "b": jnp.outer(x, jnp.arange(3.0))}

    constraints = [Constraint(jnp.sum, upper=0), Constraint(rows, upper=1)]
    result = minimize(jnp.sum, [0.5, 2.0], constraints=constraints, max_evals=1, **QUICK)
    assert "constraints[1], by 3, in its row ['b'][1, 2]." in result.message
    stalled = dataclasses.replace(result, status=np.int32(Status.STALLED))
    assert "not known whether the constraints can be met" in stalled.message


@pytest.mark.slow
def test_random_conflicts_are_called_infeasible_and_nothing_else_is(precision):
    def solve(total, radius, x0):
        constraints = [Constraint(jnp.sum, total, total), Constraint(lambda x: x @ x, upper=radius)]
        return minimize(lambda x: x[0] - 2 * x[1], x0, lower=-1, upper=1, constraints=constraints)

    rng = np.random.default_rng(0)
    data = rng.uniform(-3, 3, 300), rng.uniform(-1, 2, 300), rng.uniform(-1, 1, (300, 2))
    feasible = (abs(data[0]) <= 2) & (data[0] ** 2 / 2 <= data[1])
    results = jax.vmap(solve)(*map(precision, data))
    assert_array_equal(results.success, feasible)
    assert np.mean(results.status[~feasible] == Status.INFEASIBLE) > 0.95  # float32 may stall


@pytest.mark.slow
def test_a_weak_penalty_is_taken_back_and_a_truly_unbounded_problem_is_not():
    def solve(weight):
        def fun(x):
            return -(x[0] ** 3) - x[0] - weight * x[1]

        return minimize(fun, [0.5, 1.0], constraints=Constraint(lambda x: x[0], -2, 2))

    results = jax.vmap(solve)(np.array([0.0, 1.0]))
    assert_array_equal(results.status, [Status.CONVERGED, Status.UNBOUNDED])
    assert_allclose([results.x[0, 0], results.multipliers[0][0]], [2, 13], rtol=1e-6)


@pytest.mark.parametrize("start", [0.0, 1e6])
@pytest.mark.slow
def test_a_start_where_the_row_is_flat_or_far_away(start):
    circle = Constraint(lambda x: x @ x, 25, 25)
    result = minimize(lambda x: 3 * x[0] + 4 * x[1], np.full(2, start), constraints=circle)
    assert result.success and result.nfev < 500
    assert_allclose(result.x, [-3, -4], atol=1e-6)


@pytest.mark.slow
def test_memory_is_linear_in_variables_and_rows():
    def size(n):
        def solve(y):
            return minimize(distance, y, args=(y,), constraints=Constraint(jnp.diff, lower=0)).x

        return jax.jit(solve).lower(np.zeros(n)).compile().memory_analysis().temp_size_in_bytes

    assert size(20_000) < 100 * 20_000 * 8


@pytest.mark.slow
def test_the_accelerators_form_solves_it_and_it_can_be_exported():
    with form.accelerated():
        assert_allclose(hs71().x, HS71, atol=1e-6)
    solve = jax.jit(functools.partial(lambda unit: hs71(f_unit=unit, **QUICK).x))
    assert jax.export.export(solve, platforms=["cuda", "tpu"])(1.0).platforms == ("cuda", "tpu")


def test_without_constraints_nothing_changes():
    def program(**options):
        return jax.jit(lambda x: minimize(jnp.square, x, **options, **QUICK)).lower(1.0).as_text()

    assert program() == program(constraints=[])
    result = minimize(jnp.square, 1.0, **QUICK)
    assert result.multipliers is None and result.violation is None
