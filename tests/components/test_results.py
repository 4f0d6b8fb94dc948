"""Labels, tables, pictures and refusals, on a model whose answers are means and variances."""

import pickle
import sys

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jkf
from jkf import components as c
from tests.cases import close, noise

CONSTANT, Y = c.ARIMA((0, 0, 0)), 5 + 2 * noise(24, 0)
MID_MONTH = pd.date_range("2020-01-01", periods=26, freq="MS") + pd.Timedelta(days=14)


@pytest.fixture(scope="module")
def fit():
    return jkf.fit(
        CONSTANT, pd.Series(Y, pd.period_range("2020-01", periods=24, freq="M"), name="sales")
    )


def test_estimates_errors_and_intervals(fit):
    error, root = Y.std() / 24**0.5, Y.std() * (1 + 1.959964 / 48**0.5 * np.array([-1, 1]))
    expected = [
        [Y.mean(), error, Y.mean() - 1.959964 * error, Y.mean() + 1.959964 * error],
        [Y.var(), Y.var() / 12**0.5, *root**2],
    ]
    close(fit.table(), expected, 1e-5)
    assert list(fit.table().index) == list(fit.standard_errors) == ["arima.mean", "arima.variance"]
    assert (
        str(fit.status) == f"{fit.status}" == "CONVERGED" and fit.status == jkf.FitStatus.CONVERGED
    )
    assert f"<th>arima.mean</th><td>{Y.mean():.6g}</td>" in fit._repr_html_()
    assert repr(fit) == fit.summary() and isinstance(fit.model, jkf.Model)
    with pytest.raises(KeyError, match=r"There are arima\.mean"):
        fit.params["const"]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=26, freq="ME"),
        pd.DatetimeIndex(pd.bdate_range("2020-01-01", periods=26).to_numpy()),
        pd.date_range("2020-03-28 02:00", periods=26, freq="h", tz="Europe/Paris"),
        MID_MONTH,
        pd.period_range("2000Q1", periods=26, freq="Q"),
        pd.timedelta_range(0, periods=26, freq="5min"),
        pd.Index(1900 + 5 * np.arange(26), name="year"),
        pd.RangeIndex(26),
    ],
)
def test_the_index_is_carried_on(index):
    fit = jkf.fit(CONSTANT, pd.Series(Y, index[:24]))
    assert fit.forecast(2).index.equals(index[24:]) and fit.components().index.equals(index[:24])


def test_an_index_that_is_not_one_of_steps():
    with pytest.warns(jkf.FilterWarning, match="not evenly spaced"):
        fit = jkf.fit(CONSTANT, pd.Series(Y, MID_MONTH.delete([3, 9])))
    assert fit.forecast(2).index.tolist() == [24, 25]
    days = MID_MONTH[:24]
    for index in (days, days.date, days.strftime("%Y-%m-%d")):
        assert jkf.fit(CONSTANT, pd.Series(Y, index)).forecast(2).index.equals(MID_MONTH[24:])
        with pytest.raises(ValueError, match="must rise"):
            jkf.fit(CONSTANT, pd.Series(Y, index[::-1]))
    with pytest.raises(ValueError, match="unstack"):
        jkf.fit(CONSTANT, pd.Series(Y, pd.MultiIndex.from_product([["a", "b"], range(12)])))


def test_a_missing_level_is_pointed_out():
    assert "Add Level()" in jkf.fit(c.Noise(), Y).findings[0]
    assert jkf.fit(c.Noise(), Y - 5).findings == ()


@pytest.mark.slow
def test_float32_warns_by_the_size_of_the_changes():
    with jax.enable_x64(False):
        close(jkf.fit(CONSTANT, 1e9 * Y).forecast(1)["mean"], [1e9 * Y.mean()], 1e-3)
        with pytest.warns(jkf.FilterWarning) as caught:
            jkf.fit(CONSTANT, 1e3 + 1e-4 * Y)
    assert "becomes float32" in str(caught[0].message)


def test_without_pandas_a_table_is_a_dict(monkeypatch):
    fit = jkf.fit(CONSTANT, pl.Series("sales", Y))
    monkeypatch.setitem(sys.modules, "pandas", None)
    close(fit.forecast(2)["mean"], [Y.mean()] * 2, 1e-6)
    assert isinstance(fit.components(), dict)
    with pytest.raises(ValueError, match="needs pandas"):
        fit.table(frame=True)


@pytest.mark.slow
def test_pictures(fit):
    ax = jkf.plot.forecast(fit, 3, past=5, probability=0.9)
    close(ax.lines[0].get_ydata(), Y[-5:])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    close([heights.min(), heights.max()], Y.mean() + 1.644854 * Y.std() * np.array([-1, 1]), 1e-5)
    assert ax.get_ylabel() == "sales" and ax.lines[1].get_xdata()[0] == pd.Timestamp("2022-01-01")
    close(jkf.plot.components(fit)[1].lines[0].get_ydata(), Y)
    close(jkf.plot.parameters(fit)[0].lines[1].get_xdata(), fit.table().iloc[0, 2:])


