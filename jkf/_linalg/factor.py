"""Factorisations of positive semi-definite matrices.

A pivot counts as zero when it is within the rounding error of the terms that made it, so no
result depends on units and no jitter is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from jkf._linalg import flow
from jkf._linalg.derivatives import custom_jvp
from jkf._linalg.lapack import one_at_a_time
from jkf._linalg.products import (
    diagonal,
    dot,
    entry,
    eps,
    identity,
    mm,
    mv,
    outer,
    sandwich,
    symmetrize,
    with_entry,
)
from jkf._types import (
    Index,
    Square,
    Vector,
)

SMALL = 32
"""Up to this size, everything here is inline arithmetic. Beyond it, LAPACK is faster."""
_LARGEST_WRITTEN_OUT = 4


def rounding(like: Array) -> float:
    """The share of its terms' size below which a sum has fewer than two digits left."""
    return 64 * eps(like)


def reciprocal(x: Array) -> Array:
    """1 / x, and 0 where x is 0, with a finite derivative."""
    zero = x == 0
    return jnp.where(zero, 0, 1 / jnp.where(zero, 1, x))


def root(x: Array) -> Array:
    """√x, and 0 where x is not positive, with a finite derivative."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


class LDL(NamedTuple):
    """S = L diag(pivots) Lᵀ, with L unit lower triangular."""

    lower: Square
    decorrelation: Square
    """L⁻¹. It turns a vector of covariance S into uncorrelated entries."""
    pivots: Vector
    """Their variances: exactly 0 for an entry that the earlier ones determine."""

    def inverse(self) -> Square:
        """S⁻¹, or a generalised inverse that leaves out the determined entries."""
        return mm(self.decorrelation.T * reciprocal(self.pivots)[None, :], self.decorrelation)

    def factor(self) -> Square:
        """The lower triangular C with C Cᵀ = S."""
        return self.lower * root(self.pivots)[None, :]

    def dropped(self, s: Square) -> Vector:
        """A diagonal bound on what was left out of S as the rounding of a zero."""
        zero, deviations = self.pivots == 0, root(diagonal(s))
        lacking = jnp.abs(s - mm(self.lower * self.pivots[None, :], self.lower.T))
        lacking = jnp.where(zero[:, None] | zero[None, :], lacking, 0)
        return deviations * mv(lacking, reciprocal(deviations))


def _eliminate(state: LDL, i: Index, column: Array, pivot: Array) -> tuple[LDL, Array]:
    """Take entry i out of the later ones, whose covariances with it are in `column`."""
    later = np.arange(len(column), dtype=np.int32) > i
    multipliers = jnp.where(later, column * reciprocal(pivot), 0)
    size = len(state.pivots)
    own = multipliers[:size]
    return LDL(
        state.lower + outer(own, entry(identity(size, own), i)),
        state.decorrelation - outer(own, entry(state.decorrelation, i)),
        with_entry(state.pivots, i, pivot),
    ), multipliers


def _untouched(floor: Array) -> LDL:
    eye = identity(len(floor), floor)
    return LDL(eye, eye, jnp.zeros_like(floor))


def _above_floor(pivot: Array, decorrelation: Vector, floor: Vector) -> Array:
    return jnp.where(pivot <= dot(decorrelation**2, floor), 0, pivot)


def _ldl_written_out(s: Square, floor: Vector) -> LDL:
    """Elimination on what is left alone. A loop cannot shrink it, and does five times the work."""
    eye, columns, rows, pivots = identity(len(s), s), [], [], []
    rest, decorrelation = s, eye
    for i in range(len(s)):
        row, own = entry(rest, 0), entry(decorrelation, 0)
        pivot, column = _above_floor(entry(row, 0), own, floor), entry(eye, i)
        if len(rest) > 1:
            multipliers = row[1:] * reciprocal(pivot)
            column = jnp.concatenate([column[: i + 1], multipliers])
            rest = rest[1:, 1:] - outer(multipliers, row[1:])
            decorrelation = decorrelation[1:] - outer(multipliers, own)
        columns.append(column[:, None])
        rows.append(own[None])
        pivots.append(pivot[None])
    return LDL(jnp.concatenate(columns, axis=1), jnp.concatenate(rows), jnp.concatenate(pivots))


def _ldl_by_elimination(s: Array, floor: Array) -> LDL:
    def step(i: Index, carry: tuple[LDL, Array]) -> tuple[LDL, Array]:
        state, rest = carry
        row = entry(rest, i)
        pivot = _above_floor(entry(row, i), entry(state.decorrelation, i), floor)
        state, multipliers = _eliminate(state, i, row, pivot)
        return state, rest - outer(multipliers, row)

    return flow.sweep(len(s), step, (_untouched(floor), s))[0]


def _cholesky(s: Array) -> Array:
    return lax.linalg.cholesky(s, symmetrize_input=False)


def _ldl_by_cholesky(s: Array) -> LDL:
    factor = _cholesky(s)
    scale = diagonal(factor)
    lower = factor / scale[None, :]
    decorrelation = solve_triangular(lower, identity(len(s), s), lower=True, unit_diagonal=True)
    return LDL(lower, decorrelation, scale**2)


@custom_jvp
def _known_ldl(known: LDL, s: Array) -> LDL:
    """The factors of `s`, which are `known` already, with their derivative."""
    return known


@_known_ldl.defjvp
def _differentiate(primals: tuple[LDL, Array], tangents: tuple[LDL, Array]) -> tuple[LDL, LDL]:
    parts = _known_ldl(*primals)
    change = sandwich(parts.decorrelation, symmetrize(tangents[1]))
    # An entry without variance can come to vary with a later one. That takes L above its diagonal.
    earlier, known = np.tri(len(change), k=-1, dtype=bool), parts.pivots == 0
    turn = jnp.where(earlier | known[:, None], change, 0) * reciprocal(parts.pivots)[None, :]
    pivots = jnp.where(known, 0, diagonal(change))
    return parts, LDL(mm(parts.lower, turn), -mm(turn, parts.decorrelation), pivots)


def ldl(s: Square, floor: Vector | None = None) -> LDL:
    """Factor a semi-definite matrix. `floor` is the rounding error of its diagonal."""
    variances = diagonal(s)
    floor = rounding(s) * variances if floor is None else floor
    if len(s) <= _LARGEST_WRITTEN_OUT:
        return _ldl_written_out(s, floor)
    if len(s) <= SMALL:
        return _ldl_by_elimination(s, floor)

    # Missing channels arrive as empty rows, which must not cost the LAPACK route.
    empty = variances == 0
    eye = identity(len(s), s)
    filled = jnp.where(empty[:, None], eye, s)

    trial = one_at_a_time(_ldl_by_cholesky, filled)
    definite = jnp.all(empty | (trial.pivots > mv(trial.decorrelation**2, floor)))
    # A failed Cholesky factorisation must not be on the path that is differentiated.
    safe = _known_ldl(flow.select(definite, trial, LDL(eye, eye, diagonal(eye))), filled)
    safe = safe._replace(pivots=jnp.where(empty, 0, safe.pivots))
    return flow.cond(definite, lambda: safe, lambda: _ldl_by_elimination(s, floor))


def saved_ldl(s: Square) -> LDL:
    """`ldl` for a step's own covariance: reverse mode keeps the factors, and retraces no loop."""
    return _known_ldl(ldl(lax.stop_gradient(s)), s)


