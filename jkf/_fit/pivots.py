"""Leaving a point where a Cholesky factor hides the slope.

Where a pivot is zero, its variable can gain a correlation with later ones only if two entries of
its column move together. No probe along an axis finds that, so the search starts again with the
column filled.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jkf._fit.arithmetic import arithmetic_of
from jkf._fit.objective import Objective

_NEGLIGIBLE = 0.1
"""In standard errors."""


class Factors(NamedTuple):
    """How the numbers of a search lie in factors. Entry (i, j) says what j is to i."""

    pivot_above: np.ndarray
    same_row: np.ndarray
    later_in_row: np.ndarray

    @staticmethod
    def of(objective: Objective) -> "Factors | None":
        """None if no correlation is free."""
        rows, columns = np.full((2, len(objective.start)), -1)
        first = 0
        for part, size in objective.parts:
            if part.kind == "factor":
                own = slice(first, first + size)
                rows[own], columns[own] = (places + first * len(rows) for places in part.places)
            first += size
        same_row = np.equal.outer(rows, rows) & (rows >= 0)
        above = np.equal.outer(columns, columns) & np.outer(rows > columns, rows == columns)
        later = same_row & np.less.outer(columns, columns)
        return Factors(above, same_row, later) if above.any() else None

    def filled(self, x: Array, scales: Array) -> Array:
        """Half of each row's variance moves into such a column. Without one, it is x itself."""
        xp = arithmetic_of(x)

        def any_of(relation: np.ndarray, flags: Array) -> Array:
            return xp.any(relation & flags[None], axis=1)

        small = xp.abs(x) < _NEGLIGIBLE * scales
        empty = any_of(self.pivot_above, small) & any_of(self.later_in_row, ~small)
        deviations = xp.sqrt(xp.sum(xp.where(self.same_row, x[None] ** 2, 0), axis=1))
        moved = xp.where(any_of(self.same_row, empty), 0.7 * xp.where(empty, deviations, x), x)
        return xp.where(any_of(self.pivot_above.T, empty), _NEGLIGIBLE * scales, moved)
