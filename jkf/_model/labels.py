"""What the labels of pandas and xarray say about time. jkf itself goes by position."""

import re
import sys
from typing import TYPE_CHECKING

import numpy as np

from jkf._model.frames import is_from
from jkf._model.status import warn

if TYPE_CHECKING:
    import pandas
    import xarray

_TIME_WORDS = re.compile(
    r"t|(.*_)?((date)?time(stamp|step)?|date|step|year|quarter|month|week|day|hour|minute|second)s?"
    r"|time_.*",
    re.IGNORECASE,
)


def _is_time(array: "xarray.DataArray", dim: object) -> bool:
    """By its name or its labels, or by a coordinate along it that is called time and holds it."""
    index = array.indexes.get(dim)
    return bool(
        _TIME_WORDS.fullmatch(str(dim))
        or (index is not None and _kind(index) in ("dates", "zoned dates", "durations", "periods"))
        or any(
            coordinate.dims == (dim,)
            and coordinate.dtype.kind in "mM"
            and _TIME_WORDS.fullmatch(str(label))
            for label, coordinate in array.coords.items()
        )
    )


def _kind(index: "pandas.Index") -> str:
    if is_from(index, "pandas", "PeriodIndex"):
        return "periods"
    if index.dtype.kind == "M" or type(index).__name__ == "CFTimeIndex":
        return "zoned dates" if getattr(index, "tz", None) else "dates"
    if index.dtype.kind in "iufm":
        return "durations" if index.dtype.kind == "m" else "numbers"
    return f"{index.inferred_type} labels"


def check_time_axis(name: str, value: object, axis: int) -> None:
    """Refuse named dimensions among which time is elsewhere than at `axis`, which is 0 or -2."""
    if type(value) is np.ndarray:
        return
    if isinstance(value, list | tuple) and axis < 0 and value and hasattr(value[0], "dims"):
        for series in value:
            check_time_axis(name, series, axis)
    if not is_from(value, "xarray", "DataArray"):
        return
    array: xarray.DataArray = value  # type: ignore[assignment]
    times = [dim for dim in array.dims if _is_time(array, dim)]
    if array.ndim > 1 and times and array.dims[axis] not in times:
        order = [dim for dim in array.dims if dim != times[0]]
        order.insert(0 if axis == 0 else -1, times[0])
        raise ValueError(
            f"{name} must have time as its {'first' if axis == 0 else 'last but one'} dimension, "
            f"but its dimensions are {array.dims}. Pass {name}.transpose{tuple(order)}"
            + ", after expand_dims('channel', -1) if it has no dimension for channels" * (axis < 0)
            + f". If {times[0]!r} is not the time of the steps, pass {name}.values."
        )


def time_labels(value: object) -> "pandas.Index | None":
    if is_from(value, "pandas", "Series", "DataFrame"):
        return value.index  # type: ignore[attr-defined]
    if is_from(value, "xarray", "DataArray"):
        return value.indexes.get(value.dims[-2:][0])  # type: ignore[attr-defined]
    return None


def _only_counts_rows(index: "pandas.Index") -> bool:
    return is_from(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)


def _check_batch_order(y: "xarray.DataArray", u: "xarray.DataArray", name: str) -> None:
    for dim in set(y.dims[:-2]) & set(u.dims[:-2]):
        if y.dims[::-1].index(dim) != u.dims[::-1].index(dim):
            raise ValueError(
                f"y and {name} must have their batch dimensions in the same places, but y has "
                f"{y.dims} and {name} has {u.dims}. Transpose {name}, or expand its dimensions."
            )
        if dim in y.indexes and dim in u.indexes and not y.indexes[dim].equals(u.indexes[dim]):
            raise ValueError(
                f"y and {name} must have the same index along {dim!r}, but they differ. Align them "
                f"with xarray.align, or pass {name}.values to pair them by position."
            )


def check_same_times(y: object, u: object, name: str = "u", first: str = "y") -> None:
    """Refuse to pair rows whose labels differ. `u` may go on after `y`, as in a forecast."""
    if not hasattr(u, "index") and not hasattr(u, "dims"):
        return
    if is_from(y, "xarray", "DataArray") and is_from(u, "xarray", "DataArray"):
        _check_batch_order(y, u, name)  # type: ignore[arg-type]
    ours, theirs = time_labels(y), time_labels(u)
    if ours is None or theirs is None or ours.equals(theirs := theirs[: len(ours)]):
        return
    cure = (
        f"Align {name} with {first}, as by reindex, or pass {name}.to_numpy() to pair the "
        "rows by position."
    )
    if {_kind(ours), _kind(theirs)} == {"periods", "dates"}:
        frequency = (ours if _kind(ours) == "periods" else theirs).freq
        ours, theirs = (
            sys.modules["pandas"].PeriodIndex(i, freq=frequency) for i in (ours, theirs)
        )

    unlabelled = _only_counts_rows(ours) or _only_counts_rows(theirs)
    comparable = _kind(ours) == _kind(theirs)
    if unlabelled and not comparable:
        return
    if not comparable or (unlabelled and not ours.isin(theirs).any()):
        warn(
            f"{first} and {name} are paired by position, as their indexes have nothing in common: "
            f"that of {first} starts at {ours[0]}, and that of {name} at {theirs[0]}. {cure}"
        )
        return
    if "f" in (ours.dtype.kind, theirs.dtype.kind):  # the same grid, rounded in two ways
        slack = 1e-3 * np.abs(np.diff(ours)).min() if len(ours) > 1 else 0
        differs = ~(np.abs(np.asarray(ours) - np.asarray(theirs)) <= slack)
    else:
        differs = np.asarray(ours, object) != np.asarray(theirs, object)
    for row in np.flatnonzero(differs)[:1]:
        raise ValueError(
            f"{first} and {name} must have the same index, but row {row} is {ours[row]} in "
            f"{first} and {theirs[row]} in {name}. {cure}"
        )
