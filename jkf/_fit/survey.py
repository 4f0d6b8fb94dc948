"""Looking around a point of the loss: far by trial jumps, near by its curvature.

Both are measured in units of log-likelihood, so neither depends on the units of the numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import entry, eps, with_entry

Loss = Callable[[Array], Array]

SCALINGS = ((10.0, 0.0), (3.0, 0.0), (0.1, 0.0), (1 / 3, 0.0))
"""Jumps `x -> a x + b` that suit a standard deviation."""
SHIFTS = ((1.0, 4.0), (1.0, -4.0), (1.0, 1.0), (1.0, -1.0))
"""Jumps that suit a logarithm, or a number that starts at zero."""
_ACROSS_PLATEAUS = (SCALINGS[0], SHIFTS[0])
"""These go on while they change nothing: a variance far too small shows no slope."""


def noise_level(loss: Array) -> Array:
    return 8 * eps(loss) * jnp.abs(loss)


def jump(
    loss: Loss, x: Array, value: Array, jumps: tuple[tuple[float, float], ...], escape: Array
) -> tuple[Array, Array]:
    """Try each jump on all numbers at once, then on each alone, repeating those that pay.

    Last come steps along `escape`, which leads off a saddle. A `value` of NaN is not yet known.
    """
    size = len(x)
    groups = np.vstack([np.ones(size), np.eye(size)])[int(size == 1) :]
    stay = (np.ones(size), np.zeros(size))
    moves = [(*stay, 0.0, 0)]
    moves += [
        (a**g, b * g, 0.0, 40 * ((a, b) in _ACROSS_PLATEAUS)) for g in groups for a, b in jumps
    ]
    moves += [(*stay, along, 0) for along in (1.0, -1.0, 0.1, -0.1)]
    table = [jnp.asarray(np.array(column), x.dtype) for column in zip(*moves, strict=True)]
    end = jnp.where(jnp.any(escape != 0), len(moves), len(moves) - 4)

    def attempt(state: Any) -> Any:
        i, repeats, base, x, value = state
        factor, shift, along, patience = (entry(column, i) for column in table)
        trial = factor * base + shift + along * escape
        found = loss(trial)
        margin = 1e-3 + noise_level(found)
        pays = (found + margin < value) | (jnp.isnan(value) & (found < jnp.inf))
        level = (jnp.abs(found - value) <= margin) | jnp.isnan(value)
        again = (i > 0) & jnp.where(pays, repeats < 400, level & (repeats < patience))
        x, value = flow.select(pays, (trial, found), (x, value))
        return *flow.select(again, (i, repeats + 1, trial), (i + 1, jnp.int32(0), x)), x, value

    start = (jnp.where(jnp.isnan(value), 0, 1).astype(jnp.int32), jnp.int32(0), x, x, value)
    return flow.while_loop(lambda state: state[0] < end, attempt, start)[3:]


class Shape(NamedTuple):
    """The loss near a point."""

    value: Array
    gradient: Array
    spacing: Array
    """For each number, a difference step that suits it."""
    scales: Array
    """For each number, the change that costs about one unit of loss."""
    whiten: Array
    """W, such that the loss has unit curvature in z when x moves by W z."""
    escape: Array
    """A direction of negative curvature, or zeros."""

    @property
    def promise(self) -> Array:
        """What a Newton step would gain."""
        return 0.5 * jnp.sum(jnp.sum(self.whiten * self.gradient[:, None], axis=0) ** 2)


def first_spacing(x: Array) -> Array:
    return 1e-4 * jnp.where(x == 0, 1, x)


def measure(loss: Loss, x: Array, spacing: Array) -> Shape:
    """The Hessian by differences of the gradient, which needs nothing new compiled."""
    size = len(x)
    aim = 1e-6 if eps(x) < 1e-10 else 1e-2

    def evaluate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        # Round -1 is the point itself: one call site keeps one copy of the filter in the program.
        i, tries, step, spacing, value, gradient, rows = state
        own = jnp.arange(size) == i
        moved = jnp.where(own, x + step, x)
        found, slope = jax.value_and_grad(loss)(moved)
        value, gradient = flow.select(i < 0, (found, slope), (value, gradient))
        row = (slope - gradient) * jnp.sum(moved - x)
        bend = jnp.abs(jnp.sum(jnp.where(own, row, 0)))
        finite = jnp.all(jnp.isfinite(row))
        done = (i < 0) | (tries >= 7) | (finite & (bend > aim / 100) & (bend < aim * 100))
        rows = jnp.where(finite, with_entry(rows, i, row), rows)
        spacing = jnp.where(own & finite & (bend > 0), jnp.sum(moved - x), spacing)
        adapted = step * jnp.where(finite, jnp.clip(jnp.sqrt(aim / bend), 1e-4, 1e4), -1e-2)
        step = jnp.where(done, entry(spacing, jnp.minimum(i + 1, size - 1)), adapted)
        return i + done, jnp.where(done, 0, tries + 1), step, spacing, value, gradient, rows

    zero = jnp.zeros((), x.dtype)
    rows = jnp.zeros((size, size), x.dtype)
    start = (jnp.int32(-1), jnp.int32(0), zero, spacing, zero, jnp.zeros_like(x), rows)
    *_, spacing, value, gradient, rows = flow.while_loop(lambda s: s[0] < size, evaluate, start)

    # Row i is spacing[i]² times that of the Hessian. A number without curvature keeps its size.
    bends = jnp.abs(jnp.diagonal(rows))
    scales = jnp.where(bends > 0, jnp.abs(spacing) / jnp.sqrt(bends), jnp.maximum(jnp.abs(x), 1))
    unit = rows * (scales / spacing / spacing)[:, None] * scales[None, :]
    unit = jnp.where(jnp.isfinite(unit), unit, 0) + jnp.diag(bends == 0).astype(x.dtype)
    curvatures, directions = jnp.linalg.eigh(unit)
    directions = scales[:, None] * directions
    whiten = directions / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), aim))[None, :]
    escape = jnp.where(curvatures[0] < -1e-2, whiten[:, 0], 0)
    return Shape(value, gradient, spacing, scales, whiten, escape)
