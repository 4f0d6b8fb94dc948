"""Filter, smoother, likelihood and gradient, on one series and on batches."""

from typing import Any

import jax
import numpy as np

import jkf
from benchmarks.harness import Contender, heading, race, row
from benchmarks.peers import PEERS, last_mean_by_fast_kalman, ours
from benchmarks.systems import System, measurements, random_system

IN_JAX = ("dynamax", "kalman-py", "cuthbert")
COMPILED = ("statsmodels", "ssfortran")
ALL = (*IN_JAX, *COMPILED)


def compare(name: str, job: str, system: System, y: Any, peers: Any, **options: Any) -> None:
    contenders = {"jkf": ours(**options)(job, system, y)}
    contenders |= {peer: PEERS[peer](job, system, y) for peer in peers}
    times = race(contenders, 1e-6 if y.dtype == np.float64 else 1e-3)
    row(name, times, 1e-9 * y[..., 0].size)


def main() -> None:
    heading("Filtering", "ns a step")
    for size, steps in (((2, 1), 20_000), ((4, 2), 20_000), ((9, 3), 20_000), ((32, 16), 2_000)):
        system = random_system(*size)
        compare(f"filter {size}", "filter", system, measurements(system, steps), (*ALL, "FilterPy"))
    large, system = system, random_system(4, 2)
    y, with_gaps = measurements(system, 20_000), measurements(system, 20_000, missing=0.1)
    compare("filter (4, 2), 10% missing", "filter", system, with_gaps, COMPILED)
    compare("smoother (4, 2)", "smooth", system, y, ALL)
    compare("gradient (4, 2)", "gradient", system, y, IN_JAX)
    compare("gradient (32, 16)", "gradient", large, measurements(large, 2_000), IN_JAX[:2])

    many = random_system(4, 2, 1024)
    ys, batched = measurements(many, 500), (*IN_JAX[:2], *COMPILED, "simdkalman")
    compare("1,024 systems, filter", "filter", many, ys, batched)
    compare("1,024 systems, likelihood", "likelihood", many, ys, batched)
    compare("1,024 systems, gradient", "gradient", many, ys, IN_JAX[:2])
    runs = measurements(system, 500, 1024)
    compare(
        "1,024 runs of one model, likelihood", "likelihood", system, runs, (*batched, "cuthbert")
    )

    narrow = System(*(a.astype(np.float32) for a in system))
    with jax.enable_x64(False):
        compare("filter (4, 2), float32", "filter", narrow, y.astype(np.float32), IN_JAX)
    compare(
        "filter (4, 2), square root",
        "filter",
        system,
        y,
        ["cuthbert", "kalman-py sqrt"],
        form="sqrt",
    )
    varying = system._replace(F=random_system(4, 2, 20_000).F * 0.7)
    compare("filter (4, 2), F per step", "filter", varying, y, ["dynamax", *COMPILED])

    model = system.model()
    last = Contender(
        lambda: jkf.filter(model, y, keep=()), lambda out: np.linalg.solve(system.F, out.state.mean)
    )
    times = race({"jkf": last, "fast-kalman": last_mean_by_fast_kalman(system, y)})
    row("last state only (4, 2)", times, 1e-9 * len(y))
