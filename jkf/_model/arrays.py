"""The one reader of what users hold: any container of real numbers becomes an array."""

import operator
from collections import deque
from collections.abc import Iterable, Mapping, MappingView, Sequence, Set
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jkf._model.dtypes import Numbers, common_dtype, in_plain_type, is_blank
from jkf._model.frames import from_frame, is_from

__all__ = [
    "as_array",
    "as_count",
    "as_floats",
    "common_dtype",
    "concrete",
    "one_of",
    "read_indices",
]


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None while it is traced or spread over several hosts."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
        if value is None:
            return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def on_host_if_plain(array: Numbers) -> Numbers:
    """As a NumPy array, if that loses nothing: JAX would compile each operation on it."""
    is_own = isinstance(array, Tracer | np.ndarray | np.generic)
    return array if is_own or array.weak_type or array.committed else np.asarray(array)  # type: ignore[union-attr]


def _from_sequence(name: str, items: Sequence[object]) -> Numbers:
    if all(type(item) in (float, int, bool) for item in items):
        return np.asarray(items)
    rows: list[Numbers | None] = [
        None if is_blank(item) else as_array(name, item) for item in items
    ]
    present = [row for row in rows if row is not None]
    shapes = {row.shape for row in present} or {()}
    if len(shapes) > 1:
        raise ValueError(
            f"{name} is ragged: its entries have the shapes {sorted(shapes)}. "
            "Pad the short ones with NaN, which marks a missing value."
        )
    blank = np.full(shapes.pop(), np.nan, common_dtype(present))
    filled = [blank if row is None else row for row in rows]
    if any(isinstance(row, Tracer) for row in filled):
        dtype = common_dtype(present)
        return jnp.stack([jnp.asarray(row, dtype) for row in filled])
    return np.stack(filled)


def _refuse_collection(name: str, value: object) -> None:
    """Say why a collection that NumPy takes for a single object is not an array."""
    if isinstance(value, Set) and not isinstance(value, MappingView):
        cure = "It has no order: pass a list."
    elif is_from(value, "xarray", "Dataset"):
        cure = f"Pick a variable, or pass {name}.to_dataarray().transpose(..., 'variable')."
    elif isinstance(value, Mapping):
        cure = f"If its values are columns, pass np.column_stack(list({name}.values()))."
    elif isinstance(value, Iterable) and not isinstance(value, str | bytes):
        cure = f"Pass list({name})."
    else:
        return
    raise ValueError(f"{name} must be an array of numbers, not a {type(value).__name__}. {cure}")


def _from_other_library(name: str, value: object) -> Numbers:
    if is_from(value, "xarray", "DataArray", "Variable"):
        return as_array(name, value.data)  # type: ignore[attr-defined]
    if (entries := from_frame(name, value)) is not None:
        return entries
    for method in ("__jax_array__", "todense"):  # wrappers of JAX arrays, and sparse matrices
        if getattr(type(value), method, None):
            return as_array(name, getattr(value, method)())
    if isinstance(value, Mapping):
        _refuse_collection(name, value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must convert to a NumPy array, but this {type(value).__name__} does not: "
            f"{error}"
        ) from error
    if array.dtype == object and array.ndim == 0:
        _refuse_collection(name, value)
    return array


def as_array(name: str, value: object) -> Numbers:
    """A JAX or NumPy array of booleans, integers, float32 or float64, or a `ValueError`.

    `None`, `pd.NA`, nulls and masked entries become NaN. Integers stay exact, so they may be too
    large for JAX: see `as_floats` and `without_wrapping`.
    """
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple | deque):
        array = _from_sequence(name, value)
    elif isinstance(value, np.ma.MaskedArray):
        entries = value.filled(0) if value.dtype == object else value.data
        return np.where(np.ma.getmaskarray(value), np.nan, as_array(name, entries))
    elif value is None or isinstance(value, int | float | range | np.generic | np.ndarray):
        array = np.asarray(value)
    else:
        array = _from_other_library(name, value)
    if array.dtype == object and any(
        isinstance(item, list | tuple | np.ndarray | jax.Array) and item is not np.ma.masked
        for item in np.asarray(array).flat
    ):
        return as_array(name, array.tolist())
    return in_plain_type(name, array)


def as_floats(name: str, value: object) -> Numbers:
    """`as_array`, with integers and booleans in the widest float type at hand."""
    array = as_array(name, value)
    return array if array.dtype.kind == "f" else array.astype(float)


def as_count(name: str, value: SupportsIndex, *, least: int = 1) -> int:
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


def one_of(name: str, value: object, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {choices}, but it is {value!r}.")
    return value


def read_indices(name: str, given: object, size: int | None, noun: str) -> tuple[int, ...]:
    """Distinct places among so many. A negative one counts from the end, if the size is known."""
    places = concrete(as_array(name, given))
    if places is None or places.ndim > 1 or (places.size and places.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must list the numbers of {noun}s, such as [0, 2], but it is {given!r}."
        )
    listed = places.reshape(-1).tolist()
    if size is not None:
        for place in (place for place in listed if not -size <= place < size):
            raise ValueError(f"{name} names {noun} {place}, but there are {size}, counted from 0.")
        listed = [place % size for place in listed]
    if len(set(listed)) < len(listed):
        raise ValueError(f"{name} must name no {noun} twice, but it is {given!r}.")
    return tuple(listed)
