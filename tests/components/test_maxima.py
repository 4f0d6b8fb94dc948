"""From no starting values, at least the likelihood that statsmodels reaches."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import jkf
from jkf import components as c
from tests.cases import close, nile, noise
from tests.components import peers

pytestmark = pytest.mark.optimized
slow = pytest.mark.slow


def values(named):
    return np.array(list(named.values()))


@slow
def test_sunspots():
    y = peers.sunspots()
    fit = jkf.fit(c.ARIMA((2, 0, 1), mean=True), y)
    peer = peers.quietly_fitted(sm.tsa.ARIMA(y.to_numpy(), order=(2, 0, 1)), cov_type="approx")
    assert fit.converged and round(float(fit.log_likelihood), 2) == -1305.14
    assert list(fit.params) == [
        f"arima.{own}" for own in ("mean", "ar[1]", "ar[2]", "ma[1]", "variance")
    ]
    close(values(fit.params) / peer.params, np.ones(5), 1e-3)
    close(values(fit.standard_errors) / peer.bse, np.ones(5), 2e-3)
    close([fit.aic, fit.bic], [peer.aic, peer.bic], 1e-7)
    close(fit.table(0.9).iloc[:4, 2:], peer.conf_int(0.1)[:4], 1e-3)
    ahead = fit.forecast(steps=3)
    close(ahead, peer.get_forecast(3).summary_frame(), 1e-3)
    assert list(ahead.columns) == ["mean", "std", "lower", "upper"]
    assert ahead.index.tolist() == [2009, 2010, 2011]


@slow
@pytest.mark.parametrize("gaps", [True, False])
def test_co2(gaps):
    y = peers.co2() if gaps else peers.co2().interpolate()
    fit = jkf.fit(c.ARIMA((1, 1, 1), seasonal=(0, 1, 1, 12)), y)
    model = sm.tsa.SARIMAX(y, order=(1, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)
    peer = peers.quietly_fitted(model, disp=False)
    assert fit.converged
    assert -1e-6 < fit.log_likelihood - (peer.llf + 13 * peers.PER_DIFFUSE_STATE) < 1e-3
    close(jkf.log_likelihood(fit.model, y), fit.log_likelihood, 1e-8)
    close(values(fit.params), peer.params, 2e-3)
    ahead, theirs = fit.forecast(steps=12), peer.get_forecast(12)
    close(ahead["mean"], theirs.predicted_mean, 1e-5)
    close(ahead["std"], theirs.se_mean, 1e-3)
    assert ahead.index.equals(pd.date_range("2002-01-01", periods=12, freq="MS"))


@slow
def test_el_nino():
    y = peers.el_nino()
    fit = jkf.fit(c.Level() + c.Cycle() + c.Seasonal(12, dummy=True) + c.Noise(), y)
    assert (
        fit.log_likelihood
        > peers.structural_maximum(12, "llevel", seasonal=12, cycle=True)(y) - 1e-6
    )
    level, period, damping, cycle, season, irregular = values(fit.params)
    theirs = [irregular, level, season, cycle, 2 * np.pi / period, damping]
    same_point = peers.structural(y, "llevel", seasonal=12, cycle=True).loglike(theirs)
    close(fit.log_likelihood, same_point + 12 * peers.PER_DIFFUSE_STATE, 1e-7)
    assert fit.converged and 24 < period < 84  # it comes every two to seven years


@slow
@pytest.mark.parametrize("count", [1, 2])
def test_common_factors(count):
    y = (peers.growth() - peers.growth().mean()).reset_index(drop=True)
    fit = jkf.fit(c.Factors(count, mean=False) + c.Noise(), y)
    peer = peers.quietly_fitted(sm.tsa.DynamicFactor(y, count, 1), disp=False, maxiter=1000)
    assert fit.converged and fit.log_likelihood > peer.llf - 1e-6
    loading, ar, variances = np.split(values(fit.params), [4 * count, 4 * count + count**2])
    same_point = peer.model.smooth([*loading, *variances, *ar], cov_type="none")
    close(fit.log_likelihood, same_point.llf, 1e-8)
    close(fit.forecast(2).loc["realinv", "mean"], same_point.forecast(2)["realinv"], 1e-6)
    close(fit.components().loc["realcons"].sum(axis=1), y["realcons"])


@slow
def test_simulated_series():
    shortfalls = []
    for family in peers.FAMILIES.values():
        ys = family.series(50)
        fits = jkf.fit(family.parts, ys[..., None], independent=True)
        shortfalls += list(np.array([family.maximum(y) for y in ys]) - fits.log_likelihood)
    assert np.sum(np.array(shortfalls) > 0.01) <= 2
    assert abs(np.median(shortfalls)) < 1e-3  # so the two likelihoods have the same constant


@slow
@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (1e-9, 0.0), (1e6, 1e12)])
def test_the_nile_in_any_units(unit, origin):
    fit = jkf.fit(c.Level() + c.Noise(), origin + unit * nile())
    close(values(fit.params) / unit**2 / [1469.1, 15099], [1, 1], 1e-3)
    close(fit.log_likelihood + 99 * np.log(unit), -632.5456, 1e-7)


@slow
def test_maxima_on_a_boundary_converge_and_say_so():
    y = noise(100, 3)
    fit = jkf.fit(c.ARIMA((0, 1, 1)), y)  # the differences of white noise have a unit root
    assert fit.converged and -1 < fit.params["arima.ma[1]"] < -0.9999
    close(fit.params["arima.variance"], y.var(ddof=1), 1e-4)
    close(fit.standard_errors["arima.variance"], y.var(ddof=1) * (2 / 99) ** 0.5, 1e-3)
    assert np.isnan(fit.standard_errors["arima.ma[1]"]) and "invertibility" in fit.findings[0]
    level = jkf.fit(c.Level() + c.Noise(), y)
    assert level.findings == ("level.variance is at zero.",)
    row = level.table().loc["level.variance"]
    assert np.isnan(row["std_error"]) and row["lower"] == 0 < row["upper"] < 0.1


@slow
def test_one_lag_held_beside_a_regression():
    x = noise((150, 2), 1)
    y = x @ [2.0, -1.0] + peers.arma(np.random.default_rng(2), 3, 1, 150)
    fit = jkf.fit(c.ARIMA((3, 0, 0), ar=[None, 0, None]) + c.Regression(x), y)
    peer = peers.quietly_fitted(sm.tsa.ARIMA(y, x, order=([1, 3], 0, 0)))
    mean, first, _, third, variance, *slopes = values(fit.params)
    same_point = peer.model.filter([mean, *slopes, first, third, variance], cov_type="none")
    assert fit.converged and fit.log_likelihood > peer.llf - 1e-6
    close([fit.log_likelihood, fit.aic], [same_point.llf, same_point.aic], 1e-8)
    assert fit.params["arima.ar[2]"] == fit.standard_errors["arima.ar[2]"] == 0
    assert "Held fixed: arima.ar[2] = 0." in fit.summary()


@slow
@pytest.mark.parametrize(("seed", "period"), [(12, 3.0), (13, 5.3)])
def test_a_faint_line_in_a_long_series(seed, period):
    rng = np.random.default_rng(seed)
    y = 0.5 * np.sin(2 * np.pi * np.arange(1000) / period) + rng.normal(size=1000)
    fit = jkf.fit(c.Level() + c.Cycle() + c.Noise(), y + 0.05 * rng.normal(size=1000).cumsum())
    close(fit.params["cycle.period"], period, 1e-2)
    assert np.isnan(fit.standard_errors["cycle.variance"]) == np.isnan(
        fit.standard_errors["cycle.damping"]
    )


@slow
def test_one_factor_where_there_are_two():
    for seed in (24, 26):
        rng = np.random.default_rng(seed)
        factors = np.c_[rng.normal(size=60), 0.5 * lfilter([1], [1, -0.9], rng.normal(size=60))]
        y = factors @ rng.normal(size=(2, 4)) + rng.normal(size=(60, 4))
        peer = peers.quietly_fitted(sm.tsa.DynamicFactor(y, 1, 1), disp=False, maxiter=1000)
        assert jkf.fit(c.Factors(mean=np.False_), y).log_likelihood > peer.llf - 1e-4


@slow
def test_a_held_lag_that_is_not_stationary_alone():
    y = lfilter([1], [1, -0.5], noise(100, 1))
    fit = jkf.fit(c.ARIMA((2, 0, 0), mean=False, ar=[1.2, None]), y)
    peer = sm.tsa.SARIMAX(y, order=(2, 0, 0), concentrate_scale=True)
    best = max(peer.loglike([1.2, second]) for second in np.linspace(-0.99, -0.21, 400))
    assert fit.converged and 0 <= fit.log_likelihood - best < 1e-3


@slow
def test_an_undamped_cycle_within_bounds():
    """The stronger line, of 20 steps, lies outside them."""
    turns = 2 * np.pi * np.arange(120)
    y = np.sin(turns / 6) + 1.5 * np.sin(turns / 20) + 0.3 * noise(120, 5)
    fit = jkf.fit(c.Cycle(damping=1, variance=0, bounds=(4, 9)) + c.Noise(), y)

    def profile(period):
        """A diffuse sinusoid is a regression, under the restricted likelihood."""
        x = np.c_[np.cos(turns / period), np.sin(turns / period)]
        variance = np.linalg.lstsq(x, y)[1].item() / 118
        return -59 * (np.log(2 * np.pi * variance) + 1) - np.linalg.slogdet(x.T @ x)[1] / 2

    best = max(np.linspace(4, 9, 5001), key=profile)
    assert fit.converged
    close(fit.params["cycle.period"], best, 2e-4)
    close(fit.log_likelihood, profile(float(fit.params["cycle.period"])), 1e-8)
