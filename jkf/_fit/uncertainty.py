"""What the curvature at a fit says: standard errors, and what the data leave open."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jkf._fit.objective import Objective
from jkf._fit.structures import FreeFields
from jkf._linalg.products import eps, zero_outside
from jkf._model.shapes import COVARIANCES

_FLAT = 1e-5
"""A curvature below this share of that along the axes counts as none."""


class Curvature(NamedTuple):
    scales: Array
    """Each number's standard error, were the others known."""
    directions: Array
    variances: Array
    """Along the directions, which are in units of `scales`. Zero where `flat`."""
    flat: Array

    def solve(self, gradient: Array) -> Array:
        along = jnp.sum(self.directions * (self.scales * gradient)[:, None], axis=0)
        return self.scales * jnp.sum(self.directions * (self.variances * along)[None, :], axis=1)


def curvature(objective: Objective, x: Array) -> Curvature:
    # Relative coordinates keep the Hessian inside float32's range, whatever the units.
    size = jnp.where(x == 0, 1, jnp.abs(x)) if isinstance(objective.build, FreeFields) else 1
    hessian = jax.hessian(lambda z: objective.loss(x + size * z))(jnp.zeros_like(x))
    own = jnp.abs(jnp.diagonal(hessian))
    scales = 1 / jnp.sqrt(jnp.where(own > 0, own, 1))
    values, directions = jnp.linalg.eigh(hessian * scales[:, None] * scales[None, :])
    flat = values < max(_FLAT, 1e3 * eps(x))
    return Curvature(size * scales, directions, jnp.where(flat, 0, 1 / values), flat)


class Errors(NamedTuple):
    standard: Any
    """Shaped like the estimates: infinite where the data do not identify one."""
    free: Any
    """Which of the estimates move with the parameters."""
    at_zero: dict[str, Array]
    """For each covariance, the free variances that could as well be zero."""


def _variances_at_zero(objective: Objective, x: Array) -> dict[str, Array]:
    model = objective.model(x)
    best = jnp.sum(objective.likelihood(model).value)
    at_zero = {}
    for name in COVARIANCES:
        cov = vars(model).get(name)
        if not isinstance(cov, jax.Array) or cov.ndim != 2:
            continue

        def as_good_without(keep: Array, name: str = name, cov: Array = cov) -> Array:
            value = objective.likelihood(model._with(**{name: zero_outside(keep, cov)})).value
            return jnp.sum(value) > best - 1e-4 - 8 * eps(best) * jnp.abs(best)

        if isinstance(objective.build, FreeFields) and name not in objective.build.names:
            continue
        slopes = jax.jacfwd(lambda x, name=name: jnp.diagonal(vars(objective.model(x))[name]))(x)
        free = jnp.any(slopes != 0, axis=1)
        at_zero[name] = free & jax.lax.map(as_good_without, ~np.eye(len(cov), dtype=bool))
    return at_zero


def errors(objective: Objective, x: Array) -> Errors:
    """Standard errors by the delta method, from the exact Hessian of the loss."""
    shape = curvature(objective, x)
    unravel = ravel_pytree(objective.estimates(x))[1]
    slopes = jax.jacfwd(lambda x: ravel_pytree(objective.estimates(x))[0])(x) * shape.scales[None]
    largest = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
    along = (
        jnp.matmul(
            slopes / jnp.where(largest > 0, largest, 1), shape.directions, precision="highest"
        )
        ** 2
    )
    standard = largest[:, 0] * jnp.sqrt(jnp.sum(along * shape.variances[None], axis=1))
    open_share = jnp.sum(jnp.where(shape.flat[None], along, 0), axis=1)
    standard = unravel(jnp.where(open_share > 1e-3, jnp.inf, standard))

    at_zero = _variances_at_zero(objective, x)
    if isinstance(objective.build, FreeFields):
        for name, zero in at_zero.items():
            at_zero[name] = zero = zero & jnp.isfinite(jnp.diagonal(standard[name]))
            # On the boundary, the normal approximation does not hold.
            standard[name] = jnp.where(jnp.diag(zero), jnp.nan, standard[name])
    return Errors(standard, unravel((largest[:, 0] > 0).astype(x.dtype)), at_zero)
