"""Compiled programs are reused, but never when they are stale."""

import argparse
import dataclasses
import gc
import os
import subprocess
import sys
import types
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, init, minimize, minimize_batch, step
from jax_sdprp.compiling import cache

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.any_jax]
QUICK = {"method": SDPRP(0), "tol": 1e-4}  # compiles soonest
centre = 0.0


def q(x, t):
    return jnp.sum((x - t) ** 2)


def solution(fun, *args):
    return minimize(fun, 0.5, args=args, **QUICK).x


def stepped(fun):
    state = init(fun, 0.5, **QUICK)
    while not state.done:
        state = step(fun, state, method=SDPRP(0))
    return state.x


def batched(fun):
    return minimize_batch(fun, jnp.full(4, 0.5), **QUICK).x


class Indirect:
    def target(self):
        return centre

    def loss(self, x):
        return q(x, self.target())


def holders(monkeypatch):
    """For each place: an objective, and a function that changes what it reads."""
    module, namespace, cls = types.ModuleType("m"), argparse.Namespace(), type("C", (), {})
    row, table, array = [types.SimpleNamespace()], {}, np.zeros(1)

    @dataclasses.dataclass(frozen=True)
    class Frozen:
        def __call__(self, x):
            return q(x, table["t"])

    class Model(eqx.Module):
        def __call__(self, x):
            return q(x, table["t"])

    def attribute(owner):
        return lambda x: q(x, owner.t), lambda t: setattr(owner, "t", t)

    def in_table(fun):
        return fun, lambda t: table.update(t=t)

    return {
        "module": attribute(module),
        "class": attribute(cls),
        "namespace": attribute(namespace),
        "object in a list": (lambda x: q(x, row[0].t), attribute(row[0])[1]),
        "global": (Indirect().loss, lambda t: monkeypatch.setitem(globals(), "centre", t)),
        "frozen dataclass": in_table(Frozen()),
        "Partial": in_table(jax.tree_util.Partial(lambda x: q(x, table["t"]))),
        "equinox": in_table(Model()),
        "dict": in_table(lambda x: q(x, table["t"])),
        "array": (lambda x: q(x, array), array.fill),
    }


@pytest.mark.parametrize("solve", [solution, stepped, batched])
@pytest.mark.slow
def test_a_change_anywhere_gives_the_new_answer(solve, monkeypatch):
    for place, (fun, change) in holders(monkeypatch).items():
        for t in (1.0, 2.0, 1.0):
            change(t)
            assert_allclose(solve(fun), t, atol=1e-4, err_msg=place)


def test_an_array_that_was_closed_over_then_changed_and_passed():
    array = np.ones(1)
    remembers = jax.jit(lambda x: q(x, array))
    assert_allclose([solution(lambda x: q(x, array)), solution(remembers)], 1, atol=1e-4)
    array[:] = 2
    assert_allclose(solution(q, array), 2, atol=1e-4)


def with_rule(t, kind):
    """Its value hides t, and its gradient is that of q(x, t)."""
    if kind == "jvp":
        fun = jax.custom_jvp(lambda x: 0 * x)
        fun.defjvp(lambda x, dx: (q(x[0], t), 2 * (x[0] - t) * dx[0]))
    else:
        fun = jax.custom_vjp(lambda x: 0 * x)
        fun.defvjp(lambda x: (q(x, t), x), lambda x, g: (2 * (x - t) * g,))
    return fun


BUILDERS = {  # each minimum is at t; True where a sweep must share its program
    "plain": (lambda t: lambda x: q(x, t), True),
    "where": (lambda t: lambda x: q(x, jnp.where(x > -9, t, 0.0)), True),
    "exponent": (lambda t: lambda x: q(x, (2 + 0 * x) ** float(np.log2(t + 0.1)) - 0.1), True),
    "beside a rule": (lambda t: lambda x: q(jax.nn.relu(x + 9) - 9, t), True),
    "jit": (lambda t: jax.jit(lambda x: q(x, t)), False),
    "jitted array": (lambda t: jax.jit(lambda x, a=np.full(2, t): q(x, a)), True),  # noqa: B008
    "scan": (
        lambda t: lambda x: jax.lax.scan(lambda s, w: (s + w * q(x, t), s), 0.0, jnp.ones(2))[0],
        False,
    ),
    "cond": (lambda t: lambda x: jax.lax.cond(x > -9, lambda: q(x, t), lambda: 1e9), False),
    "while": (
        lambda t: (
            lambda x: jax.lax.while_loop(
                lambda c: c[0] < 2, lambda c: (c[0] + 1, q(x, t)), (0, 0.0)
            )[1]
        ),
        False,
    ),
    "checkpoint": (lambda t: jax.checkpoint(lambda x: q(x, t)), False),
    "jvp rule": (lambda t: with_rule(t, "jvp"), False),
    "vjp rule": (lambda t: with_rule(t, "vjp"), False),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.slow
def test_a_sweep_over_a_float_is_right_and_compiles_at_most_once_for_each(name, compilations):
    build, shares = BUILDERS[name]
    for t in (1.0,) if shares else (1.0, 2.0):
        assert_allclose(solution(build(t)), t, atol=1e-4)
    compilations.clear()
    for t in (3.0, 2.0, 1.5) if shares else (2.0, 1.0):
        assert_allclose(solution(build(t)), t, atol=1e-4)
    assert not compilations


@pytest.mark.parametrize(
    "build", [lambda p: lambda x: x**p - 7 * x, lambda p: lambda x: q(x / p, 1)]
)
@pytest.mark.usefixtures("optimised")
def test_the_same_call_gives_the_same_bits_whatever_came_before(build):
    def bits(p):
        result = minimize(build(p), 0.7, lower=0.1, max_steps=2, **QUICK)
        return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)]

    first, other, again = bits(3.0), bits(2.0), bits(3.0)
    assert first == again != other


