"""The Lorenz system with a wrong model, the benchmark of KalmanNet (Revach and others, 2022).

A small network is added to the transition, and trained through the filter.
"""

import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.integrate import solve_ivp

import jkf

jax.config.update("jax_enable_x64", True)

UPDATES = int(os.environ.get("UPDATES", 1500))
DT, HIDDEN = 0.02, 16
PUBLISHED = {"filter": -11.28, "smoother": -16.80}
rng = np.random.default_rng(0)


def slopes(x, xp):
    """A(x), such that dx/dt = A(x) x."""
    return xp.array([[-10, 10, 0], [28 - x[2], -1, 0], [x[1], 0, -8 / 3]])


def path(start, steps):
    times = DT * np.arange(steps)
    solved = solve_ivp(
        lambda _, x: slopes(x, np) @ x, times[[0, -1]], start, "DOP853", times, rtol=1e-9, atol=1e-9
    )
    return solved.y.T, solved.y.T + rng.normal(size=(steps, 3))


def f(x, u, weights):
    """The second-order series of exp(dt A(x)) x, and the network."""
    a = DT * slopes(x, jnp)
    known = x + a @ x + a @ (a @ x) / 2
    if weights is None:
        return known
    hidden = jnp.tanh(weights["in"] @ ((x - jnp.array([0, 0, 25])) / 10) + weights["bias"])
    return known + weights["out"] @ hidden


def decibels(means, truth):
    return 10 * np.log10(np.mean((means - truth) ** 2))


# The test path is the published one. Training has 200 short paths from other starts.
x_test, y_test = path([1.0, 1.0, 1.0], 3000)
x, y = np.stack([path(start, 100) for start in rng.normal([0, 0, 20], 10, (200, 3))], axis=1)

plain = jkf.NonlinearModel(f, lambda x, u, p: x, Q=0.3, R=1.0, m0=[0, 0, 25], P0=400.0)
weights = {
    "in": rng.normal(size=(HIDDEN, 3)) / 2,
    "bias": rng.normal(size=HIDDEN) / 2,
    "out": np.zeros((3, HIDDEN)),
}


def trained(**loss):
    start = time.perf_counter()
    tuned = jkf.tune(
        plain.replace(params=weights),
        y,
        **loss,
        free={"Q": "diagonal", "params": "full"},
        validation=0.1,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.03, UPDATES)),
        batch_size=16,
        patience=UPDATES // 3,
        max_steps=2 * UPDATES,
    )
    print(f"{tuned.summary()}\nThat took {time.perf_counter() - start:.0f} s, with compiling.\n")
    return tuned.model


models = {
    "no network": jkf.tune(plain, y, truth=x, free={"Q": "scale"}).model,
    "trained on the truth": trained(truth=x),
    "on the likelihood alone": trained(loss=lambda out: -out.log_likelihood),
}
calls = {"filter": jkf.filter, "smoother": jkf.smooth}
means = {
    (name, kind): call(model, y_test, keep="mean").mean
    for name, model in models.items()
    for kind, call in calls.items()
}
scores = {which: decibels(own, x_test) for which, own in means.items()}
for (name, kind), score in scores.items():
    print(f"{kind}, {name}: {score:.2f} dB")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
shown = slice(1000, 1150)
left.plot(*x_test[:, ::2].T, color="0.85", linewidth=0.5)
left.plot(*y_test[shown, ::2].T, ".", color="0.4", markersize=4, label="readings")
left.plot(*means["trained on the truth", "smoother"][shown, ::2].T, "C1", label="smoother")
left.set(title="150 steps of the test path", xlabel="x", ylabel="z")
left.legend()
bars = {name: [scores[name, kind] for kind in calls] for name in models}
bars["KalmanNet, RTSNet (published)"] = list(PUBLISHED.values())
for i, (name, heights) in enumerate(bars.items()):
    right.bar_label(right.bar(np.arange(2) + (i - 1.5) / 5, heights, 0.2, label=name), fmt="%.1f")
right.set(title="Mean squared error of an entry", ylabel="dB", ylim=(-27, 0))
right.set_xticks([0, 1], calls)
right.legend(loc="lower left")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/lorenz.png", dpi=110)
