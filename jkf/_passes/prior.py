"""The distribution of the first state."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.lyapunov import TOLERANCE, checked_lyapunov, lyapunov_sum
from jkf._linalg.products import diagonal, eps, identity, symmetrize, zero_outside
from jkf._model.base import STATIONARY, BaseModel
from jkf._model.fields import split_fields
from jkf._model.status import Status
from jkf._model.switching import SwitchingModel
from jkf._steps.diffuse import diffuse_prior
from jkf._steps.forward import worst
from jkf._steps.gaussian import Covariance
from jkf._steps.least_squares import Evidence
from jkf._steps.mixtures import summed_up
from jkf._steps.records import Modes, Moments
from jkf._steps.rounding import with_diagonal
from jkf._steps.switching import as_distributions
from jkf._types import ABSENT


def prior_cov(model: BaseModel) -> tuple[Array, Array]:
    """P0 of one model, with zeros for the diffuse states; and the status of finding it."""
    diffuse, dtype = np.array(model.diffuse), model._dtype
    status = worst()
    if model.P0 is None:
        cov = jnp.zeros((len(diffuse), len(diffuse)), dtype)
    elif isinstance(model.P0, str):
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


def prior_error(model: BaseModel, cov: Array) -> Array:
    """The rounding error of a stationary covariance: its own, and what that of Q adds up to."""
    if model.P0 is not STATIONARY:
        return ABSENT
    fields, cov = lax.stop_gradient((split_fields(model)[0], cov))
    f, q = (zero_outside(~np.array(model.diffuse), field) for field in (fields.F, fields.Q))
    eye = identity(len(f), f)
    return eps(cov) / 2 * (eye * cov + lyapunov_sum(False, f, eye * q))


def prior_moments(model: BaseModel) -> tuple[Moments, Array]:
    """One model's first state, and whether it has a stationary one if asked."""
    if isinstance(model, SwitchingModel):
        each, statuses = zip(*map(prior_moments, model.modes), strict=True)
        logs, status = as_distributions(model.prior)
        return summed_up(Modes(logs, each), model._angles.state), reduce(
            jnp.maximum, statuses, status
        )
    diffuse, mean = np.array(model.diffuse), model._first_mean()
    cov, status = prior_cov(model)
    if model.m0 is STATIONARY:
        status = jnp.maximum(status, worst((jnp.isnan(mean[0]), Status.NOT_STATIONARY)))
    covariance = Covariance(cov, error=prior_error(model, cov))
    if not diffuse.any():
        return Moments(mean, covariance), status
    loading = jnp.asarray(np.eye(len(diffuse), dtype=cov.dtype)[:, diffuse])
    covariance = covariance._replace(diffuse=diffuse_prior(loading))
    return Moments(mean, covariance, Evidence.none(loading.shape[1], cov)), status


def in_form(moments: Moments, form: str) -> Moments:
    """As a filter carries them: with their rounding errors, and factors if the form has them."""
    if moments.modes is None:
        return moments._replace(covariance=as_carried(moments.covariance, form))
    each = tuple(in_form(own, form) for own in moments.modes.each)
    return moments._replace(modes=moments.modes._replace(each=each))


def as_carried(covariance: Covariance, form: str) -> Covariance:
    covariance = covariance._replace(
        cov=symmetrize(covariance.cov)
    )  # so that a trace can see that it is
    cov = lax.stop_gradient(covariance.cov)
    error = jnp.zeros_like(cov) if covariance.error is None else covariance.error
    if form != "sqrt":
        return covariance._replace(factor=ABSENT, error=error)
    if covariance.factor is not None:
        return covariance._replace(error=error)
    # A factor cannot win back the digits that its pivots cancel.
    parts = ldl(cov)
    error = with_diagonal(error, eps(cov) * (diagonal(cov) - parts.pivots) + parts.dropped(cov))
    return covariance._replace(factor=parts.factor(), error=error)


def prior_status(moments: Moments) -> Array:
    if moments.modes is not None:
        return reduce(jnp.maximum, map(prior_status, moments.modes.each))
    if moments.covariance.error is not None:
        # jkf worked it out from checked fields. After a perfect sensor it holds mere rounding.
        return worst()
    return worst((~is_semidefinite(moments.covariance.cov), Status.NOT_A_COVARIANCE))
