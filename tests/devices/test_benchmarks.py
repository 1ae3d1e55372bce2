"""The count of a GPU's launches, and the check of a GPU."""

import functools
import operator
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.devices import agreement, census, check, gpu
from benchmarks.devices.sides import Row


def marked(x):
    return x + jnp.arctan2(x, 2.0)


def repeat(body, limit):
    return lambda x: jax.lax.while_loop(lambda x: x[0] < limit, body, x)


def compiled(function):
    return jax.jit(function).lower(np.ones(9000)).compile().as_text()


def test_the_census_sees_a_branch():
    bodies = marked, lambda x: jax.lax.cond(x[0] > 2, marked, jnp.sort, x)
    plain, branched = (census.of_pass(compiled(repeat(body, 9)), "atan2") for body in bodies)
    assert (plain.waits, branched.waits) == (1, 2)
    assert 0 < plain.launches < branched.launches


def test_the_census_sees_the_loops_beside_the_pass():
    passes, others = repeat(marked, 9), repeat(lambda x: repeat(jnp.exp, 20)(jnp.sort(x)), 30)
    loops = census.beside_pass(compiled(repeat(lambda x: others(passes(x)) / 2, 40)), "atan2")
    assert [loop.waits for loop in loops] == [1, 1, 1]


def test_the_budget_of_a_pass():
    assert not gpu.over_budget({"default": census.Census(28, 0, 1)})
    assert len(gpu.over_budget({"default": census.Census(29, 1, 2)})) == 3
    assert len(gpu.over_budget({"20 variables": census.Census(28, 0, 2)})) == 1


def test_the_check_finds_an_answer_that_differs(monkeypatch):
    answers = iter(
        [{"near": 1.0, "far": 1.1, "NaN": np.nan}, {"near": 1.0, "far": 1.0, "NaN": 1.0}]
    )
    monkeypatch.setitem(agreement.CASES, "stand-in", lambda dtype: next(answers))
    rows = agreement.compare("stand-in", "float32")
    assert {row.cells[2]: row.sound for row in rows} == {"near": True, "far": False, "NaN": False}


@pytest.mark.slow
def test_the_check_reports_a_part_that_is_wrong_or_raises_or_does_not_finish():
    parts = {
        "wrong": functools.partial(list, [Row(["one"], True), Row(["two"], False)]),
        "raising": functools.partial(operator.truediv, 1, 0),
        "endless": functools.partial(time.sleep, 1000),
    }
    texts, faults = check.run([check.Section("Title", ["Name"], parts)], 1, time.monotonic() + 40)
    text = "\n".join(texts)
    assert faults == 3 and text.count("FAULT") == 1
    assert "ZeroDivisionError" in text and "endless did not finish" in text


@pytest.mark.slow
def test_the_check_writes_its_report(tmp_path):
    report = tmp_path / "report.md"
    assert check.main(["--filter", "large, 10,000", "--report", str(report)]) == 0
    lines = [
        line for line in report.read_text("utf-8").splitlines() if "| 10,000 variables" in line
    ]
    assert [line.split("|")[2].strip() for line in lines] == ["L-BFGS-B", "minimize", "optax.lbfgs"]
