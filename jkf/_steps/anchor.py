"""Giving the diffuse states a finite variance beside their infinite one.

A flat prior absorbs any variance, so no result changes. But the filter that takes δ as known is
then a regular one: a perfect sensor has something to measure, a mode that grows is corrected, and
the loading dies away. The variance is about what one reading would leave, so it is never wide.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim

from jkf._linalg import flow
from jkf._linalg.factor import reciprocal, triangularize
from jkf._linalg.products import diagonal, gram, identity, mm, mv, sandwich
from jkf._linalg.symbolic import nominal
from jkf._model.fields import Fields
from jkf._steps.gaussian import Covariance, passed_on
from jkf._types import (
    DiffuseVector,
    Loading,
    MeasurementMatrix,
    SensorVector,
    StateMatrix,
    StateVector,
)

HORIZON = 1024
"""How many steps to look ahead for the reading that sees a state best."""


def _first_reading(
    f: StateMatrix, h_squared: MeasurementMatrix, q: StateVector, r: SensorVector, p: StateVector
) -> StateVector:
    """The information that one step's readings hold on each state, were the others known."""
    noise = r + mv(h_squared, passed_on(q, f**2))
    direct = mv(h_squared.T, reciprocal(noise))
    # A sensor with no noise of any kind takes its scale from the states that it shares.
    borrowed = mv(h_squared, p + reciprocal(direct))
    return jnp.where(direct > 0, direct, mv(h_squared.T, 1 / jnp.where(borrowed > 0, borrowed, 1)))


def _best_reading(
    f: StateMatrix, first: StateVector, loading: Loading, steps: int, length: Array | None
) -> DiffuseVector:
    """The same for each column of the loading, at its best within so many steps.

    `length` leaves out those that are padding.
    """

    def on_columns(gramian: Array) -> Array:
        return jnp.sum(loading * mm(gramian, loading), axis=0)

    def double(i: Array | int, known: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, gramian, best = known
        gramian = (gramian + sandwich(power.T, gramian)) / 2
        longer = mm(power, power), gramian, jnp.maximum(best, on_columns(gramian))
        explodes = jnp.abs(jnp.sum(diagonal(power))) > 4 * len(f)
        done = explodes & jnp.all(known[2] > 0)
        if length is not None or is_symbolic_dim(steps):
            end = jnp.int32(steps) if length is None else length
            done |= jnp.int32(1) << jnp.int32(i) >= jnp.maximum(end, len(f))
        return flow.select(done, known, longer)

    gramian = identity(len(f), f) * first[None, :]
    doublings = (max(min(nominal(steps, HORIZON), HORIZON), len(f)) - 1).bit_length()
    return flow.sweep(doublings, double, (f, gramian, on_columns(gramian)))[2]


def anchored(
    covariance: Covariance,
    constant: Fields,
    varying: Fields,
    steps: int = HORIZON,
    length: Array | None = None,
) -> Covariance:
    """The same distribution, with that variance in each column that nothing has read yet."""
    diffuse = covariance.diffuse
    if diffuse is None:
        return covariance
    pending = ~diffuse.anchored & (diffuse.information.sizes == 0)

    def typical(name: str, over_time: Callable[..., Array]) -> Array:
        series = getattr(varying, name)
        field = getattr(constant, name) if series is None else over_time(series, axis=0)
        return lax.stop_gradient(field)

    def largest(series: Array, axis: int) -> Array:
        return jnp.max(jnp.abs(series), axis=axis)

    def add_variance() -> Covariance:
        f, q = typical("F", jnp.mean), diagonal(typical("Q", jnp.min))
        in_full = varying.variances is None
        r = diagonal(typical("R", jnp.min)) if in_full else typical("variances", jnp.min)
        p, loading = lax.stop_gradient((diagonal(covariance.cov), diffuse.loading))
        first = _first_reading(f, typical("H", largest) ** 2, q, r, p)
        best = _best_reading(f, first, loading, steps, length)
        found = pending & (best > 0) & (best < jnp.inf)
        added = diffuse.loading * jnp.where(found, 1 / jnp.sqrt(best), 0)[None, :]
        factor = covariance.factor
        if factor is not None:
            factor = triangularize(lax.stop_gradient(jnp.hstack([factor, added])))
        done = diffuse._replace(anchored=diffuse.anchored | found)
        return covariance._replace(cov=covariance.cov + gram(added), factor=factor, diffuse=done)

    return flow.cond(jnp.any(pending), add_variance, lambda: covariance)
