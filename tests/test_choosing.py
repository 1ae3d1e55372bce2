"""Which method a constrained problem gets, and what happens when the first gives up."""

from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_sdprp import SDPRP, Constraint, InteriorPoint, choosing, init, minimize, minimize_batch
from jax_sdprp import optax_sdprp as transformation
from jax_sdprp.interior.method import Interior


@pytest.fixture
def is_interior(monkeypatch):
    """Whether a problem would get the interior-point method. Nothing is solved."""
    monkeypatch.setattr("jax_sdprp.solve.run", run := Mock(side_effect=StopIteration))

    def chosen(n, m, fun=jnp.sum, **options):
        rows = Constraint(lambda x: jnp.full(m, x[0]), 0) if m else None
        with pytest.raises(StopIteration):
            minimize(fun, np.ones(n), constraints=rows, **options)
        return isinstance(run.call_args.args[0], Interior)

    return chosen


@pytest.mark.parametrize(
    ("within", "beyond"),
    [
        ((65, 1), (66, 1)),
        ((200, 10), (201, 10)),
        ((1000, 99), (1001, 99)),
        ((999, 5005), (999, 5006)),
    ],
)
def test_the_sizes_at_which_the_method_changes(is_interior, within, beyond):
    assert is_interior(*within) and not is_interior(*beyond)


def test_an_expensive_objective_bounds_alone_and_an_explicit_method_keep_the_other(is_interior):
    def summed(count):
        return lambda x: jnp.sum(x[0] * jax.lax.iota(x.dtype, count))

    cheap = int(choosing.INTERIOR_WORK / 1000 / 10)
    assert is_interior(1000, 99, summed(cheap)) and not is_interior(1000, 99, summed(10 * cheap))
    assert not is_interior(3, 0) and not is_interior(3, 1, method=SDPRP())


def on_the_host(x):
    kinds = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: (x @ x, 2 * x), kinds, x)


def test_without_second_derivatives(is_interior):
    assert not is_interior(3, 1, on_the_host, value_and_grad=True)
    with pytest.raises(TypeError, match=r"second derivatives.*SDPRP\(\)"):
        minimize(on_the_host, np.ones(3), value_and_grad=True, method=InteriorPoint())


def test_what_cannot_take_the_interior_point_method_says_what_to_use(is_interior):
    assert is_interior(choosing.MOST_DENSE // 10, 0, method=InteriorPoint())
    with pytest.raises(ValueError, match=r"at most 10,000 variables.*SDPRP\(\)"):
        minimize(jnp.sum, np.ones(choosing.MOST_DENSE + 1), method=InteriorPoint())
    for call in (
        lambda: init(jnp.sum, 1.0, method=InteriorPoint()),
        lambda: minimize_batch(jnp.sum, np.ones((2, 2)), method=InteriorPoint()),
        lambda: transformation(method=InteriorPoint()).init(jnp.ones(2)),
    ):
        with pytest.raises(TypeError, match=r"Only minimize takes InteriorPoint.*vmap"):
            call()


def steep(root, **options):
    """With a root, the slope at the answer is infinite, and the finish cannot confirm it."""

    def fun(x):
        return x[0] ** jnp.where(root, 0.5, 1.0) + (x[1] - 1) ** 2

    rows = Constraint(jnp.sum, upper=5)
    return minimize(fun, [1.0, 2.0], lower=0, constraints=rows, tol=1e-6, **options)


@pytest.mark.slow
def test_the_second_method_is_compiled_only_when_it_takes_over(compilations):
    assert steep(np.False_).success
    before = len(compilations)
    result = steep(np.True_)
    assert result.success and len(compilations) > before
    assert_allclose(result.x, [0, 1], atol=1e-6)


@pytest.mark.slow
def test_each_lane_hands_over_for_itself_and_counts_and_observers_span_both():
    seen = []
    watching = {"history": True, "callback": seen.append, "max_steps": 700}
    results = jax.vmap(lambda root: steep(root, **watching))(np.array([False, True]))
    jax.effects_barrier()
    assert results.success.all() and results.nit[0] < 20 < results.nit[1]
    assert_allclose(results.x, [[0, 1], [0, 1]], atol=1e-6)
    assert sorted(r.nit for r in seen) == sorted(k + 1 for n in results.nit for k in range(n))
    for result in (results[0], results[1]):
        assert (np.diff(result.history.nfev[: result.nit + 1]) > 0).all()
        assert_array_equal(result.history.fun[np.array([0, result.nit])], [2, result.fun])
