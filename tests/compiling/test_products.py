"""A request for the highest precision reaches every accelerator, and no loop on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_sdprp import form, minimize
from jax_sdprp.compiling import kernel
from jax_sdprp.vector import times

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]


def fun(x, matrix):
    twice = jax.lax.fori_loop(0, 2, lambda _, v: matrix @ v, x)
    return jnp.sum((twice - 1) ** 2)


def solve(matrix):
    return minimize(fun, jnp.zeros(len(matrix), matrix.dtype), args=(matrix,), tol=1e-3).x


def requests(program, argument, platform):
    """For each product, whether it asks for the highest precision."""
    if form.is_accelerated():
        pytest.skip("the accelerator's form keeps every request")
    text = jax.export.export(jax.jit(program), platforms=[platform])(argument).mlir_module()
    return ["HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*", text)]


@pytest.mark.parametrize(
    ("program", "matrix"),
    [
        (solve, np.eye(12, dtype=np.float32)),
        (solve, np.eye(300, dtype=np.float32)),
        (jax.vmap(solve), np.ones((3, 300, 300), np.float32)),
    ],
    ids=["small", "large", "lockstep"],
)
def test_a_solve_asks_only_an_accelerator(program, matrix):
    assert set(requests(program, matrix, "cpu")) == {False}
    assert set(requests(program, matrix, "cuda")) == {True}


def test_a_derivative_with_no_factorisation_asks_only_an_accelerator():
    def gradient(matrix):
        def one(shift):
            return minimize(lambda x: jnp.sum((matrix @ x - shift) ** 2), shift, tol=1e-3).x.sum()

        return jax.grad(one)(jnp.ones(len(matrix)))

    matrix = np.eye(1000, dtype=np.float32)
    assert sum(requests(gradient, matrix, "cpu")) == 1  # outside the linear solve
    assert set(requests(gradient, matrix, "cuda")) == {True}


def test_a_program_of_a_direct_call_does_not_ask():
    program = kernel.whole_program(lambda matrix: times(matrix, matrix[0]))
    assert requests(program, np.eye(300, dtype=np.float32), "cpu") == [False]
