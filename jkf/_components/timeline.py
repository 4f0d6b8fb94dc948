"""The labels of a fit's data, and tables that carry them on."""

import dataclasses
import importlib
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jax import Array

from jkf._model.frames import is_from
from jkf._model.labels import check_same_times, time_labels
from jkf._model.placing import is_traced
from jkf._model.status import warn

if TYPE_CHECKING:
    import pandas

Table: TypeAlias = "pandas.DataFrame | dict[str, Array | np.ndarray]"


def column_labels(value: object) -> list[Hashable] | None:
    """Those of a frame, or the name of a column."""
    if is_from(value, "xarray", "DataArray"):
        index = value.indexes.get(value.dims[-1]) if value.ndim > 1 else None  # type: ignore[attr-defined]
        return None if index is None else list(index)
    if is_from(value, "pandas", "Series") or is_from(value, "polars", "Series"):
        return [value.name] if value.name else None  # type: ignore[attr-defined]
    labels = getattr(
        value, "column_names" if is_from(value, "pyarrow", "Table") else "columns", None
    )
    return None if labels is None else list(labels)


def column_names(name: str, value: object, width: int) -> tuple[str, ...]:
    """Their numbers, if they have no labels."""
    names = tuple(map(str, column_labels(value) or range(width)))
    for label in (label for label in names if names.count(label) > 1):
        raise ValueError(f"{name} has two columns called {label!r}. Rename one.")
    return names


def _as_times(index: "pandas.Index") -> "pandas.Index | None":
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            "y has an index of several levels. If it stacks several series, pass y.unstack(...) "
            "with independent=True. If its rows are the steps of one, pass y.to_numpy()."
        )
    if index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex):
        return index
    try:
        return pd.to_datetime(index, format="ISO8601")
    except (ValueError, TypeError):
        return None


def _step_of_dates(index: "pandas.DatetimeIndex") -> "pandas.DateOffset | None":
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):  # pandas is changing it from text to an offset
        known = index.freq or index.inferred_freq
    if known is not None:
        return pd.tseries.frequencies.to_offset(known)
    months = np.diff(12 * index.year + index.month)
    if len(set(months)) == 1 and months[0] > 0 and np.ptp(index.day) <= 3:  # as in mid-month
        return pd.DateOffset(months=int(months[0]))
    return None


def _carried_on(index: "pandas.Index", steps: int) -> "pandas.Index | None":
    """The labels of the next steps. None unless they are times at even intervals."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        whole = pd.period_range(index[0], periods=len(index) + steps, name=index.name)
        return whole[len(index) :] if whole[: len(index)].equals(index) else None
    if isinstance(index, pd.DatetimeIndex):
        step = _step_of_dates(index)
        return (
            step
            and pd.date_range(
                index[-1], periods=steps + 1, freq=step, name=index.name, unit=index.unit
            )[1:]
        )
    if index.dtype.kind not in "iufm" or len(index) < 2:
        return None
    gaps = np.diff(index.to_numpy())
    step = (index[-1] - index[0]) / len(gaps) if index.dtype.kind == "f" else gaps[0]
    # Decimal years are rounded, and their months are not all of one length.
    if not (np.abs(gaps - step) <= step * (0.1 if index.dtype.kind == "f" else 0)).all():
        return None
    return pd.Index(index.to_numpy()[-1] + step * np.arange(1, steps + 1), name=index.name)


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """A fit goes by position. This puts the labels back."""

    steps: int
    index: "pandas.Index | None" = None
    sensors: Sequence[Hashable] | None = None
    series: Sequence[Hashable] | None = None
    """Along the first batch axis."""
    times: "pandas.Index | None" = None
    """The index, if it holds times. Dates that it has as text or as objects are read."""

    @staticmethod
    def of(y: object, steps: int) -> "Timeline":
        index = time_labels(y)
        if index is None or (times := _as_times(index)) is None:
            return Timeline(steps, index)
        if times.hasnans or not (times.is_monotonic_increasing and times.is_unique):
            raise ValueError(
                "The index of y must rise from each row to the next. Sort it with y.sort_index(), "
                "and merge rows of the same time; or pass y.to_numpy() to go by position."
            )
        if steps > 2 and _carried_on(times, 1) is None:
            warn(
                "The index of y is not evenly spaced, but each row counts as one step, and "
                "forecasts get row numbers. Put NaN for the missing times with y.asfreq(...) or "
                "y.reindex(...), or pass y.to_numpy() if the rows are the steps."
            )
        return Timeline(steps, index, times=times)

    def past(self) -> "pandas.Index | np.ndarray":
        return np.arange(self.steps) if self.index is None else self.index

    def future(self, steps: int) -> "pandas.Index | np.ndarray":
        found = None if self.times is None else _carried_on(self.times, steps)
        return np.arange(self.steps, self.steps + steps) if found is None else found

    def check_future(self, name: str, table: object, steps: int) -> None:
        """Refuse a table for the next steps that is labelled with other times."""
        ours, index = self.future(steps), time_labels(table)
        if isinstance(ours, np.ndarray) or index is None or (theirs := _as_times(index)) is None:
            return
        import pandas as pd

        check_same_times(pd.Series(0.0, ours), pd.Series(0.0, theirs), name, "the forecast")

    def of_one(self, series: Hashable) -> "Timeline":
        is_named = self.series is not None and self.sensors is None
        return dataclasses.replace(
            self, series=None, sensors=[series] if is_named else self.sensors
        )

    def batch_labels(self, batch: tuple[int, ...]) -> list[Sequence[Hashable]]:
        """A batch that was cut by `jax.tree.map` has lost them."""
        is_whole = self.series is not None and batch == (len(self.series),)
        return [self.series] if is_whole else [range(size) for size in batch]  # type: ignore[list-item]

    def table(
        self,
        columns: Mapping[str, Array | np.ndarray],
        rows: "pandas.Index | np.ndarray",
        frame: bool | None,
    ) -> Table:
        """Of arrays `(*batch, rows, sensors)`. Batch and sensors go into the index."""
        *batch, _, sensors = next(iter(columns.values())).shape
        if not wants_frame(frame, columns):
            return {name: own[..., 0] if sensors == 1 else own for name, own in columns.items()}
        import pandas as pd

        index, outer = pd.Index(rows), self.batch_labels(tuple(batch))
        names = [f"series_{i}" if len(batch) > 1 else "series" for i in range(len(batch))]
        if sensors > 1:
            outer, names = [*outer, self.sensors or range(sensors)], [*names, "column"]
        if outer:
            levels = [pd.Index(list(own), tupleize_cols=False) for own in outer]
            index = pd.MultiIndex.from_product(
                [*levels, index.to_flat_index()], names=[*names, index.name]
            )
        return pd.DataFrame(
            {name: np.asarray(own).mT.ravel() for name, own in columns.items()}, index
        )


def _has_pandas() -> bool:
    try:
        importlib.import_module("pandas")
    except ImportError:
        return False
    return True


def wants_frame(frame: bool | None, arrays: object) -> bool:
    is_possible = not is_traced(arrays) and _has_pandas()
    if frame and not is_possible:
        raise ValueError("frame=True needs pandas, and values outside jit, vmap and grad.")
    return is_possible if frame is None else bool(frame)
