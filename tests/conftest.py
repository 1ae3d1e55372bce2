"""Every test runs under JAX's strict modes, and in float64 unless it asks for `precision`."""

import contextlib
import gc
import os

import jax
import numpy as np
import pytest

from benchmarks.devices import imitation
from jax_sdprp.compiling import cache

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as for a user")
    parser.addoption("--accelerator", action="store_true", help="imitate a GPU in every test")


def pytest_configure(config):
    # Compiling is most of the suite's time, so XLA's optimiser is off unless it is asked for.
    jax.config.update("jax_disable_most_optimizations", not config.getoption("optimised"))
    if not config.getoption("optimised") and jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"  # twice as fast


@pytest.fixture(autouse=True, scope="session")
def as_on_a_gpu(pytestconfig):
    with imitation.gpu() if pytestconfig.getoption("accelerator") else contextlib.nullcontext():
        yield


@pytest.fixture(params=["own form", "GPU's form"])
def both_forms(request):
    """Run once as the other tests do, and once with a GPU imitated."""
    with contextlib.nullcontext() if request.param == "own form" else imitation.gpu():
        yield


@pytest.fixture(autouse=True)
def cheap_garbage_collection():
    """JAX's caches hold millions of objects, which no collection needs to visit again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Use two processes, unless told otherwise or pytest-xdist is missing."""
    if getattr(config.option, "numprocesses", 0) is None and not hasattr(config, "workerinput"):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they share any GPU
        config.option.numprocesses, config.option.dist = 2, "worksteal"
    return (yield)


@pytest.fixture
def optimised(monkeypatch, pytestconfig):
    """Compile as for a user, for a test that depends on the machine code."""
    jax.config.update("jax_disable_most_optimizations", False)
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    yield
    jax.config.update("jax_disable_most_optimizations", not pytestconfig.getoption("optimised"))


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
