import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_sdprp
from benchmarks.problems.random_qps import known_qp
from jax_sdprp import SDPRP, Constraint, Status
from tests.support import both_methods, quadratic

# The derivative does not depend on how the solve went, so most take what compiles soonest.
QUICK = SDPRP(0)
minimize = functools.partial(jax_sdprp.minimize, method=QUICK, tol=1e-5)

modes = pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
sizes = pytest.mark.parametrize("n", [6, 240], ids=["direct", "matrix-free"])


def differences(function, at, h=1e-5):
    steps = h * np.eye(len(at))
    return np.stack([(function(at + e) - function(at - e)) / (2 * h) for e in steps], axis=-1)


@both_methods
@pytest.mark.slow
def test_a_derivative_at_a_bound(method):
    def solution(theta, upper, x0):
        return minimize(
            lambda x: (x - 1 - theta) ** 2 / 2, x0, lower=0, upper=upper, method=method, tol=None
        ).x

    gradient = jax.jit(jax.grad(solution, (0, 1, 2)))
    assert_allclose(gradient(0.5, 10.0, 3.0), (1, 0, 0), atol=1e-12)
    assert_allclose(gradient(20.0, 10.0, 3.0), (0, 1, 0), atol=1e-12)


@modes
@sizes
@pytest.mark.slow
def test_a_qp_matches_its_closed_form(jacobian, n):
    (h, b), lower, upper, x = known_qp(np.random.default_rng(0), n)

    def solve(b, lower, upper):
        result = minimize(quadratic, np.zeros(n), args=(h, b), lower=lower, upper=upper, tol=1e-10)
        return result.x, result.fun, result.grad

    dx, df, dg = jacobian(solve, (0, 1, 2))(b, lower, upper)
    free, g = (lower < x) & (x < upper), h @ x - b
    inverse = np.zeros((n, n))
    inverse[np.ix_(free, free)] = np.linalg.inv(h[np.ix_(free, free)])
    follows = np.eye(n) - inverse @ h
    assert_allclose(dx, [inverse, follows * (x == lower), follows * (x == upper)], atol=1e-7)
    assert_allclose(df, [-x, g * (x == lower), g * (x == upper)], atol=1e-7)
    assert_allclose(dg[0], h @ inverse - np.eye(n), atol=1e-7)


def curved(theta, method=QUICK, supplied=False, tol=1e-12):
    """x[0] rests on a bound that moves with theta. theta[1] is closed over."""

    def fun(x, a):
        value = jnp.sum(jnp.cosh(x - a * jnp.array([-1.0, 0.5, 1]))) + theta[1] * jnp.sum(x) ** 2
        return value, {"product": x[1] * x[2] * a, "count": jnp.sum(x > 0)}

    result = minimize(
        jax.value_and_grad(fun, has_aux=True) if supplied else fun,
        np.ones(3),
        args=(theta[0],),
        lower=[theta[2] ** 2, None, -np.inf],
        has_aux=True,
        value_and_grad=supplied,
        method=method,
        tol=tol,
    )
    return jnp.array([*result.x, result.fun, result.aux["product"]])


THETA = np.array([1.5, 0.3, 0.4])


@modes
@pytest.mark.parametrize("supplied", [False, True])
@pytest.mark.slow
def test_x_fun_and_aux_match_central_differences(jacobian, supplied):
    expected = differences(jax.jit(curved), THETA)
    assert_allclose(jacobian(lambda t: curved(t, supplied=supplied))(THETA), expected, atol=1e-7)


@both_methods
@pytest.mark.slow
def test_both_methods_have_the_same_derivatives(method):
    jacobian = jax.jacrev(lambda theta: curved(theta, method, tol=1e-7))(THETA)
    assert_allclose(jacobian, differences(jax.jit(curved), THETA), atol=1e-6)


def scanned(function):
    return lambda at: jax.lax.scan(lambda _, t: (None, function(t)), None, at[None])[1][0]


def mapped(function):
    return lambda at: jax.vmap(function)(jnp.stack([at, at + 0.1]))[0]


