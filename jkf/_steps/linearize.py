"""Standing in for a nonlinear function with a linear one, so that the linear steps apply."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.products import mm, symmetrize
from jkf._model.fields import Fields
from jkf._model.nonlinear import Functions


class Line(NamedTuple):
    """g(x) ≈ value + slope (x - mean) + N(0, scatter)."""

    value: Array
    slope: Array
    scatter: Any


def sigma_axes(cov: Array) -> tuple[Array, Array]:
    """C with C Cᵀ = cov, and its inverse on the directions that have any variance."""
    parts = ldl(cov)
    return parts.factor(), reciprocal(root(parts.pivots))[:, None] * parts.unmix


def _by_sigma_points(
    g: Callable[[Array], Array],
    difference: Any,
    mean: Array,
    axes: Any,
    placement: tuple[float, ...],
) -> Line:
    """The least-squares line through the sigma points: it has the unscented transform's moments."""
    (alpha, beta, kappa), n, (factor, inverse) = placement, len(mean), axes
    reach = alpha**2 * (n + kappa)
    offsets = reach**0.5 * jnp.vstack([jnp.zeros_like(mean), factor.T, -factor.T])
    values = jax.vmap(g)(mean[None] + offsets)
    # Taken from the centre's value, angles on both sides of ±π average properly.
    centre = values[0]
    around = jax.vmap(difference, (0, None))(values[1:], centre)
    odd, even = (around[:n] - around[n:]) / 2, (around[:n] + around[n:]) / 2
    shift = jnp.sum(even, axis=0) / reach
    bends = even - shift[None]
    own_weight = 1 - n / reach + 1 - alpha**2 + beta
    scatter = mm(bends.T, bends) / reach + own_weight * shift[:, None] * shift[None, :]
    return Line(centre + shift, mm(odd.T, inverse) / reach**0.5, symmetrize(scatter))


def _line(functions: Functions, g: Any, difference: Any, mean: Array, axes: Any) -> Line:
    if functions.method == "unscented":
        return _by_sigma_points(g, difference, mean, axes, functions.sigma_points)
    slope, value = jax.jacfwd(lambda x: (g(x),) * 2, has_aux=True)(mean)
    return Line(value, slope, None)


def linearize_sensor(
    functions: Functions, mean: Array, axes: Any, fields: Fields
) -> tuple[Fields, Array, Array]:
    """H and R around this state, the expected measurement, and the innovation."""
    line = _line(
        functions, lambda x: functions.measurement(x, fields.u), functions.difference, mean, axes
    )
    # A user's residual may mix channels, so it must not see the NaN of a missing one.
    innovation = functions.difference(
        jnp.where(jnp.isnan(fields.y), line.value, fields.y), line.value
    )
    r = None if line.scatter is None else fields.R + line.scatter
    return Fields(H=line.slope, R=r), line.value, innovation


def linearize_motion(
    functions: Functions, mean: Array, axes: Any, fields: Fields
) -> tuple[Fields, Array]:
    """F and Q around this state, and the expected next state."""
    line = _line(functions, lambda x: functions.transition(x, fields.u), jnp.subtract, mean, axes)
    return Fields(
        F=line.slope, Q=None if line.scatter is None else fields.Q + line.scatter
    ), line.value
