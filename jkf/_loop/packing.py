"""The fewest arrays that carry a loop's entries from one step to the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jkf._loop import jaxprs
from jkf._loop.grid import Grid
from jkf._loop.scalars import Entry, is_constant, key_of


def _entries(grids: Sequence[Grid]) -> list[Entry]:
    return [own for grid in grids for own in (grid.entries.flat if grid.is_small else [grid.whole])]


class Packing(NamedTuple):
    like: Sequence[Grid]
    slots: list[int | np.generic]
    """For each entry, the array that holds it, or else its constant value."""

    @staticmethod
    def of(start: Sequence[Grid], later: Sequence[Grid] | None = None) -> "Packing":
        """`later` is the carry after a step from any other."""
        firsts = _entries(start)
        if later is None:
            return Packing(start, list(range(len(firsts))))
        kinds = [(grid.wide, grid.is_small) for grid in start for _ in range(grid.count)]
        numbers: dict[object, int] = {}
        slots: list[int | np.generic] = []
        for first, second, kind in zip(firsts, _entries(later), kinds, strict=True):
            if is_constant(first) and key_of(first) == key_of(second):
                slots.append(first)  # type: ignore[arg-type]
            else:
                slots.append(
                    numbers.setdefault((key_of(first), key_of(second), kind), len(numbers))
                )
        return Packing(start, slots)

    def packed(self, grids: Sequence[Grid]) -> list[Array]:
        parts = zip(self.slots, (part for grid in grids for part in grid.parts()), strict=True)
        return list({slot: part for slot, part in parts if isinstance(slot, int)}.values())

    def unpacked(self, arrays: Sequence[Array]) -> list[Grid]:
        entries = [arrays[slot] if isinstance(slot, int) else slot for slot in self.slots]
        pieces = jaxprs.split(entries, *(grid.count for grid in self.like))
        return list(map(Grid.made_of, self.like, pieces))
