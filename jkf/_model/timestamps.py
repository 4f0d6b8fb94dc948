"""The intervals between timestamps, taken before any digit is rounded away."""

import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jkf._model.arrays import as_array, one_of
from jkf._model.status import warn


def _on_the_host(timestamps: Any) -> np.ndarray:
    times = np.asarray(timestamps)
    if times.dtype.kind in "mM":
        return times
    if times.size and isinstance(times.flat[0], datetime.date):
        first = times.flat[0]
        if hasattr(first, "to_datetime64"):
            return np.array([time.to_datetime64() for time in times])
        utc = [
            t.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(t, "tzinfo", None) else t
            for t in times
        ]
        return np.array(utc, "datetime64[us]")
    return np.asarray(as_array("timestamps", timestamps))


def intervals(timestamps: Any, unit: str) -> Any:
    """The time from each stamp to the next. Dates and durations are counted in `unit`."""
    one_of("unit", unit, ("W", "D", "h", "m", "s", "ms", "us", "ns"))
    traced = isinstance(timestamps, Tracer)
    times = timestamps if traced else _on_the_host(timestamps)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"timestamps must have shape (T,), but they have shape {times.shape}.")
    if traced:
        return jnp.diff(times) * 1.0
    for i in np.flatnonzero(~np.isfinite(times))[:1]:
        raise ValueError(f"timestamps must be finite, but timestamps[{i}] is {times[i]}.")
    for i in np.flatnonzero(times[1:] < times[:-1])[:1]:
        raise ValueError(
            f"timestamps must be sorted, but timestamps[{i + 1}] = {times[i + 1]} comes before "
            f"timestamps[{i}] = {times[i]}. Sort them, and the data with them."
        )
    if times.dtype.kind in "mM":
        if times.dtype.kind == "M" and np.datetime_data(times.dtype)[0] in ("Y", "M"):
            times = times.astype("datetime64[D]")
        return np.diff(times) / np.timedelta64(1, unit)  # type: ignore[call-overload]
    steps = np.diff(times).astype(np.float64)
    if times.dtype.kind == "f" and len(steps):
        blur = np.spacing(np.abs(times).max())
        if times.any() and blur > 0.01 * steps.mean() > 0:
            warn(
                f"These {times.dtype} timestamps are only good to {blur:.2g}, beside a mean "
                f"interval of {steps.mean():.2g}. Pass NumPy float64, integers or datetime64."
            )
    return steps