def test_each_configuration_of_jax_has_its_own_random_numbers():
    key, draws = jax.random.key(0), []

    def fun(x):
        return q(x, jax.random.normal(key, (3,)))

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            draws.append(jax.random.normal(key, (3,)))
            assert_allclose(minimize(fun, jnp.zeros(3), **QUICK).x, draws[-1], atol=1e-4)
    assert not np.allclose(*draws)


def test_a_vmap_of_a_while_loop_with_another_float():
    def build(t):
        def count(start):
            return jax.lax.while_loop(lambda v: v < t, lambda v: v + 1, start)

        return lambda x: q(x, jax.vmap(count)(jnp.array([0.0, 0.5])).sum())

    assert_allclose([solution(build(t)) for t in (1.2, 2.7)], [2 + 1.5, 3 + 3.5], atol=1e-4)


@dataclasses.dataclass(frozen=True)
class Log:
    entries: list = dataclasses.field(default_factory=list, compare=False)

    def __call__(self, entry):
        self.entries.append(entry)


WATCHERS = {
    "callback": lambda log: {"fun": lambda x: q(x, 1.0), "callback": log},
    "in fun": lambda log: {"fun": lambda x: (jax.debug.callback(log, x), q(x, 1.0))[1]},
    "as an argument": lambda log: {
        "fun": lambda x: (jax.debug.callback(Log.__call__, log, x), q(x, 1.0))[1]
    },
}


@pytest.mark.parametrize("watch", WATCHERS.values(), ids=WATCHERS)
@pytest.mark.slow
def test_objects_that_compare_equal_each_get_their_own_calls(watch):
    logs = Log(), Log()
    assert logs[0] == logs[1]
    for log in logs:
        minimize(x0=0.5, **watch(log), **QUICK)
    jax.effects_barrier()
    assert len(logs[0].entries) == len(logs[1].entries) > 0


def test_a_new_lambda_with_the_same_body_compiles_nothing(compilations):
    def fit(target):
        return minimize(
            lambda x: jnp.sum(jax.nn.softplus(x) + (x - target) ** 2),
            jnp.zeros(2),
            lower=0,
            **QUICK,
        )

    targets = jnp.array([0.5, 3.0]), jnp.array([4.0, 1.0])
    gradient = jax.grad(lambda target: fit(target).fun)
    fit(targets[0]), gradient(targets[0])
    compilations.clear()
    assert_allclose(
        gradient(targets[1]),
        2 * np.subtract(*map(np.asarray, (targets[1], fit(targets[1]).x))),
        atol=1e-4,
    )
    assert not compilations


def test_a_second_batch_compiles_nothing(compilations):
    batched(lambda x: q(x, 1.0))
    compilations.clear()
    assert_allclose(batched(lambda x: q(x, 2.0)), 2, atol=1e-4)
    assert not compilations


def test_a_callback_in_the_objective_is_shared_only_with_itself(compilations):
    def watching(points):
        return lambda x: (jax.debug.callback(points.append, x), q(x, 1.0))[1]

    first, second = [], []
    solution(watching(first)), solution(watching(second))
    compilations.clear()
    solution(watching(second))
    jax.effects_barrier()
    assert not compilations and len(second) == 2 * len(first) > 0


@pytest.mark.parametrize("form", [np.float32, np.float64, jnp.asarray])
def test_it_keeps_no_function_and_no_array_alive(form):
    def solve(*arrays):
        def fun(x, passed):
            return (
                q(x, passed) + q(x, arrays[1]) + jax.jit(lambda x: jax.nn.relu(q(x, arrays[2])))(x)
            )

        solution(fun, arrays[0])
        return list(map(weakref.ref, (fun, *arrays)))

    references = solve(*(form(np.arange(7.0) + i) for i in range(3)))
    gc.collect()
    solution(lambda x: q(x, 1.0))  # JAX frees an array that it shared at its next call
    gc.collect()
    assert [reference() for reference in references] == [None] * 4


