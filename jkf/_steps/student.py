"""Student-t measurement noise, as Gaussian noise of covariance R / w with a gamma weight w.

A step finds the mode of log w given the reading, with the state integrated out, and then updates
as if R / w were known. That is the fixed point of the variational filter of Piché, Särkkä and
Hartikainen (2012). The likelihood integrates over w as if its distribution were a gamma about
that mode. That is exact where the state is known, and where it is far less sure than the sensor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jkf._linalg import flow
from jkf._linalg.factor import ldl, reciprocal
from jkf._linalg.products import diagonal, mv, outer, zero_outside
from jkf._model.fields import Fields
from jkf._steps.screen import Screen
from jkf._types import Index, Scalar, SensorMask, SensorMatrix, SensorVector

FAINT = 0.1
"""With a lower weight, a reading counts as ignored."""
_ROUNDS = 4
_SUSPECT = 50
"""The NIS at which the rounds start from a weight of one half. From 1, a wide prediction would
explain away even a gross outlier; from less, true moves of the state are taken for outliers."""
_SHIFT = 6
"""Stirling's series has ten digits from here on."""


class Weights(NamedTuple):
    of_groups: Float[Array, "groups"]
    log_correction: Scalar
    """What turns the Gaussian log-likelihood under R / w into that of the reading."""


def _stirling_remainder(z: Array) -> Array:
    """log Γ(z) less Stirling's formula. Unlike their difference, it keeps its digits at large z."""
    far = 1 / (z + _SHIFT)
    series = far * (1 / 12 - far**2 * (1 / 360 - far**2 * (1 / 1260 - far**2 / 1680)))
    between = jnp.ones_like(z)
    for i in range(1, _SHIFT):
        between *= 1 + i / z
    return series + (z + _SHIFT - 0.5) * jnp.log1p(_SHIFT / z) - _SHIFT - jnp.log(between)


def _log_correction(freedom: Scalar, weights: Array, informative: Array) -> Scalar:
    """`informative` counts the channels that tell of the noise, and not of the state."""
    prior = jnp.broadcast_to(freedom / 2, weights.shape)
    width = _stirling_remainder(prior + informative / 2) - _stirling_remainder(prior)
    width -= 0.5 * jnp.log1p(informative / freedom)
    return jnp.sum(prior * (jnp.log(weights) - (weights - 1)) + width)


def _scales(screen: Screen, weights: Float[Array, "groups"]) -> SensorVector:
    return screen.of_sensors(1 / jnp.sqrt(weights))


def weigh(
    screen: Screen,
    spread: SensorMatrix,
    noise: SensorMatrix,
    innovation: SensorVector,
    usable: SensorMask,
) -> Weights:
    """`spread` is what the state adds to the innovation's covariance."""
    assert screen.robust is not None
    freedom = jnp.where(screen.robust > 0, screen.robust, jnp.nan)
    spread, noise = zero_outside(usable, spread), zero_outside(usable, noise)
    innovation = jnp.where(usable, innovation, 0)

    def reweighted(_: Index, before: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, scales = before[0], _scales(screen, before[0])
        scaled = noise * outer(scales, scales)
        precision = ldl(spread + scaled).inverse()
        pull = mv(precision, innovation)
        informative = jnp.maximum(screen.totals(jnp.sum(scaled * precision, axis=1)), 0)
        squares = jnp.maximum(screen.totals(pull * mv(scaled, pull)), 0) / weights
        return (freedom + informative) / (freedom + squares), informative

    squares = screen.totals(innovation**2 * reciprocal(diagonal(spread + noise))) / _SUSPECT
    first = 1 / (1 + squares * jnp.minimum(squares, _SUSPECT))
    weights, informative = flow.sweep(_ROUNDS, reweighted, (first, jnp.zeros_like(first)))
    return Weights(weights, _log_correction(freedom, weights, informative))


def weighted_noise(screen: Screen, weights: Weights, fields: Fields) -> Fields:
    """R and N under those weights."""
    scales = _scales(screen, weights.of_groups)
    correlation = None if fields.N is None else fields.N * scales[None, :]
    return Fields(R=fields.R * outer(scales, scales), N=correlation)  # type: ignore[arg-type]
