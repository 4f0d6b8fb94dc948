"""The intervals between timestamps, taken before any digit is rounded away."""

import datetime
from collections import deque
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jkf._model.arrays import as_array, as_floats, one_of
from jkf._model.dtypes import Numbers, is_blank
from jkf._model.frames import is_from
from jkf._model.status import warn
from jkf._types import Numeric


def _is_time(item: object) -> bool:
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(item, kinds) or is_from(item, "pandas", "Period")


def _as_numpy_time(item: Any) -> np.datetime64 | np.timedelta64:
    """A date in UTC, or a duration. A period counts from its start."""
    if is_from(item, "pandas", "Period"):
        item = item.start_time
    if hasattr(item, "to_numpy"):  # those of pandas may hold nanoseconds
        return item.to_numpy()
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return np.timedelta64(item)
    if getattr(item, "tzinfo", None):
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item)


def _from_objects(items: np.ndarray) -> np.ndarray:
    def kind(item: object) -> str:
        if isinstance(item, datetime.timedelta | np.timedelta64):
            return "a duration"
        return "a date with a time zone" if getattr(item, "tzinfo", None) else "a date"

    for i, item in enumerate(items.flat):
        if is_blank(item) or item != item:
            raise ValueError(f"timestamps must be finite, but timestamps[{i}] is {item}.")
        if not _is_time(item) or kind(item) != kind(items.flat[0]):
            raise ValueError(
                f"timestamps must all be of one kind, but timestamps[{i}] is {item!r}, and "
                "others are dates, dates with a time zone, or durations. Convert them alike."
            )
    return np.array([_as_numpy_time(item) for item in items.flat]).reshape(items.shape)


def _may_hold_times(container: object) -> bool:
    if is_from(container, "polars", "Series"):
        return not container.dtype.is_numeric()  # type: ignore[attr-defined]
    if is_from(container, "pyarrow", "Array", "ChunkedArray"):
        return True
    return getattr(getattr(container, "dtype", None), "kind", None) in ("m", "M", "O")


def _read(timestamps: object) -> Numbers:
    """An array of numbers, or one of NumPy's dates or durations."""
    if isinstance(timestamps, list | tuple | deque):
        times = np.fromiter(timestamps, object)
    elif _may_hold_times(timestamps):
        times = np.asarray(timestamps)
    else:
        return as_array("timestamps", timestamps)
    if times.dtype == object and any(map(_is_time, times.flat)):
        return _from_objects(times)
    if times.dtype.kind not in "mM":
        return as_array("timestamps", timestamps)
    if isinstance(timestamps, np.ma.MaskedArray):
        times = np.where(np.ma.getmaskarray(timestamps), np.array("NaT", times.dtype), times)
    return times.astype(times.dtype.newbyteorder("="))


def _differences(counts: np.ndarray) -> np.ndarray:
    """Of sorted integers. They may overflow the integers' own type, but never uint64."""
    return np.diff(counts.astype(np.uint64)).astype(np.float64)


def _counted_in(unit: str, times: np.ndarray) -> np.ndarray:
    if np.datetime_data(times.dtype)[0] in ("Y", "M"):
        if times.dtype.kind == "m":
            raise ValueError(
                f"timestamps are {times.dtype}, but months and years have no fixed length. "
                "Pass dates, or plain numbers."
            )
        times = times.astype("datetime64[D]")
    ticks = _differences(times.view(np.int64))
    tick = np.ones((), np.int64).view(times.dtype.str.replace("M8", "m8"))
    one = np.timedelta64(1, unit)  # type: ignore[call-overload]
    return ticks * (tick / one) if tick >= one else ticks / (one / tick)


def intervals(timestamps: Numeric, unit: str) -> Numbers:
    """The time from each stamp to the next. Dates and durations are counted in `unit`."""
    one_of("unit", unit, ("W", "D", "h", "m", "s", "ms", "us", "ns"))
    times = _read(timestamps)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"timestamps must have shape (T,), but they have shape {times.shape}.")
    if isinstance(times, Tracer):
        return as_floats("timestamps", jnp.diff(times))
    times = np.asarray(times)
    for i in np.flatnonzero(~np.isfinite(times))[:1]:
        raise ValueError(f"timestamps must be finite, but timestamps[{i}] is {times[i]}.")
    for i in np.flatnonzero(times[1:] < times[:-1])[:1]:
        raise ValueError(
            f"timestamps must be sorted, but timestamps[{i + 1}] = {times[i + 1]} comes before "
            f"timestamps[{i}] = {times[i]}. Sort them, and the data with them."
        )
    if times.dtype.kind in "mM":
        return _counted_in(unit, times)
    if times.dtype.kind != "f":
        return _differences(times)
    steps = np.diff(times).astype(np.float64)
    if len(steps):
        blur = np.spacing(np.abs(times).max())
        if times.any() and blur > 0.01 * steps.mean() > 0:
            warn(
                f"These {times.dtype} timestamps are only good to {blur:.2g}, beside a mean "
                f"interval of {steps.mean():.2g}. Pass NumPy float64, integers or datetime64."
            )
    return steps
