"""Kernel launches, waits and memory traffic on a GPU, beside dynamax. Counts, not speeds.

The arguments are the numbers of states to report, with half as many sensors.
"""

import os
import sys
from collections.abc import Callable

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm import inference as dynamax
from jaxtyping import PyTree

import jkf
from benchmarks.gpu_counts import work_on_a_gpu
from benchmarks.harness import figure
from benchmarks.systems import System, dynamax_params, dynamax_study

SERIES, STEPS = 65_536, 96
Likelihood = Callable[[System, jax.Array], jax.Array]


def by_jkf(system: System, y: jax.Array) -> jax.Array:
    return jkf.log_likelihood(system.model(), y)


def by_dynamax(system: System, y: jax.Array) -> jax.Array:
    return dynamax.lgssm_filter(dynamax_params(system), y).marginal_loglik


def our_study(system: System) -> PyTree:
    study = jkf.monte_carlo(jax.random.key(0), system.model(), STEPS, SERIES, chunk=SERIES)
    return study.rmse, study.nees


def their_study(system: System) -> PyTree:
    return dynamax_study(jax.random.key(0), system, STEPS, SERIES)


def workloads(
    n: int, likelihood: Likelihood, study: Callable[[System], PyTree]
) -> dict[str, PyTree]:
    """Each with the shapes of its arguments."""

    def floats(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.float32)

    def gradient(system: System, y: jax.Array) -> PyTree:
        return jax.grad(lambda free: runs(system._replace(**free), y).sum())(
            {"Q": system.Q, "R": system.R}
        )

    m, runs = n // 2, jax.vmap(likelihood, (None, 0))
    shapes, y = [(n, n), (m, n), (n, n), (m, m)], floats(SERIES, STEPS, m)
    one, many = (System(*(floats(*lead, *own) for own in shapes)) for lead in ((), (SERIES,)))
    return {
        "likelihood of runs of one model": (runs, (one, y)),
        "its gradient": (gradient, (one, y)),
        "likelihood of different systems": (jax.vmap(likelihood), (many, y)),
        "a study": (study, (one,)),
    }


def main() -> None:
    print("| workload | jkf: launches | waits | bytes | dynamax: launches | waits | bytes |")
    print("| --- " * 7 + "|")
    for n in map(int, sys.argv[1:] or (4, 12, 32)):
        both = workloads(n, by_jkf, our_study), workloads(n, by_dynamax, their_study)
        for name in both[0]:
            cells = []
            for own in both:
                launches, waits, traffic = work_on_a_gpu(*own[name], STEPS)
                cells += [launches / STEPS, waits / STEPS, traffic / STEPS / SERIES]
            print(f"| {name} {n, n // 2} | {' | '.join(map(figure, cells))} |", flush=True)


if __name__ == "__main__":
    main()
