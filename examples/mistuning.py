"""What a wrong Q and R cost: a map of error and consistency, all filters on the same draws."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import jkf

truth = jkf.models.constant_velocity(density=0.1, R=4.0, P0=10.0)
factors = 10 ** np.linspace(-1.5, 1.5, 13)
rows = [jkf.stack([truth.replace(Q=q * truth.Q, R=r * truth.R) for q in factors]) for r in factors]
study = jkf.monte_carlo(jax.random.key(0), jkf.stack(rows), steps=60, runs=1000, truth=truth)
print(study)

error = np.mean(study.rmse[..., 20:, 0], axis=-1)
maps = {
    "Position error, relative to the best": (error / error.min(), "viridis", None),
    "NEES, relative to what the filter expects": (
        study.nees[..., 20:].mean(-1) / 2,
        "RdBu_r",
        LogNorm(1 / 30, 30),
    ),
}
figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
for ax, (title, (values, colors, norm)) in zip(axes, maps.items(), strict=True):
    edges = 10 ** np.linspace(-1.625, 1.625, 14)
    figure.colorbar(ax.pcolormesh(edges, edges, values, cmap=colors, norm=norm))
    r, q = np.nonzero(study.consistent)
    ax.plot(factors[q], factors[r], "o", color="w", markeredgecolor="k", label="consistent")
    ax.set(title=title, xscale="log", yscale="log", xlabel="filter's Q / true Q")
axes[0].set_ylabel("filter's R / true R")
axes[0].legend(loc="upper right")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/mistuning.png", dpi=100)
