"""The covariance of the first state."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg.lyapunov import TOLERANCE, checked_lyapunov, lyapunov_sum
from jkf._linalg.products import eps, identity, symmetrize, zero_outside
from jkf._model.base import STATIONARY, BaseModel
from jkf._model.fields import split_fields
from jkf._model.status import Status
from jkf._steps.forward import worst


def prior_cov(model: BaseModel) -> tuple[Array, Array]:
    """P0 of one model, with zeros for the diffuse states; and the status of finding it."""
    diffuse, dtype = np.array(model.diffuse), model._dtype
    status = worst()
    if model.P0 is None:
        cov = jnp.zeros((len(diffuse), len(diffuse)), dtype)
    elif model.P0 is STATIONARY:
        fields = split_fields(model)[0]
        cov, error = checked_lyapunov(
            zero_outside(~diffuse, fields.F), zero_outside(~diffuse, fields.Q)
        )
        driven = jnp.any(jnp.where(np.outer(~diffuse, diffuse), fields.F, 0) != 0)
        cov = jnp.where(driven, jnp.nan, cov)
        status = worst(
            (jnp.isnan(cov[0, 0]), Status.NOT_STATIONARY),
            (error > TOLERANCE, Status.ILL_CONDITIONED),
        )
    else:
        cov = symmetrize(model.P0)
    return zero_outside(~diffuse, cov) if diffuse.any() else cov, status


def prior_error(model: BaseModel, cov: Array) -> Array | None:
    """The rounding error of a stationary covariance: its own, and what that of Q adds up to."""
    if model.P0 is not STATIONARY:
        return None
    fields, cov = lax.stop_gradient((split_fields(model)[0], cov))
    f, q = (zero_outside(~np.array(model.diffuse), field) for field in (fields.F, fields.Q))
    eye = identity(len(f), f)
    return eps(cov) / 2 * (eye * cov + lyapunov_sum(False, f, eye * q))
