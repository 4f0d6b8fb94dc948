"""The information form: P⁺ = (P⁻¹ + Hᵀ R⁻¹ H)⁻¹. It needs R⁻¹, but not P⁻¹.

With P = C Cᵀ and Z = R^(-1/2) H C, this is P⁺ = C (I + Zᵀ Z)⁻¹ Cᵀ: the information is added
in coordinates where the prior is white.
"""

import jax.numpy as jnp

from jkf._linalg.factor import ldl, orthogonalize, reciprocal, root, rounding
from jkf._linalg.products import diagonal, eps, gram, identity, mm
from jkf._steps.gaussian import Correction, Covariance, Noise, corrected, factor_rounding
from jkf._types import MeasurementMatrix


def condition(prior: Covariance, h: MeasurementMatrix, noise: Noise) -> Correction:
    m, n = h.shape
    p, r = ldl(prior.cov, rounding(h) / 64 * diagonal(prior.cov)), ldl(noise.cov)
    whiten = reciprocal(root(r.pivots))[:, None] * r.decorrelation
    z = mm(whiten, h, p.factor())

    # Unit readings go through the same rotations, which keeps the digits of their solutions.
    rows = jnp.block([[identity(n, h), z.T], [jnp.zeros_like(z), identity(m, h)]])
    information, coefficients, _ = orthogonalize(rows, jnp.zeros_like(z[0]))
    decorrelated = mm(p.factor(), information.decorrelation.T)
    after = decorrelated / jnp.sqrt(information.pivots)[None, :]
    gain = mm(decorrelated, coefficients[n:].T, whiten)

    # S = R^(1/2) (I + Z Zᵀ) R^(1/2)ᵀ
    s = orthogonalize(jnp.hstack([identity(m, h), z]), jnp.zeros_like(r.pivots))[0]
    decorrelation = root(r.pivots)[:, None] * mm(s.decorrelation, whiten)
    floors = rounding(h) * jnp.sum(
        (mm(decorrelation, h)) ** 2 * diagonal(prior.cov)[None, :], axis=1
    )
    lost = jnp.any(rounding(h) * floors > s.pivots * r.pivots)
    cov, variances = jnp.where(jnp.any(z != 0), gram(after), prior.cov), s.pivots * r.pivots
    errors = n * eps(h) * diagonal(cov) + factor_rounding(h) * diagonal(prior.cov)
    errors += p.dropped(prior.cov)
    return corrected(
        gain, decorrelation, variances, 0 * floors, r.pivots == 0, Covariance(cov), errors, lost
    )
