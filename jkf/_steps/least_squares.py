"""Estimating the diffuse part δ by least squares, a few rows at a time.

Each step adds whitened rows W δ ≈ w. The information matrix Σ Wᵀ W is held as a factor, so
nearly collinear rows cost half the digits that the matrix itself would. A direction too faint to
resolve is put aside and not decided: later rows can still bring it out.

The rotations carry no derivative. What they leave over is kept instead, so every derivative is
exact, even where the rank is about to change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jkf._linalg.factor import ldl, orthogonalize, reciprocal, root
from jkf._linalg.pivoted import PivotedQR, pivoted_qr
from jkf._linalg.products import (
    LOG_2PI,
    cancelled,
    clean_product,
    dot,
    eps,
    identity,
    mm,
    mv,
    sandwich,
)
from jkf._model.exporting import exportable
from jkf._types import (
    DiffuseMatrix,
    DiffuseVector,
    Scalar,
    Vector,
)


@exportable
class Posterior(NamedTuple):
    """How well δ is known: its covariance is root rootᵀ + κ null nullᵀ, as κ grows."""

    root: DiffuseMatrix
    null: DiffuseMatrix
    """Orthonormal columns, or zeros. All directions, while it is `faint`."""
    blur: Scalar
    """The relative rounding error of `null`."""
    faint: Bool[Array, ""]
    """Whether rounding hides which directions the data have fixed."""


@exportable
class Information(NamedTuple):
    """Σ Wᵀ W = factorᵀ factor + remainder. It does not depend on the data's values."""

    factor: DiffuseMatrix
    remainder: DiffuseMatrix
    sizes: DiffuseVector
    """For each column of W, the sum of its terms' squares, which sets its rounding error."""
    rows: Scalar
    """How many rows of W are not zero."""
    rank: Int[Array, ""]
    log_volume: Scalar
    """The log of the integral of exp(-½ δᵀ Σ Wᵀ W δ), over the directions that are fixed."""
    posterior: Posterior

    @staticmethod
    def none(size: int, like: Array) -> "Information":
        eye, zero = identity(size, like), jnp.zeros((), like.dtype)
        posterior = Posterior(0 * eye, eye, zero + 8 * eps(like), jnp.array(False))
        return Information(0 * eye, 0 * eye, 0 * eye[0], zero, jnp.int32(0), zero, posterior)


@exportable
class Evidence(NamedTuple):
    """Σ Wᵀ w = factorᵀ rotated + remainder, and the solution."""

    rotated: DiffuseVector
    remainder: DiffuseVector
    estimate: DiffuseVector
    """δ, with no part along the null directions."""
    misfit: Scalar
    """What the rows' own residuals leave out of the sum of squares, as rows were put aside."""

    @staticmethod
    def none(size: int, like: Array) -> "Evidence":
        zeros = jnp.zeros(size, like.dtype)
        return Evidence(zeros, zeros, zeros, zeros[0])


class Rotation(NamedTuple):
    """How the old factor and the new rows, stacked, became the new factor."""

    basis: Float[Array, "stacked diffuse"]
    leftover: Float[Array, "stacked diffuse"]
    root: DiffuseMatrix
    """A root of δ's covariance, with any part along the null directions."""
    whitened: DiffuseMatrix
    """The new factor times `root`."""


def _resolution(like: Array) -> float:
    """The share of its terms' size from which a pivot is good to three digits, or more."""
    return max(600 * eps(like), eps(like) ** 0.7)


def _rounding_of_null(
    qr: PivotedQR, remainder: DiffuseMatrix, read: Bool[Array, "diffuse"], rows: Scalar
) -> tuple[Array, Array]:
    """`blur` and `faint`. An exact null direction lies at rounding level, far below the rest.

    That level rises with the first `rows`. A column that was never `read` is null beyond doubt.
    """
    least, doubtful = _resolution(remainder), jnp.any(qr.free & read)
    smallest = jnp.min(jnp.where(doubtful & (qr.pivots > 0), qr.pivots, 1))
    put_aside = root(jnp.max(jnp.sum(qr.null * mm(remainder, qr.null), axis=0)))
    no_gap = (smallest < least ** (2 / 3)) | (put_aside > least / 16 * jnp.minimum(rows / 64, 1))
    return (8 * eps(remainder) + 4 * put_aside) / smallest, doubtful & no_gap


