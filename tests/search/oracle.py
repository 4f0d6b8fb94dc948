"""The right answers, by conditioning the joint Gaussian of states and measurements in 640 bits.

Nothing here comes from jkf, and there is no Kalman recursion: the covariance of all readings is
written out and factored. A diffuse state has a variance of 2²⁵⁶.
"""

from typing import NamedTuple

import flint
import numpy as np
from flint import arb, arb_mat

from tests.reference import step_of
from tests.search.case import AHEAD, is_per_step
from tests.search.precise import (
    BITS,
    NOTHING,
    entries,
    exact,
    matrix,
    product,
    stationary,
    whitener,
)

FLAT = 2.0**256
INFINITE = 2.0**140
"""A variance beyond this comes from the flat prior."""


class Moments(NamedTuple):
    """One row for each of `steps`. A variance that is truly infinite is beyond INFINITE."""

    steps: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    prior_variance: np.ndarray
    """Before any data."""
    faintest: np.ndarray
    """The least share of a reading's variance that fixed a flat direction so far."""
    least_pivot: np.ndarray
    """Of the finite entries' correlation matrix, leaving out exact zeros."""


class Answer(NamedTuple):
    predicted: Moments
    filtered: Moments
    smoothed: Moments
    forecast: Moments
    measurement: Moments
    """The forecast of y."""
    cross_cov: dict
    """cov(x[t + 1], x[t]) by t, wherever both steps are probed."""
    log_likelihood: float


def _prior(spec, diffuse, F, Q):
    proper = ~np.array(diffuse)
    cov, block = exact(FLAT * np.diag(diffuse)), np.ix_(proper, proper)
    if proper.any():
        cov[block] = spec["P0"][block] if "P0" in spec else stationary(F[block], Q[block])
    return cov


def _joint(case, probes):
    """The mean and covariance of the probed states, the readings and the forecast readings.

    Also where each step's states, and its readings, are among those variables.
    """
    exact_case = case._replace(y=np.zeros(0)).with_each_array(exact)
    spec, u, n = exact_case.spec, exact_case.u, len(case.diffuse)
    wanted = np.vstack([~np.isnan(case.y), np.zeros((AHEAD, case.y.shape[1]), bool)])
    wanted[[t for t in probes if t >= len(case.y)]] = True
    size = wanted.sum() + n * len(probes)
    means, joint, states, readings = [], np.full((size, size), arb(0)), {}, []
    varies = u is not None or any(is_per_step(*field) for field in spec.items())
    # The covariance of the present state with each variable so far.
    past = arb_mat(n, size)

    def add(mean, with_past, own, with_state):
        new = np.arange(len(means), len(means) + len(mean))
        joint[new] = entries(with_past)
        joint[np.ix_(new, new)] = own
        means.extend(mean)
        for (i, j), value in np.ndenumerate(with_state):
            past[i, int(new[j])] = value
        return new

    for t, seen in enumerate(wanted):
        if t == 0 or varies:
            F, H, c, d, Q, R, N = step_of(spec, t, u)
            f, q = matrix(F), matrix(Q)
        if t == 0:
            mean, cov = spec["m0"], matrix(_prior(spec, case.diffuse, F, Q))
        if t in probes:
            states[t] = add(mean, past, entries(cov), entries(cov))
        h = matrix(H[seen])
        with_state = cov * h.transpose()
        own = entries(h * with_state) + R[np.ix_(seen, seen)]
        readings.append(add(H[seen] @ mean + d[seen], h * past, own, entries(with_state)))
        past = (f * past).mid()
        if "N" in spec:
            for (i, j), value in np.ndenumerate(N[:, seen]):
                past[i, int(readings[t][j])] += value
        mean, cov = product(F, mean[:, None])[:, 0] + c, (f * cov * f.transpose() + q).mid()
    joint = np.where(np.tri(size, dtype=bool), joint, joint.T)
    return np.array(means), joint, states, readings


def _least_pivot(cov, rounded, prior_variance):
    variances = rounded.diagonal()
    kept = np.flatnonzero((variances > 0) & (variances < INFINITE))
    if not len(kept):
        return 1.0
    pivots = whitener(cov[np.ix_(kept, kept)], prior_variance[kept])[1] / variances[kept]
    return pivots[pivots > 0].min(initial=1.0)


def solve(case):
    with flint.ctx.workprec(BITS):
        return _solve(case)


def _solve(case):
    steps = len(case.y)
    future = (steps, steps + AHEAD - 1)
    mean, joint, states, readings = _joint(case, (*case.probes, *future))
    read = np.concatenate(readings[:steps])
    before = np.cumsum([0, *map(len, readings[:steps])])
    variances = joint.diagonal().astype(float)

    # The factor is triangular, so its first rows condition on the first readings alone.
    inverse, pivots = whitener(joint[np.ix_(read, read)])
    white = product(inverse, (exact(case.y[~np.isnan(case.y)]) - mean[read])[:, None])
    others = np.setdiff1d(np.arange(len(mean)), read)
    loading = np.empty((len(mean), len(read)), object)
    loading[others] = product(joint[np.ix_(others, read)], inverse.T)
    shares = np.where(pivots > 2.0**80, pivots / variances[read].clip(1), 1)

    def covariance(rows, columns, count):
        explained = product(loading[rows, :count], loading[columns, :count].T)
        return joint[np.ix_(rows, columns)] - explained

    def moments(at, places, counts):
        rows = []
        for t, count in zip(at, np.broadcast_to(counts, len(at)), strict=True):
            own = places[t]
            cov = covariance(own, own, count)
            rounded = cov.astype(float)
            uncertain = rounded.diagonal() > NOTHING * variances[own]
            rounded *= np.outer(uncertain, uncertain)
            moved = mean[own] + product(loading[own, :count], white[:count])[:, 0]
            faintest, least = (
                shares[:count].min(initial=1),
                _least_pivot(cov, rounded, variances[own]),
            )
            rows.append((t, moved.astype(float), rounded, variances[own], faintest, least))
        return Moments(*map(np.array, zip(*rows, strict=True)))

    probes = np.array(case.probes)
    smoothed = moments(probes, states, len(read))
    # What is left of the flat prior at step 0 is a projection, whose trace counts its directions.
    fixed = sum(case.diffuse) - round(np.trace(smoothed.cov[0]) / FLAT)
    deviance = np.log(2 * np.pi * pivots[pivots > 0]).sum() + (white.astype(float) ** 2).sum()
    return Answer(
        predicted=moments(probes, states, before[probes]),
        filtered=moments(probes, states, before[probes + 1]),
        smoothed=smoothed,
        forecast=moments(future, states, len(read)),
        measurement=moments(future, readings, len(read)),
        cross_cov={
            t: covariance(states[t + 1], states[t], len(read)).astype(float)
            for t in case.probes
            if t + 1 in case.probes
        },
        log_likelihood=(fixed * np.log(2 * np.pi * FLAT) - deviance) / 2,
    )
