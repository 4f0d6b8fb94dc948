"""The switching filter beside FilterPy's, and what each defence against outliers costs."""

from functools import partial

import jax
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import jkf
from benchmarks.harness import Contender, figure, heading, race, row

STEPS = 2000
TRACKER = jkf.models.constant_velocity(2, density=0.1, P0=10.0)


def by_filterpy(bank: jkf.SwitchingModel, y: np.ndarray) -> list[np.ndarray]:
    filters = [KalmanFilter(4, 2) for _ in bank.modes]
    for own, mode in zip(filters, bank.modes, strict=True):
        own.F, own.H, own.Q, own.R = map(np.array, (mode.F, mode.H, mode.Q, mode.R))
        own.x, own.P = np.array(mode.m0), np.array(mode.P0)
    peer, rows = IMMEstimator(filters, np.array(bank.prior), np.array(bank.transition)), []
    for reading in y:
        peer.update(reading)
        rows.append((peer.x.copy(), peer.P.copy(), peer.mu.copy()))
        peer.predict()
    return [np.array(column) for column in zip(*rows, strict=True)]


def by_jkf(bank: jkf.SwitchingModel, y: np.ndarray) -> list[jax.Array]:
    out = jkf.filter(bank, y, keep=("mean", "cov", "mode_probability"))
    return [out.mean, out.cov, out.mode_probability]


def main() -> None:
    heading("Switching", "ns a step")
    for count in (2, 3):
        modes = [TRACKER.replace(Q=TRACKER.Q * 10.0**i) for i in range(count)]
        bank = jkf.SwitchingModel(modes, 0.9 * np.eye(count) + 0.1 / count)
        y = np.array(jkf.simulate(jax.random.key(0), bank, STEPS)[1])
        runs = {"jkf": partial(by_jkf, bank, y), "FilterPy": partial(by_filterpy, bank, y)}
        times = race({name: Contender(run) for name, run in runs.items()}, 1e-8)
        row(f"{count} modes, 1 × {STEPS:,}", times, 1e-9 * STEPS)

    y = np.array(jkf.simulate(jax.random.key(0), TRACKER, 10 * STEPS)[1])
    screens = {
        "a gate": {"gate": 0.999},
        "two groups, with patience": {"gate": jkf.Gate(0.999, [[0], [1]], patience=5)},
        "robust": {"robust": 4.0},
    }
    run = partial(jkf.filter, TRACKER, y, keep=("mean", "cov"))
    times = race({name: Contender(partial(run, **own)) for name, own in screens.items()}, None)
    print(", ".join(f"{name} {figure(1e9 * time / len(y))} ns" for name, time in times.items()))
