"""Constrained problems as users bring them: portfolios, a controller, and large ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.problems.constrained import Constrained
from benchmarks.problems.torsion import torsion

HORIZON, TIME_STEP = 50, 0.1


def portfolios(count: int, assets: int = 30) -> tuple[Callable[..., Constrained], list[np.ndarray]]:
    """The best return within a budget and a cap on risk: a builder, and its data for each."""
    rng = np.random.default_rng(0)
    factors = 0.1 * rng.standard_normal((count, assets, 3)) + [0.15, 0, 0]
    covariances = factors @ factors.mT + rng.uniform(0.01, 0.09, (count, assets, 1)) * np.eye(
        assets
    )
    even = np.full(assets, 1 / assets)

    def build(means: jax.Array, covariance: jax.Array, cap: jax.Array) -> Constrained:
        def rows(w: jax.Array) -> jax.Array:
            return jnp.stack([jnp.sum(w), w @ (covariance @ w) / cap])

        limits = np.array([1, -np.inf]), np.ones(2)
        return Constrained(
            "Portfolio", lambda w: -means @ w, rows, even, 0 * even, 6 * even, *limits
        )

    return build, [rng.uniform(0.02, 0.15, (count, assets)), covariances, even @ covariances @ even]


def move(state: jax.Array, push: jax.Array) -> jax.Array:
    """A double integrator's position and speed, one time step later."""
    return state + TIME_STEP * jnp.stack([state[1] + TIME_STEP / 2 * push, push])


def controller(state: jax.Array) -> Constrained:
    """Fifty pushes that bring it to a position of 5, with its speed within 1 at each step."""

    def path(pushes: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda now, push: (move(now, push),) * 2, state, pushes)[1]

    def cost(pushes: jax.Array) -> jax.Array:
        positions, speeds = path(pushes).T
        return jnp.sum((positions - 5) ** 2 + 0.1 * (speeds**2 + pushes**2))

    ones = np.ones(HORIZON)
    return Constrained(
        "Controller", cost, lambda u: path(u)[:, 1], 0 * ones, -2 * ones, 2 * ones, -ones, ones
    )


def svm(size: int = 4000) -> Constrained:
    """The dual of an RBF support vector machine with an intercept, on two noisy classes."""
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], size, p=[0.4, 0.6])
    points = rng.standard_normal((size, 10)) + 0.4 * signs[:, None]
    squares = np.sum(points**2, axis=1)
    kernel = np.exp(-0.1 * (squares + squares[:, None] - 2 * points @ points.T))
    kernel, zeros = jnp.asarray(kernel * np.outer(signs, signs)), np.zeros(size)

    def dual(a: jax.Array) -> jax.Array:
        return a @ (kernel @ a) / 2 - jnp.sum(a)

    limits = np.zeros(1), np.zeros(1)
    return Constrained(
        "SVM dual", dual, lambda a: (signs @ a)[None], zeros, zeros, zeros + 1, *limits
    )


def obstacle(size: int = 100_000) -> Constrained:
    """Elastic torsion, with its mean held at half of that of the upper obstacle."""
    _, energy, x0, lower, upper = torsion(size)
    volume = np.array([upper.mean() / 2])
    return Constrained(
        "Obstacle", energy, lambda v: v.mean()[None], x0, lower, upper, volume, volume
    )


def monotone_fit(size: int = 10_001) -> Constrained:
    """Isotonic regression of a noisy ramp, with a row for each pair of neighbours."""
    y = np.linspace(0, 10, size) + 0.1 * np.random.default_rng(0).standard_normal(size)
    free, zeros = np.full(size, np.inf), np.zeros(size - 1)
    return Constrained(
        "Monotone fit", lambda x: jnp.sum((x - y) ** 2), jnp.diff, y, -free, free, zeros, free[1:]
    )


def survey(size: int = 5000, slack: float = 0.0, dtype: type = np.float64) -> Constrained:
    """Weights near the design's that give 31 known totals, or come within a share `slack` of them.

    The rows are highly correlated: an intercept, age, its square, and dummies for four factors.
    """
    rng = np.random.default_rng(0)
    age, design = rng.uniform(18, 90, size), rng.lognormal(5, 0.5, size)
    dummies = [np.eye(levels)[1:, rng.integers(levels, size=size)] for levels in (2, 5, 9, 16)]
    columns = np.concatenate([age ** np.arange(3)[:, None], *dummies])
    tilt = 0.1 * rng.standard_normal(28) @ columns[3:] + 0.2 * ((age - 50) / 20) ** 2 - 0.2
    totals = (columns @ (design * np.exp(tilt))).astype(dtype)
    columns, design = columns.astype(dtype), design.astype(dtype)

    def distance(w: jax.Array) -> jax.Array:
        return jnp.sum((w - design) ** 2 / design)

    limits = totals * (1 - slack), totals * (1 + slack)
    box = 0.3 * design, 3 * design
    return Constrained("Survey weights", distance, lambda w: columns @ w, design, *box, *limits)


def fair_network(count: int = 500, width: int = 16) -> Constrained:
    """A classifier with a hidden layer, whose mean score is alike in the groups of two factors."""
    rng = np.random.default_rng(0)
    groups = rng.random((2, count)) < [[0.5], [0.3]]
    inputs = rng.standard_normal((count, 8)) + groups.T @ rng.standard_normal((2, 8)) / 2
    labels = np.sign(inputs[:, 0] * inputs[:, 1] + inputs[:, 2] + [1.5, -1] @ groups - 0.4)
    inputs = np.c_[inputs, np.ones(count)]
    contrasts = groups / groups.sum(1, keepdims=True) - ~groups / (~groups).sum(1, keepdims=True)

    def logits(w: jax.Array) -> jax.Array:
        return jnp.tanh(inputs @ w[width:].reshape(-1, width)) @ w[:width]

    def loss(w: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-labels * logits(w))) + 1e-5 * w @ w

    def disparities(w: jax.Array) -> jax.Array:
        return contrasts @ jax.nn.sigmoid(logits(w))

    x0, limit = 0.3 * rng.standard_normal(10 * width), np.full(2, 0.02)
    free = np.full(x0.size, np.inf)
    return Constrained("Fair network", loss, disparities, x0, -free, free, -limit, limit)


def constant_jacobian(problem: Constrained) -> scipy.sparse.coo_array:
    """That of one of the three large problems, whose rows are linear."""
    if problem.rows is jnp.diff:
        shape = problem.least.size, problem.x0.size
        return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=shape).tocoo()
    return scipy.sparse.coo_array(np.asarray(jax.jacrev(problem.rows)(problem.x0)))
