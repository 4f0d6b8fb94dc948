"""Tuning one model on many series, and training through the filter and the smoother."""

import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference as dynamax

import jkf
from benchmarks.harness import Contender, figure, race
from benchmarks.systems import System, dynamax_params, random_system


class Workload(NamedTuple):
    loss: str
    """The "likelihood", or the squared error of the "filtered" or "smoothed" means."""
    own_r: bool
    """Whether each series and step has its own R, as a network gives it."""
    series: int
    steps: int
    size: tuple[int, int]
    gradient: bool = True

    def __str__(self) -> str:
        loss = "likelihood" if self.loss == "likelihood" else f"error of {self.loss} means"
        what = f"gradient of {loss}" if self.gradient else loss
        noise = "own R" if self.own_r else "one model"
        return f"{what}, {noise}, {self.series:,} × {self.steps:,} {self.size}"


WORKLOADS = (
    Workload("likelihood", False, 256, 200, (4, 2)),
    Workload("likelihood", False, 32, 100, (32, 16)),
    Workload("filtered", False, 256, 200, (4, 2)),
    Workload("smoothed", False, 256, 200, (4, 2)),
    Workload("filtered", False, 1, 5000, (4, 2)),
    Workload("filtered", True, 256, 200, (4, 2)),
    Workload("smoothed", True, 256, 200, (4, 2)),
    Workload("filtered", True, 64, 100, (12, 6)),
    Workload("smoothed", True, 32, 100, (32, 16)),
    Workload("likelihood", True, 1024, 200, (4, 2), gradient=False),
    Workload("likelihood", True, 256, 200, (4, 2)),
    Workload("likelihood", True, 32, 100, (32, 16)),
)


def by_jkf(loss: str, system: System, p0: jax.Array, y: jax.Array) -> jax.Array:
    r = jkf.per_step(system.R) if system.R.ndim == 3 else system.R
    model = jkf.Model(*system._replace(R=r), P0=p0)
    if loss == "likelihood":
        return jkf.log_likelihood(model, y)
    return (jkf.filter if loss == "filtered" else jkf.smooth)(model, y, keep="mean").mean


def by_dynamax(loss: str, system: System, p0: jax.Array, y: jax.Array) -> jax.Array:
    params = dynamax_params(system)
    params = params._replace(initial=params.initial._replace(cov=p0))
    if loss == "smoothed":
        return dynamax.lgssm_smoother(params, y).smoothed_means
    out = dynamax.lgssm_filter(params, y)
    return out.marginal_loglik if loss == "likelihood" else out.filtered_means


def compiled(workload: Workload, library: str) -> tuple[Contender, int]:
    """The contender, and its bytes of scratch space."""
    loss, own_r, series, steps, size, gradient = workload
    system, rng = random_system(*size), np.random.default_rng(0)
    y, x = (rng.normal(size=(series, steps, width)) for width in size[::-1])
    free = {"Q": system.Q, "R": system.R}
    if own_r:
        free |= {"F": system.F, "R": system.R * rng.uniform(0.5, 2, (series, steps, 1, 1))}
    solve = by_jkf if library == "jkf" else by_dynamax

    def total(free: dict[str, jax.Array], system: System, y: jax.Array, x: jax.Array) -> jax.Array:
        def one(r: jax.Array, y: jax.Array) -> jax.Array:
            return solve(loss, system._replace(**free | {"R": r}), system.P0, y)

        if series == 1:
            found = one(free["R"], y[0])[None]
        else:
            found = jax.vmap(one, (0 if own_r else None, 0))(free["R"], y)
        return jnp.sum(found if loss == "likelihood" else (found - x) ** 2)

    def answer(out: tuple[jax.Array, dict[str, jax.Array]]) -> list[jax.Array]:
        return [out[0], *(a if name == "F" else a + a.mT for name, a in out[1].items())]

    arguments = jax.device_put((free, system, y, x))
    program = jax.jit(jax.value_and_grad(total) if gradient else total).lower(*arguments).compile()
    contender = Contender(lambda: program(*arguments))
    scratch = program.memory_analysis().temp_size_in_bytes
    return contender._replace(answer=answer) if gradient else contender, scratch


def report(workload: Workload) -> None:
    built = {name: compiled(workload, name) for name in ("jkf", "dynamax")}
    times = race({name: own[0] for name, own in built.items()})
    count = workload.series * workload.steps
    cells = [figure(1e9 * time / count) for time in times.values()]
    cells.append(f"{times['dynamax'] / times['jkf']:.3g}×")
    cells += [figure(own[1] / count) for own in built.values()]
    print(f"| {workload} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    print("\nTuning and training, for each step of each series\n")
    print("| workload | jkf, ns | dynamax, ns | ratio | jkf, bytes | dynamax, bytes |")
    print("| --- " * 6 + "|", flush=True)
    for number, workload in enumerate(WORKLOADS):
        if workload.own_r and workload.size[0] > 16 and jax.__version_info__ < (0, 11):
            # dynamax's batched LAPACK calls hang there, unless XLA has threads to spare.
            threads = {"PJRT_NPROC": "8", "OPENBLAS_NUM_THREADS": "1"}
            command = [sys.executable, "-m", "benchmarks.training", str(number)]
            subprocess.run(command, env=os.environ | threads, check=True)
        else:
            report(workload)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report(WORKLOADS[int(sys.argv[1])])
