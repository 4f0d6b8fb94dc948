"""Turning what users hold into arrays of real numbers."""

import numbers
import operator
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None while it is traced or spread over several hosts."""
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
        if value is None:
            return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def _is_blank(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _from_pandas(name: str, table: Any) -> np.ndarray:
    columns = table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]
    dtypes = []
    for label, dtype in columns:
        if dtype.kind not in "fiubO":
            raise ValueError(
                f"{name} must hold real numbers, but column {label!r} has type {dtype}. "
                "Select the numeric columns, or move that one to the index."
            )
        dtypes.append(getattr(dtype, "numpy_dtype", dtype))
    if any(dtype.kind == "O" for dtype in dtypes):
        return table.to_numpy(dtype=object)
    if all(dtype.kind != "f" for dtype in dtypes) and not table.isna().to_numpy().any():
        return table.to_numpy(dtype=np.int64)
    narrow = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
    return table.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)


def _from_sequence(name: str, items: Any) -> Any:
    if all(type(item) in (float, int) for item in items):
        return np.asarray(items)
    rows: list[Any] = [None if _is_blank(item) else as_array(name, item) for item in items]
    present = [row for row in rows if row is not None]
    shapes = {row.shape for row in present} or {()}
    if len(shapes) > 1:
        raise ValueError(
            f"{name} is ragged: its entries have the shapes {sorted(shapes)}. "
            "Pad the short ones with NaN, which marks a missing value."
        )
    blank = np.full(shapes.pop(), np.nan, common_dtype(present))
    rows = [blank if row is None else row for row in rows]
    if any(isinstance(row, Tracer) for row in rows):
        dtype = common_dtype(present)
        return jnp.stack([jnp.asarray(row, dtype) for row in rows])
    return np.stack(rows)


def as_array(name: str, value: Any) -> Any:
    """A JAX or NumPy array of reals, with NaN for `None`, `pd.NA` and masked entries."""
    if not isinstance(value, jax.Array):
        if isinstance(value, list | tuple):
            value = _from_sequence(name, value)
        elif type(value).__module__.startswith("pandas") and hasattr(value, "isna"):
            value = _from_pandas(name, value) if hasattr(value, "index") else list(value)
            return as_array(name, value)
        elif isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), np.nan, as_array(name, value.data))
        else:
            value = np.asarray(value)
    if value.dtype == object:
        if any(isinstance(item, list | tuple | np.ndarray) for item in value.flat):
            return as_array(name, value.tolist())
        for item in value.flat:
            if not (_is_blank(item) or isinstance(item, numbers.Real | Decimal)):
                raise ValueError(
                    f"{name} must hold real numbers, but it holds {item!r} "
                    f"({type(item).__name__}). Convert it to floats, with NaN where missing."
                )
        reals = [np.nan if _is_blank(item) else float(item) for item in value.flat]
        return np.array(reals).reshape(value.shape)
    kind = getattr(value.dtype, "kind", None)
    if kind == "c":
        raise ValueError(
            f"{name} must be real, but it is complex. Treat the real and imaginary parts as "
            "separate entries."
        )
    if kind not in ("f", "i", "u", "b") and value.dtype != jnp.bfloat16:
        found = "text" if kind in ("U", "S", "T") else value.dtype
        raise ValueError(
            f"{name} must hold real numbers, but it holds {found}. "
            "Convert it to floats, with NaN where missing."
        )
    return value


def common_dtype(arrays: Iterable[Any]) -> np.dtype:
    """The float type to compute in. As in JAX, integers and Python scalars have no say."""
    sizes = [
        array.dtype.itemsize
        for array in arrays
        if array.dtype.kind in "fV" and not getattr(array, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) < 8 else np.float64)


def as_count(name: str, value: Any, *, least: int = 1) -> int:
    """A whole number that fixes a shape or a loop's length."""
    if isinstance(value, Tracer):
        raise ValueError(f"{name} must be a Python int, but it is traced. Mark it static in jit.")
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, but it is {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but it is {count}.")
    return count


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {choices}, but it is {value!r}.")
    return value
