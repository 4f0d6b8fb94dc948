"""One step back of the smoother of a switching model.

Given the next state x' and its mode j, later readings say nothing more of this step. So the chance
that it was in mode i is the filter's, weighed by how well i predicts x', and the state follows by
the formula of Rauch, Tung and Striebel. That is averaged over sigma points of the smoothed x',
where Barber's expectation correction (2006) takes only its mean. Each part stays a distribution.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jkf._linalg.factor import ldl
from jkf._linalg.products import diagonal, entry, eps, mm, mv, outer, sandwich, symmetrize
from jkf._model.angles import wrapped
from jkf._steps import mixtures
from jkf._steps.gaussian import Correction, Covariance, Noise
from jkf._steps.records import Link, Modes, Moments
from jkf._steps.rounding import with_diagonal
from jkf._steps.smoother import given_next, has_lost_digits
from jkf._types import StateMatrix, StateVector


class Smoothed(NamedTuple):
    modes: Modes
    """Each covariance has a bound on its rounding error. No angle is wrapped."""
    mean: StateVector
    cov: StateMatrix
    cross_cov: StateMatrix
    lost: Bool[Array, ""]


class _Pair(NamedTuple):
    """From a mode to a mode of the next step, at that one's sigma points."""

    given_next: Correction
    surprises: Float[Array, "states points"]
    """Each point, less its prediction."""

    @staticmethod
    def of(
        now: Moments, link: Link, move: StateVector, offsets: Array, angles: tuple[int, ...]
    ) -> "_Pair":
        apart = mv(link.F, wrapped(now.mean - link.start, angles))
        surprises = (move - apart)[:, None] + offsets
        return _Pair(given_next(now.covariance, link.F, Noise.of(link.Q, True)), surprises)

    def log_densities(self) -> Float[Array, "points"]:
        squares = jnp.sum(self.given_next.precision.whiten(self.surprises) ** 2, axis=0)
        return -0.5 * (squares + self.given_next.log_scale)


class _Path(NamedTuple):
    """Two successive states, given both their modes."""

    log_probability: Array
    now: Moments
    move: StateVector
    """The next state's, from its prediction."""
    cross_cov: StateMatrix


def _path(pair: _Pair, now: Moments, later: Moments, offsets: Array, shares: Array) -> _Path:
    """`shares` are the logarithms of each sigma point's part in it."""
    weights, _, log_total = mixtures.normalized(shares)
    gain, shift = pair.given_next.gain, mv(offsets, weights)
    centred = offsets - shift[:, None]
    spread = mm(centred * weights[None], centred.T)
    cov = symmetrize(pair.given_next.posterior.cov + sandwich(gain, spread))
    inherited = with_diagonal(later.covariance.error, eps(cov) * diagonal(later.covariance.cov))
    error = with_diagonal(sandwich(gain, inherited), pair.given_next.rounding)
    mean = now.mean + mv(gain, mv(pair.surprises, weights))
    own = Moments(mean, Covariance(cov, error=lax.stop_gradient(error)))
    return _Path(log_total, own, later.mean + shift, mm(spread, gain.T))


def _paths_into(
    later: Moments, link: Link, filtered: Modes, log_origins: Array, angles: tuple[int, ...]
) -> list[_Path]:
    """From each mode. Their probabilities are given the next mode."""
    states = len(later.mean)
    arms = states**0.5 * ldl(later.covariance.cov).factor()
    offsets = jnp.hstack([arms, -arms])
    pairs = [_Pair.of(now, link, later.mean, offsets, angles) for now in filtered.each]
    fits = log_origins[:, None] + jnp.stack([pair.log_densities() for pair in pairs])
    shares = mixtures.normalized(fits).logs - jnp.log(jnp.asarray(2 * states, arms.dtype))
    return [
        _path(pair, now, later, offsets, entry(shares, i))
        for i, (pair, now) in enumerate(zip(pairs, filtered.each, strict=True))
    ]


@partial(jax.jit, static_argnames="angles")
def step_back(
    later: Modes,
    filtered: Modes,
    links: tuple[Link, ...],
    log_origins: Float[Array, "modes modes"],
    angles: tuple[int, ...],
) -> Smoothed:
    """The means in `later` are moves from each mode's prediction, which may be many turns."""
    into = [
        _paths_into(own, link, filtered, entry(log_origins.T, j), angles)
        for j, (own, link) in enumerate(zip(later.each, links, strict=True))
    ]
    joint = jnp.stack([jnp.stack([path.log_probability for path in paths]) for paths in into])
    leads_to = mixtures.normalized(joint + later.log_probability[:, None])
    each = tuple(
        mixtures.merged(entry(leads_to.weights.T, i), [paths[i].now for paths in into], ())
        for i in range(len(links))
    )
    chances = mixtures.normalized(leads_to.log_total)
    whole = mixtures.merged(chances.weights, each, angles)

    paths = [path for own in into for path in own]
    weights = (leads_to.weights * chances.weights[None]).reshape(-1)
    here = mixtures.centred(weights, [path.now.mean for path in paths], angles).deviations
    following = [
        link.ahead + path.move for link, own in zip(links, into, strict=True) for path in own
    ]
    there = mixtures.centred(weights, following, angles).deviations
    terms = [path.cross_cov + outer(b, a) for path, a, b in zip(paths, here, there, strict=True)]

    cov, error = lax.stop_gradient((whole.covariance.cov, whole.covariance.error))
    before = diagonal(lax.stop_gradient(mixtures.summed_up(filtered, angles).covariance.cov))
    lost = has_lost_digits(diagonal(cov), error, before, eps(cov) ** 0.75 * before)
    cross_cov = mixtures.average(weights, terms)
    return Smoothed(Modes(chances.logs, each), whole.mean, whole.covariance.cov, cross_cov, lost)
