"""A slice of the random constrained programs, and their judge."""

import functools

import numpy as np
import pytest

from benchmarks.accuracy import programs
from benchmarks.problems.programs import draw
from benchmarks.problems.random_qps import lane, stack
from jax_sdprp import SDPRP, InteriorPoint, Status

LABELS, BATCH = programs.programs(200, (8, 6), seed=3)


@pytest.mark.slow
@pytest.mark.parametrize("precision", programs.TOLERANCES)
@pytest.mark.parametrize("method", [None, SDPRP()], ids=["default", "multipliers"])
def test_no_verdict_is_false_and_nearly_all_are_solved(method, precision):
    solver = functools.partial(programs.solve, method=method)
    outcomes, _ = programs.run(solver, LABELS, BATCH, precision)
    assert set(outcomes) <= {programs.SOLVED, programs.FAILED}
    assert outcomes.count(programs.FAILED) <= 4


@pytest.mark.slow
def test_multipliers_that_balance_f_with_the_rounding_of_a_repeated_row_are_refused():
    drawn = [draw(np.random.default_rng([2, number, 3, 3]), 3, 3) for number in (1280, 1435, 1904)]
    labels, each = zip(*drawn, strict=True)
    solver = functools.partial(programs.solve, method=InteriorPoint())
    outcomes, _ = programs.run(solver, labels, stack(each), "float32")
    assert set(outcomes) <= {programs.SOLVED, programs.FAILED}


def test_the_judge_accepts_the_known_answer_and_nothing_else():
    for number, label in enumerate(LABELS[:30]):
        program, infeasible = lane(BATCH, number), label.twist == "infeasible"

        def outcome(u, status, label=label, program=program):
            answer = programs.Answers(u * program.size, status == Status.CONVERGED, status, 0)
            return programs.outcome(label, program, answer, "float64")

        right, moved = program.answer, program.answer + np.linspace(0.1, 0.2, 8)
        assert outcome(right, Status.CONVERGED) == (
            programs.WRONG if infeasible else programs.SOLVED
        )
        assert outcome(right, Status.INFEASIBLE) == (
            programs.SOLVED if infeasible else programs.FALSE
        )
        assert outcome(moved, Status.CONVERGED) == programs.WRONG
        assert outcome(right, Status.UNBOUNDED) == programs.FALSE
