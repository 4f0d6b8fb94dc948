"""With every parameter held, a sum of components is the model that it says it is."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import toeplitz

import jkf
from jkf import components as c
from tests.cases import close, noise
from tests.components import peers

X = noise((45, 2), 1)
WHOLE = noise(40, 0).cumsum()
Y = np.where(np.isin(np.arange(40), [11, 20, 21]), np.nan, WHOLE)


@pytest.mark.slow
def test_each_share_and_its_deviation_are_those_of_a_dense_gaussian():
    parts = (
        c.Level(0.3) + c.Cycle(7, 0.8, 0.5) + c.Regression(X, coefficient=[1, -2]) + c.Noise(0.7)
    )
    fit, steps, seen = jkf.fit(parts, Y), np.arange(45), np.flatnonzero(~np.isnan(Y))
    covs = {
        "level": 1e7 + 0.3 * np.minimum.outer(steps, steps),
        "cycle": toeplitz(0.5 / (1 - 0.8**2) * 0.8**steps * np.cos(2 * np.pi * steps / 7)),
        "noise": 0.7 * np.eye(45),
    }
    effect = X @ [1, -2]

    def given_y(cov):
        gain = np.linalg.solve(sum(covs.values())[np.ix_(seen, seen)], cov[seen]).T
        return gain @ (Y - effect[:40])[seen], np.abs(np.diag(cov - gain @ cov[seen])) ** 0.5

    means, deviations = fit.components(), fit.components(std=True)
    assert list(means) == ["level", "cycle", "regression", "noise"]
    for name, cov in covs.items():
        close(means[name], given_y(cov)[0][:40], 1e-5, name)
        close(deviations[name], given_y(cov)[1][:40], 1e-5, name)
    close(means["regression"], effect[:40])
    mean, deviation = given_y(sum(covs.values()))
    close(fit.forecast(5)["mean"], (mean + effect)[40:], 1e-5)
    close(fit.forecast(5, X[40:])["std"], deviation[40:], 1e-5)
    assert fit.converged and fit.aic == -2 * fit.log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("y", [Y, WHOLE], ids=["gaps", "differenced"])
def test_seasonal_arima_with_a_drift_and_regressors(y):
    held = {"ar": 0.5, "ma": 0.3, "seasonal_ar": -0.4, "seasonal_ma": -0.6, "variance": 2.0}
    parts = c.ARIMA((1, 1, 1), (1, 1, 1, 4), 0.2, **held) + c.Regression(X, coefficient=[1, -2])
    fit, drift = jkf.fit(parts, y), 0.2 * np.arange(45) ** 2 / 8
    model = sm.tsa.SARIMAX(y - drift[:40], X[:40], (1, 1, 1), (1, 1, 1, 4), use_exact_diffuse=True)
    peer = model.smooth([1, -2, *held.values()], cov_type="none")
    close(fit.log_likelihood, peer.llf + 5 * peers.PER_DIFFUSE_STATE, 1e-8)
    close(jkf.log_likelihood(fit.model, y), fit.log_likelihood, 1e-8)
    ahead = peer.get_forecast(5, exog=X[40:])
    close(fit.forecast(5)["mean"], ahead.predicted_mean + drift[40:], 1e-8)
    close(fit.forecast(5)["std"], ahead.se_mean, 1e-8)


@pytest.mark.slow
def test_drifting_coefficients_and_sinusoids():
    parts = c.Trend(0.2, 0.01) + c.Seasonal(6.5, 0.05, harmonics=2) + c.Noise(0.7)
    fit = jkf.fit(parts + c.Regression(X[:40], drifting=True, variance=[0, 0]), Y)
    model = peers.structural(
        Y,
        "lltrend",
        freq_seasonal=[{"period": 6.5, "harmonics": 2}],
        exog=X[:40],
        mle_regression=False,
    )
    peer = model.smooth([0.7, 0.2, 0.01, 0.05], cov_type="none")
    close(fit.log_likelihood, peer.llf + 8 * peers.PER_DIFFUSE_STATE, 1e-8)
    close(fit.components()["seasonal"], peer.freq_seasonal[0].smoothed, 1e-7)
    close(fit.components(std=True)["trend"][10:], peer.level.smoothed_cov[10:] ** 0.5, 1e-7)
    drifting = jkf.fit(c.Regression(X[:40], drifting=True, variance=[0.1, 0.3]) + c.Noise(0.7), Y)
    by_hand = jkf.Model(F=np.eye(2), H=jkf.per_step(X[:40]), Q=[0.1, 0.3], R=0.7, diffuse=True)
    close(drifting.log_likelihood, jkf.log_likelihood(by_hand, Y))


@pytest.mark.slow
def test_beside_factors_each_column_has_its_own_parts():
    y, loading = noise((30, 3), 4), np.array([1.0, 0.5, -2.0])
    fit = jkf.fit(c.Factors(loading=loading, ar=0.6) + c.Level(0.2) + c.Noise(0.7), y)
    by_hand = jkf.Model(
        F=np.diag([0.6, 1, 1, 1]),
        H=np.c_[loading, np.eye(3)],
        Q=[1, 0.2, 0.2, 0.2],
        R=0.7,
        P0="stationary",
        diffuse=[False, True, True, True],
    )
    close(fit.log_likelihood, jkf.log_likelihood(by_hand, y))
    close(fit.components(frame=False)["level"], jkf.smooth(by_hand, y).mean[:, 1:], 1e-8)
    assert "level.variance[2]" in fit.params


@pytest.mark.slow
def test_seasons_that_share_a_harmonic_cannot_be_told_apart():
    fit = jkf.fit(c.Seasonal(2, 0.1) + c.Seasonal(4, 0.1) + c.Noise(1.0), Y)
    with pytest.warns(jkf.FilterWarning, match="share of seasonal_2, seasonal_4"):
        fit.components()


@pytest.mark.slow
@pytest.mark.parametrize("ar", [[], [0.5, -0.3]], ids=["white", "order 2"])
def test_two_regressions_beside_factors(ar):
    y, loading = noise((40, 3), 4), [1.0, 0.5, -2.0]
    factors = c.Factors(order=len(ar), mean=False, loading=loading, ar=ar or None)
    first, second = (c.Regression(X[:, i], coefficient=own) for i, own in enumerate([1.0, -2.0]))
    fit = jkf.fit(factors + first + second + c.Noise(0.7), y)
    model = sm.tsa.DynamicFactor(y, 1, len(ar), exog=X[:40])
    peer = model.smooth([*loading, *[1, -2] * 3, *[0.7] * 3, *ar], cov_type="none")
    close(fit.log_likelihood, peer.llf, 1e-8)
    close(fit.forecast(5, frame=False)["mean"], peer.forecast(5, exog=X[40:]), 1e-8)
    close(fit.components(frame=False)["regression_2"], np.outer(-2 * X[:40, 1], np.ones(3)))
