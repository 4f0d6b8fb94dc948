"""The covariance half of a smoothing step, with an estimate of its rounding error.

There are two equal formulas. Subtracting (Bryson and Frazier) is stable under singular
covariances, but cancels under a wide one. Conditioning on the next state (Rauch, Tung and
Striebel) is the other way round: it magnifies the next step's error where a mode decays.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jkf._linalg import flow
from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.products import diagonal, dot, eps, identity, mm, mv, sandwich, symmetrize
from jkf._linalg.rarity import rarely
from jkf._steps.conditioning import condition
from jkf._steps.gaussian import Correction, Covariance, Noise
from jkf._steps.rounding import MOST_ERROR, unit, with_diagonal
from jkf._types import (
    Scalar,
    StateMatrix,
    StateVector,
)


class Later(NamedTuple):
    """What the later measurements say of the next state."""

    n: StateMatrix
    cov: StateMatrix
    n_error: StateMatrix
    """A bound on the rounding error of `n`. Zero unless that has lately mattered."""
    error: StateMatrix | None
    """The same of `cov`. None if the choice of formula must not use it."""


class Smoothed(NamedTuple):
    cov: StateMatrix
    cross_cov: Float[Array, "next states"]
    from_r: Float[Array, "states next"]
    from_next: Float[Array, "states next"]
    """The mean moves by `from_r @ r + from_next @ (the next state's move)`."""
    error: StateMatrix
    doubts_n: Bool[Array, ""]
    """Whether the error of `n` is worth following to the step before."""


def given_next(filtered: Covariance, f: Float[Array, "next states"], noise: Noise) -> Correction:
    """By factors in every form: the predicted covariance may have no digits left of Q."""
    if filtered.factor is None:
        cov = lax.stop_gradient(filtered.cov)
        filtered = Covariance(filtered.cov, ldl(cov, eps(cov) * diagonal(cov)).factor())
    return condition("sqrt", filtered, f, noise)


def _underflow(like: Array) -> float:
    """Below this, a variance that decays may have lost some of its terms."""
    return float(jnp.finfo(like.dtype).tiny) / eps(like)


def _error_of_conditioning(
    given: Correction,
    later: Later,
    filtered: Covariance,
    f: Float[Array, "next states"],
    noise: Noise,
) -> StateMatrix:
    gain, variances = given.gain, diagonal(filtered.cov)
    kept = identity(len(gain), gain) - mm(gain, f)
    error = mm(gain * (eps(gain) * jnp.abs(diagonal(later.cov)))[None, :], gain.T)
    error += mm(kept * (unit(filtered) * variances)[None, :], kept.T)
    # Without process noise nothing is left once the next state is known, however P was rounded.
    left = diagonal(given.posterior.cov) + mv(gain**2, diagonal(noise.cov))
    own = jnp.minimum(given.rounding, left) + eps(gain) ** 2 * variances
    error = with_diagonal(error, own + jnp.where(variances > 0, _underflow(gain), 0))
    return error if later.error is None else error + sandwich(gain, later.error)


def _error_of_filtering(filtered: Covariance, explained: StateMatrix) -> StateMatrix:
    """The rounding of the filtered covariance, as the later steps took it for process noise.

    Along a direction that is thinner than that, it is all that they knew.
    """
    kept = identity(len(explained), explained) - explained
    return mm(kept * (unit(filtered) * diagonal(filtered.cov))[None, :], kept.T)


def smooth_covariance(
    later: Later, filtered: Covariance, f: Float[Array, "next states"], noise: Noise
) -> Smoothed:
    """The state before the transition `f`, by the formula that keeps more digits."""
    carried = mm(f, filtered.cov)
    weighted = mm(later.n, carried)
    cov, nothing = symmetrize(filtered.cov - mm(carried.T, weighted)), jnp.zeros_like(carried.T)
    variances, found = lax.stop_gradient((diagonal(filtered.cov), diagonal(cov)))
    terms = variances + lax.stop_gradient(mv(carried.T**2, jnp.abs(diagonal(later.n))))

    def cancels(errors: Array) -> Array:
        return jnp.any((errors > eps(cov) ** 0.75 * found) & (variances > 0))

    # The cross covariance also cancels where the next state is far narrower than was predicted.
    predicted = lax.stop_gradient(mv(f**2, variances) + diagonal(noise.cov))
    narrowing = predicted * reciprocal(lax.stop_gradient(diagonal(later.cov)))
    weights = dot(predicted, lax.stop_gradient(jnp.abs(diagonal(later.n))))
    weights = jnp.maximum(weights, jnp.max(terms * reciprocal(found)))
    in_cross = eps(cov) * root(jnp.max(narrowing) * weights)

    def by_subtraction() -> Smoothed:
        cross = carried - mm(mm(carried, f.T) + noise.cov, weighted)
        error = with_diagonal(jnp.zeros_like(cov), 2 * eps(cov) * terms)
        return Smoothed(cov, cross, carried.T, nothing, error, jnp.array(False))

    def by_the_better() -> Smoothed:
        other = by_subtraction()
        inherited = sandwich(lax.stop_gradient(carried).T, later.n_error)
        doubts = cancels(diagonal(inherited) + eps(cov) * terms)
        other = other._replace(error=other.error + inherited, doubts_n=doubts)

        given = given_next(filtered, f, noise)
        gain = given.gain
        cross = mm(later.cov, gain.T)
        error = _error_of_conditioning(*lax.stop_gradient((given, later, filtered, f, noise)))
        error += _error_of_filtering(*lax.stop_gradient((filtered, mm(carried.T, later.n, f))))
        own = symmetrize(given.posterior.cov + mm(gain, cross))
        out = Smoothed(own, cross, nothing, gain, error, doubts)
        other = other._replace(
            cross_cov=jnp.where(_share_of_error(out) < in_cross, cross, other.cross_cov)
        )
        if later.error is None:
            return flow.select(doubts, out, other)
        return flow.select(_share_of_error(out) < _share_of_error(other), out, other)

    doubtful = cancels(eps(cov) * terms) | jnp.any(diagonal(later.n_error) > 0)
    doubtful |= in_cross > eps(cov) ** 0.5
    return rarely(doubtful, by_the_better, by_subtraction)


def _share_of_error(smoothed: Smoothed) -> Scalar:
    """Summed over the states, of which one without any digits counts as 1."""
    variances, errors = lax.stop_gradient((diagonal(smoothed.cov), diagonal(smoothed.error)))
    errors = jnp.abs(errors)
    return jnp.sum(errors * reciprocal(jnp.maximum(variances, errors)))


def rounding_of_n(n: StateMatrix, closed_loop: StateMatrix, earlier: StateMatrix) -> StateMatrix:
    """What one step back, from `n` to `earlier`, adds to the error."""
    n, closed_loop, earlier = lax.stop_gradient((n, closed_loop, earlier))
    sizes = mv(closed_loop.T**2, jnp.abs(diagonal(n))) + jnp.abs(diagonal(earlier))
    return with_diagonal(jnp.zeros_like(n), eps(n) * sizes)


def has_lost_digits(
    variances: StateVector, error: StateMatrix, filtered: StateVector, negligible: StateVector
) -> Bool[Array, ""]:
    """Whether a smoothed variance has fewer than two digits, and that is not `negligible`."""
    errors = jnp.abs(diagonal(error))  # a bound that has lost its own digits may be negative
    negligible = jnp.maximum(negligible, _underflow(errors) / eps(errors))
    return jnp.any(~(errors <= jnp.maximum(MOST_ERROR * variances, negligible)) & (filtered > 0))
