"""The standard form: P⁺ = P - K H P."""

import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.factor import rounding
from jkf._linalg.products import diagonal, eps, mm, symmetrize
from jkf._steps import joseph
from jkf._steps.gaussian import Correction, Noise, Spread, corrected


def condition(prior: Spread, h: Array, noise: Noise) -> Correction:
    """A step whose subtractions would cancel a quarter of the digits takes the Joseph form."""
    gain, unmix, variances, floors = joseph.optimal_gain(prior.cov, h, noise)
    after = symmetrize(prior.cov - mm(gain, mm(h, prior.cov)))
    least = eps(after) ** 0.25
    cancels = jnp.any(diagonal(after) < least * diagonal(prior.cov))
    cancels |= jnp.any(variances < least * floors / rounding(after))
    return flow.cond(
        cancels,
        lambda: joseph.condition(prior, h, noise),
        lambda: corrected(gain, unmix, variances, floors, noise.exact, Spread(after)),
    )
