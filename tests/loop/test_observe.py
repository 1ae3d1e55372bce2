import dataclasses
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from benchmarks.problems.random_qps import lane
from jax_sdprp import minimize
from jax_sdprp.compiling import kernel
from jax_sdprp.vector import Vector
from tests.support import both_methods, rosenbrock

STARTS = np.array([[-1.2, 1.0], [0.4, 0.2]])


def solve(x0, **options):
    return minimize(rosenbrock, x0, upper=[0.5, None], max_steps=60, **options)


@both_methods
@pytest.mark.slow
def test_history_describes_the_iterates_and_does_not_change_them(method):
    seen = []
    result = solve(STARTS[0], method=method, history=True, callback=seen.append)
    jax.effects_barrier()
    plain = solve(STARTS[0], method=method)
    chex.assert_trees_all_equal(dataclasses.replace(result, history=None), plain)

    x = np.array([STARTS[0], *(iterate.x for iterate in seen)])
    g, recorded = np.array([rosen_der(point) for point in x]), lane(result.history, np.s_[: len(x)])
    assert len(x) == result.nit + 1
    assert_allclose(recorded.fun, [rosen(point) for point in x])
    assert_allclose(recorded.optimality, abs(np.minimum(-g, [0.5, np.inf] - x)).max(1), atol=1e-12)
    assert_allclose(recorded.step_length, [0, *abs(np.diff(x, axis=0)).max(1)])
    assert_array_equal(recorded.nfev, [1, *(iterate.nfev for iterate in seen)])
    assert_array_equal(recorded.nfree[np.array([0, -1])], [2, 1 if result.success else 2])
    assert result.history.fun.shape == (61,)
    assert np.all(result.history.fun[len(x) :] == result.fun)


@pytest.mark.slow
@pytest.mark.any_jax
def test_history_and_callback_under_vmap_see_each_lane_once():
    seen = []
    batch = jax.jit(jax.vmap(lambda x0: solve(x0, history=True, callback=seen.append)))(STARTS)
    jax.effects_barrier()
    assert batch.nit[0] != batch.nit[1]
    assert sorted(int(r.nit) for r in seen) == sorted(k + 1 for n in batch.nit for k in range(n))
    for i, x0 in enumerate(STARTS):
        # A batch rounds in its own way, and the valley magnifies that from step to step.
        chex.assert_trees_all_close(lane(batch, i), solve(x0, history=True), rtol=1e-3, atol=1e-9)


def test_observers_cost_nothing_when_off():
    def program(**options):
        return jax.jit(lambda x0: solve(x0, tol=1e-5, **options)).lower(STARTS[0]).as_text()

    assert "callback" in program(callback=print)
    assert "tensor<61x" in program(history=True)
    plain = program()
    assert "callback" not in plain
    assert "tensor<61x" not in plain
    pass_is_a_loop = kernel.is_automatic(Vector([jnp.asarray(STARTS[0])]))
    assert plain.count("stablehlo.while") == 1 + pass_is_a_loop


def test_progress_ends_on_the_final_figures_each_time(capsys):
    solver = jax.jit(lambda x0: solve(x0, progress=True))
    for x0 in STARTS:
        result = solver(x0)
        jax.effects_barrier()
        last = capsys.readouterr().err.strip().split("\r")[-1]
        assert re.match(rf"minimize: {result.nit}it .*f=0.25, optimality=", last)
        chex.assert_trees_all_equal(result, solve(x0))


def test_a_batch_has_one_bar(capsys):
    jax.block_until_ready(jax.vmap(lambda x0: solve(x0, progress=True))(STARTS))
    jax.effects_barrier()
    output = capsys.readouterr().err
    assert output.count("\n") == 1
    assert "2 of 2 done" in output


def test_progress_reaches_the_host_seldom(monkeypatch):
    calls = []
    monkeypatch.setattr("jax_sdprp.loop.progress.Bar.update", lambda *figures: calls.append(1))
    result = minimize(lambda x: rosenbrock(x), -jnp.ones(300), progress=True)
    jax.effects_barrier()
    assert result.nit > 1000
    assert 10 < len(calls) < 50
