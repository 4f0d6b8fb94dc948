"""NumPy and SciPy answers for the tracking features. Nothing here comes from jkf."""

from itertools import pairwise, product
from types import SimpleNamespace

import numpy as np
from scipy.special import gammaln, logsumexp

from tests import reference


def wrap(angles):
    return np.angle(np.exp(1j * np.asarray(angles)))


def slope_of(g, x):
    return np.column_stack([g(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(len(x))])


def linearized(f, h, noise, r, m0, P0, y, u):
    """The per-step linear model that an extended filter meets. `noise` and `r` are functions."""
    mean, cov, rows = np.asarray(m0, float), P0, []
    for t in range(len(y)):
        H = slope_of(h, mean)
        row = {"H": H, "measurement_offset": h(mean) - H @ mean, "R": r(mean, u[t])}
        still = {"F": np.eye(len(mean)), "Q": 0 * cov, "m0": mean, "P0": cov}
        now = reference.kalman_filter(row | still, y[t : t + 1])
        mean, cov = now.mean[0], now.cov[0]
        F, Q = slope_of(lambda x, t=t: f(x, u[t]), mean), noise(mean, u[t])
        rows.append(row | {"F": F, "Q": Q, "state_offset": f(mean, u[t]) - F @ mean})
        mean, cov = f(mean, u[t]), F @ cov @ F.T + Q
    tables = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return tables | {"m0": np.asarray(m0, float), "P0": P0}


def enumerated(specs, transition, prior, y):
    """All states and modes given all measurements, from every sequence of modes."""
    paths, found, logs = [], [], []
    for path in product(range(len(specs)), repeat=len(y)):
        chance = prior[path[0]] * np.prod([transition[a][b] for a, b in pairwise(path)])
        if chance > 0:
            spec = {name: np.array([specs[i][name] for i in path]) for name in "HR"}
            spec |= {name: np.array([specs[i][name] for i in (*path[1:], 0)]) for name in "FQ"}
            found.append(reference.conditioned(specs[path[0]] | spec, y))
            logs.append(np.log(chance) + found[-1].log_likelihood)
            paths.append(np.eye(len(specs))[list(path)])
    weights = np.exp(logs - logsumexp(logs))
    mean = np.tensordot(weights, [own.mean for own in found], 1)
    away = np.array([own.mean - mean for own in found])
    covs = np.array([own.cov for own in found]) + away[..., None] * away[..., None, :]
    cross = np.array([own.cross_cov for own in found]) + away[:, 1:, :, None] * away[:, :-1, None]
    return SimpleNamespace(
        mean=mean,
        cov=np.tensordot(weights, covs, 1),
        cross_cov=np.tensordot(weights, cross, 1),
        mode_probability=np.tensordot(weights, paths, 1),
        log_likelihood=logsumexp(logs),
    )


def student_weight(spread, noise, innovation, freedom):
    """One reading's weight, and what integrating over it adds to its Gaussian log-likelihood."""
    nis = np.sum(innovation**2 / np.diag(spread + noise))
    weight = 1 / (1 + nis / 50 * min(nis / 50, 50))
    for _ in range(4):
        precision = np.linalg.inv(spread + noise / weight)
        share, residual = noise / weight @ precision, noise / weight @ precision @ innovation
        squares = residual @ np.linalg.solve(noise, residual)
        weight = (freedom + np.trace(share)) / (freedom + squares)
    a, b = freedom / 2, (freedom + np.trace(share)) / 2
    constant = gammaln(b) - gammaln(a) + a * np.log(a) - b * np.log(b) + b - a
    return weight, constant + a * (np.log(weight) - weight + 1)


def under_student_noise(spec, y, freedom):
    """The model with each step's R as the filter weighs it, and the likelihood's correction."""
    noises, correction, now = [], 0.0, spec
    for row in y:
        seen = ~np.isnan(row)
        H, weight = spec["H"][seen], 1.0
        if seen.any():
            given = H @ now["P0"] @ H.T, spec["R"][np.ix_(seen, seen)], row[seen] - H @ now["m0"]
            weight, own = student_weight(*given, freedom)
            correction += own
        noises.append(spec["R"] / weight)
        out = reference.kalman_filter(now | {"R": noises[-1]}, row[None])
        now = spec | {"m0": out.next_mean, "P0": out.next_cov}
    return spec | {"R": np.array(noises)}, correction


def by_differences(function, x, step=1e-6):
    return (function(x + step) - function(x - step)) / (2 * step)
