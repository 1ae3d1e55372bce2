"""What a program asks of a GPU, counted in the code that XLA compiles for an absent A100."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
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
    """One trip through a loop, by its longest branch, and without the loops inside it."""

    launches: int
    copies: int  # of vectors, among those launches
    waits: int  # of the host for the device: at a loop's test, and at a branch


class _Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    calls: list[str]


class _Program:
    """A loop is the list of its two computations: its test and its body."""

    def __init__(self, text: str) -> None:
        bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
        line = re.compile(r"^\s+(?:ROOT )?(\S+) = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*)", re.M)
        self.steps = {
            name: [
                _Instruction(*head, [n for n in re.findall(r"%[\w.-]+", rest) if n in bodies])
                for *head, rest in line.findall(body)
            ]
            for name, body in bodies.items()
        }
        self.loops = [s.calls for body in self.steps.values() for s in body if s.kind == "while"]

    def own(self, names: list[str]) -> Iterator[_Instruction]:
        """What these computations run, but for what is inside their loops."""
        for step in (step for name in names for step in self.steps[name]):
            yield step
            yield from () if step.kind == "while" else self.own(step.calls)

    def inner(self, loop: list[str]) -> list[list[str]]:
        return [step.calls for step in self.own(loop) if step.kind == "while"]

    def holding(self, marker: str) -> list[list[str]]:
        loops = [loop for loop in self.loops if any(s.kind == marker for s in self.own(loop))]
        if not loops:
            raise ValueError(f"No loop of the program holds {marker}.")
        return loops

    def count(self, *loops: list[str]) -> Census:
        trips = (self._trip(name) for loop in loops for name in loop)
        total = sum(trips, Counter(waits=len(loops)))
        return Census(*(total[name] for name in Census._fields))

    def _trip(self, name: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for step in self.steps[name]:
            if step.kind in ("conditional", "call"):
                total += max(map(self._trip, step.calls), key=lambda branch: branch["launches"])
                total["waits"] += step.kind == "conditional"
            elif step.kind not in NO_KERNEL:
                total["launches"] += 1
                is_long = any(int(n) >= LONG for n in re.findall(r"[\[,](\d+)", step.shape))
                total["copies"] += is_long and (step.kind == "copy" or "copy_fusion" in step.name)
        return total


def of_pass(text: str, marker: str) -> Census:
    """Of the loops that hold the operation `marker`, which only the objective may use."""
    program = _Program(text)
    return program.count(*program.holding(marker))


def beside_pass(text: str, marker: str) -> list[Census]:
    """Of the loop round that of the pass; then of its other loops, of theirs, and so on."""
    program, found = _Program(text), []
    (passes,) = program.holding(marker)
    level = [loop for loop in program.loops if passes in program.inner(loop)]
    while level:
        found.append(program.count(*level))
        level = [inner for loop in level for inner in program.inner(loop) if inner != passes]
    return found


def compile_for_gpu(function: Callable[..., Any], arrays: list[Any]) -> tuple[str, float]:
    """The program for the A100, and the CPU seconds that it took."""
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    kinds = [jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding) for array in arrays]
    began = time.process_time()
    text = jax.jit(function).lower(*kinds).compile().as_text()
    return text, time.process_time() - began