def _orthonormal(null: DiffuseMatrix) -> tuple[Array, Array]:
    """Orthonormal columns for those that are not zero, and the log of the volume they spanned."""
    parts = orthogonalize(null.T, jnp.zeros_like(null[0]))[0]
    mix = parts.decorrelation.T * reciprocal(root(parts.pivots))[None, :]
    columns = clean_product(null, mix, 16 * eps(null))
    return columns, 0.5 * _log_product(parts.pivots)


def _log_product(values: Vector) -> Scalar:
    """Of those that are not zero."""
    return jnp.sum(jnp.log(jnp.where(values == 0, 1, values)))


def as_faint(information: Information, faint: Bool[Array, ""]) -> Information:
    """The same, but if `faint` with no direction taken as fixed."""
    posterior = information.posterior
    null = jnp.where(faint, identity(len(posterior.null), posterior.null), posterior.null)
    blur = jnp.where(faint, 0, posterior.blur)
    return information._replace(
        posterior=Posterior(posterior.root, null, blur, faint | posterior.faint)
    )


def add_rows(
    known: Information, rows: Float[Array, "rows diffuse"], sizes: DiffuseVector
) -> tuple[Information, Rotation]:
    """The information after whitened `rows`, whose terms' squares add up to `sizes`."""
    stacked, sizes = jnp.vstack([known.factor, rows]), lax.stop_gradient(known.sizes + sizes)
    units = 1 / jnp.sqrt(jnp.where(sizes > 0, sizes, 1))
    qr = pivoted_qr(lax.stop_gradient(stacked) * units[None, :], _resolution(rows))
    factor = mm(qr.basis.T, stacked)
    leftover = stacked - mm(qr.basis, factor)
    remainder = known.remainder + mm(leftover.T, leftover)
    count = known.rows + jnp.sum(jnp.any(rows != 0, axis=1), dtype=rows.dtype)
    in_units = lax.stop_gradient(remainder) * units[:, None] * units[None, :]
    blur, faint = _rounding_of_null(qr, in_units, sizes > 0, count)

    # In the coordinates of `rough` the information is nearly I, and is safe to form.
    rough = units[:, None] * qr.inverse
    whitened = mm(factor, rough)
    near_eye = ldl(mm(whitened.T, whitened) + sandwich(rough.T, remainder))
    polish = near_eye.decorrelation.T * reciprocal(root(near_eye.pivots))[None, :]
    rotation = Rotation(qr.basis, leftover, mm(rough, polish), mm(whitened, polish))

    rank = jnp.sum(~qr.free, dtype=jnp.int32)
    # While every reading fixes a direction, a doubtful zero is better left as a flat one.
    blur = jnp.where((count == rank.astype(count.dtype)) & (blur > 256 * eps(rows)), 0, blur)
    null = units[:, None] * cancelled(qr.null, 1.0, blur)
    seen = mm(rotation.whitened.T, mm(factor, null)) + mm(rotation.root.T, remainder, null)
    # Zero in value: it is how the null directions turn when the model moves.
    null -= mm(rotation.root, seen - lax.stop_gradient(seen))
    null, log_null = _orthonormal(null)
    shortest = rotation.root - mm(null, mm(null.T, rotation.root))

    log_volume = _log_product(units) - _log_product(qr.pivots) - log_null
    log_volume += 0.5 * (rank.astype(rows.dtype) * LOG_2PI - _log_product(near_eye.pivots))
    posterior = Posterior(jnp.where(faint, rotation.root, shortest), null, blur, faint)
    return as_faint(
        Information(factor, remainder, sizes, count, rank, log_volume, posterior), faint
    ), rotation


def add_values(
    known: Evidence, values: Float[Array, "rows"], information: Information, rotation: Rotation
) -> tuple[Evidence, Array]:
    """The evidence after those rows' whitened `values`, and their squared residual."""
    stacked = jnp.concatenate([known.rotated, values])
    rotated = mv(rotation.basis.T, stacked)
    residual = stacked - mv(rotation.basis, rotated)
    remainder = known.remainder + mv(rotation.leftover.T, residual)

    standardized = mv(rotation.whitened.T, rotated) + mv(rotation.root.T, remainder)
    gap, solution = rotated - mv(rotation.whitened, standardized), mv(rotation.root, standardized)
    misfit = dot(gap, gap) + dot(solution, mv(information.remainder, solution) - 2 * remainder)
    estimate = mv(information.posterior.root, standardized)
    return Evidence(rotated, remainder, estimate, misfit), dot(residual, residual)
