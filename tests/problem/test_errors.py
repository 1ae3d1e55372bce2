"""Each error names the argument, the leaf and the cause."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from jax_sdprp import SDPRP, minimize

X0 = {"rate": np.ones(3), "gain": 1.0}


def total(x):
    return jnp.sum(x["rate"] ** 2) + x["gain"] ** 2


def rates(rate, gain=None):
    return {"rate": rate, "gain": gain}


def supplied(gradient):
    return {"fun": lambda x: (total(x), gradient), "value_and_grad": True}


ERRORS = {
    "lower['rate'][2] = 3.0 is above upper['rate'][2] = 1.0": {
        "lower": rates([0, 0, 3]),
        "upper": rates([1, 1, 1]),
    },
    "lower = 2.0 is above upper['rate'][1] = 1.0": {"lower": 2, "upper": rates([5, 1, 5])},
    "upper['gain'] = nan: a bound cannot be NaN": {"upper": rates(None, np.nan)},
    "lower = inf leaves no finite": {"lower": np.inf},
    "lower['rate'] has shape (2,)": {"lower": rates([0, 0])},
    "lower['rate'] is not a rectangular": {"lower": rates([[0, 0], [0]])},
    "lower['rate'] is a dict": {"lower": rates({"a": 0})},
    "The structure of upper": {"upper": (1, 2, 3)},
    "upper has the key 'rat', but x0 has only ['gain', 'rate']": {"upper": {"rat": 1}},
    "x0['rate'] must hold real numbers": {"x0": {"rate": "1.0"}},
    "A history of 1,000,000,000 steps needs": {"max_steps": 1e9, "history": True},
    "args[0] is a scipy.sparse matrix, which JAX cannot trace. Pass jax.experimental.sparse.BCOO": {
        "fun": lambda x, a: jnp.sum(a @ x["rate"]),
        "args": (scipy.sparse.eye_array(3),),
    },
    "minimize takes no bounds. For SciPy's Bounds, write lower=bounds.lb": {"bounds": [(0, 1)]},
    "lower is a Bounds, but bounds are two arguments": {"lower": scipy.optimize.Bounds(0, 1)},
    "upper is complex": {"upper": 1j},
    "upper must hold real numbers": {"upper": "one"},
    "x0['rate'][1] = inf is not finite": {"x0": rates([0, np.inf], 0)},
    "x0['gain'] is complex": {"x0": rates([0], 1j)},
    "x0['rate'] is float16": {"x0": rates(np.ones(3, np.float16), 0)},
    "x0['rate'] is bfloat16": {"x0": rates(jnp.ones(3, jnp.bfloat16), 0)},
    "x0['rate'] has masked entries": {"x0": rates(np.ma.masked_equal([0.0, 1.0], 1), 0)},
    "x0 is None": {"x0": None},
    "fun must be callable": {"fun": 3.0},
    "not an array of shape (3,)": {"fun": lambda x: x["rate"]},
    "not None": {"fun": lambda x: None},
    "pass has_aux=True": {"fun": lambda x: (total(x), 1)},
    "not a complex one": {"fun": lambda x: total(x).astype(complex)},
    "fun returns float16": {"fun": lambda x: total(x).astype(jnp.float16)},
    "With has_aux=True, fun must return (value, aux)": {"has_aux": True},
    "With value_and_grad=True": {"value_and_grad": True},
    "The gradient['rate'] has shape (2,), but x0['rate'] has": supplied(rates(np.ones(2), 0.0)),
    "The gradient has the structure": supplied(np.ones(4)),
    "scipy_method": {"fun": lambda x: np.linalg.norm(x["rate"])},
    "jax.numpy": {"fun": lambda x: math.cos(x["gain"])},
    "tol = -1.0, but it cannot be negative": {"tol": -1.0},
    "tol = nan": {"tol": np.nan},
    "tol must be a scalar": {"tol": [1, 2]},
    "max_steps = -1": {"max_steps": -1},
    "max_steps = 2.5 is not a whole number": {"max_steps": 2.5},
    "max_steps must hold real numbers": {"max_steps": None},
    "max_evals = 0, but it must be at least 1": {"max_evals": 0},
    "the history's length": {"max_steps": np.inf, "history": True},
    "method must be SDPRP(...), PaperSDPRP(...) or": {"method": "L-BFGS-B"},
    "callback must be callable": {"callback": 1},
    "preconditioner['rate'][0] = 0.0": {"method": SDPRP(preconditioner=rates([0, 1, 1], 1))},
    "The preconditioner's output has the structure": {"method": SDPRP(preconditioner=total)},
}


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_named(message, jit):
    def solve():
        return minimize(**{"fun": total, "x0": X0, **ERRORS[message]})

    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        jax.jit(solve)() if jit else solve()


def test_a_history_needs_a_concrete_length():
    with pytest.raises(TypeError, match="max_steps"):
        jax.jit(lambda steps: minimize(total, X0, max_steps=steps, history=True))(5)


def test_the_objectives_own_error_comes_through():
    def fun(x, count):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        minimize(fun, 1.0, args=(2,))
