"""Solves on a device that is not the first. `test_placement.py` runs each check, on eight CPUs."""

import sys
from unittest.mock import Mock, patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, PaperSDPRP, init, inverse_hessian, minimize, minimize_batch
from jax_sdprp.compiling import capacity, cores

QUICK = {"method": SDPRP(0), "tol": 1e-4}


def distance(x, target=1.0):
    return jnp.sum((x - target) ** 2)


def programs():
    targets, (first, second, third, *_) = np.arange(4, dtype=np.float32), jax.devices()

    join = cores.join = Mock(wraps=cores.join)

    def check(solver, targets, device, committed):
        result = solver(distance, np.zeros(4, np.float32), args=(targets,), **QUICK)
        assert_allclose(result.x, np.arange(4), atol=1e-4)
        assert (result.x.devices(), result.x.committed) == ({device}, committed)
        if solver is minimize_batch:  # the shares show where the program ran
            assert all(share.fun.devices() == {device} for share in join.call_args.args[0])

    pool = Mock(wraps=cores.ThreadPoolExecutor)
    with (
        patch.object(cores, "available", lambda: 3),
        patch.object(cores, "ThreadPoolExecutor", pool),
    ):
        for solver in (minimize_batch, minimize):
            for device in (first, second):
                with jax.default_device(device):
                    check(solver, targets, device, False)
            check(solver, jax.device_put(targets, third), third, True)
    assert pool.call_count == 3 and len({call.args for call in pool.call_args_list}) == 1
    with (
        patch.object(cores, "available", lambda: 4),
        patch.object(cores, "ThreadPoolExecutor", pool),
    ):
        with patch.object(jax, "default_backend", lambda: "gpu"), jax.default_device("cpu"):
            check(minimize_batch, targets, first, False)
        pool.assert_called_with(3)


class Allowed(Exception):
    """Raised in place of the solve, once there has been found to be room for it."""


def memory():
    """The first device has 1 MB, the last has 100, and the others have 2. A solve needs 4."""
    devices, x = jax.devices(), np.zeros(2**16, np.float32)
    limits = dict.fromkeys(devices, 2e6) | {devices[0]: 1e6, devices[-1]: 1e8}

    def fits(call):
        with pytest.raises((Allowed, ValueError)) as caught:
            call()
        assert caught.type is Allowed or caught.match("needs .* GB")
        return caught.type is Allowed

    def solve(x, target=1.0, **options):
        return lambda: minimize(distance, x, args=(target,), **QUICK | options)

    result = minimize(distance, x[:512], **QUICK)
    calls = [
        solve(x),
        solve(x, method=PaperSDPRP()),
        solve(x[:2], history=True, max_steps=60_000),
        lambda: init(distance, x, **QUICK),
        lambda: minimize_batch(distance, x[None], **QUICK),
        lambda: inverse_hessian(distance, result),
    ]
    with (
        patch.object(type(devices[0]), "memory_stats", lambda d: {"bytes_limit": limits[d]}),
        patch.object(capacity, "SURELY_FITS", 0),
        patch("jax_sdprp.compiling.cache.program", side_effect=Allowed),
        patch("jax_sdprp.derivatives.curvature.differentiate_twice", side_effect=Allowed),
    ):
        assert not any(map(fits, calls))
        with jax.default_device(devices[-1]):
            assert all(map(fits, calls))
            assert not fits(solve(jax.device_put(x, devices[0])))
        assert fits(solve(jax.device_put(x, devices[-1])))
        assert fits(solve(x, jax.device_put(x, devices[-1])))
        assert fits(solve(x, lower=jax.device_put(x, devices[-1])))
        for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
            mesh = jax.make_mesh((4,), ("i",), (kind,), devices=devices[1:5])
            rows, whole = jax.NamedSharding(mesh, jax.P("i")), jax.NamedSharding(mesh, jax.P())
            assert fits(solve(jax.device_put(x, rows)))
            assert not fits(solve(jax.device_put(x, whole)))
        traced = jax.jit(lambda x: solve(x)())
        mesh = jax.make_mesh((8,), ("i",), (jax.sharding.AxisType.Explicit,))
        assert fits(lambda: traced(jax.device_put(x, jax.NamedSharding(mesh, jax.P("i")))))
        assert not fits(lambda: traced(jax.device_put(x, jax.NamedSharding(mesh, jax.P()))))
        mesh = jax.make_mesh((8,), ("i",), (jax.sharding.AxisType.Auto,))
        spread = jax.jit(lambda x: solve(x)(), in_shardings=jax.NamedSharding(mesh, jax.P("i")))
        assert fits(lambda: spread(x))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_disable_most_optimizations", True)
    globals()[sys.argv[1]]()
