"""Whatever an objective is made of, the single CPU kernel compiles it or stays out of the way."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, form, minimize
from jax_sdprp.compiling import kernel, older_jax

pytestmark = pytest.mark.any_jax

MATRIX = np.random.default_rng(0).standard_normal((64, 63)) / 64
LARGE = np.resize(MATRIX, (500, 63))


def is_one_cpu():
    return jax.device_count() == 1 and not form.is_accelerated()


def takes_lanes_in_turn(solve, size, lanes=10_000):
    """In lockstep, the compiled program needs room for the state of every lane: over 20 vectors."""
    program = jax.jit(jax.vmap(solve)).lower(jax.ShapeDtypeStruct((lanes, size), float)).compile()
    return program.memory_analysis().temp_size_in_bytes < 10 * lanes * size * 8


def elementwise(v):
    functions = [jnp.abs, jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctan, jnp.arctanh, jnp.cbrt]
    functions += [jnp.ceil, jnp.cos, jnp.cosh, special.erf, special.erfc, special.gammaln]
    functions += [jnp.exp, jnp.exp2, jnp.expm1, jnp.floor, jnp.log, jnp.log1p, jax.nn.sigmoid]
    functions += [jax.lax.rsqrt, jnp.round, jnp.sign, jnp.sinh, jnp.tan, jnp.tanh, jax.nn.relu]
    extra = jnp.arccosh(1 + v) + jnp.arctan2(v, 2.0) + v**v + v % 0.7 + jax.lax.clamp(0.0, v, 1.0)
    return sum(function(v) for function in functions) + extra


def structural(v):
    parts = [jnp.cumsum(v), jnp.cumprod(v), jnp.tile(v[::-1], 2), jnp.roll(v, 1), jnp.pad(v, 1)]
    parts += [
        jnp.outer(v, v).T.ravel(),
        jnp.stack([v.max(), v.min(), v.prod(), jnp.argmax(v).astype(v.dtype)]),
    ]
    carried, _ = jax.lax.scan(lambda total, entry: (total * entry + 1, None), v[0], v)
    return jnp.concatenate(parts) * jax.lax.cond(v[0] > 0, jnp.sin, jnp.cos, carried)


def solve_in_a_loop(v):
    def body(state, _):
        return jnp.linalg.solve(2 * jnp.eye(3) + jnp.outer(v, v), state), None

    return jax.lax.scan(body, v, length=2)[0]


# Whether each runs lane after lane. Older JAX needs the whole solve to be one kernel for that.
NEWER = not older_jax.IS_NEEDED
PARTS = {
    "elementwise": (elementwise, True),
    "structural": (structural, True),
    "matrix by vector": (lambda v: MATRIX @ jnp.resize(v, 63) @ MATRIX, True),
    "vector by vector": (lambda v: v @ v, True),
    "the longest sum": (lambda v: jnp.exp(v[0] * np.linspace(0, 1, 4095)) / 4095, True),
    "a longer sum": (lambda v: jnp.exp(v[0] * np.linspace(0, 1, 4096)) / 4096, NEWER),
    "the largest array": (lambda v: jnp.exp(v[0] * np.linspace(0, 1, 32767)) / 32767, NEWER),
    "a larger array": (lambda v: jnp.exp(v[0] * np.linspace(0, 1, 32768)) / 32768, False),
    "interpolation": (lambda v: jnp.interp(np.linspace(0, 2, 9), np.arange(3.0), v) ** 2, True),
    "a random draw": (lambda v: v * jax.random.uniform(jax.random.key(0), (3,)), NEWER),
    "matrix by matrix": (lambda v: (MATRIX * v[0])[:8].T @ (MATRIX * v[1])[:8], NEWER),
    "sort": (jnp.sort, NEWER),
    "scatter": (
        lambda v: v[np.array([0, 2, 2])] * v.at[np.array([1, 7])].set(v[:2] ** 2, mode="drop"),
        True,
    ),
    "scattered rows": (lambda v: jnp.outer(v, v)[np.array([2, 0, 2])] ** 2, True),
    "a scatter in a jit": (lambda v: jnp.take(v, np.array([0, 2, 2])) ** 2, True),
    "a scatter in a loop": (
        lambda v: jax.lax.scan(lambda c, _: (c[np.array([1, 0, 0])] * v, None), v, length=2)[0],
        NEWER,
    ),
    "a large matrix": (lambda v: LARGE @ jnp.resize(v, 63), True),
    "slices of a large matrix": (
        lambda v: jnp.asarray(LARGE)[1:][jnp.argmax(v) * 0 + 1] * v[0],
        True,
    ),
    "factorisation": (lambda v: jnp.linalg.solve(jnp.eye(3) + jnp.outer(v, v), v), NEWER),
    "a factorisation in a loop": (solve_in_a_loop, False),
}


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.slow
def test_any_objective_is_solved_alone_and_under_vmap(name):
    part, single = PARTS[name]

    def fun(x, target, unused, cancelled):
        return (
            jnp.sum((x - target) ** 2)
            + 1e-3 * jnp.sum(part(x))
            + jnp.sum(cancelled * 0).astype(x.dtype)
        )

    def solve(target):
        args = target, jnp.ones(9), jnp.arange(4)
        return minimize(
            fun, [0.5] * 3, args=args, lower=0.1, upper=0.9, method=SDPRP(0), tol=1e-4
        ).x

    targets = jnp.array([[0.2, 0.3, 0.4], [0.4, 0.2, 0.3]])
    with jax.numpy_dtype_promotion("standard"):
        x = jax.jit(jax.vmap(solve))(targets)
        gradient = jax.vmap(jax.grad(lambda x, t: fun(x, t, None, jnp.arange(4))))(x, targets)
        if is_one_cpu():
            assert takes_lanes_in_turn(solve, 3) == single
    assert_allclose(gradient, 0, atol=1.1e-4)


@pytest.mark.parametrize("size", [997, 4090])
@pytest.mark.slow
def test_the_defaults_own_memory_and_checks_fit_in_the_kernel(size):
    def solve(target):
        return minimize(lambda x: jnp.sum(jnp.cosh(x - target)), 0 * target, lower=0).x

    target = np.linspace(-1, 1, size)
    assert takes_lanes_in_turn(solve, size) == is_one_cpu()
    assert_allclose(jax.jit(solve)(target), target.clip(0), atol=1e-6)


@pytest.mark.parametrize("size", [kernel.MAX_VARIABLES - 1, kernel.MAX_VARIABLES])
@pytest.mark.slow
def test_the_answer_whether_or_not_the_pass_is_one_kernel(size):
    target = np.linspace(-1, 1, size)
    result = minimize(lambda x: jnp.sum(jnp.cosh(x - target)), 0 * target, lower=0)
    assert_allclose(result.x, target.clip(0), atol=1e-6)


@pytest.mark.usefixtures("optimised")
def test_a_very_large_batch():
    targets = np.random.default_rng(0).standard_normal((200_000, 2))

    def solve(target):
        return minimize(lambda x: jnp.sum((x - target) ** 2), [0.0, 0.0], lower=0, tol=1e-8).x

    assert_allclose(jax.vmap(solve)(targets), np.maximum(targets, 0), atol=1e-8)


@pytest.mark.parametrize("where", ["closure", "args", "jitted closure"])
@pytest.mark.slow
def test_a_large_constant(where):
    matrix = np.eye(60) + 0.1

    def fun(x, matrix=matrix):
        return jnp.sum((matrix @ x - 7) ** 2)

    def solve():
        objective = jax.jit(fun) if where == "jitted closure" else fun
        return minimize(objective, jnp.zeros(60), args=(matrix,) * (where == "args"), lower=0).x

    assert_allclose(jax.jit(solve)(), 1, atol=1e-4)
