"""The flat prior, against a prior of variance 1e30 in 90-digit arithmetic, and statsmodels."""

import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jkf
from tests import reference
from tests.cases import FORMS, agree, build, close, full_spec, nile, plain_spec, series, slope, unit

WIDE = 1e30
Y, U = series(steps=7, missing=0)
Y[0, 1] = Y[1] = Y[3, 0] = np.nan


def limit(spec, flags, y, u=None, fixed=None):
    flags = np.array(flags)
    p0 = spec["P0"] * np.outer(~flags, ~flags) + WIDE * np.diag(flags)
    out = reference.conditioned(spec | {"P0": p0}, y, u, digits=90)
    out.log_likelihood += (flags.sum() if fixed is None else fixed) / 2 * np.log(2 * np.pi * WIDE)
    for cov in (out.cov, out.cross_cov):
        cov[np.abs(cov) > 1e20] *= np.inf
    return out


@pytest.mark.parametrize(
    ("form", "flags"), [*((form, [True] * 3) for form in FORMS), ("joseph", [True, False, True])]
)
@pytest.mark.slow
def test_smoother_with_every_field_and_gaps_in_the_diffuse_phase(form, flags):
    spec = full_spec(steps=7)
    out = jkf.smooth(build(spec, diffuse=flags), Y, U, form=form)
    agree(out, limit(spec, flags, Y, U), ("mean", "cov", "cross_cov", "log_likelihood"), 1e-9)


@pytest.mark.slow
def test_filter_and_online_steps():
    spec = full_spec()
    model = build(spec, diffuse=True)
    out, state = jkf.filter(model, Y, U), jkf.init(model)
    for t in range(5):
        state = jkf.update(model, state, Y[t], U[t])[0]
        expected = limit(spec, [True] * 3, Y[: t + 1], U)
        close(out.cov[t], expected.cov[t], 1e-9)
        close(out.mean[t], expected.mean[t], 1e-9)
        close(state.cov, expected.cov[t], 1e-9)
        state = jkf.predict(model, state, U[t])
    assert np.isinf(out.cov[0]).all()


@pytest.mark.slow
def test_a_state_that_no_sensor_sees_stays_flat():
    spec = plain_spec(n=2, m=1) | {"F": np.array([[1, 0.5], [0, 1]]), "H": np.array([[0.0, 1.0]])}
    out = jkf.smooth(build(spec, diffuse=True), Y[:, :1])
    expected = limit(spec, [True, True], Y[:, :1], fixed=1)
    assert np.isinf(out.cov[:, 0, 0]).all()
    close(out.cov[:, 1, 1], expected.cov[:, 1, 1])
    close(out.mean[:, 1], expected.mean[:, 1])
    close(out.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize("names", [("Q", "R", "N", "B"), ("F", "H")])
@pytest.mark.slow
def test_gradient(names):
    spec, rng = full_spec(), np.random.default_rng(0)
    changes = {name: rng.normal(size=spec[name].shape) for name in names}
    changes |= {name: c @ c.T for name, c in changes.items() if name in "QR"}

    def moved(h):
        return spec | {name: spec[name] + h * change for name, change in changes.items()}

    found = jax.grad(lambda h: jkf.log_likelihood(jkf.Model(**moved(h), diffuse=True), Y, U))(0.0)
    ends = [limit(moved(h), [True] * 3, Y, U).log_likelihood for h in (-1e-6, 1e-6)]
    close(found, np.diff(ends)[0] / 2e-6, 1e-6)


def test_nile():
    model = unit(Q=1469.1, R=15099.0, P0=None, diffuse=True)
    close(jkf.log_likelihood(model, nile()), -632.5456, 1e-7)


def by_statsmodels(spec, y, flags):
    n = len(flags)
    peer = KalmanSmoother(y.shape[1], n, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["design"], peer["obs_cov"], peer["transition"] = spec["H"], spec["R"], spec["F"]
    peer["selection"], peer["state_cov"] = np.eye(n), spec["Q"]
    start = Initialization(n)
    for kind, block in (("diffuse", (0, sum(flags))), ("stationary", (sum(flags), n))):
        if block[0] < block[1]:
            start.set(block, kind)
    peer.initialize(start)
    return peer.smooth()


@pytest.mark.parametrize("flags", [(False,) * 3, (True, False, False), (True,) * 3])
@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.slow
def test_statsmodels_agrees_on_arima(flags, noise):
    loading = np.array([0.0, 1.0, 0.4])
    spec = {
        "F": np.array([[1.0 if flags[0] else 0.8, 1, 0], [0, 0.5, 1], [0, -0.3, 0]]),
        "H": np.array([[1.0, 1.0, 0.0]]),
        "Q": np.outer(loading, loading),
        "R": np.array([[noise]]),
    }
    y = series(steps=40, m=1, missing=0.15)[0].cumsum(axis=1)
    y[1] = np.nan
    out = jkf.smooth(build(spec, P0="stationary", diffuse=flags), y)
    peer = by_statsmodels(spec, y, flags)
    close(out.log_likelihood, peer.llf_obs.sum() + sum(flags) / 2 * np.log(2 * np.pi), 1e-9)
    close(out.mean, peer.smoothed_state.T, 1e-8)
    close(out.cov, peer.smoothed_state_cov.transpose(2, 0, 1), 1e-8)


@pytest.mark.parametrize("blind_steps", [1, 2])
@pytest.mark.slow
def test_gradient_in_entries_that_are_exactly_zero(blind_steps):
    """With two blind steps, the first sensor reads on while the second state is still flat."""
    eye, y = np.eye(2), series(steps=5, missing=0)[0] + 1e3
    spec = {"F": eye, "H": eye, "Q": eye, "R": eye, "m0": np.zeros(2), "P0": eye}
    y[:blind_steps, 1] = np.nan

    def moved(h):
        return spec | {"F": eye + h * np.eye(2, k=1), "H": eye + 2 * h * np.eye(2, k=1)}

    def found(h):
        model = jkf.Model(**moved(h), diffuse=True)
        return jkf.log_likelihood(model, y), jkf.smooth(model, y).mean[0, 0]

    ends = [limit(moved(h), [True] * 2, y) for h in (-1e-7, 1e-7)]
    in_likelihood, in_mean = jax.jacfwd(found)(0.0)
    close(in_likelihood, (ends[1].log_likelihood - ends[0].log_likelihood) / 2e-7, 1e-6)
    expected = (ends[1].mean - ends[0].mean)[0, 0] / 2e-7
    close(in_mean, expected, 1e-6)


@pytest.mark.slow
def test_gradients_when_a_state_stays_flat():
    def model(h):
        return jkf.Model(F=[[1, 0.5], [0, 0.9 + h]], H=[0, 1 + h], Q=1.0, R=0.0, diffuse=True)

    def value(h):
        return jkf.log_likelihood(model(h), Y[:, :1])

    close(jax.grad(value)(0.0), slope(value), 1e-8)

    def in_noise(h):
        return jkf.smooth(model(0.0).replace(R=1 + h), Y[:, :1]).mean[0, 1]

    close(jax.grad(in_noise)(0.0), slope(in_noise), 1e-8)
