"""Each public call: how to make it, what it should return, and what it refuses."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import jax
import numpy as np

import jkf
from jkf._passes.simulation import standard_normals
from tests.transformations.kinds import KINDS, LINEAR, NONLINEAR, SERIES, STEPS, TRACKING, Case
from tests.transformations.oracle import continuous

ALL = range(STEPS)


@dataclass
class Given:
    """The arguments of a call, batched as the case says."""

    case: Case
    build: Callable
    """From a function of one spec to its result for the case's model, or batch of them."""
    y: jax.Array

    @property
    def model(self):
        return self.build(self.case.model)

    def to(self, call, **options):
        return call(self.model, self.y, self.case.u, form=self.case.form, **options)

    def inputs(self, steps):
        return None if self.case.u is None else self.case.u[steps]


@dataclass(frozen=True)
class Call:
    run: Callable
    """From `Given` to a list of arrays, with the batch axes first."""
    expected: Callable | None
    """The same list for one `oracle.Series`. None where the untransformed call is the standard."""
    refuses: dict = field(default_factory=dict)
    """For a kind or a form, a word of the message."""
    kinds: tuple = KINDS
    has_form: bool = True
    has_data: bool = True
    noise: float = 0.0
    """How far the result may differ from one compilation to another."""


def moments(out, step=-1):
    return [out.mean[..., step, :], out.cov[..., step, :, :]]


def filtered(out):
    return [*moments(out), out.log_likelihood]


def smoothed(out):
    return [out.mean, out.cov, out.log_likelihood]


def gated(given):
    outlier = 1000.0 * (np.arange(STEPS) == 2)[:, None] * np.ones(given.y.shape)
    return filtered(Given(given.case, given.build, given.y + outlier).to(jkf.filter, gate=1 - 1e-9))


def grouped(given):
    outlier = 1000.0 * np.outer(np.arange(STEPS) == 1, [1, 0])
    y = given.y + np.broadcast_to(outlier, given.y.shape)
    gate = jkf.Gate(1 - 1e-9, groups=[[0], [1]], patience=2)
    return filtered(Given(given.case, given.build, y).to(jkf.filter, gate=gate))


def gain_for(y):
    return np.cos(np.arange(2.0 * y.shape[-1])).reshape(2, -1) / y.shape[-1]


def forecast(given):
    past = Given(given.case, given.build, given.y[..., :2, :])
    return moments(past.to(jkf.forecast, steps=STEPS - 2))


def simulate(given):
    runs = None if given.case.batching in ("none", "models") else len(given.y)
    return list(jkf.simulate(jax.random.key(0), given.model, STEPS, given.case.u, runs=runs))


@cache
def normals(number, size):
    return np.asarray(standard_normals(jax.random.fold_in(jax.random.key(0), number), size, float))


def online(given):
    model, y = given.model, given.y
    first, second = (model.at(t) if model.varying else model for t in (0, 1))
    state = jkf.init(first, form=given.case.form)
    state, _ = jkf.update(first, state, y[..., 0, :], given.inputs(0))
    state = jkf.predict(first, state, given.inputs(0))
    state, _ = jkf.update(second, state, y[..., 1, :], given.inputs(1))
    return [state.mean, state.cov]


def resumed(given):
    def part(steps, state):
        def cut(name, value):
            return value[steps] if value.ndim == (2 if "offset" in name else 3) else value

        model = given.build(lambda spec: given.case.model({k: cut(k, v) for k, v in spec.items()}))
        y, u = given.y[..., steps, :], given.inputs(steps)
        return jkf.filter(model, y, u, form=given.case.form, state=state)

    first = part(slice(1), None)
    rest = part(slice(1, None), first.state)
    return [*moments(rest), first.log_likelihood + rest.log_likelihood]


def gain_schedule(given):
    observed = ~np.isnan(given.case.raw_y)
    out = jkf.gain_schedule(given.model, STEPS, observed=observed, form=given.case.form)
    return [out.cov[..., -1, :, :]]


def discretize(given):
    def system(spec):
        fields = continuous(spec)
        fields = {k: jkf.per_step(v) if v.ndim == 3 else v for k, v in fields.items()}
        return jkf.ContinuousModel(**fields | given.case.prior)

    model = given.build(system).discretize(0.7)
    return [model.F, model.Q]


