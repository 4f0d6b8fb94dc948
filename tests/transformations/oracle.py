"""What each call should return for one series, from NumPy, SciPy and `tests.reference`."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from tests import reference
from tests.cases import NAN
from tests.tracking.oracles import enumerated, under_student_noise
from tests.transformations.kinds import (
    CYCLE,
    FIRST_MODE,
    NONLINEAR,
    STEPS,
    loading,
    measurement,
    modes,
    sensor_noise,
    transition,
)


def _line(kind, g, mean, cov):
    """g(x) as slope x + offset + noise: its tangent, or the unscented transform's regression."""
    n = len(mean)
    if kind == "extended":
        slope = np.column_stack([g(mean + 1e-30j * axis).imag / 1e-30 for axis in np.eye(n)])
        return slope, g(mean) - slope @ mean, 0
    # With alpha 1, beta 2 and kappa 0, the centre counts twice in covariances and not in means.
    offsets = np.linalg.cholesky(n * cov).T
    offsets = np.vstack([np.zeros(n), offsets, -offsets])
    values = np.array([g(mean + offset) for offset in offsets])
    centre, weights = values[1:].mean(axis=0), np.array([2] + [0.5 / n] * 2 * n)
    weighted = (values - centre).T * weights
    slope = weighted @ offsets @ np.linalg.inv(cov)
    return slope, centre - slope @ mean, weighted @ (values - centre) - slope @ cov @ slope.T


def _linearized(kind, spec, y):
    """The per-step linear model that a nonlinear filter meets on these data."""
    mean, cov, rows = spec["m0"], spec["P0"], []
    for t in range(len(y)):
        H, d, scatter = _line(kind, lambda x: measurement(x, None, spec), mean, cov)
        sensors = {"H": H, "measurement_offset": d, "R": spec["R"] + scatter}
        now = reference.kalman_filter(spec | sensors | {"m0": mean, "P0": cov}, y[t : t + 1])
        F, c, scatter = _line(kind, lambda x: transition(x, None, spec), now.mean[0], now.cov[0])
        rows.append(sensors | {"F": F, "state_offset": c, "Q": spec["Q"] + scatter})
        mean, cov = F @ now.mean[0] + c, F @ now.cov[0] @ F.T + rows[-1]["Q"]
    return _tables(spec, rows)


def _about(spec, sensed, moved, noise_at):
    """One step of the iterated kind, with `h` and `f` linearised about those points."""
    H, d, _ = _line("extended", lambda x: measurement(x, None, spec), sensed, None)
    F, c, _ = _line("extended", lambda x: transition(x, None, spec), moved, None)
    noises = {"G": loading(moved, None, spec), "R": sensor_noise(noise_at, None, spec)}
    return {"H": H, "measurement_offset": d, "F": F, "state_offset": c} | noises


