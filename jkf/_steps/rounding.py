"""Following the rounding error of the covariance from step to step.

An error made while a covariance is wide stays when the covariance shrinks, unless a measurement
looks along it. It moves as the covariance does under a fixed gain, so one more matrix bounds it.
That matrix is zero, and costs next to nothing, except after a step that cancelled many digits.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jkf._linalg.factor import reciprocal, rounding
from jkf._linalg.products import diagonal, eps, identity, mm, mv, sandwich
from jkf._linalg.rarity import rarely
from jkf._model.fields import Fields
from jkf._steps.gaussian import Correction, Covariance, factor_rounding, passed_on
from jkf._types import (
    MeasurementMatrix,
    SensorMatrix,
    Square,
    StateMatrix,
    StateVector,
    Vector,
)

MOST_ERROR = 0.004
"""The share of a variance that may be rounding error. A mean is then off by a hundredth of a
standard deviation, once the innovation is 2.5 of its own."""
_ZERO, _ZERO_IN_A_FACTOR = 8, 1024
"""A variance within so many times its error may truly be zero. Found by the search."""


def unit(covariance: Covariance) -> float:
    """The relative rounding of a variance. A factor's is squared, but counts against the root."""
    return eps(covariance.cov) if covariance.factor is None else factor_rounding(covariance.cov)


def _worth_following(covariance: Covariance) -> float:
    """The relative error of many roundings."""
    return unit(covariance) * eps(covariance.cov) ** -0.25


def _is_followed(before: Covariance, fresh: StateVector, variances: StateVector) -> Bool[Array, ""]:
    """Whether there is an error from earlier steps, or a `fresh` one that matters."""
    return jnp.any((diagonal(before.error) != 0) | (fresh > _worth_following(before) * variances))


def with_diagonal(matrix: Square, added: Vector) -> Square:
    return matrix + identity(len(added), matrix) * added[None, :]


def negligible_beside_noise(fields: Fields, h: MeasurementMatrix) -> StateVector:
    """With a perfect sensor a variance may truly be zero. This much error in it is no fault."""
    noise = diagonal(fields.Q)
    if fields.F is not None:
        noise = passed_on(jnp.maximum(noise, mv(fields.F**2, noise)), fields.F**2)
    level = jnp.where(noise > 0, eps(h) ** 0.5 / 4 * noise, jnp.inf)
    sharpest = jnp.max(h**2 * reciprocal(fields.sensor_variances)[:, None], axis=0)
    return jnp.minimum(level, jnp.where(sharpest > 0, MOST_ERROR * reciprocal(sharpest), jnp.inf))


def after_update(
    prior: Covariance,
    correction: Correction,
    fields: Fields,
    h: MeasurementMatrix,
    perfect: Bool[Array, ""],
    exact: Bool[Array, ""],
) -> tuple[Array, Array]:
    """The error of the posterior, and whether it or an innovation has lost its digits.

    `perfect` says that some sensor has no noise, and `exact` that some reading is known already.
    """
    prior, correction, fields, h = lax.stop_gradient((prior, correction, fields, h))
    before, after = diagonal(prior.cov), diagonal(correction.posterior.cov)
    fresh, precision = correction.rounding + unit(prior) * after, correction.precision

    def followed() -> tuple[Array, Array]:
        least = jnp.maximum(unit(prior) * before - diagonal(prior.error), 0)
        error = with_diagonal(prior.error, least)
        kept, white = identity(len(before), h) - mm(correction.gain, h), precision.whiten(h)
        in_innovations = jnp.sum(white * mm(white, error), axis=1)
        error = with_diagonal(sandwich(kept, error), fresh)
        errors = jnp.abs(diagonal(error))
        # A state without noise can pass through zero variance with no reading at all.
        zero = (_ZERO if prior.factor is None else _ZERO_IN_A_FACTOR) * diagonal(prior.error)
        real = (diagonal(fields.Q) > 0) | (before > zero)
        doubtful = real & (errors > MOST_ERROR * after)
        doubtful &= ~perfect | (errors > negligible_beside_noise(fields, h))
        lost = jnp.any(doubtful) | jnp.any(in_innovations > MOST_ERROR)
        if correction.exact_within is not None:
            lost |= _drops_information(prior, correction, h, fields.R)
        return jnp.where(wide | jnp.any(errors > _worth_following(prior) * after), error, 0), lost

    # A variance far above the sensors' noise may shrink in stages, each of them harmless.
    sharpness = jnp.maximum(reciprocal(fields.sensor_variances), precision.diagonal())
    wide = jnp.any(unit(prior) * mv(fields.H**2, before) * sharpness > _worth_following(prior))
    follow = _is_followed(prior, fresh + unit(prior) * before, after) | wide | exact
    return rarely(follow, followed, lambda: (jnp.zeros_like(prior.error), jnp.array(False)))


def after_prediction(posterior: Covariance, ahead: Covariance, f: StateMatrix) -> StateMatrix:
    posterior, ahead, f = lax.stop_gradient((posterior, ahead, f))

    def fresh() -> Array:
        return unit(posterior) * mv(f**2, diagonal(posterior.cov))

    # Handing `fresh` to the branch would keep it in memory, which costs a third of the step.
    return rarely(
        _is_followed(posterior, fresh(), diagonal(ahead.cov)),
        lambda: with_diagonal(sandwich(f, posterior.error), fresh()),
        lambda: posterior.error,
    )


def _drops_information(
    prior: Covariance, correction: Correction, h: MeasurementMatrix, r: SensorMatrix
) -> Bool[Array, ""]:
    """Whether a channel was taken to repeat others, when it only nearly does.

    Its own row of H, less theirs, shows a difference that is lost in the square, the variance.
    """
    decorrelation, weights = correction.precision
    rows, variances = mm(decorrelation, h), diagonal(prior.cov)
    own = jnp.sum(rows * mm(rows, prior.cov), axis=1) + jnp.sum(
        decorrelation * mm(decorrelation, r), axis=1
    )
    sizes = mv(decorrelation**2, mv(h**2, variances) + diagonal(r))
    floors = rounding(h) * (mv(rows**2, variances) + mv(decorrelation**2, diagonal(r)))
    floors += (8 * eps(h)) ** 2 * sizes * jnp.maximum(jnp.max(sizes * weights), 1)
    floors += 4 * jnp.sum(rows * mm(rows, prior.error), axis=1)
    return jnp.any((correction.exact_within < jnp.inf) & (own > floors))
