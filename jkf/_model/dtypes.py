"""Which number types are read, and what each becomes."""

import numbers
from collections.abc import Iterable
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np

Numbers = jax.Array | np.ndarray

PLAIN = frozenset(map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")))
"""The types that NumPy and JAX both compute in as they are."""


def not_numbers(name: str, found: object, column: object = None) -> ValueError:
    if column is None:
        return ValueError(
            f"{name} must hold real numbers, but it holds {found}. "
            "Convert it to floats, with NaN where missing."
        )
    return ValueError(
        f"{name} must hold real numbers, but column {column!r} holds {found}. "
        "Select the numeric columns, or convert that one to floats, with NaN where missing."
    )


def is_blank(item: object) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _from_objects(name: str, objects: np.ndarray, column: object) -> np.ndarray:
    def real(item: object) -> float:
        if is_blank(item):
            return np.nan
        if not isinstance(item, numbers.Real | Decimal | np.bool_) or isinstance(
            item, np.timedelta64
        ):
            raise not_numbers(name, f"{item!r:.60} ({type(item).__name__})", column)
        try:
            return float(item)
        except OverflowError:
            raise ValueError(f"{name} holds a number too large for a float. Rescale it.") from None

    return np.array([real(item) for item in objects.flat]).reshape(objects.shape)


def in_plain_type(name: str, array: Numbers, column: object = None) -> Numbers:
    """The same numbers in a `PLAIN` type. Only floats wider than 64 bits are rounded."""
    dtype = array.dtype
    if dtype in PLAIN:
        return array
    kind = getattr(dtype, "kind", None)  # a JAX key has none
    if kind == "O":
        return _from_objects(name, np.asarray(array), column)
    if kind == "c":
        raise ValueError(
            f"{name} must be real, but it is complex. Treat the real and imaginary parts as "
            "separate entries."
        )
    if getattr(dtype, "names", None):
        raise ValueError(
            f"{name} must hold real numbers, but it holds records of {dtype.names}. "
            "Join the fields that you mean with np.column_stack."
        )
    if kind in ("i", "u"):  # JAX does not look at the byte order
        return array.astype(dtype.newbyteorder("="))
    if kind == "f" or jnp.issubdtype(dtype, jnp.floating):
        with np.errstate(over="ignore"):  # what overflows is refused as infinite
            return array.astype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if kind == "V" and jnp.issubdtype(dtype, jnp.integer):  # of two or four bits
        return array.astype(np.int8)
    raise not_numbers(name, "text" if kind in ("U", "S", "T") else dtype, column)


def without_wrapping(array: Numbers) -> Numbers:
    """Integers as floats if they are too large for JAX, which would keep only their low bits."""
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if limits.dtype != array.dtype and (array.min() < limits.min or array.max() > limits.max):
            return array.astype(np.float64)
    return array


def check_range(name: str, array: Numbers, dtype: np.dtype) -> None:
    """Refuse finite numbers that would be infinite in `dtype`."""
    if isinstance(array, np.ndarray) and array.dtype == np.float64 and dtype == np.float32:
        beyond = array[(np.abs(array) > np.finfo(np.float32).max) & np.isfinite(array)]
        if beyond.size:
            raise ValueError(
                f"{name} holds {beyond[0]:.3g}, which is too large for float32. Rescale it, or "
                "use float64, with jax.config.update('jax_enable_x64', True) at start-up."
            )


def common_dtype(arrays: Iterable[Numbers]) -> np.dtype:
    """The float type to compute in. As in JAX, integers and Python scalars have no say."""
    sizes = [
        array.dtype.itemsize
        for array in arrays
        if array.dtype.kind in "fV" and not getattr(array, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) < 8 else np.float64)
