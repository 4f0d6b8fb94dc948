"""Fusing a slow position fix and a fast speedometer, each with its own uneven timestamps."""

import jax
import numpy as np

import jkf

jax.config.update("jax_enable_x64", True)

rng, start = np.random.default_rng(0), np.datetime64("2026-03-01T12:00:00", "ns")
fix_times = start + (1e9 * rng.uniform(0.8, 1.2, 100).cumsum()).astype("timedelta64[ns]")
speed_times = start + (1e9 * rng.uniform(0.05, 0.15, 1000).cumsum()).astype("timedelta64[ns]")

# One row for each reading, in the order of time, with NaN for the sensor that did not read.
times = np.concatenate([fix_times, speed_times])
order = np.argsort(times)
is_fix = order < len(fix_times)
system = jkf.ContinuousModel(
    A=[[0, 1], [0, 0]], G=[0, 1], H=np.eye(2), Q=0.5, R=[9.0, 0.04], P0=25.0
)
model = system.at_times(times[order])
states, readings = jkf.simulate(jax.random.key(0), model, len(times))

errors = {}
for name, used in {
    "both": np.c_[is_fix, ~is_fix],
    "fixes alone": np.c_[is_fix, 0 * is_fix],
}.items():
    out = jkf.filter(model, np.where(used, readings, np.nan))
    errors[name] = np.sqrt(np.mean((out.mean - states)[:, 0] ** 2))
    print(f"{name}: error {errors[name]:.2f}, predicted {np.sqrt(out.cov[:, 0, 0].mean()):.2f}")
