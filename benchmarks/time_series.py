"""Fits of components: their speed, and their maxima beside those of statsmodels."""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy.signal import lfilter

import jkf
from benchmarks.harness import Contender, heading, race, row, seconds
from jkf import components as c
from tests.components.peers import FAMILIES

_FITS, _COMPARED = 1000, 200


def arima_fits(workload: str, coefficients: np.ndarray) -> None:
    shocks = np.random.default_rng(0).normal(size=(_FITS, 300))
    pairs = zip(np.broadcast_to(coefficients, (_FITS, 2)), shocks, strict=True)
    ys = np.array([lfilter([1, ma], [1, -ar], e)[100:].cumsum() for (ar, ma), e in pairs])
    theirs: list[float] = []

    def by_statsmodels() -> None:
        with warnings.catch_warnings(action="ignore"):
            theirs[:] = [sm.tsa.ARIMA(y, order=(1, 1, 1)).fit(cov_type="none").llf for y in ys]

    ours = Contender(
        lambda: jkf.fit(c.ARIMA((1, 1, 1)), ys[..., None], independent=True).log_likelihood
    )
    first, peer = seconds(ours.run), seconds(by_statsmodels)
    assert np.mean(ours.run() > np.array(theirs) - 0.01) >= 0.99
    warm = race({"jkf": ours})["jkf"]
    if first > 5 * warm:  # it was compiled in this call
        row(f"{workload}, first call", {"jkf": first, "statsmodels": peer}, 1e-3)
    row(workload, {"jkf": warm, "statsmodels": peer}, 1e-3)


def maxima() -> None:
    print(f"\n| of {_COMPARED} series | jkf is higher | lower | not converged |\n{'| --- ' * 4}|")
    for name, family in FAMILIES.items():
        ys = family.series(_COMPARED)
        fits = jkf.fit(family.parts, ys[..., None], independent=True)
        gains = fits.log_likelihood - np.array([family.maximum(y) for y in ys])
        counts = np.sum([gains > 0.01, gains < -0.01, ~fits.converged], axis=1)
        print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)


def main() -> None:
    heading("Time series", "ms")
    arima_fits("1,000 fits, ar = 0.6 and ma = 0.3", np.array([0.6, 0.3]))
    arima_fits(
        "each drawn from (-0.9, 0.9)", np.random.default_rng(1).uniform(-0.9, 0.9, (_FITS, 2))
    )
    arima_fits("roots that nearly cancel, 0.5 and -0.3", np.array([0.5, -0.3]))
    maxima()
