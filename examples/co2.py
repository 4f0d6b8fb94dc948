"""Weekly CO₂ at Mauna Loa, with its gaps: fit trend and season, and forecast four unseen years."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import jkf
from jkf import components as c

jax.config.update("jax_enable_x64", True)

co2 = pd.read_csv(Path(__file__).parent / "data/co2.csv", index_col=0, parse_dates=True)["co2"]
YEAR, HELD_OUT = 365.25 / 7, 209
known, unseen = co2.iloc[:-HELD_OUT], co2.iloc[-HELD_OUT:]


parts = c.Trend() + c.Seasonal(YEAR, harmonics=2) + c.Noise()
fit = jkf.fit(parts, known)
print(fit)
mean = fit.forecast(HELD_OUT)["mean"].to_numpy()

season = [{"period": YEAR, "harmonics": 2}]
peer = sm.tsa.UnobservedComponents(known.to_numpy(), "lltrend", freq_seasonal=season)
peer_mean = peer.fit(disp=False, maxiter=500).forecast(HELD_OUT)
errors = {
    name: np.sqrt(np.nanmean((unseen.to_numpy() - forecast) ** 2))
    for name, forecast in {"jkf": mean, "statsmodels": peer_mean}.items()
}
print(", ".join(f"{name} is off by {error:.3f} ppm" for name, error in errors.items()))

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
jkf.plot.forecast(fit, HELD_OUT, past=2 * HELD_OUT, ax=ax)
ax.plot(unseen, ".", color="tab:red", markersize=2, label="unseen")
ax.set(title="CO₂ at Mauna Loa", ylabel="ppm")
ax.legend()
Path("build").mkdir(exist_ok=True)
figure.savefig("build/co2.png", dpi=110)
