"""Data sets, simulated series, and the maxima that statsmodels finds on them."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
from scipy.signal import lfilter
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

from jkf import components as c

PER_DIFFUSE_STATE = 0.5 * np.log(2 * np.pi)


def sunspots():
    return sm.datasets.sunspots.load_pandas().data.set_index("YEAR")["SUNACTIVITY"]


def co2():
    return sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean()


def el_nino():
    return sm.datasets.elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()


def growth():
    data = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv", "realdpi"]]
    return 100 * np.log(data).diff().dropna()


def quietly_fitted(peer, **options):
    with warnings.catch_warnings(action="ignore"):
        return peer.fit(**options)


def structural(y, level, *, cycle=False, **options):
    """With exact diffuse states, and a cycle that starts stationary."""
    options |= {"cycle": cycle, "damped_cycle": cycle, "stochastic_cycle": cycle}
    peer = sm.tsa.UnobservedComponents(y, level, use_exact_diffuse=True, **options)
    if cycle:  # its states come last
        peer.ssm.initialization = prior = Initialization(peer.k_states)
        prior.set((0, peer.k_states - 2), "diffuse")
        prior.set((peer.k_states - 2, peer.k_states), "stationary")
    return peer


def arma(rng, p, q, steps):
    ar, ma = (-constrain_stationary_univariate(rng.normal(size=order)) for order in (p, q))
    return lfilter([1, *ma], [1, *ar], rng.normal(size=steps + 100))[100:]


def walk(rng, least, steps):
    return 10 ** rng.uniform(least, 0.3) * rng.normal(size=steps).cumsum()


def trend_and_season(rng, steps=100):
    season = lfilter([1], np.ones(4), np.diff(walk(rng, -2, steps + 1)) + 3 * np.eye(1, steps)[0])
    return walk(rng, -2, steps) + walk(rng, -3, steps).cumsum() + season + rng.normal(size=steps)


def level_and_cycle(rng, steps=150):
    root = rng.uniform(0.7, 0.97) * np.exp(2j * np.pi / rng.uniform(5, 40))
    cycle = lfilter([1], [1, -root], rng.normal(size=(steps + 50, 2)) @ [1, 1j]).real[50:]
    return walk(rng, -2, steps) + 0.5 * cycle + 10 ** rng.uniform(-1, 0) * rng.normal(size=steps)


def arima_maximum(order):
    return lambda y: quietly_fitted(sm.tsa.ARIMA(y, order=order)).llf


def structural_maximum(diffuse, level, **options):
    def maximum(y):
        found = quietly_fitted(structural(y, level, **options), disp=False, maxiter=200)
        return found.llf + diffuse * PER_DIFFUSE_STATE

    return maximum


class Family(NamedTuple):
    parts: c.Component
    draw: Callable
    maximum: Callable

    def series(self, count):
        rng = np.random.default_rng(0)
        return np.array([self.draw(rng) for _ in range(count)])


FAMILIES = {
    "ARIMA(1,1,1)": Family(
        c.ARIMA((1, 1, 1)), lambda rng: arma(rng, 1, 1, 200).cumsum(), arima_maximum((1, 1, 1))
    ),
    "ARMA(2,2) with a mean": Family(
        c.ARIMA((2, 0, 2)), lambda rng: 3 + arma(rng, 2, 2, 150), arima_maximum((2, 0, 2))
    ),
    "trend, season and noise": Family(
        c.Trend() + c.Seasonal(4, dummy=True) + c.Noise(),
        trend_and_season,
        structural_maximum(5, "lltrend", seasonal=4),
    ),
    "level, cycle and noise": Family(
        c.Level() + c.Cycle() + c.Noise(),
        level_and_cycle,
        structural_maximum(1, "llevel", cycle=True),
    ),
}
