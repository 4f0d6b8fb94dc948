"""Fit a local level to the Nile's flow, smooth it, and check the filter on 10,000 simulations."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jkf

jax.config.update("jax_enable_x64", True)

years, flow = np.loadtxt(Path(__file__).parent / "data/nile.csv", delimiter=",", skiprows=1).T

fit = jkf.fit(jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1e10), flow)
print(f"Q = {fit.model.Q.item():9.1f}   published  1469.1")
print(f"R = {fit.model.R.item():9.1f}   published 15099")

filtered, smoothed = jkf.filter(fit.model, flow), jkf.smooth(fit.model, flow)
level, deviation = smoothed.mean[:, 0], np.sqrt(smoothed.cov[:, 0, 0])
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(years, flow, ".", color="0.45", label="measured")
ax.plot(years, filtered.mean[:, 0], color="C1", linewidth=1, label="filtered")
ax.plot(years, level, color="C0", label="smoothed")
ax.fill_between(years, level - 1.96 * deviation, level + 1.96 * deviation, alpha=0.2, label="95%")
ax.set(title="The Nile at Aswan", xlabel="year", ylabel="flow (10⁸ m³)")
ax.legend(ncols=4)
Path("build").mkdir(exist_ok=True)
figure.savefig("build/nile.png", dpi=120)
print("Saved build/nile.png")

states, measurements = jkf.simulate(jax.random.key(0), fit.model, steps=len(flow), runs=10_000)
runs = jkf.filter(fit.model, measurements, keep=("mean", "cov"))
real = np.sqrt(np.mean((runs.mean - states)[..., 0] ** 2, axis=0))
predicted = np.sqrt(runs.cov[0, :, 0, 0])
print("\nOver 10,000 simulated runs\nstep   real error   predicted")
for step in (0, 1, 4, 19, 99):
    print(f"{step:4d} {real[step]:12.2f} {predicted[step]:11.2f}")
