"""Carrying uncertainty through a linear map, in every form."""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jkf._linalg.derivatives import custom_jvp, instantiated
from jkf._linalg.factor import triangularize
from jkf._linalg.products import gram, mm, sandwich, symmetrize
from jkf._steps import joseph
from jkf._steps.gaussian import Covariance, Noise
from jkf._types import (
    GainMatrix,
    MeasurementMatrix,
    StateMatrix,
)


@custom_jvp
def _carried(f: Float[Array, "next states"], cov: StateMatrix) -> Float[Array, "next next"]:
    """F P Fᵀ, of which only the symmetric part counts."""
    return sandwich(f, cov)


def _differentiate(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Symmetry spares two of autodiff's five products."""
    (f, cov), (df, d_cov) = primals, tangents
    half = mm(f, instantiated(d_cov))
    if not isinstance(df, SymbolicZero):
        half += 2 * mm(df, cov)
    return sandwich(f, cov), mm(half, f.T)


_carried.defjvp(_differentiate, symbolic_zeros=True)


def propagate(covariance: Covariance, f: StateMatrix, noise: Noise) -> Covariance:
    """P' = F P Fᵀ + Q."""
    cov = symmetrize(_carried(f, covariance.cov) + noise.cov)
    if covariance.factor is None:
        return Covariance(cov)
    factor = triangularize(lax.stop_gradient(jnp.hstack([noise.factor, mm(f, covariance.factor)])))
    # The factor has the digits, and the plain product the derivative.
    return Covariance(gram(factor) + (cov - lax.stop_gradient(cov)), factor)


def apply_gain(
    covariance: Covariance, gain: GainMatrix, h: MeasurementMatrix, noise: Noise
) -> Covariance:
    """The error of a state that was corrected with this gain, optimal or not."""
    factor = None
    if covariance.factor is not None:
        kept = covariance.factor - mm(gain, mm(h, covariance.factor))
        factor = lax.stop_gradient(jnp.hstack([mm(gain, noise.factor), kept]))
    return Covariance(joseph.after_gain(covariance.cov, gain, h, noise.cov), factor)
