"""Tracks that turn, after Greenberg, Yannay and Mannor (2023): the likeliest noise is not the best.

A radar reads range and bearing, which are turned into x and y for a constant-velocity filter. So
the model is wrong twice: targets manoeuvre, and the noise in x and y depends on where they are.
"""

import os
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jkf

jax.config.update("jax_enable_x64", True)

DRAWS, TRACKS, LONGEST = int(os.environ.get("DRAWS", 5)), 1000, 6 * 8
rng = np.random.default_rng(0)


def track():
    """Positions and velocities, with NaN after the last step."""
    heading = rng.uniform(0, 2 * np.pi)
    position = rng.uniform(-600, 600, 2)
    velocity = rng.uniform(30, 90) * np.array([np.cos(heading), np.sin(heading)])
    states = []
    for _ in range(rng.integers(4, 7)):
        along, across = rng.normal(0, 2), rng.uniform(-15, 15)
        for _ in range(rng.integers(5, 9)):
            states.append([*position, *velocity])
            ahead = velocity / np.linalg.norm(velocity)
            acceleration = along * ahead + across * np.array([-ahead[1], ahead[0]])
            position, velocity = position + velocity + acceleration / 2, velocity + acceleration
    return np.pad(states, ((0, LONGEST - len(states)), (0, 0)), constant_values=np.nan)


def radar(x):
    ranges = np.hypot(x[..., 0], x[..., 1]) + rng.normal(0, 2, x.shape[:2])
    bearings = np.arctan2(x[..., 1], x[..., 0]) + rng.normal(0, np.radians(1.5), x.shape[:2])
    return ranges[..., None] * np.stack([np.cos(bearings), np.sin(bearings)], axis=-1)


def sample_covariance(errors):
    errors = errors.reshape(-1, errors.shape[-1])
    return np.cov(errors[~np.isnan(errors[:, 0])].T)


guess = jkf.models.constant_velocity(2, dt=1.0, P0=[600.0**2] * 2 + [60.0**2] * 2)
train, test, each_draw = slice(700), slice(700, None), []

# 300 tracks give an error to only a few per cent, so the experiment is repeated.
for _ in range(DRAWS):
    x = np.array([track() for _ in range(TRACKS)])
    y = radar(x)
    start = time.perf_counter()
    tuned = jkf.tune(guess, y[train], truth=x[train], weights=[1, 1, 0, 0])
    seconds = time.perf_counter() - start
    models = {
        "sample covariances": guess.replace(
            Q=sample_covariance(x[train, 1:] - x[train, :-1] @ np.asarray(guess.F).T),
            R=sample_covariance(y[train] - x[train, :, :2]),
        ),
        "fit": jkf.fit(guess, y[train]).model,
        "tune": tuned.model,
    }
    paths = {name: jkf.filter(model, y[test], keep="mean").mean for name, model in models.items()}
    squares = [np.sum((own - x[test])[..., :2] ** 2, axis=-1) for own in paths.values()]
    each_draw.append(np.nanmean(squares, axis=(1, 2)))
    print(f"Held-out errors {each_draw[-1].round(1)}; tuning took {seconds:.1f} s.")

print(tuned.summary())
errors = dict(zip(models, np.mean(each_draw, axis=0), strict=True))
for name, error in errors.items():
    print(f"{name}: {error:.1f}, {error / errors['sample covariances'] - 1:.1%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for states, readings, means in zip(x[test][:4], y[test], paths["tune"], strict=False):
    left.plot(*states[:, :2].T, "k", linewidth=0.8)
    left.plot(*readings.T, ".", color="0.6", markersize=4)
    left.plot(*np.where(np.isnan(readings), np.nan, means[:, :2]).T, "C2", linewidth=1)
left.plot(0, 0, "k^")
left.legend(["truth", "readings", "tuned filter"])
left.set(title="Four held-out tracks, and the radar", xlabel="x", ylabel="y", aspect="equal")
right.bar_label(
    right.bar(list(errors), list(errors.values()), color=["C0", "C1", "C2"]), fmt="%.0f"
)
right.set(title="Held-out tracks", ylabel="mean squared error of the position")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/turning_tracks.png", dpi=110)