def test_an_array_of_a_jitted_function_inside_a_loop_is_never_stale():
    def build(array):
        def body(total, _):
            return total + jax.jit(lambda x: q(x, array))(total), None

        return lambda x: jax.lax.scan(body, x, length=1)[0] - x

    first, second = np.ones(1, np.float32), np.ones(1, np.float32)
    assert_allclose(solution(build(first)), 1, atol=1e-4)
    first[:] = 2
    assert_allclose([solution(build(first)), stepped(build(second))], [2, 1], atol=1e-4)


def test_it_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 3)
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    assert [cache.remember(key, lambda key=key: key) for key in range(9)] == list(range(9))
    assert [cache.remember(key, lambda: None) for key in (6, 7, 8, 0)] == [6, 7, 8, None]
    assert_allclose(solution(lambda x: q(x, 1.0)), 1, atol=1e-4)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_data_that_changes_after_an_error(error):
    data = np.ones(3)

    def broken(x):
        converted = jnp.asarray(data)
        raise error(q(x, converted).shape)

    with pytest.raises(error) as kept:  # as a notebook keeps the last
        solution(broken)
    data[:] = 5
    assert_allclose(solution(lambda x: q(x, data)), 5, atol=1e-4)
    assert kept.traceback[-1].name == "broken"


def cube_root(x, t):
    root = jax.lax.custom_root(
        lambda y: y**3 - x, x, lambda _, y: jnp.cbrt(x), lambda linear, y: y / linear(1.0)
    )
    return q(root, t)


def positives(x, t):
    values = x * np.float32([-1, 1, 1])
    return q(values[jnp.nonzero(values > 0, size=2)], t**3)


def distinct(x, t):
    return q(x * jnp.unique(jnp.ones(3), size=1), t**3)


def rectified(x, t):
    return q(jax.nn.relu(x), t**3)


@pytest.mark.parametrize("fun", [cube_root, positives, distinct, rectified])
@pytest.mark.slow
def test_primitives_that_hold_functions_compile_once(fun, compilations):
    flag = "jax_custom_jvp3"
    is_new = fun is rectified and flag in jax.config.values
    try:
        is_new and jax.config.update(flag, True)
        for t in (1.1, 1.2):
            compilations.clear()
            found = solution(fun, t)
            assert not compilations or t == 1.1
            assert_allclose(found, t**3, atol=2e-3)
    finally:
        is_new and jax.config.update(flag, False)


def test_roots_that_differ_only_in_their_solver_are_kept_apart():
    for power in (2, 3):

        def fun(x, power=power):
            solve, divide = (lambda _, y: x ** (1 / power)), (lambda linear, y: y / linear(1.0))
            return q(jax.lax.custom_root(lambda y: y**power - x, x, solve, divide), 1.2)

        assert_allclose(solution(fun), 1.2**power, atol=2e-3)


@pytest.mark.slow
def test_a_ref_is_read_afresh_under_jit_and_vmap_and_written_only_in_a_direct_call():
    target, count = jax.new_ref(jnp.float32(1)), jax.new_ref(jnp.int32(0))

    def solve(gain):
        return solution(lambda x: q(x, gain * target[...]))

    jitted = jax.jit(solve)
    for value in (1.0, 3.0):
        target[...] = value
        assert_allclose(jitted(2.0), 2 * value, atol=1e-4)
        assert_allclose(jax.vmap(solve)(jnp.ones(2)), value, atol=1e-4)

    def counted(x):
        count[...] += 1
        return q(x, 1.0)

    assert minimize(counted, 0.5, **QUICK).nfev == count[...]
    with pytest.raises(NotImplementedError, match="not write"):
        jax.jit(lambda: solution(counted))()


def test_threads_get_their_own_answers():
    def solve(t):
        with jax.enable_x64(False):
            return solution(lambda x: q(x, t) + q(x, np.full(2, t)))

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(solve, np.arange(40.0).tolist())), np.arange(40), atol=1e-4)


@pytest.mark.slow
def test_a_direct_call_compiles_the_checks_only_when_one_is_due(compilations):
    def fun(x, scale):
        return scale * jnp.sum((x - 1 - 3e-8) ** 2) + jnp.sum(jnp.cos(x))

    x0 = np.full(11, 0.3, np.float32)
    easy = minimize(fun, x0, args=(2.0,))
    before = compilations.count("jit(_check)")
    hard = minimize(fun, x0, args=(1e9,))
    assert (easy.status, before, hard.status, compilations.count("jit(_check)")) == (0, 0, 1, 1)


PROGRAM = """
import sys
import jax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
from jax_sdprp import minimize
assert minimize(lambda x: ((x - 2) ** 2).sum(), [1.0, 0.5], upper=1.5).success
print(events.count("cache_misses"), events.count("cache_hits"))
"""


@pytest.mark.slow
def test_with_the_persistent_cache_a_second_process_compiles_nothing(tmp_path):
    def run():
        command, root = [sys.executable, "-c", PROGRAM, str(tmp_path)], Path(__file__).parents[2]
        return list(map(int, subprocess.check_output(command, cwd=root, env=os.environ).split()))

    (compiled, _), second = run(), run()
    assert compiled > 0 and second == [0, compiled]
