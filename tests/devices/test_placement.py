"""What depends on the device that a solve runs on, when that is not JAX's first."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from jax_sdprp import minimize


@pytest.mark.parametrize("check", ["programs", "memory"])
@pytest.mark.slow
def test_the_device_of_the_solve_decides(check):
    command = [sys.executable, "-W", "error", "-m", "tests.devices.placed", check]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], timeout=400)


@pytest.mark.parametrize(("name", "value"), [("callback", print), ("progress", True)])
def test_watching_without_a_cpu_backend_names_the_cause(name, value, monkeypatch):
    devices = jax.local_devices()

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    with pytest.raises(RuntimeError, match=f"{name} runs on the host.*JAX_PLATFORMS=.*,cpu"):
        minimize(jnp.square, 1.0, **{name: value})
