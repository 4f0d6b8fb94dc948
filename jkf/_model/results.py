"""Result types: frozen pytrees that print as a short summary."""

import dataclasses
import enum
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jkf._model.arrays import concrete
from jkf._model.exporting import exportable
from jkf._model.status import Status

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the pytree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


def describe(
    value: object, name: str = "", codes: type[enum.IntEnum] = Status, most_entries: int = 4
) -> str:
    if not isinstance(value, jax.Array | np.ndarray):
        text = repr(value)
        return text if len(text) < 80 and "\n" not in text else f"{type(value).__name__}(...)"
    array = concrete(value) if value.size <= most_entries or name == "status" else None
    if array is None:
        return f"{value.dtype}{list(value.shape)}"
    if name == "status" and array.dtype.kind == "i":
        counts = zip(*np.unique(array, return_counts=True), strict=True)
        return ", ".join(f"{n} " * bool(array.ndim) + codes(code).name for code, n in counts)
    text = np.array2string(array, separator=", ", precision=6, prefix=f"    {name}: ")
    return text.replace("\n" + " " * len(f"    {name}: "), "") if array.size <= 4 else text


def summary(self: object, names: Iterable[str] | None = None, most_entries: int = 4) -> str:
    """By default of all public fields. Larger arrays show only their type."""
    codes = getattr(self, "CODES", Status)
    names = names or [own.name for own in dataclasses.fields(self) if not own.name.startswith("_")]  # type: ignore[arg-type]
    shown = {
        name: describe(value, name, codes, most_entries)
        for name in names
        if (value := getattr(self, name)) is not None
    }
    lines = "".join(f"    {name}: {text}\n" for name, text in shown.items())
    return f"{type(self).__name__}(\n{lines})"


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def result(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree, with a summary as its `repr`."""
    if "__repr__" not in vars(cls):
        cls.__repr__ = summary  # type: ignore[method-assign]
    frozen = dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
    return exportable(jax.tree_util.register_dataclass(frozen))
