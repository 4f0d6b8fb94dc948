"""Weekly CO₂ at Mauna Loa, with its gaps: fit trend and season, and forecast four unseen years."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import jkf

jax.config.update("jax_enable_x64", True)

co2 = pd.read_csv(Path(__file__).parent / "data/co2.csv", index_col=0, parse_dates=True)["co2"]
YEAR, HELD_OUT = 365.25 / 7, 209
known, unseen = co2.iloc[:-HELD_OUT], co2.iloc[-HELD_OUT:]


def build(deviations):
    noise, level, slope, season = deviations**2
    trend = jkf.models.local_linear_trend(level, slope, R=noise)
    return jkf.models.add(trend, jkf.models.seasonal(YEAR, season, harmonics=2))


fit = jkf.fit_params(build, np.ones(4), known)
ahead = jkf.forecast(fit.model, known, steps=HELD_OUT)
mean, deviation = ahead.measurement_mean[:, 0], np.sqrt(ahead.measurement_cov[:, 0, 0])

season = [{"period": YEAR, "harmonics": 2}]
peer = sm.tsa.UnobservedComponents(known.to_numpy(), "lltrend", freq_seasonal=season)
peer_mean = peer.fit(disp=False, maxiter=500).forecast(HELD_OUT)
errors = {
    name: np.sqrt(np.nanmean((unseen.to_numpy() - forecast) ** 2))
    for name, forecast in {"jkf": mean, "statsmodels": peer_mean}.items()
}
print(", ".join(f"{name} is off by {error:.3f} ppm" for name, error in errors.items()))

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(co2.iloc[-3 * HELD_OUT :], ".", color="0.45", markersize=2, label="measured")
ax.plot(unseen.index, mean, label="forecast")
ax.fill_between(
    unseen.index, mean - 1.96 * deviation, mean + 1.96 * deviation, alpha=0.2, label="95%"
)
ax.set(title="CO₂ at Mauna Loa", ylabel="ppm")
ax.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/co2.png", dpi=110)
