"""Lyapunov equations. Their derivatives come from the equations themselves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.products import diagonal, identity, mm, sandwich, symmetrize
from jkf._linalg.solve import solve


def sum_by_doubling(a: Array, q: Array, most: Any) -> tuple[Array, Array]:
    """Σ Aᵏ Q Aᵏᵀ and the last power of A, doubling the terms at `most` so many times.

    It goes on until Aᵏ underflows, which is a test without units, or is about to overflow.
    """
    ceiling = float(jnp.finfo(a.dtype).max) ** (1 / 8)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        doublings, power, _ = carry
        largest = jnp.max(jnp.abs(power))
        return (doublings < most) & (largest > 0) & (jnp.abs(jnp.sum(diagonal(power))) < ceiling)

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        doublings, power, total = carry
        return doublings + 1, mm(power, power), total + sandwich(power, total)

    _, power, total = flow.while_loop(unfinished, double, (jnp.int32(0), a, q))
    return total, power


def most_doublings(like: Array) -> int:
    """More would take a mode on the unit circle for stable, by rounding."""
    return jnp.finfo(like.dtype).nmant + 3


def as_discrete(a: Array, q: Array) -> tuple[Array, Array]:
    """The discrete equation with the same solution as A X + X Aᵀ + Q = 0: a Cayley transform."""
    eye = identity(len(a), a)
    rate = jnp.sqrt(jnp.sum(jnp.abs(a * a.T)) / len(a))  # of the eigenvalues, whatever the units
    rate = jnp.where(rate > 0, rate, 1)
    inverse = solve(rate * eye - a, eye)
    return 2 * rate * inverse - eye, 2 * rate * sandwich(inverse, q)


def lyapunov_sum(continuous: bool, a: Array, q: Array, most: Any = None) -> Array:
    """The solution, or NaN unless A is stable. With `most`, the sum so far in any case."""
    a, q = as_discrete(a, q) if continuous else (a, q)
    total, power = sum_by_doubling(a, q, most_doublings(a) if most is None else most)
    return jnp.where(jnp.all(power == 0), total, jnp.nan) if most is None else total


def _defect(continuous: bool, a: Array, x: Array) -> Array:
    return -mm(a, x) - mm(x, a.T) if continuous else x - sandwich(a, x)


def solve_lyapunov(a: Array, q: Array, *, continuous: bool = False, most: Any = None) -> Array:
    """X = A X Aᵀ + Q, or in continuous time A X + X Aᵀ + Q = 0. NaN unless A is stable."""

    def solver(a: Array) -> Callable[[Any, Array], Array]:
        def solved(_: Any, right: Array) -> Array:
            x = lyapunov_sum(continuous, a, right, most)
            if not continuous or most is not None:
                return x
            # The transform costs a stiff system digits, which one correction wins back.
            return x + lyapunov_sum(continuous, a, right - _defect(continuous, a, x))

        return solved

    a, q = flow.alike((a, q))
    defect = partial(_defect, continuous, a)
    return symmetrize(lax.custom_linear_solve(defect, q, solver(a), solver(a.T)))
