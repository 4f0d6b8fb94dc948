"""Lyapunov equations. Their derivatives come from the equations themselves."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jkf._linalg import flow
from jkf._linalg.derivatives import custom_jvp
from jkf._linalg.doubling import (
    Doubled,
    as_discrete,
    most_doublings,
    rate_of,
    sum_by_doubling,
    twofold_sums,
)
from jkf._linalg.factor import reciprocal, root
from jkf._linalg.products import diagonal, eps, mm, mv, sandwich, symmetrize

TOLERANCE = 2e-3
"""Two computations that differ by more may have fewer than two correct digits."""


class Solved(NamedTuple):
    cov: Array
    error: Array
    """A rough measure of its rounding error, beside the variances."""


def _doubled(continuous: bool, a: Array, q: Array, most: int | Array | None = None) -> Doubled:
    a, q = as_discrete(a, q) if continuous else (a, q)
    found = sum_by_doubling(a, q, most_doublings(a) if most is None else most)
    if most is not None:
        return found
    return found._replace(total=jnp.where(jnp.all(found.power == 0), found.total, jnp.nan))


def lyapunov_sum(continuous: bool, a: Array, q: Array, most: int | Array | None = None) -> Array:
    """A quick solution, or NaN unless A is stable. With `most`, the sum so far in any case."""
    return _doubled(continuous, a, q, most).total


def _defect(continuous: bool, a: Array, x: Array) -> Array:
    return -mm(a, x) - mm(x, a.T) if continuous else x - sandwich(a, x)


@partial(jax.jit, static_argnums=0)
def _careful(continuous: bool, a: Array, q: Array) -> Solved:
    """With twice the digits wherever plain doubling may have lost half of them."""
    x, _, memory, strain = _doubled(continuous, a, q)
    mended = jnp.zeros_like(x)
    if continuous:
        # The transform costs a stiff system digits, which one correction wins back.
        mended = lyapunov_sum(continuous, a, q - _defect(continuous, a, x))
        x += mended
    variances, step = jnp.abs(diagonal(x)), a / rate_of(a) if continuous else a
    terms = mv(jnp.abs(step), root(variances)) ** 2
    weights = reciprocal(jnp.maximum(variances, eps(a) * terms))
    risk = eps(a) * memory * jnp.maximum(strain**2, jnp.max(terms * weights))
    risk += jnp.max(jnp.abs(diagonal(mended)) * weights) ** 2
    needed = ~(risk < eps(a) ** 0.5) | jnp.isnan(x[0, 0])

    def again() -> Solved:
        one, other = twofold_sums(continuous, a, q, needed)
        own = jnp.abs(diagonal(one))
        sizes = own + eps(a) * mv(step**2, own)  # a variance may be exactly zero
        error = jnp.max(jnp.abs(diagonal(one - other)) * reciprocal(sizes))
        return Solved(one, jnp.where(jnp.isnan(other[0, 0]), jnp.inf, error))

    return flow.cond(needed, again, lambda: Solved(x, risk))


@partial(custom_jvp, nondiff_argnums=(0,))
def _solved(continuous: bool, a: Array, q: Array) -> Solved:
    x, error = _careful(continuous, a, q)
    return Solved(symmetrize(x), error)


@_solved.defjvp
def _differentiate(
    continuous: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Solved, Solved]:
    """X moves by the solution of the same equation, with another Q."""
    (a, q), (da, dq) = primals, tangents
    out = _solved(continuous, a, q)
    pushed = dq - jax.jvp(lambda a: _defect(continuous, a, out.cov), (a,), (da,))[1]
    solvers = [lambda _, right, a=a: _careful(continuous, a, right).cov for a in (a, a.T)]
    moved = lax.custom_linear_solve(partial(_defect, continuous, a), pushed, *solvers)
    return out, Solved(symmetrize(moved), zero_from_primal(out.error, symbolic_zeros=True))


def checked_lyapunov(a: Array, q: Array, *, continuous: bool = False) -> Solved:
    """X = A X Aᵀ + Q, or in continuous time A X + X Aᵀ + Q = 0. NaN unless A is stable."""
    return _solved(continuous, *flow.alike((a, q)))


def solve_lyapunov(
    a: Array, q: Array, *, continuous: bool = False, most: Array | None = None
) -> Array:
    """The same X, and NaN too where its digits are lost. With `most`, as `lyapunov_sum`."""
    if most is None:
        x, error = checked_lyapunov(a, q, continuous=continuous)
        return x * jnp.where(error > TOLERANCE, jnp.nan, jnp.ones_like(error))
    a, q = flow.alike((a, q))
    solvers = [lambda _, right, a=a: lyapunov_sum(continuous, a, right, most) for a in (a, a.T)]
    return symmetrize(lax.custom_linear_solve(partial(_defect, continuous, a), q, *solvers))
