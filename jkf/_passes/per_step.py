"""What users see of one step. Under a diffuse prior, δ is integrated out."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkf._linalg.products import mv
from jkf._steps.forward import innovation_cov
from jkf._steps.missing import shown_cov, shown_mean
from jkf._steps.records import Step
from jkf._steps.update import total_innovation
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
    return jnp.where(step.fields.observed, total_innovation(step, step.fields), blank)


def _innovation_cov(step: Step) -> SensorMatrix:
    if step.mixture is not None:
        return shown_cov(step.blanks, step.mixture.innovation_cov)
    return shown_cov(step.blanks, innovation_cov(step.gains.prior, step.fields))


def _weight(step: Step) -> SensorVector | None:
    return None if step.weights is None else jnp.where(step.gains.observed, step.weights, 0)


def _mode_probability(step: Step) -> Array | None:
    return None if step.mixture is None else jnp.exp(step.mixture.posterior.log_probability)


PER_STEP: dict[str, Callable[[Step], PyTree[Array]]] = {
    "mean": _mean,
    "cov": _cov,
    "predicted_mean": _predicted_mean,
    "predicted_cov": _predicted_cov,
    "innovation": _innovation,
    "innovation_cov": _innovation_cov,
    "gain": lambda step: (step.gains.diffuse or step.gains.correction).gain,
    "nis": lambda step: step.offered.nis,
    "rejected": lambda step: step.rejected,
    "rejected_sensors": lambda step: step.rejected_sensors,
    "weight": _weight,
    "mode_probability": _mode_probability,
}
WITHOUT_NAN = PER_STEP | {"innovation": lambda step: _innovation(step, 0.0)}
"""For a call with a mask."""
