import os
import re
from unittest.mock import Mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.buffer_callback import buffer_callback
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems.batches import in_lockstep
from benchmarks.problems.random_qps import known_qp, stack
from jax_sdprp import SDPRP, PaperSDPRP, Status, minimize, minimize_batch
from jax_sdprp.compiling import cores
from tests.support import quadratic


@pytest.mark.parametrize(("method", "lanes"), [(SDPRP(), 7), (SDPRP(0), 100), (PaperSDPRP(), 1)])
@pytest.mark.slow
def test_gives_the_results_of_vmap(method, lanes):
    rng = np.random.default_rng(0)
    args, lower, upper, _ = stack([known_qp(rng, 5, 10 ** rng.uniform(0, 2)) for _ in range(30)])
    x0, tol = rng.standard_normal((30, 5)), 10 ** rng.uniform(-6, -3, 30)
    args[1][4], lower[11] = np.nan, upper[11].clip(max=5) + 1

    def fun(x, hessian, linear):
        return quadratic(x, hessian, linear), {"total": jnp.sum(x)}

    def solve(solver, **extra):
        return lambda x0, args, lower, upper, tol: solver(
            fun,
            x0,
            args=args,
            lower=lower,
            upper=upper,
            tol=tol,
            method=method,
            has_aux=True,
            **extra,
        )

    inputs = x0, args, lower, upper, tol
    result = jax.jit(solve(minimize_batch, lanes=lanes))(*inputs)
    assert_array_equal(np.flatnonzero(~result.success), [4, 11])
    assert_array_equal(result.status[np.array([4, 11])], [Status.NOT_FINITE, Status.INVALID_BOUNDS])
    chex.assert_trees_all_close(result, jax.vmap(solve(minimize))(*inputs), atol=1e-7)


@pytest.mark.slow
def test_shared_and_per_problem_inputs_in_lockstep(precision):
    @in_lockstep
    def fun(x, targets, weights, scale, name):
        return scale * jnp.sum(jnp.sort(weights) * (x[name] - targets) ** 2) * 1e4

    targets = np.random.default_rng(0).standard_normal((3, 20)).astype(precision)
    result = minimize_batch(
        fun,
        {"w": np.zeros((20, 3), precision)},
        args=(targets, jnp.array([3.0, 1, 2]), 2.0, "w"),
        args_axes=(1, None, 0, 0),
        lower=[-1, 0, None],
        upper=np.linspace(0, 1, 20)[:, None],
        lanes=6,
    )
    assert result.success.all()
    expected = np.clip(targets.T, [-1, 0, -np.inf], np.linspace(0, 1, 20)[:, None])
    assert_allclose(result.x["w"], expected, atol=1e-5)


@pytest.mark.parametrize("size", [7, 64])
def test_a_direct_call_shares_the_problems_among_the_cores(size, monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 3)
    monkeypatch.setattr(cores, "ThreadPoolExecutor", pool := Mock(wraps=cores.ThreadPoolExecutor))
    targets = np.arange(1.0, size + 1)
    result = minimize_batch(
        lambda x, t: (x - t) ** 2, 0 * targets, args=(targets,), upper=5, tol=1e-6
    )
    assert_allclose(result.x, targets.clip(max=5), atol=1e-6)
    if jax.default_backend() == "cpu":
        pool.assert_called_once_with(2)  # beside the caller's own thread


