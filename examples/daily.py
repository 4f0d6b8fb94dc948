"""Ten years of daily data with gaps: smooth a trend and two seasons, and check by least squares."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import jkf

jax.config.update("jax_enable_x64", True)

DAYS, YEAR = 3652, 365.25
NOISE, LEVEL, SLOPE = 1.0, 2e-3, 1e-8
model = jkf.models.add(
    jkf.models.local_linear_trend(LEVEL, SLOPE, R=NOISE),
    jkf.models.seasonal(7),
    jkf.models.seasonal(YEAR, harmonics=6),
)

rng, t = np.random.default_rng(0), np.arange(DAYS)
slope = 0.003 + np.cumsum(rng.normal(0, SLOPE**0.5, DAYS))
trend = 20 + np.cumsum(slope + rng.normal(0, LEVEL**0.5, DAYS))
week = np.array([0.6, 0.8, 0.7, 0.5, 0.9, -1.5, -2.0])[t % 7]
year = sum(3 / k**1.5 * np.cos(2 * np.pi * k * t / YEAR + k) for k in range(1, 7))
y = trend + week + year + rng.normal(0, NOISE**0.5, DAYS)
y[rng.random(DAYS) < 0.1] = y[:10] = y[12:30:2] = y[1500:1750] = np.nan

out = jkf.smooth(model, y)

# The same by generalised least squares. With no noise, each state would be a fixed mix of the
# first states, which makes the design. The trend's random steps go into the errors' covariance.
angles = 2 * np.pi * np.outer(t, np.r_[np.arange(1, 4) / 7, np.arange(1, 7) / YEAR])
waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(DAYS, -1)
design = np.column_stack([np.ones(DAYS), t, waves])


def wandering(days, others):
    """The covariance of what the random steps have added to the level by these days."""
    a, b = np.minimum.outer(days, others), np.maximum.outer(days, others)
    return LEVEL * a + SLOPE * a * (a - 1.0) * (3 * b - a - 1) / 6


seen, checked = t[~np.isnan(y)], np.r_[:40, 40:DAYS:30, DAYS - 1]
factor = scipy.linalg.cholesky(wandering(seen, seen) + NOISE * np.eye(len(seen)), lower=True)
white_design, white_y, white_links = (
    scipy.linalg.solve_triangular(factor, a, lower=True)
    for a in (design[seen], y[seen], wandering(seen, checked))
)
q, r = np.linalg.qr(white_design)
first = np.linalg.solve(r, q.T @ white_y)

parts = {"trend": slice(0, 2), "weekly season": slice(2, 8), "yearly season": slice(8, 20)}
smoothed, mean_errors, deviation_errors = {}, [], []
for name, states in parts.items():
    own = np.zeros(len(first))
    own[states] = 1
    h = np.asarray(model.H[0]) * own
    mean, deviation = smoothed[name] = (
        np.asarray(out.mean) @ h,
        np.sqrt(h @ np.asarray(out.cov) @ h),
    )

    wanders = name == "trend"
    links = white_links * wanders
    rows = design[checked] * own - links.T @ white_design
    expected = rows @ first + links.T @ white_y
    variance = wanders * np.diag(wandering(checked, checked)) - (links**2).sum(axis=0)
    variance += (np.linalg.solve(r.T, rows.T) ** 2).sum(axis=0)
    mean_errors.append((mean[checked] - expected) / np.sqrt(variance))
    deviation_errors.append(deviation[checked] / np.sqrt(variance) - 1)

mean_error, deviation_error = np.abs(mean_errors).max(), np.abs(deviation_errors).max()
print(f"Least squares differs by at most {mean_error:.1e} standard deviations in a mean,")
print(f"and by a fraction {deviation_error:.1e} in a standard deviation.")

figure, axes = plt.subplot_mosaic(
    [["trend", "trend"], ["weekly season", "yearly season"]], figsize=(9, 6), layout="constrained"
)
axes["trend"].plot(t, y, ".", color="0.7", markersize=1.5, label="measured")
for name, truth, days in zip(parts, (trend, week, year), (t, t[:15], t[:366]), strict=True):
    mean, deviation = (a[days] for a in smoothed[name])
    ax, band = axes[name], 1.96 * deviation
    ax.plot(days, mean, label="smoothed")
    ax.fill_between(days, mean - band, mean + band, alpha=0.3, label="95%")
    ax.plot(days, truth[days], "k--", linewidth=0.7, label="true")
    ax.set(title=name.capitalize(), xlabel="day")
axes["trend"].legend(ncols=4, markerscale=4)
Path("build").mkdir(exist_ok=True)
figure.savefig("build/daily.png", dpi=110)
