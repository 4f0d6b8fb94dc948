"""The work in the program that XLA's GPU compiler makes, which needs no GPU."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jaxtyping import PyTree

_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "cuda_compute_capability": "{ major: 9 }",
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
}
"""An NVIDIA H100."""
_NO_WORK = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_LONGEST_INNER_LOOP = 8
"""A table is taken to have a row for each trip only of a longer loop."""


class Work(NamedTuple):
    launches: float = 0
    waits: float = 0
    """For the host, inside a loop: it must read a predicate back from the device."""
    traffic: float = 0
    """Bytes read and written, as if there were no cache."""

    def plus(self, other: "Work", times: float = 1) -> "Work":
        return Work(*(a + times * b for a, b in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    result: str
    opcode: str
    operands: list[str]
    attributes: str


def _parse(text: str) -> dict[str, dict[str, Instruction]]:
    computations: dict[str, dict[str, Instruction]] = {}
    for block in re.finditer(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        lines = re.findall(r"%(\S+) = (.*?) ([a-z\-]+)\((.*?)\)(.*)", block[3])
        computations["ENTRY" if block[1] else block[2]] = {
            name: Instruction(result, opcode, re.findall(r"%([\w.\-]+)", operands), rest)
            for name, result, opcode, operands, rest in lines
        }
    return computations


def _bytes(types: str, rows: int) -> float:
    def of_one(bits: str, dimensions: str) -> float:
        shape = [int(size) for size in re.findall(r"\d+", dimensions)]
        return int(bits or 8) / 8 * math.prod(shape) / (rows if rows in shape else 1)

    return sum(of_one(*found) for found in re.findall(r"[a-z](\d*)\[([\d,]*)\]", types))


class _Program:
    def __init__(self, text: str, steps: int):
        self.computations, self.steps = _parse(text), steps

    def work(self, name: str, rows: int = 1) -> Work:
        """`rows` is the length of the loop around it. A branch counts as its cheapest side."""
        total, own = Work(), self.computations[name]
        for result, opcode, operands, attributes in own.values():
            named = re.findall(r"%([\w.\-]+)", attributes.partition("metadata")[0])
            called = [name for name in named if name in self.computations]
            if opcode == "while":
                known = re.search(r'trip_count":\{"n":"(\d+)', attributes)
                trips = int(known[1]) if known else self.steps if rows == 1 else 1
                body = re.search(r"body=%([\w.\-]+)", attributes)[1]
                each = self.work(body, trips if trips > _LONGEST_INNER_LOOP else rows)
                total = total.plus(each.plus(Work(waits=not known)), trips)
            elif opcode in ("conditional", "call"):
                cheapest = min((self.work(side, rows) for side in called), key=lambda w: w.traffic)
                total = total.plus(cheapest).plus(Work(waits=opcode != "call" and rows > 1))
            elif opcode not in _NO_WORK and not opcode.endswith("-done"):
                types = " ".join([result, *(own[operand].result for operand in operands)])
                total = total.plus(Work(1, 0, _bytes(types, rows)))
        return total


def work_on_a_gpu(function: Callable[..., PyTree], shapes: PyTree, steps: int) -> Work:
    """The totals for one call on arguments of these shapes."""
    jax.devices()  # loads the compiler
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "H100"'
    target += " dnn_version_info { major: 9 minor: 7 }"
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    placed = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), shapes)
    return _Program(jax.jit(function).lower(*placed).compile().as_text(), steps).work("ENTRY")