@pytest.fixture
def threads(monkeypatch, tmp_path):
    """How many threads a batch of 64 would take on a host of 64 cores. Nothing is solved."""
    monkeypatch.setattr(cores, "CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr("jax_sdprp.batch.solve_directly", solve := Mock(side_effect=StopIteration))

    def count(fun, **options):
        with jax.default_device("cpu"), pytest.raises(StopIteration):
            minimize_batch(fun, np.ones(64), **options)
        return 64 // solve.call_args.args[2].problems

    return count


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu.max": "350000 100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
    ],
)
def test_a_containers_quota_limits_the_threads(threads, tmp_path, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert threads(jnp.square) == expected


CALLBACKS = {
    "buffer": lambda x: buffer_callback(print, jax.ShapeDtypeStruct(x.shape, x.dtype))(x),
    "pure": lambda x: jax.pure_callback(np.copy, x, x),
    "print": lambda x: (jax.debug.print("{}", x), x)[1],
    "nested": lambda x: jax.jit(lambda x: (jax.debug.print("{}", x), x)[1])(x),
}


@pytest.mark.parametrize("callback", CALLBACKS.values(), ids=CALLBACKS)
def test_a_host_callback_gets_one_thread(callback, threads):
    assert threads(lambda x: (x * x, 2 * callback(x)), value_and_grad=True) == 1
    assert threads(lambda x: x * callback(jax.lax.stop_gradient(x))) == 1
    assert threads(jnp.square, method=SDPRP(preconditioner=callback)) == 1


@pytest.mark.slow
def test_derivatives_reach_args_closures_and_bounds():
    def total(targets, gain, upper):
        result = minimize_batch(
            lambda x, t: (x - gain * t) ** 2, jnp.zeros(4), args=(targets,), upper=upper, lanes=2
        )
        return jnp.sum(result.x)

    d_targets, d_gain, d_upper = jax.grad(total, (0, 1, 2))(np.array([1.0, 2, 3, 4]), 2.0, 5.0)
    assert_allclose([*d_targets, d_gain, d_upper], [2, 2, 0, 0, 3, 2])


@pytest.mark.slow
def test_working_memory_follows_the_lanes():
    def working(size, lanes):
        def solve(x0):
            fun = in_lockstep(lambda x: jnp.sum(x**4 - x))
            return minimize_batch(fun, x0, lanes=lanes, tol=1e-5)

        program = jax.jit(solve).lower(np.ones((size, 500))).compile()
        return program.memory_analysis().temp_size_in_bytes

    one_vector_each = 2000 * 500 * 8
    assert working(2000, 8) < one_vector_each < working(2000, 128)


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.slow
def test_tiny_batches(size):
    targets = np.full((size, 2), 3.0)
    result = minimize_batch(
        lambda x, t: jnp.sum((x - t) ** 2), 0 * targets, args=(targets,), upper=[1, 5]
    )
    assert_allclose(result.x, np.minimum(targets, [1, 5]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lanes": 0}, "lanes must be a positive"),
        ({"x0": (np.ones(3), np.ones(4))}, "Every leaf of x0 needs a leading axis"),
        ({"x0": 1.0}, "Every leaf of x0 needs a leading axis"),
        ({"args": (np.ones(4),)}, "args[0] has shape (4,)"),
        ({"args_axes": (0, 0)}, "is not a prefix of args"),
        ({"args_axes": "rows"}, "args_axes must hold integers or None"),
        ({"tol": np.ones(2)}, "tol must be a scalar or have the batch's shape"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        minimize_batch(jnp.multiply, **{"x0": np.ones(3), "args": (np.ones(3),), **options})


@pytest.mark.parametrize(
    "options",
    [
        {"x0": 1.0},
        {"args": (np.ones((5, 2)),)},
        {"lower": np.zeros((5, 2))},
        {"tol": np.ones(5)},
        {"args": (np.ones((2, 2)),)},
    ],
    ids=["a scalar", "args", "lower", "tol", "as many problems as variables"],
)
def test_one_start_for_a_whole_batch_says_what_to_write(options):
    with pytest.raises((ValueError, IndexError), match=r"from one x0, repeat it: jnp\.stack"):
        minimize_batch(lambda x, *_: x[0] * x[1], **{"x0": np.ones(2), **options})


def test_constraints_are_sent_to_vmap():
    with pytest.raises(TypeError, match=r"minimize_batch takes no constraints.*jax\.vmap"):
        minimize_batch(jnp.square, np.ones(2), constraints=[])
