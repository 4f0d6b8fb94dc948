"""Covariances of a constant model at a given time, and in the long run."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._inference.prior import prior_cov
from jkf._inference.problem import in_one_dtype
from jkf._linalg import flow
from jkf._linalg.associative import Affine, Stretch
from jkf._linalg.exponential import doubled, riccati_flow
from jkf._linalg.products import diagonal
from jkf._loop.batching import over_batch
from jkf._model.arrays import as_array, concrete
from jkf._model.continuous import ContinuousModel
from jkf._systems.riccati import Riccati, as_stretch, check_constant


def _applied(stretch: Stretch, distance: Array) -> Array:
    zero, origin = jnp.zeros_like(distance), stretch.evidence
    return Stretch(Affine(zero, origin, distance), origin, zero).then(stretch).end.cov


def _advance(
    equation: Riccati, bits: int, base: Array, start: Array, t: Array
) -> tuple[Array, Array]:
    """P a time `t` after `start`, by way of its distance from `base`; and the last closed loop."""
    terms = equation.at(base)
    if equation.continuous:
        short, halvings = riccati_flow(terms.closed_loop, terms.change, terms.information, t)
        whole = doubled(lambda stretch: stretch.then(stretch), short, halvings)
        return base + _applied(whole, start - base), whole.end.matrix

    def take_bit(_: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        left, stretch, distance = state
        distance = flow.cond(left % 2 == 1, lambda: _applied(stretch, distance), lambda: distance)
        return (
            left // 2,
            flow.cond(left > 1, lambda: stretch.then(stretch), lambda: stretch),
            distance,
        )

    _, stretch, distance = flow.sweep(bits, take_bit, (t, as_stretch(terms), start - base))
    return base + distance, stretch.end.matrix


def _at_one(bits: int, model: Any, t: Array) -> Array:
    equation = Riccati.of(model)
    first = prior = prior_cov(model)[0] if not equation.continuous else model._prior_cov()
    low = jnp.zeros_like(prior)
    if not equation.continuous:
        # After one step P is at least the process noise, which can stand in for a singular R.
        first, low = (p + equation.at(p).change for p in (prior, low))
    advance = partial(_advance, bits=bits, t=t if equation.continuous else jnp.maximum(t - 1, 0))
    # From the lowest base nothing cancels, but an unstable mode without noise would overflow.
    trial = advance(lax.stop_gradient(equation), base=lax.stop_gradient(low), start=first)[1]
    explodes = ~(jnp.abs(jnp.sum(diagonal(lax.stop_gradient(trial)))) < 100 * len(prior))
    cov = advance(equation, base=lax.stop_gradient(jnp.where(explodes, first, low)), start=first)[0]
    return jnp.where(t == 0, prior, jnp.where(t > 0, cov, jnp.nan))


@partial(jax.jit, static_argnames="bits")
def _covariance_at(model: Any, t: Array, bits: int) -> Array:
    model, _ = in_one_dtype(model, None)
    t = t.astype(model._dtype) if isinstance(model, ContinuousModel) else t

    def at_all_times(model: Any) -> Array:
        return over_batch(partial(_at_one, bits, model), t=(t, 0))

    return over_batch(at_all_times, model=(model, None))


def covariance_at(model: Any, t: Any) -> Array:
    """The filter's predicted covariance at step `t`, without gaps, in log t work.

    For a `ContinuousModel`, it is the solution of the Riccati differential equation at time `t`.
    The axes of an array `t` come after those of a batch of models.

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
    largest = (
        np.iinfo(jax.dtypes.canonicalize_dtype(t.dtype)).max if t.dtype.kind in "iu" else np.inf
    )
    if known is not None and not (np.isfinite(known) & (known >= 0) & (known <= largest)).all():
        raise ValueError(f"t must be finite and from 0 to {largest}, but it is {known}.")
    bits = 8 * t.dtype.itemsize if known is None else int(known.max()).bit_length()
    return _covariance_at(model, t, 0 if isinstance(model, ContinuousModel) else -(-bits // 8) * 8)


@jax.jit
def _stationary(model: Any) -> Array:
    def one(model: Any) -> Array:
        return model._prior_cov() if isinstance(model, ContinuousModel) else prior_cov(model)[0]

    return over_batch(one, model=(in_one_dtype(model, None)[0], None))


def stationary_covariance(model: Any) -> Array:
    """The covariance that the state of a stable model settles at, with no measurements.

        P = F P Fᵀ + G Q Gᵀ          or          0 = A P + P Aᵀ + G Q Gᵀ

    >>> model = jkf.Model(F=0.9, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.stationary_covariance(model).round(6))
    [[5.263158]]
    """
    check_constant(model, "stationary_covariance", densities=False)
    return _stationary(model.replace(P0="stationary", diffuse=False))
