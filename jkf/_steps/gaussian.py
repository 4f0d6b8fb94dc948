"""The values that steps pass to each other."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg.factor import ldl, root, rounding
from jkf._linalg.products import diagonal, dot, mm, mv, zero_outside

LOG_2PI = 1.8378770664093453


class Spread(NamedTuple):
    """The uncertainty of a state: the covariance `cov + κ flat flatᵀ`, as κ grows without bound."""

    cov: Array
    factor: Any = None
    """In the square-root form, C with C Cᵀ = cov. Derivatives travel in `cov` alone."""
    flat: Any = None
    """Under a diffuse prior, the directions of which nothing is known yet, as columns."""

    def total(self) -> Array:
        """The covariance as users see it: infinite along flat directions."""
        return self.cov if self.flat is None else unbounded(self.cov, outer_flat(self.flat))


def flat_product(a: Array, b: Array) -> Array:
    """A B with exact zeros where the terms cancel, so that no rounding error counts as flat."""
    return cancelled(mm(a, b), mm(jnp.abs(a), jnp.abs(b)))


def cancelled(value: Array, terms: Array) -> Array:
    """Zero where `value` is only what rounding left of terms of this size. Its derivative stays."""
    residue = jnp.abs(value) <= float(jnp.finfo(value.dtype).eps) ** 0.75 * terms
    return value - lax.stop_gradient(jnp.where(residue, value, 0))


def outer_flat(flat: Array) -> Array:
    return flat_product(flat, flat.T)


def unbounded(cov: Array, flat_cov: Array) -> Array:
    return jnp.where(flat_cov == 0, cov, jnp.where(flat_cov > 0, jnp.inf, -jnp.inf))


class Noise(NamedTuple):
    """A noise covariance, with what the forms need to know of it."""

    cov: Array
    exact: Array
    """For each channel, whether it adds no noise to that of the channels before it."""
    factor: Any = None

    @staticmethod
    def of(cov: Array, factored: bool, source: Array | None = None) -> "Noise":
        """`source` is the matrix that `cov` was subtracted from, which sets its rounding error."""
        floor = None if source is None else rounding(cov) * diagonal(lax.stop_gradient(source))
        parts = ldl(lax.stop_gradient(cov), floor)
        return Noise(cov, parts.pivots == 0, parts.factor() if factored else None)

    def only(self, observed: Array) -> "Noise":
        factor = None if self.factor is None else jnp.where(observed[:, None], self.factor, 0)
        return Noise(zero_outside(observed, self.cov), self.exact | ~observed, factor)


class Precision(NamedTuple):
    """S⁻¹ = unmixᵀ diag(weights) unmix, over the channels that carry information."""

    unmix: Array
    weights: Array

    def solve(self, v: Array) -> Array:
        return mv(self.unmix.T, self.weights * mv(self.unmix, v))

    def distance(self, v: Array) -> Array:
        """vᵀ S⁻¹ v."""
        unmixed = mv(self.unmix, v)
        return dot(self.weights * unmixed, unmixed)

    def between(self, h: Array) -> Array:
        """Hᵀ S⁻¹ H."""
        unmixed = mm(self.unmix, h)
        return mm(unmixed.T * self.weights[None, :], unmixed)

    def dense(self) -> Array:
        return mm(self.unmix.T * self.weights[None, :], self.unmix)

    def rank(self) -> Array:
        return jnp.sum(self.weights > 0, dtype=jnp.int32)


class Correction(NamedTuple):
    """What a measurement does, whatever its value."""

    gain: Array
    precision: Any
    posterior: Any
    log_scale: Array
    """log det(2π S)."""
    slack: Any
    """How far each unmixed innovation may lie from 0: finite only where it is known exactly.
    None if no channel can be."""
    lost: Array
    """Whether rounding left a variance with fewer than two digits."""


def corrected(
    gain: Array,
    unmix: Array,
    variances: Array,
    floors: Array,
    exact: Array,
    posterior: Spread,
    lost: Any = False,
) -> Correction:
    """Assemble a correction from the unmixed innovations' variances, 0 for those left out.

    `floors` are those variances' rounding errors. Only an `exact` channel can truly have no
    variance: for any other, that is a breakdown, and the likelihood is NaN.
    """
    used = variances != 0
    safe = jnp.where(used, variances, 1)
    logs = jnp.where(used, jnp.log(safe) + LOG_2PI, jnp.where(exact, 0, jnp.nan))
    return Correction(
        gain=gain,
        precision=Precision(unmix, jnp.where(used, 1 / safe, 0)),
        posterior=posterior,
        log_scale=jnp.sum(logs),
        slack=jnp.where(exact & ~used, 8 * root(lax.stop_gradient(floors)), jnp.inf),
        lost=lost | jnp.any(~exact & (variances <= floors)),
    )


def innovation_sizes(cov: Array, h: Array, noise_cov: Array) -> Array:
    """The size of the terms that add up to each innovation variance."""
    return mv(h**2, diagonal(cov)) + diagonal(noise_cov)


def drop_level(floors: Array, exact: Array) -> Array:
    """Where a channel is left out: a noisy one only when its variance has no digit left."""
    return jnp.where(exact, floors, floors / 64)