@pytest.fixture(scope="module")
def second_differences():
    return differences(jax.jit(jax.jacfwd(curved)), THETA)


@pytest.mark.parametrize(
    "second",
    [
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(scanned(f))),
        lambda f: jax.jacrev(mapped(jax.jacfwd(jax.jit(f)))),
        lambda f: jax.jit(scanned(jax.hessian(mapped(f)))),
    ],
    ids=["hessian", "rev-rev-scan", "rev-vmap-fwd-jit", "jit-scan-hessian-vmap"],
)
@pytest.mark.slow
@pytest.mark.any_jax
def test_second_derivatives_compose_with_everything(second, second_differences):
    assert_allclose(second(curved)(THETA), second_differences, atol=1e-6)


@pytest.mark.slow
def test_one_solve_inside_anothers_objective():
    def outer(theta):
        def loss(y):  # the inner solution is (y, 1) / 2 clipped to [0, 0.4]
            inner = minimize(lambda x: x @ x - y * x[0] - x[1], [0.0, 0.0], upper=0.4, tol=1e-12)
            return (inner.x[0] + inner.x[1] - theta) ** 2 + y**2

        return minimize(loss, 0.0, tol=1e-10).x

    assert_allclose(jax.value_and_grad(outer)(0.9), (0.4 * (0.9 - 0.4), 0.4), atol=1e-8)


@sizes
def test_the_first_derivative_of_fun_needs_no_linear_solve(n):
    def compiled(field, transform=jax.grad):
        def output(b):
            result = minimize(
                lambda x: jnp.sum(x**4 - b * x), np.ones(n), tol=1e-8, method=SDPRP(0)
            )
            return jnp.sum(getattr(result, field))

        text = jax.jit(transform(output)).lower(np.ones(n)).as_text()
        return text.count("stablehlo.while") + text.count("custom_call")

    assert compiled("x") > compiled("fun") == compiled("fun", lambda solve_alone: solve_alone)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_iterations():
    def memory(steps):
        def loss(b):
            return minimize(lambda x: jnp.sum(x**4 - b * x), b, max_steps=steps, tol=1e-8).x.sum()

        return jax.jit(jax.grad(loss)).lower(np.ones(5000)).compile().memory_analysis()

    assert memory(100_000).temp_size_in_bytes == memory(10).temp_size_in_bytes > 0


def projection(target, lower, upper):
    return minimize(lambda x: (x - target) ** 2, 0.5, lower=lower, upper=upper).x


@modes
@pytest.mark.slow
def test_weak_fixed_and_infinite_bounds(jacobian):
    derivatives = jax.jit(jacobian(projection, (0, 1, 2)))
    assert derivatives(0.5, 0.5, 1.0) == (0, 1, 0)  # weakly active: it follows its bound
    assert derivatives(0.0, 2.0, 2.0) == (0, 1, 0)  # fixed: the bound that it presses against
    assert derivatives(3.0, 2.0, 2.0) == (0, 0, 1)
    assert_allclose(derivatives(3.0, -np.inf, np.inf), (1, 0, 0))


def test_a_solve_that_stops_just_short_of_its_bound_still_follows_it():
    def solution(lower):
        return minimize(lambda x: (x + 1) ** 2, 1e-7, lower=lower).x

    assert jax.value_and_grad(solution)(0.0) == (1e-7, 1)


@modes
@sizes
@pytest.mark.core
@pytest.mark.slow
def test_a_singular_hessian_gives_only_what_is_determined(jacobian, n):
    def solve(theta):
        return minimize(lambda x: (jnp.sum(x) - theta) ** 2 + theta**2, np.zeros(n))

    assert_allclose(jacobian(lambda theta: solve(theta).x.sum())(3.0), 1)
    assert_allclose(jacobian(lambda theta: solve(theta).fun)(3.0), 6, atol=1e-4)
    one = jacobian(lambda theta: solve(theta).x[0])(3.0)
    assert_allclose(one, 1 / n if jacobian is jax.jacfwd else np.nan)


