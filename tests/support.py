"""Objectives and checks that many tests share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_sdprp import SDPRP, PaperSDPRP

both_methods = pytest.mark.parametrize("method", [SDPRP(), PaperSDPRP()], ids=["default", "paper"])
both_memories = pytest.mark.parametrize("method", [SDPRP(0), SDPRP()], ids=["m0", "default"])
all_methods = pytest.mark.parametrize(
    "method", [SDPRP(0), SDPRP(), PaperSDPRP()], ids=["m0", "default", "paper"]
)


def _in_precisions(**others):
    """The default in both precisions, and other methods in float32, where more goes wrong."""
    cases = {"default-float64": (SDPRP(), np.float64), "default-float32": (SDPRP(), np.float32)}
    cases |= {f"{name}-float32": (method, np.float32) for name, method in others.items()}
    names = "method", "precision"
    return pytest.mark.parametrize(
        names, list(cases.values()), ids=list(cases), indirect=["precision"]
    )


memories_and_precisions = _in_precisions(m0=SDPRP(0))
methods_and_precisions = _in_precisions(m0=SDPRP(0), paper=PaperSDPRP())


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, hessian, linear):
    return x @ jnp.matmul(hessian, x, precision="highest") / 2 - linear @ x


class Recorder:
    """An objective that notes, at run time, each point evaluated and each gradient taken."""

    def __init__(self, fun):
        self.fun, self.points, self.gradients = fun, [], []

        @jax.custom_vjp
        def watched(x):
            return forward(x)[0]

        def forward(x):
            jax.debug.callback(lambda x: self.points.append(np.array(x)), x)
            return x, None

        def backward(_, g):
            jax.debug.callback(lambda g: self.gradients.append(np.array(g)), g)
            return (g,)

        watched.defvjp(forward, backward)
        self.watched = watched

    def __call__(self, x, *args):
        return self.fun(self.watched(x), *args)

    def seen(self):
        jax.effects_barrier()
        return np.array(self.points)
