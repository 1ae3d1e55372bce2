"""One call of the objective, and chunks that Ctrl-C can come between."""

import _thread
import re
import signal
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems.batches import in_lockstep
from jax_sdprp import (
    SDPRP,
    Constraint,
    PaperSDPRP,
    Status,
    init,
    minimize,
    minimize_batch,
    optax_sdprp,
    step,
)
from jax_sdprp.compiling import cache
from jax_sdprp.loop import chunks
from tests.support import rosenbrock

X0, METHOD = np.array([0.3, 0.1]), SDPRP(0)


def marked(x):
    return jnp.sum(jnp.arctan2(x, 2.0) + x**2)  # nothing else, nor its own gradient, has an atan2


def one_update(x):
    solver = optax_sdprp(method=METHOD)
    return solver.update(x, solver.init(x), x, value_fn=marked)


ENTRIES = {
    "default": lambda x: minimize(marked, x),
    "paper": lambda x: minimize(marked, x, method=PaperSDPRP()),
    "tol": lambda x: minimize(marked, x, method=METHOD, tol=1e-5),
    "history": lambda x: minimize(marked, x, method=METHOD, history=True),
    "vmap": lambda x: jax.vmap(lambda x: minimize(marked, x, method=METHOD))(x),
    "lanes": lambda x: minimize_batch(in_lockstep(marked), x[:, None], method=METHOD, lanes=1),
    "init": lambda x: init(marked, x, method=METHOD),
    "optax": one_update,
}


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.slow
def test_a_traced_solve_compiles_the_objective_once(name):
    program = jax.jit(ENTRIES[name]).lower(X0).compile().as_text()
    assert program.count(" atan2(") == 1


def test_a_direct_solve_compiles_the_objective_once_even_with_both_checks(monkeypatch, float32):
    programs, find = {}, cache.program

    def noting(function, *operands, **options):
        def run(*inputs):
            programs.setdefault(function.__name__, program.lower(*inputs).as_text())
            return program(*inputs)

        program = find(function, *operands, **options)
        return run

    monkeypatch.setattr(cache, "program", noting)
    result = minimize(
        lambda x: marked(x[0]) + 1e9 * rosenbrock(x[:2]), [0.3, 0.1, 0], method=METHOD
    )
    assert result.status == Status.WORKING_PRECISION and "_check" in programs
    assert sum(len(re.findall(r"stablehlo\.atan2", text)) for text in programs.values()) == 1


costly = in_lockstep(rosenbrock)  # so that a batch of it runs in lanes


SOLVES = {
    "plain": lambda fun, **options: minimize(fun, np.zeros(40), method=METHOD, **options),
    "observed": lambda fun, **options: minimize(
        fun, np.zeros(40), method=METHOD, history=True, **options
    ),
    "batch": lambda fun, **options: minimize_batch(
        fun, np.zeros((5, 40)), method=METHOD, lanes=2, **options
    ),
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.slow
def test_the_length_of_the_chunks_changes_no_bit(name, monkeypatch):
    expected = SOLVES[name](costly)
    monkeypatch.setattr(chunks, "SECONDS", 0.0)
    chex.assert_trees_all_equal(SOLVES[name](costly), expected)
    assert expected.success.all()


@pytest.fixture
def hears_ctrl_c():
    """A shell starts a background job deaf to it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.slow
def test_ctrl_c_leaves_nothing_running(name, hears_ctrl_c):
    calls = []

    def slow(x):
        calls.append(1)
        time.sleep(0.002)
        if len(calls) == 100:
            _thread.interrupt_main()

    def fun(x):
        jax.debug.callback(slow, x)
        return jnp.sum(jnp.geomspace(1, 1e-9, 40) * jnp.cumsum(x - 1) ** 2)

    with pytest.raises(KeyboardInterrupt):
        SOLVES[name](fun, tol=0.0)
    jax.effects_barrier()
    assert len(calls) < 1000  # of the 20,000 that it would have made


@pytest.mark.slow
def test_ctrl_c_stops_the_interior_point_method_and_its_progress_is_shown(hears_ctrl_c, capsys):
    calls, fatal = [], [10]

    def slow(x):
        calls.append(1)
        time.sleep(0.1 * len(fatal))
        if len(calls) in fatal:
            _thread.interrupt_main()

    def fun(x):
        jax.debug.callback(slow, jax.lax.stop_gradient(x))
        return rosenbrock(x)

    def solve():
        ball = Constraint(lambda x: x @ x, upper=100)
        return minimize(fun, -np.ones(60), constraints=ball, progress=True)

    with pytest.raises(KeyboardInterrupt):
        solve()
    jax.effects_barrier()
    heard, _ = len(calls), fatal.pop()
    result = solve()
    jax.effects_barrier()
    assert result.success and heard < result.nfev / 2
    assert f"minimize: {result.nit}it" in capsys.readouterr().err


def test_step_leaves_its_state_usable():
    state = init(rosenbrock, np.zeros(600), method=METHOD)
    chex.assert_trees_all_equal(*(step(rosenbrock, state, method=METHOD) for _ in range(2)))
