"""Running a call outside `jit` on padded arrays, and a large batch in pieces on all cores.

The true length is an argument, so the loops never reach the padding. NumPy does the cutting and
joining, since JAX would compile for each shape.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._loop import cores
from jkf._loop.job import Job
from jkf._loop.room import Record, Room, Workload, record_of
from jkf._model.dtypes import Numbers
from jkf._model.placing import as_jax

Result = TypeVar("Result")
Timed = Callable[[Result], Iterable[Array]]
"""Picks the results that have a time axis."""

_ALIGNMENT = 64
"""In bytes. JAX takes such an array without a copy."""


class Axes(NamedTuple):
    """Which axes of an argument are cut or padded. The padding repeats the last entries."""

    batch: bool = False
    """Its first."""
    time: int | None = None
    """Counted from the end."""
    gaps: bool = False
    """Whether the padding in time is NaN instead."""
    mask: bool = False
    """Whether it is False."""


def _aligned(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def _along(axis: int, rows: slice) -> tuple[object, ...]:
    return (..., rows, *[slice(None)] * (-axis - 1))


class Padded(NamedTuple):
    """The arguments of a call, and the room that they get."""

    leaves: list[Numbers]
    tree: jax.tree_util.PyTreeDef
    axes: Sequence[Axes]
    work: Workload
    dtype: np.dtype
    """The float type that the call computes in."""
    record: Record
    room: Room

    @staticmethod
    def of(
        call: Hashable, arguments: PyTree, axes: Sequence[Axes], work: Workload, dtype: np.dtype
    ) -> "Padded":
        leaves, tree = jax.tree.flatten(arguments)

        def fixed(leaf: Numbers, own: Axes) -> Hashable:
            shape = list(leaf.shape)
            if own.time is not None:
                del shape[own.time]
            return own, *shape[own.batch :], leaf.dtype

        record = record_of((call, tree, *map(fixed, leaves, axes)))
        return Padded(leaves, tree, axes, work, dtype, record, record.room_for(work))

    def _filled(self, first: int, leaf: Numbers, axes: Axes) -> Numbers:
        if not axes.batch and axes.time is None:
            return leaf
        # NumPy has no weak types, and integers have no NaN.
        adapts = getattr(leaf, "weak_type", False) or (axes.gaps and leaf.dtype.kind != "f")
        dtype = self.dtype if adapts else leaf.dtype
        given, piece = np.asarray(leaf), self.room.series or 1
        given = given[first : first + piece] if axes.batch else given[None]
        shape = [piece if axes.batch else 1, *given.shape[1:]]
        if axes.time is not None:
            shape[axes.time] += self.room.steps - self.work.steps
        whole = _aligned(shape, dtype)
        own = whole[: len(given)]
        if axes.time is None:
            own[...] = given
        else:
            rows = given.shape[axes.time]
            own[_along(axes.time, slice(rows))] = given  # type: ignore[index]
            last = np.nan if axes.gaps else given[_along(axes.time, slice(-1, None))]  # type: ignore[index]
            own[_along(axes.time, slice(rows, None))] = False if axes.mask else last  # type: ignore[index]
        whole[len(given) :] = own[-1]
        return whole if axes.batch else whole[0]

    def piece(self, first: int = 0) -> PyTree:
        """The arguments from this series on."""
        filled = (self._filled(first, *pair) for pair in zip(self.leaves, self.axes, strict=True))
        return jax.tree.unflatten(self.tree, filled)

    def run(self, call: Job, per_step: Timed[Result], time_axis: int) -> Result:
        """`call(arguments)`, a jitted function whose results all have the batch's first axis."""
        if (self.work.series or 1) > (self.room.series or 1):
            return self._in_pieces(call, per_step, time_axis)
        return self.trimmed(call(self.piece()), per_step, time_axis)

    def _cuts(
        self, found: Result, per_step: Timed[Result], time_axis: int
    ) -> list[tuple[slice, ...]]:
        """For each leaf, the index that drops the padding in time. Empty if there is none."""
        spare = self.room.steps - self.work.steps
        timed = set(map(id, per_step(found))) if spare else set()
        cut = (*[slice(None)] * time_axis, slice(-spare))
        return [cut if id(leaf) in timed else () for leaf in jax.tree.leaves(found)]

    def trimmed(self, found: Result, per_step: Timed[Result], time_axis: int) -> Result:
        """The results of the only piece, without their padding."""
        leaves, tree = jax.tree.flatten(found)
        series = None if self.work.series == self.room.series else self.work.series
        cuts = enumerate(self._cuts(found, per_step, time_axis))
        views = {i: np.asarray(leaves[i])[cut][:series] for i, cut in cuts if cut or series}
        for i, array in zip(views, as_jax(list(views.values())), strict=True):
            leaves[i] = array
        return jax.tree.unflatten(tree, leaves)

    def _in_pieces(self, call: Job, per_step: Timed[Result], time_axis: int) -> Result:
        series, piece, first = self.work.series or 1, self.room.series or 1, self.piece()
        traced = call.func.trace(*call.args, first, **call.keywords)  # type: ignore[attr-defined]
        like = traced.out_info
        types, tree = jax.tree.flatten(like)
        cuts = self._cuts(like, per_step, time_axis)
        tables = [
            _aligned((series, *np.broadcast_to(0, own.shape)[cut].shape[1:]), own.dtype)
            for own, cut in zip(types, cuts, strict=True)
        ]

        def fill(start: int) -> None:
            found = jax.tree.leaves(call(self.piece(start) if start else first))
            for table, own, cut in zip(tables, found, cuts, strict=True):
                table[start : start + piece] = np.asarray(own)[cut][: series - start]

        cores.on_all_cores(fill, range(0, series, piece), cores.may_overlap(traced))
        return jax.tree.unflatten(tree, as_jax(tables))