@modes
@sizes
@pytest.mark.slow
def test_an_infinite_derivative_is_nan(jacobian, n):
    def solution(theta):
        result = minimize(lambda x: jnp.sum(x**4 - theta * x), np.zeros(n))
        return result.x[0], result.success

    derivative, success = jacobian(solution, has_aux=True)(0.0)
    assert success and np.isnan(derivative)


@pytest.mark.slow
def test_a_linear_solve_that_does_not_converge_is_nan_and_a_preconditioner_cures_it():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((300, 300)))[0]
    hessian, inverse = ((axes * np.geomspace(1, 1e11, 300) ** power) @ axes.T for power in (1, -1))

    def solution(b, preconditioner):
        method = SDPRP(preconditioner=preconditioner)
        return minimize(quadratic, np.zeros(300), args=(hessian, b), method=method).x.sum()

    assert np.isnan(jax.grad(solution)(np.zeros(300), None)).all()
    found = jax.grad(solution)(np.zeros(300), lambda v: 1e30 * (inverse @ v))
    assert_allclose(found, inverse.sum(axis=0), atol=1e-4)


@modes
@pytest.mark.slow
def test_units_do_not_make_a_hessian_singular(jacobian, precision):
    units = np.array([1e-3, 1e3], precision)

    def solution(b):
        return minimize(lambda x: jnp.sum((x / units) ** 2 / 2 - b * x / units), units * b).x

    assert_allclose(jacobian(solution)(jnp.ones(2)), np.diag(units), rtol=1e-5)


@modes
@pytest.mark.slow
def test_infinite_curvature_on_an_active_bound(jacobian, precision):
    def solution(theta, lower):
        def fun(x):
            return theta * x[0] ** 1.5 + x[0] * x[1] + (x[1] - theta) ** 2

        return minimize(fun, [1.0, 1.0], lower=[lower, None]).x

    assert_allclose(jacobian(solution, (0, 1))(2.0, 0.0), [[0, 1], [1, -0.5]], atol=1e-5)


@modes
@pytest.mark.slow
def test_integer_args_and_mixed_dtypes(jacobian):
    def solution(theta):
        def fun(x, theta, index, power):
            return (x["a"].astype(float) - theta[index]) ** 2 + (x["b"] - theta[0] ** power) ** 2

        x = minimize(fun, {"a": np.float32(0), "b": 0.0}, args=(theta, jnp.array(1), 2)).x
        return x["a"].astype(float) + x["b"]

    assert_allclose(jacobian(solution)(np.array([3.0, 4.0])), [6, 1], rtol=1e-6)


@modes
def test_a_failed_solve_has_nan_derivatives(jacobian):
    def outputs(theta):
        result = minimize(lambda x: jnp.cosh(x - theta), 0.0, max_steps=1)
        return (result.x, result.fun), result.status

    derivatives, status = jacobian(outputs, has_aux=True)(5.3)
    assert status == Status.MAX_STEPS
    assert np.isnan(derivatives).all()


