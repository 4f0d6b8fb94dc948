"""A train with only a speedometer: the gain converges although the position is never known."""

import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jkf

jax.config.update("jax_enable_x64", True)

train = jkf.Model(
    F=[[1, 0.5], [0, 1]], G=[0.125, 0.5], H=[0, 1], Q=0.5, R=0.5, m0=[0, 2], P0=[1, 4]
)
print(jkf.analyze(train))
with warnings.catch_warnings(action="ignore", category=jkf.FilterWarning):
    steady = jkf.steady_state(train)
print(
    f"Steady gain {steady.gain.ravel()}; the position's variance grows by {steady.growth[0, 0]:.3f}"
)

steps = 30
speeds = jkf.simulate(jax.random.key(0), train, steps)[1]
optimal, fixed = jkf.filter(train, speeds), jkf.filter(train, speeds, gain=steady.gain)
schedule = jkf.gain_schedule(train, steps)

figure, (gains, poles, variances) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for i, name in enumerate(["position", "speed"]):
    gains.plot(schedule.gain[:, i, 0], color=f"C{i}", label=name)
    gains.axhline(steady.gain[i, 0], color=f"C{i}", linestyle="--")
    variances.plot(optimal.cov[:, i, i], color=f"C{i}", label=name)
    variances.plot(fixed.cov[:, i, i], "--", color=f"C{i}")
poles.plot(np.abs(schedule.poles), "o-", markersize=3)
gains.set(title="Gain: optimal, and steady (dashed)", xlabel="step")
poles.set(title="Modulus of the poles", xlabel="step")
variances.set(title="Variance under each gain", xlabel="step")
gains.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/train.png", dpi=110)
