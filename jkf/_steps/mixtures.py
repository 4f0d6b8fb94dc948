"""The moments of a mixture of Gaussians, and its weights as logarithms."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jkf._linalg.factor import root, triangularize
from jkf._linalg.products import entry, outer
from jkf._model.angles import wrapped
from jkf._steps.gaussian import Covariance
from jkf._steps.records import Modes, Moments
from jkf._types import ABSENT, Square, Vector

Weights = Float[Array, "parts"]

IMPOSSIBLE = -1e30
"""The logarithm of 0, kept finite so that derivatives are."""


def logarithm(chances: Array) -> Array:
    return jnp.where(chances > 0, jnp.log(jnp.where(chances > 0, chances, 1)), IMPOSSIBLE)


class Normalized(NamedTuple):
    weights: Array
    logs: Array
    log_total: Array


def normalized(logs: Array) -> Normalized:
    """Along the first axis."""
    largest = lax.stop_gradient(jnp.max(logs, axis=0, keepdims=True))
    shares = jnp.exp(logs - largest)
    total = jnp.sum(shares, axis=0, keepdims=True)
    own = jnp.maximum(logs - largest - jnp.log(total), IMPOSSIBLE)
    return Normalized(shares / total, own, entry(largest + jnp.log(total), 0))


def average(weights: Weights, values: Sequence[Array]) -> Array:
    return reduce(jnp.add, (entry(weights, i) * value for i, value in enumerate(values)))


class Centred(NamedTuple):
    mean: Vector
    deviations: list[Vector]

    def cov(self, weights: Weights, covs: Sequence[Square]) -> Square:
        pairs = zip(covs, self.deviations, strict=True)
        return average(weights, [cov + outer(away, away) for cov, away in pairs])


def centred(weights: Weights, means: Sequence[Vector], angles: tuple[int, ...]) -> Centred:
    """Measured from the heaviest part: angles need that, and equal means then lose no digit."""
    origin, heaviest = means[0], entry(weights, 0)
    for i, mean in enumerate(means[1:], 1):
        origin = jnp.where(entry(weights, i) > heaviest, mean, origin)
        heaviest = jnp.maximum(heaviest, entry(weights, i))
    offsets = [wrapped(mean - origin, angles) for mean in means]
    shift = average(weights, offsets)
    return Centred(wrapped(origin + shift, angles), [offset - shift for offset in offsets])


def merged(weights: Weights, parts: Sequence[Moments], angles: tuple[int, ...]) -> Moments:
    """The Gaussian of the same mean and covariance, in the form that the parts have."""
    centre, covariances = (
        centred(weights, [a.mean for a in parts], angles),
        [a.covariance for a in parts],
    )
    cov, factor, error = centre.cov(weights, [own.cov for own in covariances]), ABSENT, ABSENT
    if covariances[0].factor is not None:
        blocks = [
            root(entry(weights, i)) * jnp.hstack([own.factor, away[:, None]])
            for i, (own, away) in enumerate(zip(covariances, centre.deviations, strict=True))
        ]
        factor = triangularize(lax.stop_gradient(jnp.hstack(blocks)))
    if covariances[0].error is not None:
        error = lax.stop_gradient(average(weights, [own.error for own in covariances]))
    return Moments(centre.mean, Covariance(cov, factor, error=error))


def summed_up(modes: Modes, angles: tuple[int, ...]) -> Moments:
    plain = [Moments(own.mean, Covariance(own.covariance.cov)) for own in modes.each]
    return merged(jnp.exp(modes.log_probability), plain, angles)._replace(modes=modes)