def orthogonalize(rows: Float[Array, "rows columns"], floor: Vector) -> tuple[LDL, Array, Array]:
    """Modified Gram-Schmidt on the first `len(floor)` rows.

    Returns the LDL of those rows' Gram matrix, which is never formed; every row's coefficients
    on the orthogonal rows; and what is left of each row.
    """

    def step(i: Index, carry: tuple[LDL, Array, Array]) -> tuple[LDL, Array, Array]:
        state, coefficients, rest = carry
        row = entry(rest, i)
        products = mv(rest, row)
        pivot = _above_floor(entry(products, i), entry(state.decorrelation, i), floor)
        state, multipliers = _eliminate(state, i, products, pivot)
        return state, with_entry(coefficients, i, multipliers), rest - outer(multipliers, row)

    start = (_untouched(floor), jnp.zeros((len(floor), len(rows)), rows.dtype), rows)
    state, coefficients, rest = flow.sweep(len(floor), step, start)
    return state, coefficients.T, rest


def triangularize(rows: Float[Array, "size columns"]) -> Square:
    """The square lower triangular C with C Cᵀ = rows rowsᵀ and no negative diagonal entry."""
    if len(rows) <= SMALL:
        floor = eps(rows) ** 2 * jnp.sum(rows**2, axis=1)
        return orthogonalize(rows, floor)[0].factor()
    lower = one_at_a_time(lambda a: jnp.linalg.qr(a, mode="r"), rows.T).T
    return jnp.where(diagonal(lower)[None, :] < 0, -lower, lower)


def is_semidefinite(s: Square, slack: float = 2e-6) -> Bool[Array, ""]:
    """Whether a symmetric matrix is a covariance. The default slack allows for float32 entries."""
    if len(s) == 1:
        return ~(s[0, 0] < 0)
    s = s + slack * len(s) * s * identity(len(s), s)
    if len(s) > SMALL:
        empty = jnp.all(s == 0, axis=1)
        filled = jnp.where(empty[:, None], identity(len(s), s), s)
        return ~jnp.isnan(one_at_a_time(_cholesky, filled)[-1, -1])

    def step(i: Index, rest: Array) -> Array:
        row = entry(rest, i)
        pivot = entry(row, i)
        # Under a pivot that is not positive, anything but a row of zeros turns into NaN.
        multipliers = jnp.where(row == 0, 0, row / jnp.where(pivot > 0, pivot, jnp.nan))
        return with_entry(rest - outer(multipliers, row), i, 0 * multipliers) * (
            1 - entry(identity(len(s), s), i)[None, :]
        )

    return ~jnp.any(jnp.isnan(flow.sweep(len(s), step, s)))
