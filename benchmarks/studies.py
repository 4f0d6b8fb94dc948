"""Monte-Carlo studies: against dynamax, against their own random numbers, and on two devices."""

import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp

import jkf
from benchmarks.harness import Contender, heading, race, row
from benchmarks.systems import dynamax_study, random_system
from jkf._passes.simulation import standard_normals

STEPS, RUNS = 100, 20_000

_IN_A_FRESH_PROCESS = """
import resource, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import jkf
from benchmarks import harness, systems
model = systems.random_system(4, 2).model()
def study(runs, devices=1):
    mesh = jax.sharding.Mesh(jax.devices()[:devices], "runs")
    key = jax.random.key(0)
    return harness.Contender(lambda: jkf.monte_carlo(key, model, 100, runs, mesh=mesh).rmse)
"""


def in_a_fresh_process(code: str) -> list[float]:
    command = [sys.executable, "-c", _IN_A_FRESH_PROCESS + code]
    return [*map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())]


def main() -> None:
    system, key = random_system(4, 2), jax.random.key(0)
    model = system.model()
    by_dynamax = jax.jit(lambda key: dynamax_study(key, jax.device_put(system), STEPS, RUNS))

    @jax.jit
    def draws_alone(key: Any) -> Any:
        def chunk(total: Any, keys: Any) -> Any:
            return total + jax.vmap(lambda key: standard_normals(key, 6 * STEPS, float))(keys), None

        keys = jax.random.split(key, (RUNS // 400, 400))
        return jax.lax.scan(chunk, jnp.zeros((400, 6 * STEPS)), keys)[0]

    def by_jkf() -> Any:
        study = jkf.monte_carlo(key, model, STEPS, RUNS)
        return study.rmse, study.nees

    heading("Studies", "ns a step")
    # The two draw different noise, so they agree only to within the study's own error.
    times = race({"jkf": Contender(by_jkf), "dynamax": Contender(lambda: by_dynamax(key))}, 0.04)
    times |= race({"its random numbers alone": Contender(lambda: draws_alone(key))}, None)
    row(
        "20,000 runs of 100 steps (4, 2)",
        times,
        1e-9 * STEPS * RUNS,
        aside=("its random numbers alone",),
    )

    two, one = in_a_fresh_process(
        "print(*harness.race({n: study(100_000, n) for n in (2, 1)}).values())"
    )
    row("100,000 runs on two devices", {"jkf": two, "one device": one}, 1e-9 * STEPS * 100_000)
    peak = "study({}).run(); print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    few, many = (in_a_fresh_process(peak.format(runs))[0] for runs in (100_000, 1_000_000))
    print(f"\nA million runs peak at {many / few:.2f} times the memory of 100,000.")
