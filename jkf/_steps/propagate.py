"""Carrying uncertainty through a linear map, in every form."""

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg.factor import triangularize
from jkf._linalg.products import gram, mm, sandwich, symmetrize
from jkf._steps import joseph
from jkf._steps.gaussian import Noise, Spread


def propagate(spread: Spread, f: Array, noise: Noise) -> Spread:
    """P' = F P Fᵀ + Q."""
    cov = symmetrize(sandwich(f, spread.cov) + noise.cov)
    if spread.factor is None:
        return Spread(cov)
    factor = triangularize(lax.stop_gradient(jnp.hstack([noise.factor, mm(f, spread.factor)])))
    # The factor has the digits, and the plain product the derivative.
    return Spread(gram(factor) + (cov - lax.stop_gradient(cov)), factor)


def apply_gain(spread: Spread, gain: Array, h: Array, noise: Noise) -> Spread:
    """The error of a state that was corrected with this gain, optimal or not."""
    factor = None
    if spread.factor is not None:
        kept = spread.factor - mm(gain, mm(h, spread.factor))
        factor = lax.stop_gradient(jnp.hstack([mm(gain, noise.factor), kept]))
    return Spread(joseph.after_gain(spread.cov, gain, h, noise.cov), factor)
