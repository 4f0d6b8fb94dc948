"""The QR factorisation with column pivoting, which reveals the rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import dot, entry, identity, mv, outer
from jkf._linalg.solve import first_largest


class PivotedQR(NamedTuple):
    """X `inverse` = `basis`, and X `null` = `residual`. Columns beyond the rank are zero."""

    basis: Array
    """Orthonormal columns."""
    inverse: Array
    pivots: Array
    """The diagonal of the triangular factor, the largest first."""
    free: Array
    """Which columns of X were never a pivot. Each has a column of `null`, with a 1 in its row."""
    null: Array
    residual: Array


def pivoted_qr(x: Array, least: float) -> PivotedQR:
    """Gram-Schmidt, which takes the longest column that is left until none is above `least`."""
    eye = identity(x.shape[1], x)

    def take_longest(i: Array | int, qr: PivotedQR) -> PivotedQR:
        lengths = jnp.sum(qr.residual**2, axis=0)
        chosen = first_largest(jnp.where(qr.free, lengths, -1))
        column, weights = (mv(a, chosen.astype(x.dtype)) for a in (qr.residual, qr.null))
        # A second pass keeps the basis orthogonal, however much the first one cancelled.
        column -= mv(qr.basis, mv(qr.basis.T, column))
        length = jnp.sqrt(dot(column, column))
        taken = length > least
        scale = jnp.where(taken, 1 / jnp.where(taken, length, 1), 0)
        column, weights, place = scale * column, scale * weights, entry(eye, i)
        overlaps = mv(qr.residual.T, column)
        return PivotedQR(
            basis=qr.basis + outer(column, place),
            inverse=qr.inverse + outer(weights, place),
            pivots=qr.pivots + jnp.where(taken, length, 0) * place,
            free=qr.free & ~(chosen & taken),
            null=qr.null - outer(weights, overlaps),
            residual=qr.residual - outer(column, overlaps),
        )

    start = PivotedQR(jnp.zeros_like(x), 0 * eye, 0 * eye[0], jnp.ones(len(eye), bool), eye, x)
    qr = flow.sweep(len(eye), take_longest, start)
    return qr._replace(null=jnp.where(qr.free[None, :], qr.null, 0))
