"""Sigma points so far apart that wrapping an angle folds their differences.

The values alone cannot tell that from angles on both sides of ±π, which are meant to wrap. The
tangents can: they say how far a channel moves from the centre to each point.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jkf._model.angles import TURN, among, wrapped
from jkf._steps.missing import only_backwards
from jkf._types import (
    SensorVector,
    SigmaPoints,
)

Difference = Callable[[Array, Array], Array]

_FAR = 1414.2
"""A factor that takes a difference of rounding's size well clear of it, and is no whole turn."""


def _has_tangents(g: Callable[[Array], Array], x: Array) -> bool:
    """An unscented model's functions need not have derivatives."""
    try:
        jax.eval_shape(lambda x: jax.jvp(g, (x,), (x,)), x)
    except Exception:
        return False
    return not only_backwards(g, x)


def _tangents(g: Callable[[Array], Array], points: SigmaPoints) -> tuple[Array, Array]:
    """How far `g` would move from the centre to each point, by its slope here and there."""

    def along(x: Array, step: Array) -> Array:
        return jax.jvp(g, (x,), (step,))[1]

    steps, n = points[:, 1:] - points[:, :1], len(points)
    ahead = jax.vmap(along, (None, 1), 1)(points[:, 0], steps[:, :n])
    return jnp.hstack([ahead, -ahead]), jax.vmap(along, 1, 1)(points[:, 1:], steps)


def unwrap(
    g: Callable[[Array], Array],
    angles: tuple[int, ...],
    points: SigmaPoints,
    values: Float[Array, "size points"],
) -> tuple[Array, Array | None]:
    """The `values` less the first, where each angle has as many whole turns as its tangents say;
    and the channels in which they leave that open. None if `g` has no tangents."""
    plain, points = (values[:, 1:] - values[:, :1]).T, lax.stop_gradient(points)
    if not _has_tangents(g, points[:, 0]):
        return wrapped(plain, angles).T, None
    here, there = (own.T for own in lax.stop_gradient(_tangents(g, points)))
    # A bearing's tangent can be steep at one end, but then the two disagree.
    agree = jnp.abs(here - there) < TURN / 4
    guide = jnp.where(agree, (here + there) / 2, 0)
    turns = jnp.where(among(angles, plain), jnp.round((plain - guide) / TURN), 0)
    far = (here * there > 0) & (jnp.minimum(jnp.abs(here), jnp.abs(there)) > TURN / 2)
    return (plain - TURN * turns).T, jnp.any(among(angles, plain) & far & ~agree, axis=0)


def _behaviour(
    difference: Difference, centre: SensorVector, far: SensorVector
) -> tuple[Array, Array]:
    """For each channel, whether the residual is a subtraction up to whole turns, and whether
    it wraps a difference of `far`."""

    def moved(by: Array) -> Array:
        return difference(centre + by, centre)

    ones = jnp.ones_like(far)
    found, slope = jax.jvp(moved, (far,), (ones,))
    subtracts, farther = jnp.abs(slope - 1) < 1e-3, jnp.abs(moved(_FAR * far))
    # Rounding can swallow a tiny difference too, but only wrapping keeps a larger one as small.
    return subtracts, subtracts & (jnp.abs(found - far) > far / 2) & (farther > 0) & (farther < far)


def unfold(
    g: Callable[[Array], Array],
    difference: Difference,
    points: SigmaPoints,
    values: Float[Array, "sensors points"],
    around: Float[Array, "sensors points-1"],
) -> tuple[Array, Array | None]:
    """`around`, the residuals of the `values` from the first, put right where that can be done;
    and the channels that stay folded. None if the functions have no derivatives to tell by."""
    plain = values[:, 1:] - values[:, :1]
    points, centre, known = lax.stop_gradient((points, values[:, 0], plain))
    if not (
        _has_tangents(g, points[:, 0]) and _has_tangents(lambda y: difference(y, centre), centre)
    ):
        return around, None
    here, there = lax.stop_gradient(_tangents(g, points))

    # A bearing's tangent can be steep at one end, but passes half a turn at both only if it folds.
    least = jnp.minimum(jnp.abs(here), jnp.abs(there))
    most = jnp.maximum(jnp.abs(here), jnp.abs(there))
    backwards = (here * there >= 0) & (around * (here + there) < 0)
    reached = jnp.where(backwards, most, jnp.where(here * there > 0, least, 0))
    far = jnp.max(jnp.where(jnp.isfinite(reached), reached, 0), axis=1)
    subtracts, folded = _behaviour(difference, centre, far)

    # If `g` itself does not wrap, its plain differences follow the tangents, and are the true ones.
    straight = jnp.max(jnp.abs(known - here) + jnp.abs(known - there), axis=1) < far / 4
    # Where nothing wrapped they are also spared the rounding of adding π, which alpha amplifies.
    unwrapped = subtracts[:, None] & (jnp.abs(around - known) < jnp.abs(known) / 2)
    return jnp.where(unwrapped | (folded & straight)[:, None], plain, around), folded & ~straight
