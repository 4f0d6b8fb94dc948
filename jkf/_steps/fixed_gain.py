"""An update with a gain that the user chose."""

import jax.numpy as jnp

from jkf._steps.conditioning import condition as condition_optimally
from jkf._steps.gaussian import Correction, Covariance, Noise, Precision
from jkf._steps.propagate import apply_gain
from jkf._types import ABSENT, GainMatrix, MeasurementMatrix


def condition(
    form: str, prior: Covariance | None, h: MeasurementMatrix, noise: Noise, gain: GainMatrix
) -> Correction:
    """The true error covariance after this gain. Without a prior, no covariance work is done."""
    if prior is None:
        # A weight of zero still turns an innovation that overflows into NaN, and so a status.
        blind = Precision(jnp.ones_like(gain[:1]), jnp.zeros_like(gain[0, :1]))
        zeros = jnp.zeros_like(gain[:, 0])
        return Correction(gain, blind, ABSENT, zeros[0], ABSENT, jnp.array(False), zeros)
    optimal = condition_optimally(form, prior, h, noise)
    return optimal._replace(gain=gain, posterior=apply_gain(prior, gain, h, noise))
