"""A formed Hessian is solved by its Cholesky factor, or by eigenvalues if that is not safe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp.derivatives import factorised
from jax_sdprp.vector import Vector

N, LANES = 12, 2 * factorised.SHARES + 1


def matrices(dtype):
    """With unit diagonals: definite, singular, indefinite, and definite but nearly singular."""
    rng = np.random.default_rng(0)
    for lane in range(LANES):
        least = [1, 0, -0.5, np.finfo(dtype).eps ** 0.5][lane % 4]
        vectors = np.linalg.qr(rng.normal(size=(N, N)))[0]
        matrix = vectors * np.r_[least, rng.uniform(1, 2, N - 1)] @ vectors.T
        yield matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def solve(matrix, b):
    def product(v):
        return Vector([jnp.matmul(matrix, v.leaves[0], precision="highest")])

    like = Vector([b])
    _, inverse = factorised.solver(product, like.full(True, bool), like, jnp.finfo(b.dtype).eps)
    y, in_range = inverse(like)
    return y.leaves[0], in_range


@pytest.mark.any_jax
@pytest.mark.parametrize("mapped", [jax.vmap, lambda f: lambda *a: jax.lax.map(lambda p: f(*p), a)])
def test_each_lane_gets_the_solution_of_least_norm(mapped, precision):
    stack = np.array(list(matrices(precision)))
    b = stack @ np.arange(1.0, N + 1)
    expected = [np.linalg.pinv(a, 1e-12) @ own for a, own in zip(stack, b, strict=True)]
    y, in_range = jax.jit(mapped(solve))(precision(stack), precision(b))
    assert in_range.all()
    assert_allclose(y, expected, atol=50 * np.finfo(precision).eps ** 0.5)


@pytest.mark.parametrize(("singular", "taken"), [(0, 0), (1, 3), (LANES, 18)])
def test_eigenvalues_are_taken_only_for_the_lanes_that_need_them(singular, taken, monkeypatch):
    seen, eigh, choose = [], jnp.linalg.eigh, factorised._eigenvalues_if

    def counted(matrix):
        jax.debug.callback(seen.append, matrix)
        return eigh(matrix)

    monkeypatch.setattr(jnp.linalg, "eigh", counted)
    monkeypatch.setattr(factorised, "_eigenvalues_if", lambda *inputs: choose(*inputs))  # retraced
    stack = np.array([np.ones((N, N)) if lane < singular else np.eye(N) for lane in range(LANES)])
    jax.block_until_ready(jax.jit(jax.vmap(lambda a: solve(a, jnp.ones(N))))(stack))
    jax.effects_barrier()
    assert len(seen) == taken  # three at a time
