"""The discrete Lyapunov equation X = A X Aᵀ + Q."""

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.products import mm, sandwich, symmetrize


def _sum_by_doubling(a: Array, q: Array) -> Array:
    """Σ Aᵏ Q Aᵏᵀ, doubling the number of terms until Aᵏ underflows: a test without units."""
    # More doublings than this would take a mode on the unit circle for stable, by rounding.
    most = jnp.finfo(a.dtype).nmant + 3

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        doublings, power, _ = carry
        return (doublings < most) & jnp.any(power != 0)

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        doublings, power, total = carry
        return doublings + 1, mm(power, power), total + sandwich(power, total)

    _, power, total = flow.while_loop(unfinished, double, (jnp.int32(0), a, q))
    return jnp.where(jnp.all(power == 0), total, jnp.nan)


def solve_lyapunov(a: Array, q: Array) -> Array:
    """X = A X Aᵀ + Q, or NaN unless A is stable. Derivatives come from the equation itself."""
    return symmetrize(
        lax.custom_linear_solve(
            lambda x: x - sandwich(a, x),
            q + 0 * a,  # inside `shard_map`, the right side must vary wherever A does
            solve=lambda _, right: _sum_by_doubling(a, right),
            transpose_solve=lambda _, right: _sum_by_doubling(a.T, right),
        )
    )
