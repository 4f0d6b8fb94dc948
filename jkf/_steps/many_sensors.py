"""Many uncorrelated sensors, at a cost linear in their number.

Whitened, they are W y = W H x + e. With W H = basis · T, only basisᵀ W y = T x + basisᵀ e says
anything of x, and that is a measurement no larger than the state. The rest is pure noise.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jkf._linalg.factor import ldl, reciprocal
from jkf._linalg.lapack import one_at_a_time
from jkf._linalg.products import LOG_2PI, dot, gram, identity, mm, mv, outer
from jkf._steps.conditioning import condition as condition_densely
from jkf._steps.gaussian import Correction, Covariance, Noise, Precision
from jkf._types import (
    ABSENT,
    MeasurementMatrix,
    Scalar,
    SensorMask,
    SensorMatrix,
    SensorVector,
    StateMatrix,
)


class SeparateNoise(NamedTuple):
    """A diagonal R without zeros."""

    variances: SensorVector
    """Absent until a step brings its own."""


class CollapsedPrecision(NamedTuple):
    """S⁻¹ = W (basis inner basisᵀ + I - basis basisᵀ) W, with the methods of `Precision`."""

    scales: SensorVector
    """The diagonal of W: zero for a channel that is missing."""
    basis: MeasurementMatrix
    inner: Precision

    def _split(self, v: SensorVector) -> tuple[Array, Array]:
        white = self.scales * v
        informative = mv(self.basis.T, white)
        return informative, white - mv(self.basis, informative)

    def solve(self, v: SensorVector) -> SensorVector:
        informative, rest = self._split(v)
        # Hᵀ magnifies what rounding has left of the rest along the basis.
        rest -= mv(self.basis, mv(self.basis.T, rest))
        return self.scales * (mv(self.basis, self.inner.solve(informative)) + rest)

    def distance(self, v: SensorVector) -> Scalar:
        informative, rest = self._split(v)
        return self.inner.distance(informative) + dot(rest, rest)

    def whiten(self, columns: Float[Array, "sensors columns"]) -> Float[Array, "_ columns"]:
        white = self.scales[:, None] * columns
        informative = mm(self.basis.T, white)
        return jnp.vstack([self.inner.whiten(informative), white - mm(self.basis, informative)])

    def diagonal(self) -> SensorVector:
        outside = jnp.maximum(1 - jnp.sum(self.basis**2, axis=1), 0)
        return self.scales**2 * (outside + jnp.sum(self.inner.whiten(self.basis.T) ** 2, axis=0))

    def between(self, h: MeasurementMatrix) -> StateMatrix:
        """For the H that the basis came from, which has no part outside it."""
        return self.inner.between(mm(self.basis.T, self.scales[:, None] * h))

    def dense(self) -> SensorMatrix:
        inner = self.inner.dense() - identity(self.basis.shape[1], self.basis)
        white = identity(len(self.basis), inner) + mm(self.basis, inner, self.basis.T)
        return outer(self.scales, self.scales) * white

    def rank(self) -> Int[Array, ""]:
        return jnp.sum(self.scales > 0, dtype=jnp.int32) - self.basis.shape[1] + self.inner.rank()


def _collapse(
    whiten: SensorVector, h: MeasurementMatrix, observed: SensorMask
) -> tuple[MeasurementMatrix, StateMatrix]:
    """The basis and T. They have derivatives in W, but none in H.

    QR has none where W H lacks rank. But a change of W only scales the rows of a basis, which then
    keeps its rank, and is made orthonormal again.
    """
    basis, small_h = one_at_a_time(jnp.linalg.qr, whiten[:, None] * h)
    basis *= jnp.where(observed, whiten * reciprocal(lax.stop_gradient(whiten)), 1)[:, None]
    parts = ldl(gram(basis.T))
    orthonormal = mm(basis, parts.decorrelation.T * lax.rsqrt(parts.pivots)[None, :])
    return orthonormal, mm(parts.factor().T, small_h)


def condition(
    form: str, prior: Covariance, h: MeasurementMatrix, noise: SeparateNoise, observed: SensorMask
) -> Correction:
    variances = jnp.where(observed & (noise.variances > 0), noise.variances, 1)
    whiten = jnp.where(observed, 1 / jnp.sqrt(variances), 0)
    basis, small_h = _collapse(whiten, h, observed)
    eye = identity(len(small_h), h)
    white_noise = Noise(eye, jnp.zeros(len(eye), bool), eye if form == "sqrt" else ABSENT)
    inner = condition_densely(form, prior, small_h, white_noise)
    scales = jnp.sum(jnp.where(observed, jnp.log(variances) + LOG_2PI, 0))
    return inner._replace(
        gain=mm(inner.gain, basis.T) * whiten[None, :],
        precision=cast(Precision, CollapsedPrecision(whiten, basis, inner.precision)),
        log_scale=inner.log_scale + scales - len(eye) * LOG_2PI,
        exact_within=ABSENT,
    )
