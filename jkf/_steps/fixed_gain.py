"""An update with a gain that the user chose."""

import jax.numpy as jnp
from jax import Array

from jkf._steps.conditioning import condition as condition_optimally
from jkf._steps.gaussian import Correction, Noise, Precision, Spread
from jkf._steps.propagate import apply_gain


def condition(form: str, prior: Spread | None, h: Array, noise: Noise, gain: Array) -> Correction:
    """The true error covariance after this gain. Without a prior, no covariance work is done."""
    if prior is None:
        # A weight of zero still turns an innovation that overflows into NaN, and so a status.
        blind = Precision(jnp.ones_like(gain[:1]), jnp.zeros_like(gain[0, :1]))
        zeros = jnp.zeros_like(gain[:, 0])
        return Correction(gain, blind, None, zeros[0], None, jnp.array(False), zeros)
    optimal = condition_optimally(form, prior, h, noise)
    return optimal._replace(gain=gain, posterior=apply_gain(prior, gain, h, noise))
