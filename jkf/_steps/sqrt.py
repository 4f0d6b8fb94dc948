"""The square-root form, which carries C with C Cᵀ = P and so keeps twice the digits.

⎡ R^(1/2)  H C ⎤      orthogonalising the upper rows turns them into a factor of S,
⎣    0      C  ⎦      and what is left of the lower rows is a factor of P⁺.
"""

import jax.numpy as jnp

from jkf._linalg.factor import orthogonalize, rounding
from jkf._linalg.products import diagonal, eps, gram, mm
from jkf._steps.gaussian import (
    Correction,
    Covariance,
    Noise,
    corrected,
    factor_rounding,
    innovation_sizes,
)
from jkf._types import MeasurementMatrix


def condition(prior: Covariance, h: MeasurementMatrix, noise: Noise) -> Correction:
    m, n = h.shape
    upper = jnp.hstack([noise.factor, mm(h, prior.factor)])
    lower = jnp.hstack([jnp.zeros((n, m), h.dtype), prior.factor])

    # A singular input was factored from rounded entries, so its zeros are less sharp.
    zero = eps(h) ** 1.5
    sizes = innovation_sizes(prior.cov, h, noise.cov)
    floors = jnp.where(noise.exact, zero * sizes, rounding(h) ** 2 * sizes)
    dropped_below = jnp.where(noise.exact, floors, floors / 64**2)
    s, coefficients, rest = orthogonalize(jnp.vstack([upper, lower]), dropped_below)

    factor = rest[m:]
    variances = jnp.sum(factor**2, axis=1)
    perfect = jnp.any(noise.exact & (s.pivots != 0))
    known = perfect & (variances < zero * diagonal(prior.cov))
    errors = factor_rounding(h) * diagonal(prior.cov) + jnp.where(known, variances, 0)
    factor = jnp.where(known[:, None], 0, factor)
    gain = mm(coefficients[m:], s.decorrelation)
    posterior = Covariance(gram(factor), factor)
    return corrected(gain, s.decorrelation, s.pivots, floors, noise.exact, posterior, errors)
