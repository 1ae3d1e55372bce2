"""Every test runs under JAX's strict modes, and in float64 unless it asks for `precision`."""

import os

import jax
import numpy as np
import pytest

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time. Tests that depend on the machine code ask for `optimised`.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Use two processes, unless told otherwise or pytest-xdist is missing."""
    if getattr(config.option, "numprocesses", 0) is None and not hasattr(config, "workerinput"):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they share any GPU
        config.option.numprocesses, config.option.dist = 2, "worksteal"
    return (yield)


@pytest.fixture
def optimised():
    """Compile as for a user."""
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
    yield
    jax.config.update("jax_disable_most_optimizations", True)
    jax.clear_caches()


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def precision(request):
    """Run once with JAX's default of float32, and once with x64. Gives the dtype."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def float32():
    """JAX's default: x64 is off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert events.pop()
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
