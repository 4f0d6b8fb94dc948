import importlib
import os
import platform
import sys
from importlib.metadata import version

import jax

PARTS = (
    *("filtering", "training", "first_answers", "costs", "sizes", "solving", "time_series"),
    *("studies", "nonlinear", "tracking", "accuracy"),
)

jax.config.update("jax_enable_x64", True)
packages = (
    "jax",
    "dynamax",
    "statsmodels",
    "kalman-py",
    "cuthbert",
    "simdkalman",
    "filterpy",
    "ssfortran",
)
print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {jax.default_backend()}")
print(", ".join(f"{name} {version(name)}" for name in packages))
for part in sys.argv[1:] or PARTS:
    if part not in PARTS:
        sys.exit(f"There is no part {part!r}. Choose from {', '.join(PARTS)}.")
    importlib.import_module(f"benchmarks.{part}").main()
