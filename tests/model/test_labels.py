"""Indexes, named dimensions and timestamps."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jkf
from tests.cases import close, unit

DAYS = pd.date_range("2020", periods=5)
MONTHS = pd.period_range("2020-01", periods=3, freq="M")
WALK = jkf.ContinuousModel(A=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)


def paired(y_index, u_index):
    y, u = pd.Series([2.0, 4, 6], y_index), pd.DataFrame({"u": [1.0, 2, 3]}, u_index)
    close(jkf.filter(unit(D=1.0), y, u, keep="mean").mean[:, 0], [0.5, 1.4, 31 / 13])


@pytest.mark.parametrize(
    "indexes",
    [
        (DAYS[:3], DAYS[:3].as_unit("s")),
        (DAYS[:3].tz_localize("UTC"), DAYS[:3].tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (MONTHS, MONTHS.to_timestamp()),
        (DAYS[:3], None),
        (None, list("abc")),
        (None, [0.0, 1.0, 2.0]),
        ([0.1, 0.2, 0.3], 0.1 * np.arange(1, 4)),
    ],
)
def test_indexes_that_agree_or_say_nothing(indexes):
    paired(*indexes)


@pytest.mark.parametrize(
    "indexes",
    [
        (DAYS[:3], DAYS[1:4]),
        (DAYS[:3], DAYS[2::-1]),
        (MONTHS, (MONTHS + 1).to_timestamp()),
        (None, [2, 1, 0]),
        (None, range(1, 4)),
        ([10, 11, 12], [20, 21, 22]),
        ([0.1, 0.2, 0.3], [0.1, 0.2, 0.31]),
        (list("abc"), list("acb")),
        (
            pd.MultiIndex.from_product([[1], [1, 2, 3]]),
            pd.MultiIndex.from_product([[2], [1, 2, 3]]),
        ),
    ],
)
def test_indexes_that_differ_are_refused(indexes):
    with pytest.raises(ValueError, match=r"same index, but row \d is .* u\.to_numpy"):
        paired(*indexes)


@pytest.mark.parametrize(
    "indexes",
    [(range(2000, 2003), None), (DAYS[:3], list("abc")), (DAYS[:3], DAYS[:3].tz_localize("UTC"))],
)
def test_indexes_with_nothing_in_common_warn(indexes):
    with pytest.warns(jkf.FilterWarning, match="paired by position"):
        paired(*indexes)


def test_the_inputs_of_a_forecast_run_on():
    y, u = pd.Series([2.0, 4, 6], DAYS[:3]), pd.Series([1.0, 2, 3, 4, 5], DAYS)
    out = jkf.forecast(unit(D=1.0), y, u, steps=2)
    close(out.measurement_mean[:, 0], 31 / 13 + np.array([4, 5]))
    with pytest.raises(ValueError, match="same index"):
        jkf.forecast(unit(D=1.0), y, u.shift(freq="D"), steps=2)


@pytest.mark.parametrize(
    ("time", "coords"),
    [("time", {}), ("Date", {}), ("x", {"x": DAYS[:3]}), ("x", {"time": ("x", DAYS[:3])})],
)
def test_time_must_be_where_jkf_takes_it(time, coords):
    xr = pytest.importorskip("xarray")
    y = xr.DataArray(np.arange(9.0).reshape(3, 3, 1), coords, (time, "run", "sensor"))
    cure = rf"transpose\('run', '{time}', 'sensor'\)"
    with pytest.raises(ValueError, match=f"^y must have time.*{cure}"):
        jkf.filter(unit(), y)
    with pytest.raises(ValueError, match=f"^u must have time.*{cure}"):
        jkf.filter(unit(B=1.0), y.values, y)
    with pytest.raises(ValueError, match=r"^y must have time"):
        jkf.filter(unit(), [y[..., 0].T])
    moved = y.transpose("run", time, "sensor")
    with pytest.raises(ValueError, match=r"^B must have time as its first"):
        unit(B=jkf.per_step(moved))
    close(jkf.filter(unit(), moved, keep="mean").mean[:, 0, 0], [0, 0.5, 1])


def test_batch_dimensions_must_agree():
    xr = pytest.importorskip("xarray")
    y = xr.DataArray(np.ones((2, 2, 3, 1)), {"a": [1, 2]}, ("a", "b", "time", "channel"))
    with pytest.raises(ValueError, match="same index, but row 0"):
        jkf.filter(unit(B=1.0), y.assign_coords(time=DAYS[:3]), pd.Series(1.0, DAYS[1:4]))
    with pytest.raises(ValueError, match="same places"):
        jkf.filter(unit(B=1.0), y, y.transpose("b", "a", ...))
    with pytest.raises(ValueError, match="same index along 'a'"):
        jkf.filter(unit(B=1.0), y, y[::-1])


CENTURIES = np.array(["1700", "2000", "2001"], "datetime64[ns]")
DURATIONS = [datetime.timedelta(days=days) for days in (0, 31, 60)]


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (DURATIONS, [31, 29]),
        ([pd.Timedelta(duration) for duration in DURATIONS], [31, 29]),
        (np.array([0, 31, 60], ">m8[D]"), [31, 29]),
        (MONTHS, [31, 29]),
        (pd.Series(MONTHS), [31, 29]),
        (list(MONTHS), [31, 29]),
        (list(MONTHS.to_timestamp().date), [31, 29]),
        (CENTURIES, [300 * 365 + 72, 366]),
        (list(pd.DatetimeIndex(CENTURIES)), [300 * 365 + 72, 366]),
        (np.int8([-100, 100, 101]), [200, 1]),
        (np.array([-(2**62), 2**62, 2**62 + 1]), [2.0**63, 1]),
    ],
    ids=range(11),
)
def test_timestamps(times, days):
    np.testing.assert_allclose(WALK.at_times(times, unit="D").Q[:2, 0, 0], days, 1e-14)


def test_timestamps_of_polars_and_arrow():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    zoned = list(MONTHS.to_timestamp().tz_localize("UTC").to_pydatetime())
    for make in (pl.Series, pa.array):
        for times in (DURATIONS, zoned, [time.date() for time in zoned]):
            close(WALK.at_times(make(times), unit="D").Q[:2, 0, 0], [31, 29])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([DAYS[0], None], r"timestamps\[1\] is None"),
        ([DAYS[0], pd.NaT], r"timestamps\[1\] is NaT"),
        (np.ma.masked_array([0, 1], [0, 1]), r"timestamps\[1\] is nan"),
        (np.ma.masked_array(CENTURIES, [0, 1, 0]), r"timestamps\[1\] is NaT"),
        ([DAYS[0], DURATIONS[1]], "of one kind"),
        ([DAYS[0], DAYS[1].tz_localize("UTC")], "of one kind"),
        (np.array([0, 1], "m8[M]"), "no fixed length"),
    ],
)
def test_timestamps_that_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        WALK.at_times(times)


@pytest.mark.parametrize("system", [([1], [1, -0.5]), ([], [0.5], 1), (0.5, 1, 1, 0)], ids=len)
def test_a_discrete_system_without_a_step_is_discrete(system):
    close(jkf.from_system(signal.dlti(*system, dt=None), 1, 1).F, [[0.5]])


def test_noise_inputs():
    plant = signal.dlti(0.5, [[1, 2]], 1, [[0, 0]])
    for given in (np.int64(1), np.array(1), np.uint8([1]), range(1, 2), {1}):
        close(jkf.from_system(plant, 1, 1, noise_inputs=given).G, [[2]])
    for given in (-1, 3, 1.5, [True, False], [1, 1], [2]):
        with pytest.raises(ValueError, match="noise_inputs must"):
            jkf.from_system(plant, 1, 1, noise_inputs=given)
