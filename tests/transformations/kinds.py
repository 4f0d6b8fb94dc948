"""Small models and data of each kind, as smooth functions of two numbers.

`theta[0]` scales the covariances, each at its own rate, so their ranks stay. `theta[1]` moves
every other field, and the data. All of it is arithmetic that suits NumPy and JAX alike.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

import jkf
from tests.cases import NAN, build, covariance, full_spec, plain_spec

STEPS = 4
LINEAR = ("plain", "per_step", "stationary", "diffuse", "singular", "many_sensors")
NONLINEAR = ("extended", "unscented")
KINDS = LINEAR + NONLINEAR
TRACKING = ("iterated", "switching")
"""The first also has G and R as functions, and angles. The second alternates between two modes, so
that two linear models give its exact answer."""
CYCLE, FIRST_MODE = [[0.0, 1.0], [1.0, 0.0]], [0.6, 0.4]

SERIES = {"none": (), "data": (3,), "models": (3,), "shared_gains": (96,)}
"""Gains are shared from 32 series on, and each of three devices must have as many."""

_RATES = {"Q": 0.3, "R": 0.2, "N": 0.22, "P0": -0.2}


def transition(x, u, params):
    return params["F"] @ x + 0.1 * x[::-1] ** 2


def measurement(x, u, params):
    return params["H"] @ x + 0.1 * x**2


def loading(x, u, params):
    return np.eye(2) + 0.2 * x[:, None] * params["F"]


def sensor_noise(x, u, params):
    return params["R"] * (1 + x[0] ** 2)


def modes(spec):
    return [spec, spec | {"F": -spec["F"].T, "Q": 3 * spec["Q"], "R": 0.5 * spec["R"]}]


@cache
def _fields(kind, form):
    if kind == "per_step":
        return full_spec(n=2, steps=STEPS)
    spec, rng = plain_spec(n=2, m=31 if kind == "many_sensors" else 2), np.random.default_rng(1)
    if kind == "many_sensors":
        spec["R"] = np.diag(spec["R"].diagonal())
    if kind == "singular":
        spec |= {"Q": covariance(rng, 2, rank=1), "P0": covariance(rng, 2, rank=1)}
        # The information form takes no perfect sensor, and says so in its status.
        spec["R"] = np.diag([float(form == "information"), 0.5])
    if kind == "diffuse":
        spec["P0"] = np.diag([0, 1.5])
    return spec


def _moved(value, theta):
    return value + 0.1 * theta[1] * np.cos(np.arange(value.size)).reshape(value.shape)


@dataclass(frozen=True)
class Case:
    kind: str
    form: str | None
    batching: str

    @property
    def checked(self):
        """The series whose values are checked: the first, a middle one and the last."""
        shape = SERIES[self.batching]
        return [(i,) for i in (0, shape[0] // 2, shape[0] - 1)] if shape else [()]

    @property
    def shifts(self):
        """How far theta is from that of the data, for each series' model."""
        if self.batching == "models":
            return np.array([[0, 0], [0.5, -0.2], [-0.3, 0.4]])
        return np.zeros((*SERIES[self.batching], 2))

    @property
    def u(self):
        return np.sin(np.arange(2.0 * STEPS)).reshape(STEPS, 2) if self.kind == "per_step" else None

    @property
    def raw_y(self):
        lead = () if self.batching == "models" else SERIES[self.batching]
        sensors = _fields(self.kind, self.form)["H"].shape[-2]
        y = 0.5 * np.random.default_rng(2).normal(size=(*lead, STEPS, sensors))
        y[..., [0, 2], 0] = NAN
        if self.kind == "diffuse":
            y[..., 0, :] = NAN
        if self.batching == "data":
            y[1, 1, 1] = y[2, 2] = NAN
        return y

    def y(self, theta):
        return _moved(self.raw_y, theta)

    def spec(self, theta):
        # A square, so that even a result in proportion to one covariance has a curvature.
        scales = {name: (1 + rate * theta[0]) ** 2 for name, rate in _RATES.items()}
        return {
            name: value * scales[name] if name in scales else _moved(value, theta)
            for name, value in _fields(self.kind, self.form).items()
        }

    def model(self, spec):
        if self.kind == "switching":
            return jkf.SwitchingModel(list(map(build, modes(spec))), CYCLE, FIRST_MODE)
        if self.kind == "iterated":
            return jkf.NonlinearModel(
                *(transition, measurement, spec["Q"], sensor_noise, spec["m0"], spec["P0"]),
                params={name: spec[name] for name in "FHR"},
                G=loading,
                state_angles=[0],
                measurement_angles=[1],
                iterations=2,
            )
        if self.kind in NONLINEAR:
            params = {name: spec[name] for name in "FH"}
            noises = {name: spec[name] for name in ("Q", "R", "m0", "P0")}
            return jkf.NonlinearModel(
                transition, measurement, **noises, params=params, method=self.kind
            )
        return build(spec, **self.prior)

    @property
    def prior(self):
        priors = {"stationary": {"P0": "stationary"}, "diffuse": {"diffuse": [True, False]}}
        return priors.get(self.kind, {})
