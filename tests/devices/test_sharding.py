"""The number of devices is fixed when JAX starts, so these run in processes of their own."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

from jax_sdprp import form

pytestmark = pytest.mark.slow


def run_together(*argument_lists):
    command = [sys.executable, "-W", "error", "-m", "tests.devices.sharded"]
    command.append("imitated" if form.is_accelerated() else "plain")
    root = Path(__file__).parents[2]
    processes = [subprocess.Popen([*command, *extra], cwd=root) for extra in argument_lists]
    try:
        return [process.wait(timeout=1200) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize("kind", ["Auto", pytest.param("Explicit", marks=pytest.mark.any_jax)])
def test_four_devices(kind):
    assert run_together([kind]) == [0]


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert run_together(["Auto", "2", "0", address], ["Auto", "2", "1", address]) == [0, 0]
