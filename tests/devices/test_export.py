import re

import jax
import jax.numpy as jnp
import pytest

from jax_sdprp import PaperSDPRP, minimize, minimize_batch

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32"), pytest.mark.any_jax]


def fun(x, target):
    return jnp.sum(jnp.cosh(x - target))


def solution(target, method=None):
    return minimize(fun, jnp.zeros_like(target), args=(target,), lower=0, method=method).x


PROGRAMS = {
    "solve": (solution, (5,)),
    "paper": (lambda target: solution(target, PaperSDPRP()), (5,)),
    "vmap": (jax.vmap(solution), (8, 5)),
    "batch": (lambda targets: minimize_batch(fun, targets, args=(targets,), lanes=2).x, (8, 5)),
    "small gradient": (jax.grad(lambda target: solution(target).sum()), (5,)),
    "large gradient": (jax.grad(lambda target: solution(target).sum()), (5000,)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_exports_for_accelerators_with_no_host_callback(name):
    function, shape = PROGRAMS[name]
    function = jax.jit(function)
    for platform in ("cuda", "tpu"):
        text = jax.export.export(function, platforms=[platform])(jnp.ones(shape)).mlir_module()
        code = re.sub(r"loc\(.*", "", text)
        assert "stablehlo.while" in code
        assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|xla_cpu", code)
        products = re.findall(r"stablehlo\.dot_general.*", code)
        assert all("HIGHEST" in product for product in products)
