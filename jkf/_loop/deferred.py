"""Results that are held as plain numbers, and become JAX arrays only when a field is read."""

import dataclasses
import functools
import math
import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jaxtyping import PyTree

from jkf._model.placing import as_jax, is_eager

Scalars = Sequence[float | int | bool]
Held = TypeVar("Held", bound="Deferred")


def as_scalars(leaves: Sequence[Array | np.ndarray]) -> Scalars:
    found = []
    for leaf in leaves:
        found += np.asarray(leaf).ravel().tolist()
    return found


class _Place(NamedTuple):
    entries: slice
    type: ShapeDtypeStruct


class Packing:
    """Where the leaves of a result lie in one sequence. The floats come first."""

    def __init__(self, tree: jax.tree_util.PyTreeDef, types: tuple[ShapeDtypeStruct, ...]):
        self.like = jax.tree.unflatten(tree, types)
        self.order = sorted(range(len(types)), key=lambda i: types[i].dtype.kind != "f")
        places, end = {}, 0
        for i in self.order:
            start, end = end, end + math.prod(types[i].shape)
            places[i] = _Place(slice(start, end), types[i])
        numbered = jax.tree.unflatten(tree, range(len(types)))
        self._fields, self._static = {}, {}
        for name, field in vars(numbered).items():
            numbers, own = jax.tree.flatten(field)
            if numbers and not isinstance(field, str):
                self._fields[name] = own, [places[i] for i in numbers]
            else:
                self._static[name] = field
        singles = sum(math.prod(own.shape) for own in types if own.dtype == np.float32)
        self._singles, self._rounding = singles, struct.Struct(f"={singles}f")

    @staticmethod
    def of(result: PyTree) -> "Packing":
        """One object for all results of the same structure and types."""
        leaves, tree = jax.tree.flatten(result)
        return _packing(tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def packed(self, result: PyTree) -> Scalars:
        leaves = jax.tree.leaves(result)
        return as_scalars([leaves[i] for i in self.order])

    def holding(self, scalars: Scalars) -> PyTree:
        """The result. It is an `OverflowError` if a float32 cannot hold its number."""
        if count := self._singles:
            scalars = (
                *self._rounding.unpack(self._rounding.pack(*scalars[:count])),
                *scalars[count:],
            )
        result = object.__new__(self.like.__class__)
        own = result.__dict__
        own.update(self._static)
        own["_packing"], own["_scalars"] = self, scalars
        return result

    def field(self, name: str, scalars: Scalars) -> PyTree:
        if name not in self._fields:
            raise AttributeError(f"{type(self.like).__name__!r} object has no attribute {name!r}")
        tree, places = self._fields[name]
        leaves = [np.array(scalars[cut], own.dtype).reshape(own.shape) for cut, own in places]
        if is_eager() and (self._singles or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
            return jax.tree.unflatten(tree, as_jax(leaves))
        # The field is kept, so it must not depend on where it was first read.
        with jax.core.eval_context(), jax.enable_x64(True):
            return jax.tree.unflatten(tree, jax.device_put(leaves))


@functools.lru_cache(256)
def _packing(
    tree: jax.tree_util.PyTreeDef, types: tuple[tuple[tuple[int, ...], np.dtype], ...]
) -> Packing:
    return Packing(tree, tuple(ShapeDtypeStruct(*own) for own in types))


class Deferred:
    """A dataclass that a `Packing` can make. A field's default would hide its value."""

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            own = vars(self)
            if "_packing" not in own:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            own[name] = own["_packing"].field(name, own["_scalars"])
            return own[name]

    def __getstate__(self) -> dict[str, PyTree]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]


def shapes_of(result: Held) -> Held:
    """It, or an equal whose leaves are only types, so that no field need be made."""
    packing = vars(result).get("_packing")
    return result if packing is None else packing.like
