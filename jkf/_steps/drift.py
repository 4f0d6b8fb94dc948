"""Whether rounding has moved the mean by a hundredth of its standard deviation.

Each step rounds the mean, and the filter forgets that error only as fast as it forgets the data.
So a large mean with a long memory drifts, although every covariance is right.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal, eps, mm, mv
from jkf._model.fields import Fields
from jkf._steps.forward import Gains
from jkf._types import (
    SensorVector,
    StateMatrix,
    StateVector,
)

_ALLOWED = (0.01 / 4.5) ** 2
"""The share of a variance that the drift's may have. The search set the margin for a step's
several roundings."""
_ROUNDING = 1 / 12
"""The variance of one rounding, in squared units of the last place."""
_PERFECT_SENSOR = 32
"""How much more a rounding counts where no noise averages it out. Found by the search."""


class Tolerance(NamedTuple):
    """What one step's covariances allow. Drift is a variance, in units of eps²."""

    memory: StateVector
    """The share of each state's drift that outlasts the step."""
    drift: StateVector
    reading: SensorVector
    """The largest that each innovation's terms may be."""
    mean: StateVector
    """The same limit, on each state's square."""


def tolerance(gains: Gains, fields: Fields) -> Tolerance:
    before, after = diagonal(gains.prior.cov), diagonal(gains.correction.posterior.cov)
    persistence = 1.0 if fields.F is None else jnp.sum(jnp.abs(fields.F * fields.F.T), axis=1)
    memory = jnp.minimum(persistence, 1) * jnp.minimum(after * reciprocal(before), 1) ** 2
    if gains.diffuse is not None:
        before, after = diagonal(gains.diffuse.predicted_cov), diagonal(gains.diffuse.cov)
    # A variance that may fade to zero is no yardstick.
    lasts = (diagonal(fields.Q) > 0) | ((persistence > 0.999) & ~gains.perfect & (after > 0))
    variances = jnp.where(lasts, jnp.where(gains.perfect, before, after), jnp.inf)
    precision, unit = gains.correction.precision.diagonal(), eps(after)
    if gains.noise_gain is not None:  # an innovation then reveals the process noise too
        precision += mv(gains.noise_gain.T**2, reciprocal(diagonal(fields.Q)))
    precision = jnp.where(gains.perfect, _PERFECT_SENSOR * precision, precision)
    squares = _ALLOWED / _ROUNDING / unit**2
    return Tolerance(
        memory,
        drift=jnp.where(variances > 0, variances, jnp.inf) * (_ALLOWED / unit**2),
        reading=jnp.sqrt(squares / precision),
        mean=squares / mv(fields.H.T**2, precision),
    )


def drifted(
    drift: StateVector, allowed: Tolerance, mean: StateVector, expected: SensorVector
) -> tuple[Array, Array]:
    """The drift after a step, and whether that or the innovation's rounding is too much."""
    drift = allowed.memory * drift + _ROUNDING * mean**2
    too_large = jnp.any((drift > allowed.drift) | (mean**2 > allowed.mean))
    return drift, too_large | jnp.any(jnp.abs(expected) > allowed.reading)


def is_too_large(
    mean: StateVector, cov: StateMatrix, fields: Fields, steps: Array | int
) -> Bool[Array, ""]:
    """The same verdict from the last state alone, which is enough in float64."""
    own = jnp.sum(fields.H * mm(fields.H, cov), axis=1)
    variances = own + fields.sensor_variances
    memory = jnp.clip(variances * reciprocal(own), 1, jnp.asarray(steps, own.dtype))
    error = eps(mean) * mv(jnp.abs(fields.H), jnp.abs(mean)) * memory
    return jnp.any((fields.sensor_variances > 0) & (_ROUNDING * error**2 > _ALLOWED * variances))
