"""Data frames, read column by column, so that a date is never taken for a number.

No frame library is imported: whoever holds a frame has done that.
"""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jkf._model.dtypes import PLAIN, in_plain_type, not_numbers

if TYPE_CHECKING:
    import narwhals
    import pandas


def is_from(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, for the classes of a library that may not be installed."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def _joined(name: str, columns: Iterable[tuple[object, np.ndarray]], rows: int) -> np.ndarray:
    arrays = []
    for label, column in columns:
        if column.ndim > 1:
            raise not_numbers(name, "arrays", label)
        arrays.append(in_plain_type(name, column, label))
    if not arrays:
        return np.empty((rows, 0))
    is_float = {array.dtype.kind == "f" for array in arrays}
    return np.stack(arrays, axis=1, dtype=np.float64 if len(is_float) > 1 else None)


def _pandas_column(column: "pandas.Series") -> np.ndarray:
    # Nullable and Arrow types name their NumPy type. Sparse and categorical ones convert to it.
    dtype = getattr(column.dtype, "numpy_dtype", None)
    if dtype is None or dtype.kind not in "fiub":
        return np.asarray(column)
    if not column.isna().any():
        return column.to_numpy(dtype)
    return column.to_numpy(dtype if dtype.kind == "f" else np.float64, na_value=np.nan)


def _pandas_frame(name: str, frame: "pandas.DataFrame") -> np.ndarray:
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and dtypes <= PLAIN:
        return frame.to_numpy()
    return _joined(name, ((label, _pandas_column(c)) for label, c in frame.items()), len(frame))


def _narwhals_column(name: str, column: "narwhals.Series", label: object = None) -> np.ndarray:
    import narwhals as nw

    dtype = column.dtype
    while isinstance(dtype, nw.List | nw.Array):
        dtype = dtype.inner() if isinstance(dtype.inner, type) else dtype.inner
    if dtype.is_temporal() or dtype == nw.Struct:
        raise not_numbers(name, column.dtype, label)
    if column.dtype in (nw.Int128, nw.UInt128):  # which NumPy lacks
        column = column.cast(nw.Float64)
    if column.dtype.is_numeric() or not column.null_count():
        return column.to_numpy()
    return np.fromiter(column.to_list(), object)


def from_frame(name: str, value: object) -> np.ndarray | None:
    """The entries of a frame or of a column, or None if the value is neither."""
    if is_from(value, "pandas", "DataFrame"):
        return _pandas_frame(name, value)
    if is_from(value, "pandas", "MultiIndex"):
        return None
    if is_from(value, "pandas", "Series", "Index") or is_from(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _pandas_column(value)
    if is_from(value, "pyarrow", "RecordBatch"):
        value = sys.modules["pyarrow"].table(value)
    elif is_from(value, "pyarrow", "Array"):
        value = sys.modules["pyarrow"].chunked_array([value])

    import narwhals as nw

    table: object = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        raise ValueError(f"{name} is a lazy frame, which holds no values yet. Collect it first.")
    if isinstance(table, nw.Series) and table.dtype == nw.Struct:
        fields = [table.struct.field(field.name).alias(field.name) for field in table.dtype.fields]  # type: ignore[attr-defined]
        table = fields[0].to_frame().with_columns(fields[1:])
    if isinstance(table, nw.Series):
        return _narwhals_column(name, table)
    if isinstance(table, nw.DataFrame):
        columns = ((c.name, _narwhals_column(name, c, c.name)) for c in table.iter_columns())
        return _joined(name, columns, len(table))
    return None