def test_a_bad_lane_does_not_poison_the_others():
    def solve(shared, own):
        return minimize(lambda x: (x - shared * jnp.sqrt(own)) ** 2 + shared * own, 0.0)

    def loss(shared, own, masked):
        result = jax.vmap(solve, (None, 0))(shared, own)
        return jnp.sum(jnp.where(result.success | ~masked, result.x + result.fun, 0))

    gradient, own = jax.jit(jax.grad(loss, (0, 1))), np.array([4.0, -1.0, 9.0])
    d_shared, d_own = gradient(6.0, own, np.True_)
    assert_allclose([d_shared, *d_own], [2 + 3 + 4 + 9, 1.5 + 6, 0, 1 + 6], atol=1e-4)
    d_shared, d_own = gradient(6.0, own, np.False_)
    assert_allclose([d_shared, *d_own], [np.nan, 7.5, np.nan, 7], atol=1e-4)
    each = jax.vmap(jax.grad(lambda own: solve(6.0, own).x))(own)
    assert_array_equal(np.isnan(each), [False, True, False])


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_training_through_a_constrained_layer_recovers_its_parameters():
    inputs = jax.random.normal(jax.random.key(0), (64, 2))
    coupling = jnp.array([[2.0, 0.5], [0.5, 1.0]])

    def layer(params, u):
        args = coupling, params["weights"] @ u
        return minimize(quadratic, jnp.zeros(2), args=args, lower=0, upper=params["cap"]).x

    truth = {"weights": jnp.array([[1.5, -0.5], [0.3, 0.8]]), "cap": jnp.array(0.7)}
    model = jax.vmap(layer, (None, 0))
    targets, optimiser = model(truth, inputs), optax.sgd(0.5, momentum=0.9)

    def train(carry, _):
        params, state = carry
        gradient = jax.grad(lambda p: jnp.mean((model(p, inputs) - targets) ** 2))(params)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(params, updates), state), None

    params = {"weights": jnp.eye(2), "cap": jnp.float32(0.4)}
    (params, _), _ = jax.lax.scan(train, (params, optimiser.init(params)), length=400)
    assert_allclose(params["weights"], truth["weights"], atol=5e-3)
    assert_allclose(params["cap"], truth["cap"], atol=5e-3)


nestings = pytest.mark.parametrize(
    ("outer", "inner"),
    [
        pytest.param(jax.jacfwd, jax.jacfwd, id="fwd-fwd", marks=pytest.mark.slow),
        pytest.param(jax.jacfwd, jax.jacrev, id="fwd-rev"),
        pytest.param(jax.jacrev, jax.jacfwd, id="rev-fwd", marks=pytest.mark.slow),
        pytest.param(jax.jacrev, jax.jacrev, id="rev-rev", marks=pytest.mark.slow),
    ],
)


@nestings
@pytest.mark.parametrize("constrained", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.any_jax
def test_second_derivatives_of_failed_lanes_are_nan_unless_they_are_masked(
    outer, inner, constrained
):
    """x is theta² times the lane's datum; or half of that, if the row holds it."""

    def lane(theta, datum, max_steps):
        def fun(x):
            return jnp.cosh(x - datum * theta**2) + theta**3, theta * x

        row = Constraint(lambda x: 2 * x / datum, upper=theta**2) if constrained else None
        r = minimize(fun, 0.0, has_aux=True, max_steps=max_steps, constraints=row, tol=1e-9)
        return jnp.stack([r.x, r.fun, r.grad, r.aux, *(r.multipliers or [])]), r.success

    def exact(theta):
        gap = theta**2 / 2 if constrained else 0 * theta
        x, multipliers = theta**2 - gap, [jnp.sinh(gap) / 2] * constrained
        return jnp.stack([x, jnp.cosh(gap) + theta**3, -jnp.sinh(gap), theta * x, *multipliers])

    def loss(theta, used):
        data, limits = np.array([1.0, 3.0, np.nan]), np.array([999, 1, 999])
        outputs, _ = jax.vmap(lane, (None, 0, 0))(theta, data, limits)
        return jnp.sum(jnp.where(used[:, None], outputs, 0), axis=0)

    second = jax.jit(outer(inner(loss)))
    expected = jax.hessian(exact)(1.2)
    assert_allclose(second(1.2, np.array([True, False, False])), expected, rtol=1e-6, atol=1e-6)
    assert np.isnan(second(1.2, np.array([True, True, False]))).all()
    assert np.isnan(second(1.2, np.array([True, False, True]))).all()


@pytest.mark.slow
def test_second_derivatives_of_lanes_that_differ_only_in_aux():
    def lane(theta, weight):
        result = minimize(lambda x: ((x - theta) ** 2, weight * x**2), 0.0, has_aux=True)
        return result.x + result.aux

    assert_allclose(jax.hessian(jax.vmap(lane, (None, 0)))(1.0, np.array([1.0, 2.0])), [2, 4])
