"""What users see of one step. Under a diffuse prior, δ is integrated out."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jkf._linalg.products import mv
from jkf._steps.forward import innovation_cov
from jkf._steps.missing import shown_cov, shown_mean
from jkf._steps.update import Step
from jkf._types import (
    SensorMatrix,
    SensorVector,
    StateMatrix,
    StateVector,
)


def _mean(step: Step) -> StateVector:
    update = step.update
    return update.mean if update.diffuse is None else update.mean + update.diffuse.shift


def _cov(step: Step) -> StateMatrix:
    return (step.gains.diffuse or step.gains.correction.posterior).cov


def _predicted_mean(step: Step) -> StateVector:
    of_delta = step.update.diffuse
    return step.prior_mean if of_delta is None else step.prior_mean + of_delta.predicted_shift


def _predicted_cov(step: Step) -> StateMatrix:
    gains = step.gains
    return gains.prior.cov if gains.diffuse is None else gains.diffuse.predicted_cov


def _expected_shift(step: Step) -> Array | float:
    of_delta = step.update.diffuse
    return 0.0 if of_delta is None else mv(step.fields.H, of_delta.predicted_shift)


def expected_measurement(step: Step) -> SensorVector:
    return shown_mean(step.blanks, step.expected + _expected_shift(step))


def _innovation(step: Step, blank: float = jnp.nan) -> SensorVector:
    return jnp.where(step.fields.observed, step.offered.innovation - _expected_shift(step), blank)


def _innovation_cov(step: Step) -> SensorMatrix:
    return shown_cov(step.blanks, innovation_cov(step.gains.prior, step.fields))


PER_STEP: dict[str, Callable[[Step], Array]] = {
    "mean": _mean,
    "cov": _cov,
    "predicted_mean": _predicted_mean,
    "predicted_cov": _predicted_cov,
    "innovation": _innovation,
    "innovation_cov": _innovation_cov,
    "gain": lambda step: (step.gains.diffuse or step.gains.correction).gain,
    "nis": lambda step: step.offered.nis,
    "rejected": lambda step: step.rejected,
}
WITHOUT_NAN = PER_STEP | {"innovation": lambda step: _innovation(step, 0.0)}
"""For a call with a mask."""
