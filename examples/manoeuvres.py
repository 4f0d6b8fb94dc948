"""Four filters follow a target that turns twice, with 5% of its readings far off."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jkf
from jkf import models

jax.config.update("jax_enable_x64", True)

STEPS, RUNS, NOISE, RATE = 120, int(os.environ.get("RUNS", 2000)), 10.0, np.radians(6)
common = {"R": NOISE**2, "m0": [0, 0, 30, 0], "P0": [100, 100, 4, 4]}
straight, left, right = (
    models.coordinated_turn(r, density=0.05, **common) for r in (0, RATE, -RATE)
)
legs = np.repeat([0, 1, 0, 2, 0], [30, 15, 25, 25, 25])
flight = straight.replace(F=jkf.per_step(np.array([straight.F, left.F, right.F])[legs]))


def truth(key):
    motion, which, how_far = jax.random.split(key, 3)
    x, y = jkf.simulate(motion, flight, STEPS)
    is_outlier = jax.random.bernoulli(which, 0.05, (STEPS, 1))
    return x, y + jnp.where(is_outlier, 20 * NOISE * jax.random.normal(how_far, y.shape), 0)


agile = models.constant_velocity(2, density=8.0, **common)
chances = [[0.94, 0.03, 0.03], [0.06, 0.94, 0.0], [0.06, 0.0, 0.94]]
bank, gate = jkf.SwitchingModel([straight, left, right], chances), jkf.Gate(0.9999, patience=3)
designs = {
    "plain": agile,
    "gated": jkf.Candidate(agile, gate=gate),
    "robust": jkf.Candidate(agile, robust=4.0),
    "switching, robust": jkf.Candidate(bank, robust=4.0),
}
found = jkf.monte_carlo(jax.random.key(0), designs, STEPS, RUNS, truth=truth)
print(found)
errors = {name: np.sqrt(2 * np.mean(study.rmse[:, :2] ** 2)) for name, study in found.items()}
print("Position RMSE:", ", ".join(f"{name} {error:.1f} m" for name, error in errors.items()))

figure, axes = plt.subplot_mosaic("ab;ac", figsize=(11, 5), layout="constrained")
run = found["gated"].replay(0)
jkf.plot.track(run.filtered, truth=run.x, measurements=run.y, ax=axes["a"])
axes["a"].set(title="One run of the gated filter", xlabel="x (m)", ylabel="y (m)")
panels = {"position (m)": [0, 1], "velocity (m/s)": [2, 3]}
jkf.plot.comparison(found, panels, axes=[axes["b"], axes["c"]])
Path("build").mkdir(exist_ok=True)
figure.savefig("build/manoeuvres.png", dpi=100)