@pytest.mark.slow
def test_a_fit_for_each_column():
    frame = pd.DataFrame({"a": Y, "empty": np.nan, "flat": 1.0, "b": -Y}, MID_MONTH[:24])
    frame.iloc[20:, 3] = np.nan
    with pytest.warns(jkf.FilterWarning, match="BAD_START: Fit 'empty'|UNBOUNDED: Fit 'flat'"):
        fits = jkf.fit(CONSTANT, frame, independent=True)
    assert str(fits.status) == "[CONVERGED, BAD_START, UNBOUNDED, CONVERGED]"
    assert "4 fits: 2 CONVERGED" in repr(fits)
    close(fits["b"].params["arima.mean"], -Y[:20].mean(), 1e-6)
    close(fits[-1].table().loc["arima.mean", "std_error"], Y[:20].std() / 20**0.5, 1e-5)
    close(fits.table().loc["a"], fits["a"].table())
    ahead = fits.forecast(2)
    assert ahead.loc["empty"].isna().all(axis=None) and ahead.loc["a"].index.equals(MID_MONTH[24:])
    close(ahead.loc["a", "std"], [Y.std()] * 2, 1e-5)
    assert fits.table().loc["empty"].isna().all(axis=None) and "BAD_START: 'empty'" in repr(fits)
    assert fits.components().loc["empty"].isna().all(axis=None) and "flat" in fits
    assert len(list(fits)) == len(fits) == 4 and len(jkf.plot.parameters(fits)) == 2
    close(jax.tree.map(lambda leaf: leaf[0], fits).forecast(2), ahead.loc["a"])


def test_statuses_are_words():
    assert (
        f"{jkf.Status.LOCKED_OUT} {jkf.FitStatus(1)!s} {jkf.Status.LOCKED_OUT:d}"
        == "LOCKED_OUT MAX_STEPS 10"
    )


def test_a_sum_prints_as_it_was_written():
    parts = c.Trend(slope_variance=0) + c.Seasonal(12, harmonics=2) + c.Regression(np.ones((9, 2)))
    assert repr(parts) == "Trend(slope_variance=0) + Seasonal(12, harmonics=2) + Regression(<9×2>)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.Level(-1.0), "variance must be at least 0"),
        (lambda: c.Cycle(damping=1.5), "damping must be"),
        (lambda: c.Cycle(bounds=(30, 10)), "bounds must be"),
        (lambda: c.Seasonal(7.5, dummy=True), "whole period"),
        (lambda: c.ARIMA((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: c.ARIMA((1, 0, 0), (1, 0, 0, 1)), "s in seasonal"),
        (lambda: c.ARIMA((1, 0, 0), ar=1.0), "ar must be stationary"),
        (lambda: c.ARIMA((2, 0, 0), ar=[0.1, 0.2, 0.3]), "2 numbers"),
        (lambda: c.ARIMA((1, 0, 0), ma=0.5), "its order is 0"),
        (lambda: c.Regression([1.0, np.nan]), "X"),
        (lambda: jkf.fit(c.Level() + c.Trend(), Y), "both carry the level"),
        (lambda: jkf.fit(c.Regression(Y), Y), "nothing random"),
        (lambda: jkf.fit(c.Regression(Y[:5]) + c.Noise(), Y), "each of the 24 steps"),
        (lambda: jkf.fit(c.Seasonal(24) + c.Noise(), Y), "need 25 readings"),
        (lambda: jkf.fit(c.Factors(2), np.c_[Y, Y]), "more columns"),
        (lambda: jkf.fit(CONSTANT, np.ones((3, 24)), independent=True), r"\(series, T, 1\)"),
        (lambda: jkf.fit(CONSTANT, Y, Y), "neither u nor free"),
        (lambda: jkf.fit(CONSTANT, Y, free="R"), "neither u nor free"),
        (lambda: jkf.fit(CONSTANT, Y).forecast(2, Y[:2]), "no Regression"),
        (lambda: jkf.fit(CONSTANT, Y).forecast(2, probability=95), "probability must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_regressors_of_a_forecast_are_checked():
    x = pd.DataFrame(noise((26, 2), 1), MID_MONTH, ["price", "rain"])
    fit = jkf.fit(c.Regression(x[:24]) + c.Noise(), pd.Series(Y, MID_MONTH[:24]))
    close(fit.forecast(2, x[24:])["mean"], x[24:] @ np.linalg.lstsq(x[:24], Y)[0], 1e-5)
    for given, message in [
        (None, "0 rows beyond"),
        (x[23:], "must have shape"),
        (x[:2], "same index"),
        (x.iloc[24:, ::-1], "in that order"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.forecast(2, given)


def test_a_fit_survives_pickling(fit):
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.status) == "CONVERGED" and again.summary() == fit.summary()
    assert again.forecast(2).equals(fit.forecast(2))


@pytest.mark.slow
def test_xarray_labels_the_series_and_the_steps():
    labels = {"shop": ["a", "b"], "time": MID_MONTH[:24], "what": ["sales"]}
    fits = jkf.fit(CONSTANT, xr.DataArray(np.stack([Y, -Y])[..., None], labels), independent=True)
    ahead = fits["b"].forecast(2)
    close(ahead["mean"], [-Y.mean()] * 2, 1e-6)
    assert ahead.index.equals(MID_MONTH[24:])
