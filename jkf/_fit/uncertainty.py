"""What the curvature at a fit says: standard errors, and what the data leave open."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jkf._fit.curvature import curvature
from jkf._fit.objective import Objective
from jkf._linalg.products import eps, mm, zero_outside
from jkf._model.shapes import COVARIANCES


class Errors(NamedTuple):
    standard: PyTree
    """Shaped like the estimates: infinite where the data do not identify one."""
    free: PyTree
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

        if objective.fields is not None and name not in objective.fields.names:
            continue
        slopes = jax.jacfwd(lambda x, name=name: jnp.diagonal(vars(objective.model(x))[name]))(x)
        free = jnp.any(slopes != 0, axis=1)
        at_zero[name] = free & jax.lax.map(as_good_without, ~np.eye(len(cov), dtype=bool))
    return at_zero


def errors(objective: Objective, x: Array, scales: Array) -> Errors:
    """Standard errors by the delta method, from the exact Hessian of the loss."""
    shape = curvature(objective, x, scales)
    unravel = ravel_pytree(objective.estimates(x))[1]
    slopes = jax.jacfwd(lambda x: ravel_pytree(objective.estimates(x))[0])(shape.x)
    slopes *= shape.scales[None]
    largest = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
    slopes /= jnp.where(largest > 0, largest, 1)
    standard = largest[:, 0] * jnp.linalg.norm(mm(slopes, shape.factor), axis=1)
    open_share = jnp.sum(mm(slopes, shape.flat) ** 2, axis=1)
    standard = unravel(jnp.where(open_share > 3 * eps(x) ** 0.5, jnp.inf, standard))

    at_zero = _variances_at_zero(objective, x)
    if objective.fields is not None:
        for name, zero in at_zero.items():
            at_zero[name] = zero = zero & jnp.isfinite(jnp.diagonal(standard[name]))
            # On the boundary, the normal approximation does not hold.
            standard[name] = jnp.where(jnp.diag(zero), jnp.nan, standard[name])
    return Errors(standard, unravel((largest[:, 0] > 0).astype(x.dtype)), at_zero)