def _tables(spec, rows):
    return spec | {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _iterated(spec, y):
    now, rows = spec, []
    for reading in y:
        first = points = (now["m0"],) * 2
        for _ in range(2):
            out = reference.kalman_filter(now | _about(spec, points[1], *first), reading[None])
            points = points[1], out.mean[0]
        rows.append(_about(spec, *points, now["m0"]))
        out = reference.kalman_filter(now | rows[-1], reading[None])
        now = spec | {"m0": out.next_mean, "P0": out.next_cov}
    return _tables(spec, rows)


def _flat_in_first_state(spec, y, u):
    """Integrate over the first mean, in which means are linear and the likelihood Gaussian."""
    below, at, above = (
        reference.conditioned(spec | {"m0": spec["m0"] + [shift, 0]}, y, u) for shift in (-1, 0, 1)
    )
    slope = (above.log_likelihood - below.log_likelihood) / 2
    precision = 2 * at.log_likelihood - above.log_likelihood - below.log_likelihood
    loading = above.mean - at.mean
    return SimpleNamespace(
        mean=at.mean + loading * slope / precision,
        cov=at.cov + loading[:, :, None] * loading[:, None, :] / precision,
        log_likelihood=at.log_likelihood
        + (slope**2 / precision - np.log(precision / (2 * np.pi))) / 2,
    )


def _factor(cov):
    """Cholesky's, with a column of zeros wherever a singular matrix has no pivot."""
    rest, factor = cov.copy(), np.zeros_like(cov)
    for i in range(len(cov)):
        if rest[i, i] > 1e-12 * cov[i, i]:
            factor[:, i] = rest[:, i] / np.sqrt(rest[i, i])
            rest -= np.outer(factor[:, i], factor[:, i])
    return factor


@dataclass
class Series:
    kind: str
    spec: dict
    y: np.ndarray
    u: np.ndarray | None
    number: int

    def __post_init__(self):
        if self.kind == "stationary":
            self.spec = self.spec | {"P0": self.stationary_cov()}

    def given(self, steps):
        """All the states, given the measurements of these steps."""
        y = np.where(np.isin(np.arange(STEPS), steps)[:, None], self.y, NAN)
        if self.kind == "diffuse":
            return _flat_in_first_state(self.spec, y, self.u)
        if self.kind == "switching":
            return enumerated(modes(self.spec), CYCLE, FIRST_MODE, y)
        return reference.conditioned(self.linear(y), y, self.u)

    def smoothed(self):
        first = self.given(range(STEPS))
        if self.kind != "iterated":
            return first
        spec = _tables(self.spec, [_about(self.spec, x, x, x) for x in first.mean])
        again = reference.conditioned(spec, self.y)
        return SimpleNamespace(**vars(again) | {"log_likelihood": first.log_likelihood})

    def under_student_noise(self, freedom):
        spec, correction = under_student_noise(self.spec, self.y, freedom)
        out = reference.conditioned(spec, self.y)
        return [out.mean, out.cov, out.log_likelihood + correction]

    def without(self, step, sensor):
        y = self.y.copy()
        y[step, sensor] = NAN
        return replace(self, y=y)

    def linear(self, y):
        if self.kind == "iterated":
            return _iterated(self.spec, y)
        return _linearized(self.kind, self.spec, y) if self.kind in NONLINEAR else self.spec

    def last_standardized(self):
        before = self.given(range(STEPS - 1))
        _, H, _, d, _, R, _ = reference.step_of(self.linear(self.y), STEPS - 1, self.u)
        variances = np.diag(H @ before.cov[-1] @ H.T + R)
        return (self.y[-1] - H @ before.mean[-1] - d) / np.sqrt(variances)

    def under_gain(self, gain):
        """The last mean, and the covariance of its error."""
        mean, cov = self.spec["m0"], self.spec["P0"]
        for t, y in enumerate(self.y):
            F, H, c, d, Q, R, N = reference.step_of(self.spec, t, self.u)
            K = gain * ~np.isnan(y)
            kept = np.eye(len(mean)) - K @ H
            after = mean + K @ np.nan_to_num(y - H @ mean - d), kept @ cov @ kept.T + K @ R @ K.T
            seen = ~np.isnan(y)
            J = N[:, seen] @ np.linalg.pinv(R[np.ix_(seen, seen)])
            mean, rest = F @ after[0] + c + J @ (y - H @ after[0] - d)[seen], F - J @ H[seen]
            cov = rest @ after[1] @ rest.T + Q - J @ N[:, seen].T
        return after

    def simulated(self, normals):
        """`normals(size)` is the run's stream: the first state's draws, then each step's."""
        spec = self.spec
        k, size = spec["Q"].shape[-1], spec["Q"].shape[-1] + spec["R"].shape[-1]
        first, draws = np.split(normals(2 + STEPS * size), [2])
        x, rows = spec["m0"] + _factor(spec["P0"]) @ first, []
        for t, z in enumerate(draws.reshape(STEPS, size)):
            F, H, c, d, *_ = reference.step_of(spec, t, self.u)
            now = {name: value[t] if value.ndim == 3 else value for name, value in spec.items()}
            N = now.get("N", np.zeros((k, size - k)))
            w, v = np.split(_factor(np.block([[now["Q"], N], [N.T, now["R"]]])) @ z, [k])
            if self.kind in NONLINEAR:
                following, y = transition(x, None, spec), measurement(x, None, spec)
            else:
                following, y = F @ x + c, H @ x + d
            rows.append((x, y + now.get("E", np.eye(size - k)) @ v))
            x = following + now.get("G", np.eye(k)) @ w
        return [np.array(part) for part in zip(*rows, strict=True)]

    def stationary_cov(self):
        return scipy.linalg.solve_discrete_lyapunov(self.spec["F"], self.spec["Q"])

    def steady_cov(self):
        F, H, Q, R = (self.spec[name] for name in "FHQR")
        return scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)

    def predicted_cov(self, step):
        no_gaps = np.zeros((step, self.y.shape[1]))
        return reference.kalman_filter(self.spec, no_gaps).next_cov

    def discretized(self, dt):
        """F and Q by Van Loan's exponential."""
        system = continuous(self.spec)
        A, G = system["A"], system.get("G", np.eye(2))
        both = scipy.linalg.expm(dt * np.block([[-A, G @ system["Q"] @ G.T], [0 * A, A.T]]))
        return both[2:, 2:].T, both[2:, 2:].T @ both[:2, 2:]


def continuous(spec):
    """A stable system in continuous time, in which only the sensors may change with the step."""
    fields = {name: spec[name] for name in ("F", "B", "G", "Q") if name in spec}
    fields = {name: value[0] if value.ndim == 3 else value for name, value in fields.items()}
    sensors = {name: spec[name] for name in ("H", "D", "E", "R", "m0", "P0") if name in spec}
    return {"A": fields.pop("F") - 2 * np.eye(2)} | fields | sensors
