"""Trial jumps across scales, which find what no slope shows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jkf._fit.arithmetic import arithmetic_of
from jkf._fit.probing import DENSE_UP_TO, Shape, rounding_of


class Jump(NamedTuple):
    """x -> factor x + shift."""

    factor: float = 1.0
    shift: float = 0.0
    patience: int = 0
    """How often to go on while nothing changes: a variance far too small shows no slope."""


SCALINGS = (Jump(10.0, patience=40), Jump(3.0), Jump(0.1), Jump(1 / 3))
"""Jumps that suit a standard deviation."""
SHIFTS = (Jump(shift=4.0, patience=40), Jump(shift=-4.0), Jump(shift=1.0), Jump(shift=-1.0))
"""Jumps that suit a logarithm, or a number that starts at zero."""
_ALL, _NONE = -1, -2


class _Sweep(NamedTuple):
    move: Array
    repeats: Array
    base: Array
    """Where the next jump starts, which on a plateau is beyond the best point."""
    x: Array
    value: Array


class Jumps(NamedTuple):
    """Which jumps to try on all numbers at once, and which on each alone."""

    together: tuple[Jump, ...] = ()
    alone: tuple[Jump, ...] = ()
    among: int | None = None
    """How many of the first numbers jump, if not all."""

    def moves(self, size: int) -> list[tuple[float, ...]]:
        """For each move, the number that it moves, its jump, and its multiple of the lead."""
        size = size if self.among is None else self.among
        numbers = range(size if 1 < size <= DENSE_UP_TO else 0)
        return [
            *((_ALL, *jump, 0.0) for jump in self.together if size),
            *((number, *jump, 0.0) for number in numbers for jump in self.alone),
        ]


@functools.lru_cache(64)
def _moves(jumps: Jumps, opening: Jumps, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A row for each move, and which of them open a search."""
    leads = [(_NONE, *Jump(), along) for along in (1.0, -1.0, 0.1, -0.1)]
    rows, first = [(_NONE, *Jump(), 0.0), *jumps.moves(size), *leads], set(opening.moves(size))
    return np.array(rows), np.array([row in first for row in rows])


def jump(
    loss: Callable[[Array], Array],
    x: Array,
    value: Array,
    last: Shape,
    jumps: Jumps,
    opening: Jumps,
    opens: Array | bool,
    allowed: Callable[[Array], Array],
) -> Array:
    """Try each jump in turn, repeating those that pay, then steps along the `last` survey's lead.

    A `value` of NaN marks the start of a search. Unless the loss is not finite there, that makes
    only the `opening` jumps, and only if it `opens`. `allowed` maps a trial to the point that
    may be taken in its place.
    """
    xp, (table, first) = arithmetic_of(x), _moves(jumps, opening, len(x))
    at_first = first & opens
    columns = [xp.asarray(column, x.dtype) for column in table.T]
    has_lead = (table[:, 0] != _NONE) | xp.any(last.lead != 0)
    usual = has_lead & (at_first | ~xp.isnan(value))
    numbers, moves = xp.arange(len(x), dtype=x.dtype), xp.arange(len(table), dtype=np.int32)
    may_jump = np.arange(len(x)) < (len(x) if jumps.among is None else jumps.among)

    def attempt(now: _Sweep) -> _Sweep:
        group, factor, shift, patience, along = (xp.entry(column, now.move) for column in columns)
        moved = xp.where(
            ((group == _ALL) & may_jump) | (group == numbers), factor * now.base + shift, now.base
        )
        trial = xp.select(now.move == 0, x, allowed(moved + along * last.lead))
        found = loss(trial)
        margin = 1e-3 + xp.maximum(last.noise, rounding_of(found))
        unknown = xp.isnan(now.value)
        pays = (found + margin < now.value) | (unknown & (found < np.inf))
        level = ((xp.abs(found - now.value) <= margin) | unknown) & xp.any(trial != now.base)
        patient = level & (now.repeats < patience.astype(np.int32))
        again = (now.move > 0) & xp.where(pays, now.repeats < 400, patient)
        best, least = xp.select(pays, (trial, found), (now.x, now.value))
        ahead = xp.select(xp.isnan(least), has_lead, usual) & (moves > now.move)
        return xp.select(
            again,
            _Sweep(now.move, now.repeats + 1, trial, best, least),
            _Sweep(xp.min(xp.where(ahead, moves, len(table))), xp.int32(0), best, best, least),
        )

    start = _Sweep((~xp.isnan(value)).astype(np.int32), xp.int32(0), x, x, value)
    return xp.while_loop(lambda now: now.move < len(table), attempt, start).x
