"""When the unscented transform's moments are not to be trusted.

Whether a placement can fail in each way is known before any step, and the default can in neither.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jkf._linalg.factor import is_semidefinite, root, rounding
from jkf._linalg.products import diagonal, eps, identity
from jkf._types import (
    Square,
    Vector,
)

_SHARE = 0.01
"""The error that counts, in standard deviations."""


def rounded_away(size: Vector, variance: Vector, gain: Array | float) -> Bool[Array, "size"]:
    """Whether the rounding of values of this size, times `gain`, shows beside their spread.

    Not where it would show without the gain: the sigma points are not to blame for that.
    """
    error, allowed = eps(size) / 2 * size, _SHARE * root(variance)
    return (error * gain > allowed) & (error < allowed)


def is_amplified(
    size: Vector, moved: Bool[Array, "size"], spread: Vector, noise: Vector, reach: float, n: int
) -> Bool[Array, "size"]:
    """For each channel, whether close sigma points have made too much of rounding.

    The mean is a second difference, and takes n / reach times the values' rounding. If no point
    `moved` the channel at all, the most that can be lost is a first difference.
    """
    error = eps(size) / 2 * size * n / reach
    variance = jnp.where(noise > 0, noise, spread)
    return jnp.where(
        moved, error > _SHARE * root(variance), rounded_away(size, variance, reach**-0.5)
    )


def is_indefinite(noise: Square, spread: Vector, share: float) -> Bool[Array, ""]:
    """Whether `noise`, with its scatter, is negative by more than a `share` of the variances."""
    slack = max(share, rounding(noise)) * (spread + jnp.abs(diagonal(noise)))
    lifted = noise + identity(len(noise), noise) * slack[None, :]
    return ~is_semidefinite(lifted) & jnp.isfinite(jnp.sum(lifted))
