"""The starts of a search, from the data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._components.assembling import columns_by_part
from jkf._components.component import Guess
from jkf._components.constraints import Stationary
from jkf._components.layout import Layout, Outline, Slot, for_each_copy
from jkf._components.sample import Glance, Sample, Table, differenced
from jkf._fit.objective import Series, Starts
from jkf._linalg.products import eps


def _glance(outline: Outline, regressors: Table, y: Array, observed: Array) -> Glance:
    """At one sensor, with all the regressors' coefficients."""
    series, steps = Sample.of(y, observed), y.shape[1]
    lags = sorted(lag for part in outline.parts for lag in part._differences)
    lags = [lag for i, lag in enumerate(lags) if sum(lags[: i + 1]) <= steps / 4]
    target, columns = series.changes(lags), differenced(regressors, lags)
    if any(part._carries_level or part._has_mean for part in outline.parts):
        target, columns = target.centred(), columns - target.mean_of(columns)[None, None]
    coefficients, residuals = target.regressed_on(columns)
    steady = residuals.centred()
    scale = jnp.minimum(steady.power, steady.changes([1]).centred().power) / 2 ** max(
        len(lags) - 1, 0
    )
    least = jnp.where(series.power > 0, (100 * eps(y)) ** 2 * series.power, 1)
    scale = jnp.where(scale > least, scale, jnp.maximum(least, steady.power))
    rest = series.with_values(series.values - regressors @ coefficients)
    return Glance(rest, steady, scale, coefficients, series.mean_of(regressors**2))


def _within_range(constraint: Stationary, free: np.ndarray, guessed: Array, held: Array) -> Array:
    """The guess for the free lags, if it leaves room. Else the first trial that does."""
    examples = constraint.examples(len(free)).astype(held.dtype)
    trials = jnp.where(free[None], jnp.vstack([guessed, 0.7 * guessed, examples]), held[None])
    return trials[
        jnp.argmax(jnp.minimum(jnp.nan_to_num(jax.vmap(constraint.margin)(trials), nan=-1), 0.02))
    ]


def _numbers(layout: Layout, slot: Slot, guess: Guess) -> Array:
    """Those of the slot's free entries."""
    held, own = layout.held_in(slot), slot.parameter.constraint
    guessed = jnp.asarray(guess[slot.parameter.field], held.dtype).reshape(held.shape)
    values = jnp.where(slot.free[None], guessed, held)
    if isinstance(own, Stationary) and slot.is_partly_held:
        values = for_each_copy(partial(_within_range, own, slot.free), guessed, held)
    return for_each_copy(slot.constraint.numbers, values)[:, np.flatnonzero(slot.free)].ravel()


@jax.jit
def starts_of(layout: Layout, series: Series) -> Starts:
    outline, (steps, sensors), dtype = layout.outline, series.y.shape[-2:], series.y.dtype
    y, observed = (
        jnp.moveaxis(a.reshape(-1, steps, sensors), -1, 0) for a in (series.y, series.counted)
    )
    table = jnp.zeros((steps, 0), dtype) if series.u is None else series.u
    table = jnp.broadcast_to(table, series.y.shape[:-1] + table.shape[-1:])
    glance = for_each_copy(
        partial(_glance, outline, table.reshape(*y.shape[1:], table.shape[-1])), y, observed
    )
    guesses = []
    for part, own in zip(outline.parts, columns_by_part(outline), strict=True):
        seen = glance._replace(coefficients=glance.coefficients[:, own], sizes=glance.sizes[:, own])
        guesses.append(
            part._guesses(seen) if part.IS_COMMON else for_each_copy(part._guesses, seen)
        )
    slots = sorted(
        (own for own in outline.slots if own.free.any()), key=lambda own: own.numbers.start
    )

    def point(i: int) -> Array:
        numbers = [
            _numbers(layout, own, guesses[own.part][i % len(guesses[own.part])]) for own in slots
        ]
        return jnp.concatenate(numbers) if numbers else jnp.zeros(1, dtype)

    count = max((len(guesses[slot.part]) for slot in slots), default=1)
    return Starts(
        jnp.stack([point(i) for i in range(count)]), jnp.full(count, leeway_of(outline), dtype)
    )


def leeway_of(outline: Outline) -> float:
    return min(part._leeway for part in outline.parts)
