"""Checks on four CPU devices. `test_sharding` runs this in one process, and in two."""

import contextlib
import functools
import io
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

from benchmarks.devices import imitation
from benchmarks.problems.near_bounds import nested_gaussians
from jax_sdprp import (
    SDPRP,
    Constraint,
    PaperSDPRP,
    init,
    load_state,
    minimize,
    minimize_batch,
    save_state,
)
from jax_sdprp.loop import chunks

RNG = np.random.default_rng(0)
TARGET, TARGETS = RNG.standard_normal(4096), RNG.standard_normal((8, 3))


def spread(mesh, array, spec=None):
    sharding = NamedSharding(mesh, spec or P("i"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def assert_sharded_like(array, like, expected):
    assert array.sharding.is_equivalent_to(like.sharding, array.ndim), array.sharding
    for shard in array.addressable_shards:
        assert_allclose(shard.data, expected[shard.index], atol=1e-4)


def run_with_small_all_reduces_only(function, *arrays):
    program = jax.jit(function).lower(*arrays).compile()
    text = program.as_text()
    assert not re.search(r"all-gather|all-to-all|collective-permute", text)
    shapes = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
    assert shapes
    assert all(int(size) <= 16 for size in re.findall(r"[\[,](\d+)(?=[\d,]*\])", " ".join(shapes)))
    return program(*arrays)


def coupled(x, target):
    return jnp.sum((x - target) ** 2) + jnp.sum(x) ** 2 / x.size


def check_one_large_problem(mesh, shape, spec, method):
    mean = scipy.optimize.brentq(lambda m: np.maximum(TARGET - m, 0).mean() - m, 0, 1)
    expected = np.maximum(TARGET - mean, 0).reshape(shape)
    target = spread(mesh, TARGET.reshape(shape), spec)

    def solution(target):
        return minimize(coupled, target, args=(target,), lower=np.zeros(shape[-1]), method=method).x

    x, gradient = run_with_small_all_reduces_only(with_gradient(solution), target)
    assert_sharded_like(x, target, expected)
    assert_sharded_like(gradient, target, (expected > 0) / (1 + np.mean(expected > 0)))
    if method == SDPRP(0):
        assert_sharded_like(solution(target), target, expected)  # called directly


def check_data_alone_spread(mesh):
    def fun(x, data):
        return jnp.mean((x[0] - data) ** 2) / x[1] + jnp.log(x[1])

    options = {"args": (spread(mesh, TARGET),), "lower": np.array([-9, 0.1]), "tol": 1e-8}
    for history in (False, True):
        x = minimize(fun, np.array([5.0, 3.0]), method=SDPRP(0), history=history, **options).x
        assert_allclose(x.addressable_data(0), [TARGET.mean(), TARGET.var()], atol=1e-6)


def check_sharded_leaves_beside_packed_ones(mesh):
    def solution(x0):
        def fun(x):
            return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(x))

        return minimize(fun, x0, upper=1, method=SDPRP(0), tol=1e-6).x

    x0 = {
        "large": spread(mesh, TARGET),
        "small": spread(mesh, TARGET[:8]),
        "rest": (0.0, np.zeros(3)),
    }
    for x in (run_with_small_all_reduces_only(solution, x0), solution(x0)):
        for name in ("large", "small"):
            assert_sharded_like(x[name], x0[name], np.ones(x0[name].shape))
    file, state = io.BytesIO(), init(jnp.sum, x0["small"], lower=-9, tol=1.0)
    save_state(file, state)
    assert_sharded_like(load_state(file, state).x, x0["small"], TARGET[:8])


def check_constraints(mesh):
    def solution(target):
        rows = [Constraint(jnp.mean, 0.25, 0.25), Constraint(lambda x: 2 * x, lower=0)]
        options = {"constraints": rows, "method": SDPRP(3), "tol": 1e-7}
        return minimize(lambda x: jnp.sum((x - target) ** 2), target, **options).x

    shift = scipy.optimize.brentq(lambda m: np.maximum(TARGET - m, 0).mean() - 0.25, -9, 9)
    target, expected = spread(mesh, TARGET), np.maximum(TARGET - shift, 0)
    x, gradient = run_with_small_all_reduces_only(with_gradient(solution), target)
    assert_sharded_like(x, target, expected)
    assert_sharded_like(gradient, target, 0 * TARGET)  # the sum of x is fixed


def check_the_step_near_bounds(mesh):
    """With x whole, with x sharded, and in a sharded batch. Without it they take 500 passes."""
    fit = nested_gaussians(0, 20)
    least = scipy.optimize.nnls(*fit.data)[1] ** 2

    def solve(x0):
        def fun(x):
            return jnp.sum((jnp.sum(fit.data[0] * x, axis=1) - fit.data[1]) ** 2)

        result = minimize(fun, x0, lower=0, tol=1e-7)
        return result.fun, result.nfev

    starts = spread(mesh, np.tile(fit.x0, (4, 1)))
    outcomes = [solve(fit.x0), jax.jit(solve)(spread(mesh, fit.x0))]
    with jax.set_mesh(mesh):
        outcomes.append(jax.jit(jax.vmap(solve))(starts))
    for f, nfev in outcomes:
        assert_allclose(f, least, rtol=1e-6)
        assert np.max(nfev) < 200


def with_gradient(solution):
    def both(target):
        x, pullback = jax.vjp(solution, target)
        return x, pullback(jnp.ones_like(x))[0]

    return both


def check_a_batch(mesh, ways):
    def fun(x, target):
        return jnp.sum(jnp.cosh(x - target))

    def solution(target):
        return minimize(lambda x: fun(x, target), jnp.zeros(3), lower=0).x

    def queued(targets):
        options = {"lower": 0, "lanes": 1, "tol": 1e-6, "method": SDPRP(0)}
        return minimize_batch(fun, jnp.zeros(targets.shape), args=(targets,), **options).x

    def per_device(function):
        return jax.shard_map(function, mesh=mesh, in_specs=P("i"), out_specs=P("i"))

    def constrained(method, target):
        rows = Constraint(lambda x: x - 0 * target, lower=0)
        options = {"constraints": rows, "method": method, "tol": 1e-7}
        return minimize(lambda x: fun(x, target), jnp.zeros(3), **options).x

    solvers = {
        "multipliers": per_device(jax.vmap(functools.partial(constrained, SDPRP(3)))),
        "by default": per_device(jax.vmap(functools.partial(constrained, None))),
        "vmap": jax.vmap(solution),
        "shard_map": per_device(jax.vmap(solution)),
        "minimize_batch": per_device(queued),
    }
    targets = spread(mesh, TARGETS)
    for way in ways:
        if way == "vmap" and jax.process_count() == 1:
            run_with_small_all_reduces_only(solvers[way], targets)
        x, gradient = jax.jit(with_gradient(solvers[way]))(targets)
        assert_sharded_like(x, targets, np.maximum(TARGETS, 0))
        assert_sharded_like(gradient, targets, 1.0 * (TARGETS > 0))


def main(kind, processes="1", rank="0", address=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 4 // int(processes))
    if address:
        jax.distributed.initialize(
            address,
            int(processes),
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((4,), ("i",), (AxisType[kind],))
    if address:
        chunks.SECONDS *= int(rank)  # to one process, every chunk seems too long
        check_data_alone_spread(mesh)
        check_one_large_problem(mesh, (4096,), P("i"), SDPRP(0))
        check_a_batch(mesh, ["vmap"])
    else:
        other = PaperSDPRP() if kind == "Auto" else SDPRP()
        check_one_large_problem(mesh, (4096,), P("i"), other)
        check_one_large_problem(mesh, (64, 64), P(None, "i"), SDPRP(10))
        check_sharded_leaves_beside_packed_ones(mesh)
        check_constraints(mesh)
        check_the_step_near_bounds(mesh)
        if kind == "Explicit":
            small = spread(mesh, TARGET[:8])
            solve = with_gradient(
                lambda t: minimize(lambda x: jnp.sum((x - t) ** 2), 0 * t, lower=0).x
            )
            assert_sharded_like(jax.jit(solve)(small)[1], small, 1.0 * (TARGET[:8] > 0))
            with pytest.raises(ValueError, match="shard_map"):
                minimize_batch(coupled, np.zeros(TARGETS.shape), args=(spread(mesh, TARGETS),))
        check_a_batch(mesh, ["vmap", "shard_map" if kind == "Auto" else "minimize_batch"])
        check_a_batch(mesh, ["multipliers" if kind == "Auto" else "by default"])


if __name__ == "__main__":
    with imitation.gpu() if sys.argv[1] == "imitated" else contextlib.nullcontext():
        main(*sys.argv[2:])
