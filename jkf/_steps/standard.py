"""The standard form: P⁺ = P - K H P.

A step whose subtraction would cancel a quarter of the digits takes the Joseph form.
"""

from jkf._linalg.products import mm, symmetrize
from jkf._steps import joseph
from jkf._steps.gaussian import Correction, Covariance, Noise
from jkf._types import (
    GainMatrix,
    MeasurementMatrix,
    SensorMatrix,
    StateMatrix,
)


def _after_optimal_gain(
    cov: StateMatrix, gain: GainMatrix, h: MeasurementMatrix, _: SensorMatrix
) -> StateMatrix:
    return symmetrize(cov - mm(gain, mm(h, cov)))


def condition(prior: Covariance, h: MeasurementMatrix, noise: Noise) -> Correction:
    return joseph.all_at_once(prior.cov, h, noise, _after_optimal_gain)
