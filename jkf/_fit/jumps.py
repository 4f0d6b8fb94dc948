"""Trial jumps across scales, which find what no slope shows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._fit.probing import Loss, Shape, rounding_of
from jkf._fit.survey import DENSE_UP_TO
from jkf._linalg import flow
from jkf._linalg.products import entry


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

    def moves(self, size: int) -> list[tuple[float, ...]]:
        """For each move, the number that it moves, its jump, and its multiple of the lead."""
        numbers = range(size if 1 < size <= DENSE_UP_TO else 0)
        return [
            *((_ALL, *jump, 0.0) for jump in self.together),
            *((number, *jump, 0.0) for number in numbers for jump in self.alone),
        ]


def jump(
    loss: Loss,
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
    leads = [(_NONE, *Jump(), along) for along in (1.0, -1.0, 0.1, -0.1)]
    rows, first = [(_NONE, *Jump(), 0.0), *jumps.moves(len(x)), *leads], set(opening.moves(len(x)))
    table, at_first = np.array(rows), np.array([row in first for row in rows]) & opens
    columns = [jnp.asarray(column, x.dtype) for column in table.T]
    has_lead = (table[:, 0] != _NONE) | jnp.any(last.lead != 0)
    numbers, moves = jnp.arange(len(x), dtype=x.dtype), jnp.arange(len(table), dtype=jnp.int32)

    def attempt(now: _Sweep) -> _Sweep:
        group, factor, shift, patience, along = (entry(column, now.move) for column in columns)
        moved = jnp.where((group == _ALL) | (group == numbers), factor * now.base + shift, now.base)
        trial = jnp.where(now.move == 0, x, allowed(moved + along * last.lead))
        found = loss(trial)
        margin = 1e-3 + jnp.maximum(last.noise, rounding_of(found))
        unknown = jnp.isnan(now.value)
        pays = (found + margin < now.value) | (unknown & (found < jnp.inf))
        level = ((jnp.abs(found - now.value) <= margin) | unknown) & jnp.any(trial != now.base)
        patient = level & (now.repeats < patience.astype(jnp.int32))
        again = (now.move > 0) & jnp.where(pays, now.repeats < 400, patient)
        best, least = flow.select(pays, (trial, found), (now.x, now.value))
        wanted = has_lead & (at_first | ~jnp.isnan(value) | jnp.isnan(least))
        following = jnp.min(jnp.where(wanted & (moves > now.move), moves, len(table)))
        return flow.select(
            again,
            _Sweep(now.move, now.repeats + 1, trial, best, least),
            _Sweep(following, jnp.int32(0), best, best, least),
        )

    start = _Sweep((~jnp.isnan(value)).astype(jnp.int32), jnp.int32(0), x, x, value)
    return flow.while_loop(lambda now: now.move < len(table), attempt, start).x
