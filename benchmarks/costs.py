"""What surrounds the filter: a first call under jit, and growth with the problem."""

import subprocess
import sys
from typing import Any

import jax
import numpy as np

import jkf
from benchmarks.harness import Contender, heading, race, row
from benchmarks.peers import PEERS, ours
from benchmarks.systems import measurements, random_system

_FIRST_CALL = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from benchmarks import harness, peers, systems
jax.jit(abs)(1.0)
make = peers.PEERS.get("{name}") or peers.ours()
print(harness.seconds(make("filter", systems.random_system(4, 2), np.ones((20_000, 2))).run))
"""


def first_call(name: str) -> float:
    command = [sys.executable, "-c", _FIRST_CALL.format(name=name)]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def measure(call: Any, *arguments: Any) -> tuple[float, int, int]:
    """Seconds, bytes of scratch space, and bytes of output."""
    arguments = jax.device_put(arguments)
    compiled = jax.jit(call).lower(*arguments).compile()
    memory = compiled.memory_analysis()
    best = race({"jkf": Contender(lambda: compiled(*arguments))}, None)["jkf"]
    return best, memory.temp_size_in_bytes, memory.output_size_in_bytes


def growth(name: str, call: Any, small: Any, large: Any) -> None:
    before, after = measure(call, *small), measure(call, *large)
    memory = sum(after[1:]) / sum(before[1:])
    print(f"| {name} | {after[0] / before[0]:.1f}× | {memory:.1f}× |", flush=True)


def main() -> None:
    heading("Calls", "µs")
    row(
        "first call, with compilation",
        {name: first_call(name) for name in ("jkf", "dynamax")},
        1e-6,
    )

    system = random_system(4, 2)
    model, y = system.model(), jax.device_put(measurements(system, 200_000))

    def moments(*arguments: Any) -> Any:
        return jkf.filter(*arguments, keep=("mean", "cov"))

    print("\n| ten times the | time | memory |\n| --- | --- | --- |")
    many = random_system(4, 2, 5120)
    batch = many.model(), measurements(many, 500)
    for name, call in (("filter", moments), ("likelihood", jkf.log_likelihood)):
        for steps in (20_000, 100_000, 400_000):
            short, long = (np.resize(y, (length, 2)) for length in (steps, 10 * steps))
            growth(f"steps, from {steps:,}, {name}", call, (model, short), (model, long))
        growth(
            f"systems, from 512, {name}", call, jax.tree.map(lambda leaf: leaf[:512], batch), batch
        )
    sensors = [random_system(5, m)._replace(R=np.eye(m)) for m in (50, 500)]
    cases = [(own.model(), measurements(own, 1000, missing=0.1)) for own in sensors]
    growth("sensors (5, 500), diagonal R, 10% missing", moments, *cases)

    def own_noise(variances: jax.Array, model: jkf.Model, y: jax.Array) -> jax.Array:
        own = model.replace(R=jkf.per_step(variances, diagonal=True))
        return (jkf.filter(own, y, keep="mean").mean ** 2).sum()

    cases = [(np.ones(y.shape), model, y) for model, y in cases]
    growth("the same, gradient of the means in each step's variances", jax.grad(own_noise), *cases)

    heading("Other routes", "ns a step")
    y = np.asarray(y[:20_000])
    for job in ("filter", "smooth"):
        contenders = {
            "jkf": ours(parallel=True)(job, system, y),
            "sequential jkf": ours()(job, system, y),
        }
        row(f"{job} (4, 2), `parallel=True`", race(contenders), 1e-9 * len(y))
    y = measurements(sensors[1], 200)
    contenders = {
        "jkf": ours()("filter", sensors[1], y),
        "statsmodels": PEERS["statsmodels"]("filter", sensors[1], y),
    }
    row("filter (5, 500), diagonal R", race(contenders), 1e-9 * len(y))
