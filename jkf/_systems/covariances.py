"""Covariances of a constant model at a given time, and in the long run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._inference.series import in_one_dtype
from jkf._loop.batching import over_batch
from jkf._model.arrays import as_array, concrete
from jkf._model.continuous import ContinuousModel
from jkf._model.linear import Model
from jkf._model.status import Status, report, warn
from jkf._passes.prior import prior_cov
from jkf._steps.forward import worst
from jkf._systems.riccati import Riccati, check_constant
from jkf._systems.transient import Transient, solution_at
from jkf._types import Numeric


def _prior(model: Model | ContinuousModel) -> Transient:
    if not isinstance(model, ContinuousModel):
        return Transient(*prior_cov(model))
    cov = jnp.asarray(model._prior_cov())
    return Transient(cov, worst((jnp.isnan(cov[0, 0]), Status.NOT_STATIONARY)))


def _void_unless_sound(found: Transient) -> Transient:
    """A bare array has no status, so under `jit` only NaN can tell. Its derivative is NaN too."""
    factor = jnp.where(found.status == 0, jnp.ones_like(found.cov), jnp.nan)
    return found._replace(cov=found.cov * factor)


def _warn_of_lost_digits(caller: str, lost: np.ndarray, dtype: np.dtype, cure: str) -> None:
    if lost.any():
        where = f" in {lost.sum()} of {lost.size} results" * bool(lost.ndim)
        cure = "Use float64" if dtype == np.float32 else cure
        warn(
            f"ILL_CONDITIONED{where}: rounding left {caller} with fewer than two correct digits, "
            f"so it returns NaN. {cure}."
        )


@partial(jax.jit, static_argnames="bits")
def _covariance_at(model: Model | ContinuousModel, t: Array, bits: int) -> Transient:
    model, _ = in_one_dtype(model, None)
    t = t.astype(model._dtype if isinstance(model, ContinuousModel) else int)

    def at_all_times(model: Model | ContinuousModel) -> Transient:
        equation, prior = Riccati.of(model), _prior(model)

        def at(t: Array) -> Transient:
            cov, status = solution_at(bits, equation, prior.cov, t)
            status = jnp.where(prior.status == 0, status, prior.status)
            return _void_unless_sound(Transient(cov, status))

        return over_batch(at, t=(t, 0))

    return over_batch(at_all_times, model=(model, None))


def covariance_at(model: Model | ContinuousModel, t: Numeric) -> Array:
    """The filter's predicted covariance at step `t`, without gaps, in log t work.

    For a `ContinuousModel`, it is the solution of the Riccati differential equation at time `t`.
    The axes of an array `t` come after those of a batch of models. A result that cannot be
    trusted is NaN, and outside `jit` a warning says why.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.covariance_at(model, [0, 1, 2, 10**9]).ravel().round(4))
    [1.    1.5   1.6   1.618]
    """
    check_constant(model, "covariance_at")
    if any(model.diffuse):
        raise ValueError("covariance_at needs a finite P0, but the prior is diffuse.")
    t = as_array("t", t)
    known = concrete(t)
    if not isinstance(model, ContinuousModel) and t.dtype.kind not in "iu":
        raise ValueError(f"t counts steps, so it must hold integers, but it is {t.dtype}.")
    continuous = isinstance(model, ContinuousModel)
    largest = np.inf if continuous else np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    t = t.astype(float) if continuous and isinstance(t, np.ndarray) else t
    if known is not None and not (np.isfinite(known) & (known >= 0) & (known <= largest)).all():
        raise ValueError(f"t must be finite and from 0 to {largest}, but it is {known}.")
    bits = 8 * t.dtype.itemsize if known is None else int(known.max()).bit_length()
    cov, status = _covariance_at(model, t, 0 if continuous else -(-bits // 8) * 8)
    if (codes := concrete(status)) is not None and codes.any():
        sampled = "system.discretize(dt)" if continuous else "model"
        cure = f"Take every step, with jkf.gain_schedule({sampled}, steps, form='sqrt')"
        _warn_of_lost_digits("covariance_at", codes == Status.ILL_CONDITIONED, cov.dtype, cure)
        report(np.where(codes == Status.ILL_CONDITIONED, 0, codes), subject="result")
    return cov


@jax.jit
def _stationary(model: Model | ContinuousModel) -> Transient:
    model = in_one_dtype(model, None)[0]
    return over_batch(lambda model: _void_unless_sound(_prior(model)), model=(model, None))


def stationary_covariance(model: Model | ContinuousModel) -> Array:
    """The covariance that the state of a stable model settles at, with no measurements.

        P = F P Fᵀ + G Q Gᵀ          or          0 = A P + P Aᵀ + G Q Gᵀ

    A result that cannot be trusted is NaN, and outside `jit` a warning says why.

    >>> model = jkf.Model(F=0.9, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.stationary_covariance(model).round(6))
    [[5.263158]]
    """
    check_constant(model, "stationary_covariance", densities=False)
    origin = np.zeros(len(model.diffuse), int)
    cov, status = _stationary(model.replace(m0=origin, P0="stationary", diffuse=False))
    if (codes := concrete(status)) is not None:
        cure = "Write the model in other states, such as its modes, or a cascade of short filters"
        _warn_of_lost_digits("stationary_covariance", codes != 0, cov.dtype, cure)
    return cov
