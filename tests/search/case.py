"""One problem of the search: a model's arrays, data drawn from it, and the steps to look at."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tests.cases import build
from tests.reference import step_of

AHEAD = 4
"""The steps to forecast. Inputs and per-step fields cover them."""


class Case(NamedTuple):
    spec: dict
    """Full-shape arrays, as in tests/reference.py. Without P0 the prior is stationary."""
    diffuse: tuple
    y: np.ndarray
    u: np.ndarray | None
    probes: tuple
    """The steps of the data at which moments are compared."""

    def model(self, ahead=0):
        """The jkf.Model for the data and `ahead` more steps."""
        spec = {
            name: value[: len(self.y) + ahead] if is_per_step(name, value) else value
            for name, value in self.spec.items()
        }
        stationary = "P0" not in spec and not all(self.diffuse)
        return build(spec, diffuse=self.diffuse, **{"P0": "stationary"} if stationary else {})

    def inputs(self, ahead=0):
        return None if self.u is None else self.u[: len(self.y) + ahead]

    def with_each_array(self, change):
        spec = {name: change(value) for name, value in self.spec.items()}
        u = None if self.u is None else change(self.u)
        return self._replace(spec=spec, y=change(self.y), u=u)

    def has_perfect_sensor(self):
        return _is_singular(self.spec["R"])

    def has_exact_factor(self):
        """Whether P0 can be factored without a zero that only rounding decides."""
        uncertain = self.spec["P0"].diagonal() > 0
        return not _is_singular(self.spec["P0"][np.ix_(uncertain, uncertain)])


def _is_singular(cov):
    deviations = np.sqrt(np.diagonal(cov.astype(float), axis1=-2, axis2=-1))
    if not deviations.all():
        return True
    correlation = cov / deviations[..., None] / deviations[..., None, :]
    return np.linalg.eigvalsh(correlation).min(initial=1) < 1e-12


def is_per_step(name, value):
    return value.ndim == (2 if "offset" in name else 3)


def _normal(rng, cov):
    """A draw that is exactly zero where the variance is, whatever the units."""
    deviations = np.sqrt(np.diag(cov))
    scale = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    roots = np.sqrt(np.where(values > 1e-14, values, 0))
    return deviations * (vectors @ (roots * rng.normal(size=len(cov))))


def draw_data(rng, spec, diffuse, start, steps, u):
    """Measurements from the model, with the diffuse states starting at `start`."""
    proper = ~np.array(diffuse)
    x, block = np.where(proper, spec["m0"], start), np.ix_(proper, proper)
    if "P0" in spec:
        x[proper] += _normal(rng, spec["P0"][block])
    elif proper.any():
        F, *_, Q, _, _ = step_of(spec, 0, u)
        stein = np.eye(proper.sum() ** 2) - np.kron(F[block], F[block])
        cov = scipy.linalg.lu_solve(scipy.linalg.lu_factor(stein), Q[block].ravel())
        cov = cov.reshape(F[block].shape)
        x[proper] += _normal(rng, cov) if (np.diag(cov) >= 0).all() else 0
    rows = []
    for t in range(steps):
        F, H, c, d, Q, R, N = step_of(spec, t, u)
        w, v = np.split(_normal(rng, np.block([[Q, N], [N.T, R]])), [len(x)])
        rows.append((H * x).sum(axis=1) + d + v)
        x = F @ x + c + w
    return np.array(rows)


def draw_gaps(rng, steps, sensors):
    """Where y is missing: any mix of leading, scattered, periodic, block and channel gaps."""
    missing = np.zeros((steps, sensors), bool)
    if rng.random() < 0.25:
        return missing
    if rng.random() < 0.4:
        missing[: rng.integers(1, steps // 4 + 1)] = True
    if rng.random() < 0.6:
        missing |= rng.random(missing.shape) < rng.choice([0.05, 0.2, 0.5])
    if rng.random() < 0.15:
        missing[1 : rng.integers(2, steps) : rng.integers(2, 5)] = True
    if rng.random() < 0.4:
        missing[(first := rng.integers(1, steps)) : first + rng.integers(1, steps // 3 + 1)] = True
    if sensors > 1 and rng.random() < 0.4:
        missing[: rng.integers(1, steps + 1), rng.integers(sensors)] = True
    missing[-1] &= not missing.all()
    return missing


def draw_probes(rng, y, states):
    """Both ends, the steps at which the data first fix the state, and a pair anywhere."""
    read = np.nonzero(~np.isnan(y))[0]
    counts = np.minimum([0, 1, states - 1, states, 2 * states], len(read) - 1)
    anywhere, last = rng.integers(len(y) - 1), len(y) - 1
    steps = {0, 1, *read[counts], read[0] + 1, anywhere, anywhere + 1, last - 1, last}
    return tuple(sorted(int(t) for t in steps if t <= last))
