"""Compiled programs are reused, but never when they are stale."""

import dataclasses
import functools
import gc
import weakref

import jax
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, minimize

centre = 0.0


def solution(fun, *args):
    return minimize(fun, 0.5, args=args, method=SDPRP(0), tol=1e-9).x


def offset(x):
    return x - centre


def reads_a_global(x):
    return offset(x) ** 2


def test_rebinding_a_global_gives_a_new_answer(monkeypatch):
    for value in (1.0, 2.0):
        monkeypatch.setitem(globals(), "centre", value)
        assert_allclose(solution(reads_a_global), value)


def test_rebinding_a_closure_variable_gives_a_new_answer():
    def fun(x):
        return (x - value) ** 2

    for value in (1.0, 2.0):
        assert_allclose(solution(fun), value)


@dataclasses.dataclass
class Unhashable:
    centre: float
    traces: int = 0

    def __call__(self, x):
        self.traces += 1
        return (x - self.centre) ** 2


class Plain:
    centre, traces = 0.0, 0
    loss = __call__ = Unhashable.__call__


@pytest.mark.parametrize(
    ("make", "solve"),
    [
        (lambda: Unhashable(0.0), solution),
        (Plain, solution),
        (Plain, lambda model: solution(model.loss)),
        (Plain, lambda model: solution(call, model)),
    ],
    ids=["unhashable", "instance", "method", "argument"],
)
def test_an_object_compiles_again_only_when_an_attribute_changes(make, solve):
    model = make()
    for value in (1.0, 1.0, 2.0, 2.0):
        model.centre = value
        assert_allclose(solve(model), value)
    assert model.traces == 2


def call(x, model):
    return model(x)


def test_a_partial_sees_its_objects_change():
    model = Plain()
    fun = functools.partial(call, model=model)
    for model.centre in (1.0, 2.0):
        assert_allclose(solution(fun), model.centre)


def test_the_arrays_of_a_pytree_callable_are_traced():
    traces = []

    def fun(target, x):
        traces.append(1)
        return (x - target) ** 2

    for value in (1.0, 2.0):
        assert_allclose(solution(jax.tree_util.Partial(fun, value)), value)
    assert len(traces) == 1


def test_the_cache_does_not_keep_a_function_alive():
    def fun(x):
        return x**2

    solution(fun)
    reference = weakref.ref(fun)
    del fun
    gc.collect()
    assert reference() is None
