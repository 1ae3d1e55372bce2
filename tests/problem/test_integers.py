"""An integer in x0 is a variable, and is never rounded in silence."""

import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jax_sdprp import SDPRP, Status, init, load_state, minimize, minimize_batch, save_state

pytestmark = pytest.mark.usefixtures("float32")
QUICK = {"method": SDPRP(0), "tol": 1e-4}


def fun(x):
    return (x["a"] - 1) ** 2


def keys():
    return jax.random.split(jax.random.PRNGKey(7))


@pytest.mark.parametrize("form", [jnp.asarray, np.asarray, lambda key: key.tolist()])
@pytest.mark.parametrize("solver", [minimize, init, minimize_batch])
def test_an_old_style_key_is_refused_by_name(solver, form):
    a, key = (np.zeros(2, int), keys()) if solver is minimize_batch else (0.0, keys()[0])
    with pytest.raises(ValueError, match=r"x0\['key'\]\[0.* would round.*wrap_key_data"):
        solver(fun, {"a": a, "key": form(key)})


@pytest.mark.parametrize("number", [2**24 + 1, -(2**31) + 1, 2**32 - 1, 2**64 - 1, 2**100 + 1])
@pytest.mark.parametrize("form", [int, lambda n: [n], np.array])
@pytest.mark.filterwarnings("ignore:.*is float64")  # as an array of objects is read
def test_any_integer_that_would_be_rounded_is_refused(number, form):
    with pytest.raises(ValueError, match=re.escape(f"= {number} is an integer that float32")):
        minimize(fun, {"a": 0.0, "n": form(number)})


def test_float64_has_its_limit_too():
    with jax.enable_x64(True), pytest.raises(ValueError, match="that float64 would round"):
        minimize(fun, {"a": 0.0, "n": 2**53 + 1})


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
def test_a_traced_integer_comes_back_whole_or_the_solve_fails(dtype):
    limits = np.iinfo(dtype)
    edges = [0, 7, 2**24 - 1, 2**24, 2**24 + 1, 2**24 + 2, 10**9, limits.min, limits.min + 1]
    numbers = np.array([*edges, limits.max - 255, limits.max], dtype)
    whole = np.array([int(np.float32(n)) == n for n in numbers.tolist()])
    results = jax.vmap(lambda n: minimize(fun, {"a": 0, "n": n}, **QUICK))(numbers)
    assert_array_equal(results.status, np.where(whole, Status.CONVERGED, Status.NOT_FINITE))
    assert np.asarray(results.x["n"])[whole].tolist() == numbers[whole].tolist()
    assert "old-style random key" in results.message


def test_integers_that_a_float_holds_are_variables():
    x0 = {"a": np.uint32([0, 7]), "n": [10**9, -(2**31), 2**70]}
    result = minimize(lambda x: jnp.sum(fun(x)), x0, **QUICK)
    np.testing.assert_allclose(result.x["a"], 1, atol=1e-4)
    assert result.x["n"].tolist() == x0["n"]


def test_a_saved_state_whose_key_was_rounded_opens():
    """Releases up to 0.3 made floats of such a key, so their file is that of those floats."""
    rounded, file = np.asarray(keys()[0], np.float32), io.BytesIO()
    save_state(file, init(fun, {"a": 3.0, "key": rounded}, **QUICK))
    file.seek(0)
    template = init(fun, {"a": 0.0, "key": jax.random.PRNGKey(0)}, **QUICK)
    assert_array_equal(load_state(file, template).x["key"], rounded)
