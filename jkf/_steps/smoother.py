"""The covariance half of a smoothing step, with an estimate of its rounding error.

There are two equal formulas. Subtracting (Bryson and Frazier) is stable under singular
covariances, but cancels under a wide one. Conditioning on the next state (Rauch, Tung and
Striebel) is the other way round: it magnifies the next step's error where a mode decays.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal, eps, identity, mm, mv, sandwich, symmetrize
from jkf._steps.conditioning import condition
from jkf._steps.gaussian import Noise, Spread

MOST_ERROR = 0.01
"""The share of a variance that may be rounding error."""


class Later(NamedTuple):
    """What the later measurements say of the next state."""

    n: Array
    cov: Array
    error: Array | None
    """A bound on the rounding error of `cov`. None if the choice of formula must not use it."""


class Smoothed(NamedTuple):
    cov: Array
    cross_cov: Array
    from_r: Array
    from_next: Array
    """The mean moves by `from_r @ r + from_next @ (the next state's move)`."""
    error: Array


def smooth_spread(form: str, later: Later, filtered: Spread, f: Array, noise: Noise) -> Smoothed:
    """The state before the transition `f`, by the formula that keeps more digits."""
    carried = mm(f, filtered.cov)
    weighted = mm(later.n, carried)
    cov = symmetrize(filtered.cov - mm(carried.T, weighted))
    nothing, eye, unit = jnp.zeros_like(carried.T), identity(len(cov), cov), eps(cov)
    variances = lax.stop_gradient(diagonal(filtered.cov))
    terms = variances + lax.stop_gradient(mv(carried.T**2, diagonal(later.n)))

    def by_subtraction() -> Smoothed:
        cross = carried - mm(mm(carried, f.T) + noise.cov, weighted)
        return Smoothed(cov, cross, carried.T, nothing, 4 * unit * eye * terms[None, :])

    def error_of(gain: Array) -> Array:
        own = unit**2 if form == "sqrt" else unit
        predicted = mv(f**2, variances) + diagonal(noise.cov)
        fresh = unit * jnp.abs(diagonal(later.cov)) + own * predicted
        kept = eye - mm(gain, f)
        error = mm(gain * fresh[None, :], gain.T) + mm(kept * (own * variances)[None, :], kept.T)
        return error if later.error is None else error + sandwich(gain, later.error)

    def by_conditioning() -> Smoothed:
        given_next = condition("sqrt" if form == "sqrt" else "joseph", filtered, f, noise)
        gain = given_next.gain
        cross = mm(later.cov, gain.T)
        cov = symmetrize(given_next.posterior.cov + mm(gain, cross))
        out = Smoothed(cov, cross, nothing, gain, lax.stop_gradient(error_of(gain)))
        if later.error is None:
            return out
        other = by_subtraction()
        weights = reciprocal(jnp.maximum(jnp.abs(diagonal(other.cov)), diagonal(other.error)))
        worse = jnp.max(weights * diagonal(out.error)) > jnp.max(weights * diagonal(other.error))
        return flow.select(worse, other, out)

    cancels = jnp.any((diagonal(cov) < unit**0.25 * terms) & (variances > 0))
    return flow.cond(cancels, by_conditioning, by_subtraction)


def has_lost_digits(variances: Array, error: Array, filtered: Array, perfect: Array) -> Array:
    """Whether a smoothed variance has fewer than two digits. After a `perfect` reading, one may
    truly be zero."""
    errors = diagonal(error)
    zero = perfect & (errors < eps(errors) ** 0.5 * jnp.abs(diagonal(filtered)))
    return jnp.any((errors > MOST_ERROR * variances) & (diagonal(filtered) > 0) & ~zero)