_NEEDS_LINEAR = dict.fromkeys(NONLINEAR, "linear")
_NEEDS_CONSTANT = _NEEDS_LINEAR | {"per_step": "per_step"}
_NEEDS_PRIOR = {"diffuse": "diffuse"}
_OF_DRAWS = 1e-5
"""Normal draws are made in float32."""
OfModel = partial(Call, has_form=False, has_data=False)

CALLS = {
    "filter": Call(
        lambda g: filtered(g.to(jkf.filter)),
        lambda s: filtered(s.given(ALL)),
        kinds=KINDS + TRACKING,
    ),
    "grouped": Call(
        grouped,
        lambda s: filtered(s.without(1, 0).given(ALL)),
        kinds=("plain", "per_step", "extended"),
    ),
    "robust": Call(
        lambda g: smoothed(g.to(jkf.smooth, robust=4.0)),
        lambda s: s.under_student_noise(4.0),
        kinds=("plain", "stationary"),
    ),
    "gated": Call(gated, lambda s: filtered(s.given([0, 1, 3]))),
    "fixed_gain": Call(
        lambda g: moments(g.to(jkf.filter, gain=gain_for(g.y))),
        lambda s: s.under_gain(gain_for(s.y)),
        _NEEDS_LINEAR | _NEEDS_PRIOR,
    ),
    "resumed": Call(resumed, lambda s: filtered(s.given(ALL))),
    "online": Call(online, lambda s: moments(s.given([0, 1]), 1), kinds=KINDS + TRACKING),
    "log_likelihood": Call(
        lambda g: [g.to(jkf.log_likelihood)],
        lambda s: [s.given(ALL).log_likelihood],
        kinds=KINDS + TRACKING,
    ),
    "forecast": Call(forecast, lambda s: moments(s.given([0, 1]))),
    "diagnose": Call(
        lambda g: [g.to(jkf.diagnose, lags=1).standardized[..., -1, :]],
        lambda s: [s.last_standardized()],
    ),
    "smooth": Call(
        lambda g: smoothed(g.to(jkf.smooth)),
        lambda s: smoothed(s.smoothed()),
        kinds=KINDS + TRACKING,
    ),
    "lag": Call(
        lambda g: moments(g.to(jkf.smooth, lag=1), 1), lambda s: moments(s.given([0, 1, 2]), 1)
    ),
    "parallel": Call(
        lambda g: smoothed(g.to(jkf.smooth, parallel=True)),
        lambda s: smoothed(s.given(ALL)),
        dict.fromkeys(("sqrt", "diffuse", *NONLINEAR), "parallel=True cannot"),
    ),
    # No formula gives a key's draws. Their distribution is checked in test_posterior.py.
    "sample_posterior": Call(
        lambda g: [g.to(partial(jkf.sample_posterior, jax.random.key(0)))], None, noise=_OF_DRAWS
    ),
    "simulate": Call(
        simulate,
        lambda s: s.simulated(partial(normals, s.number)),
        _NEEDS_PRIOR,
        has_form=False,
        noise=_OF_DRAWS,
    ),
    "gain_schedule": Call(gain_schedule, lambda s: [s.given(ALL).cov[-1]], _NEEDS_LINEAR),
    "steady_state": OfModel(
        lambda g: [jkf.steady_state(g.model).predicted_cov],
        lambda s: [s.steady_cov()],
        _NEEDS_CONSTANT,
    ),
    "covariance_at": OfModel(
        lambda g: [jkf.covariance_at(g.model, 5)],
        lambda s: [s.predicted_cov(5)],
        _NEEDS_CONSTANT | _NEEDS_PRIOR,
    ),
    "stationary_covariance": OfModel(
        lambda g: [jkf.stationary_covariance(g.model)],
        lambda s: [s.stationary_cov()],
        _NEEDS_CONSTANT,
    ),
    "discretize": OfModel(discretize, lambda s: s.discretized(0.7), kinds=LINEAR),
}


def batchings(call):
    return tuple(SERIES) if call.has_data else ("none", "models")
