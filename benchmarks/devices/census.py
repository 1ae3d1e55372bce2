"""What a program asks of a GPU, counted in the code that XLA compiles for an absent A100."""

import re
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

A100 = """
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555000000000 device_memory_size: 42000000000
}
"""
NO_KERNEL = "parameter constant tuple get-tuple-element bitcast after-all opt-barrier while".split()  # noqa: SIM905
LONG = 1000  # elements; a copy of so many is one of a vector


class Census(NamedTuple):
    """One trip through each loop that evaluates the objective, by its dearest branch."""

    launches: int
    copies: int  # of vectors, among those launches
    waits: int  # of the host for the device: at a loop's test, and at a branch
    compile_seconds: float  # of CPU time


class _Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    calls: list[str]


def _parse(text: str) -> dict[str, list[_Instruction]]:
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    line = re.compile(r"^\s+(?:ROOT )?(\S+) = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*)", re.M)
    return {
        name: [
            _Instruction(*head, [n for n in re.findall(r"%[\w.-]+", rest) if n in bodies])
            for *head, rest in line.findall(body)
        ]
        for name, body in bodies.items()
    }


def count(text: str, marker: str) -> Counter[str]:
    """Over the loops that hold the operation `marker` themselves, and not in an inner loop."""
    program = _parse(text)

    def holds(name: str) -> bool:
        own = (step for step in program[name] if step.kind != "while")
        return any(step.kind == marker or any(map(holds, step.calls)) for step in own)

    def trip(name: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for step in program[name]:
            if step.kind in ("conditional", "call"):
                total += max(map(trip, step.calls), key=lambda branch: branch["launches"])
                total["waits"] += step.kind == "conditional"
            elif step.kind not in NO_KERNEL:
                total["launches"] += 1
                is_long = any(int(n) >= LONG for n in re.findall(r"[\[,](\d+)", step.shape))
                total["copies"] += is_long and (step.kind == "copy" or "copy_fusion" in step.name)
        return total

    loops = [step.calls for body in program.values() for step in body if step.kind == "while"]
    chosen = [parts for parts in loops if any(map(holds, parts))]
    if not chosen:
        raise ValueError(f"No loop of the program holds {marker}.")
    return sum((trip(name) for parts in chosen for name in parts), Counter(waits=len(chosen)))


def take(function: Callable[..., Any], arrays: list[Any], marker: str) -> Census:
    """Compile for the A100. Only the objective may use the operation `marker`."""
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    kinds = [jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding) for array in arrays]
    began = time.process_time()
    text = jax.jit(function).lower(*kinds).compile().as_text()
    seconds, found = time.process_time() - began, count(text, marker)
    return Census(found["launches"], found["copies"], found["waits"], seconds)
