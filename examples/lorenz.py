"""The Lorenz system with a wrong model, the benchmark of KalmanNet (Revach and others, 2022).

A small network is added to the transition, and trained through the filter or the smoother.
"""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jkf

jax.config.update("jax_enable_x64", True)

STEPS, MOST_STEPS = int(os.environ.get("STEPS", 3000)), int(os.environ.get("MOST_STEPS", 300))
DT, HIDDEN, PATHS = 0.02, 16, 40
PUBLISHED = {"filter": ("KalmanNet", -11.28), "smoother": ("RTSNet", -16.80)}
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


x_test, y_test = path([1.0, 1.0, 1.0], STEPS)
x, y = map(
    np.array,
    zip(
        *(path(start, STEPS // 10) for start in rng.normal([0, 0, 20], 10, (PATHS, 3))), strict=True
    ),
)

plain = jkf.NonlinearModel(f, lambda x, u, p: x, Q=0.1, R=1.0, m0=[0, 0, 25], P0=400.0)
weights = {
    "in": rng.normal(size=(HIDDEN, 3)) / 2,
    "bias": rng.normal(size=HIDDEN) / 2,
    "out": np.zeros((3, HIDDEN)),
}
hybrid, free = plain.replace(params=weights), {"Q": "diagonal", "params": None}
options = {"free": free, "validation": 0.2, "max_steps": MOST_STEPS}

start = time.perf_counter()
tuned = jkf.tune(hybrid, y, truth=x, **options)
seconds = time.perf_counter() - start
print(f"{tuned.summary()}\nTraining took {seconds:.0f} s, compilation included.")
for m in (tuned.model,):
    print(
        [decibels(c(m, y_test, keep="mean").mean, x_test) for c in (jkf.filter, jkf.smooth)],
        m.Q.diagonal(),
    )
print(
    np.round(10 * np.log10(tuned.history[::10]), 1),
    np.round(10 * np.log10(tuned.validation_history[::10]), 1),
)

start = time.perf_counter()
s = jkf.tune(tuned.model, y, truth=x, estimate="smoothed", **options)
print(s.summary(), time.perf_counter() - start, decibels(jkf.smooth(s.model, y_test).mean, x_test))
start = time.perf_counter()
s = jkf.tune(hybrid, y, loss=lambda out: -out.log_likelihood / 300, **options)
print(
    s.summary(),
    time.perf_counter() - start,
    [decibels(c(s.model, y_test, keep="mean").mean, x_test) for c in (jkf.filter, jkf.smooth)],
)
