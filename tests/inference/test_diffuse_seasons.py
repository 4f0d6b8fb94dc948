"""Flat priors whose first readings are nearly collinear, against least squares."""

from itertools import combinations
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jkf
from jkf.models import add, local_level, local_linear_trend, seasonal
from tests.cases import FORMS, NAN, close, every_form, noise, slope
from tests.reference import conditioned

DAYS = np.arange(730)
ANGLE = 2 * np.pi * DAYS / 365.25
DAILY = 10 + 3 * np.sin(ANGLE) + np.cos(2 * ANGLE) + noise(730, 0)


def least_squares(model, y, steps=None, h=None):
    """The states of a model without process noise and with R = 1, given `y`."""
    f, h = np.float64(model.F), np.float64(model.H)[0] if h is None else h
    powers = np.array([np.linalg.matrix_power(f, t) for t in range(steps or len(y))])
    seen = np.flatnonzero(~np.isnan(y))
    q, r = np.linalg.qr(h @ powers[seen])
    roots, fitted = powers @ np.linalg.inv(r), q.T @ y[seen]
    squares, freedom = np.sum((y[seen] - q @ fitted) ** 2), len(seen) - len(f)
    deviance = squares + freedom * np.log(2 * np.pi) + np.log(r.diagonal() ** 2).sum()
    return SimpleNamespace(
        mean=roots @ fitted,
        cov=roots @ roots.mT,
        log_likelihood=-deviance / 2,
        in_r=(squares - freedom) / 2,
    )


def within(mean, cov, expected, step, deviations=1e-6):
    scale = np.sqrt(np.diagonal(expected.cov[step], axis1=-2, axis2=-1))
    assert np.abs((mean - expected.mean[step]) / scale).max() < deviations
    off = (cov - expected.cov[step]) / scale[..., None] / scale[..., None, :]
    assert np.abs(off).max() < 2 * deviations


@every_form
def test_a_trend_and_quarters_with_early_gaps(form):
    y = [5, NAN, 7, NAN, 6, 9, 8, 5, 7, 10, 9, 6]
    out = jkf.smooth(add(local_linear_trend(0, 0), seasonal(4)), y, form=form)
    close(out.mean[0], [5.625, 0.25, -0.75, 2.25, 0.125])
    close(out.cov[0].diagonal(), [0.632292, 0.0125, 0.179167, 0.2625, 0.132292], 1e-6)


@every_form
def test_a_yearly_season(form):
    out = jkf.smooth(add(local_level(0.01), seasonal(365.25, harmonics=2)), DAILY, form=form)
    close(out.mean[0, 0], 9.877782, 1e-7)
    close(out.cov[0, 0, 0], 0.211421, 3e-6)


def test_the_likelihood_of_three_harmonics():
    model = add(local_level(0.01), seasonal(365.25, harmonics=3))
    close(jkf.log_likelihood(model, DAILY), -1058.2069, 1e-7)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_fit_of_three_harmonics():
    fit = jkf.fit(add(local_level(0.01), seasonal(365.25, harmonics=3)), DAILY, free="R")
    assert fit.status == jkf.FitStatus.CONVERGED
    assert fit.log_likelihood > -1058.2069


@pytest.mark.slow
@pytest.mark.optimized
def test_hours_in_float32_with_any_two_early_gaps():
    y = np.float32(np.tile(5 + 0.1 * np.arange(96) + noise(96, 1), (91, 1)))
    for series, gaps in zip(y, combinations(range(14), 2), strict=True):
        series[list(gaps)] = NAN
    with jax.enable_x64(False):
        model = add(local_linear_trend(0, 0), seasonal(24))
        out = jax.device_get(jkf.smooth(model, y[..., None]))
    assert out.mean.dtype == np.float32
    for series, mean, cov in zip(y, out.mean, out.cov, strict=True):
        within(mean, cov, least_squares(model, np.float64(series)), slice(None), 1e-3)


@pytest.fixture(scope="module")
def rigid():
    return add(local_level(0.0), seasonal(365.25, harmonics=2))


@pytest.fixture(scope="module")
def y():
    y = DAILY[:240].copy()
    y[:9] = y[11:20:2] = y[100:130] = NAN
    return y


@pytest.mark.slow
class TestEveryCall:
    def test_filter_and_resumption(self, rigid, y):
        first = jkf.filter(rigid, y[:120], keep=("mean", "cov"))
        rest = jkf.filter(rigid, y[120:], keep=("mean", "cov"), state=first.state)
        assert np.isinf(first.cov[:16, 0, 0]).all()
        for t in (25, 60):
            within(first.mean[t], first.cov[t], least_squares(rigid, y[: t + 1]), t, 1e-5)
        expected = least_squares(rigid, y)
        within(rest.mean[-1], rest.cov[-1], expected, -1)
        close(first.log_likelihood + rest.log_likelihood, expected.log_likelihood)

    def test_online(self, rigid, y):
        state = jkf.init(rigid)
        for reading in y[:60]:
            state = jkf.predict(rigid, jkf.update(rigid, state, reading)[0])
        within(state.mean, state.cov, least_squares(rigid, y[:60], 61), 60)

    def test_lag(self, rigid, y):
        out = jkf.smooth(rigid, y, lag=70)
        for t in (0, 12, 100, 200):
            within(out.mean[t], out.cov[t], least_squares(rigid, y[: t + 71]), t)

    def test_gate(self, rigid, y):
        wild = np.arange(len(y)) == 150
        out = jkf.smooth(rigid, y + 50 * wild, gate=1 - 1e-9)
        within(out.mean, out.cov, least_squares(rigid, np.where(wild, NAN, y)), slice(None))

    def test_forecast(self, rigid, y):
        out = jkf.forecast(rigid, y, steps=100)
        within(out.mean, out.cov, least_squares(rigid, y, len(y) + 100), slice(len(y), None))

    def test_posterior_draws(self, rigid, y):
        draws = np.asarray(jkf.sample_posterior(jax.random.key(0), rigid, y, draws=2000))
        close(draws[:, 1:], draws[:, :-1] @ np.asarray(rigid.F).T, 1e-7)
        within(draws[:, 0].mean(0), np.cov(draws[:, 0].T), least_squares(rigid, y), 0, 0.07)

    @pytest.mark.parametrize("form", [FORMS[0], FORMS[-1]])
    def test_gradient_of_the_likelihood(self, rigid, y, form):
        found, h = jax.grad(jkf.log_likelihood)(rigid, y, form=form), np.asarray(rigid.H)[0]
        close(found.R[0, 0], least_squares(rigid, y).in_r, 1e-8)
        in_h = [
            slope(lambda step, e=e: least_squares(rigid, y, h=h + step * e).log_likelihood)
            for e in np.eye(5)
        ]
        close(found.H[0], in_h, 1e-7)

    def test_gradient_of_a_smoothed_mean(self, rigid, y):
        h, turn = np.asarray(rigid.H)[0], noise(5, 2)
        found = jax.grad(lambda a: jkf.smooth(rigid.replace(H=h + a * turn), y).mean[0, 1])(0.0)
        close(found, slope(lambda a: least_squares(rigid, y, h=h + a * turn).mean[0, 1]), 1e-6)

    def test_a_long_gap_before_a_mode_that_decays(self):
        """After 300 steps that mode is 1e-90 of the other, but as flat as ever."""
        turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
        f, y = turn @ np.diag([1, 0.5]) @ turn.T, noise(30, 3)
        model = jkf.Model(F=f, H=[1, 0], Q=1.0, R=1.0, diffuse=True)
        late = jkf.smooth(model, np.r_[np.full(300, NAN), y])
        prior = {"m0": np.zeros(2), "P0": 1e30 * np.eye(2), "H": np.eye(1, 2), "R": np.eye(1)}
        expected = conditioned(prior | {"F": f, "Q": np.eye(2)}, y[:, None], digits=90)
        within(late.mean[300:], late.cov[300:], expected, slice(None))


@pytest.mark.slow
def test_a_parabola_in_raw_years_beside_a_dummy_that_never_comes():
    """At first the parabola is all but a line, and must not be taken for one."""
    t, z, y = np.arange(200) / 365, noise(200, 0), noise(200, 1)
    raw = np.column_stack([t**0, 2000 + t, (2000 + t) ** 2, z, 0 * t])
    model = jkf.Model(F=np.eye(5), H=jkf.per_step(raw[:, None]), Q=0.0, R=1.0, diffuse=True)
    out = jkf.filter(model, y, keep=("mean", "cov"))
    finite = np.flatnonzero(np.isfinite(out.cov[:, 3, 3]))
    assert finite.min() > 2
    assert len(finite) > 150
    for step in finite:
        inverse = np.linalg.pinv(np.column_stack([t**0, t, t**2, z])[: step + 1])[3]
        assert abs(out.mean[step, 3] - inverse @ y[: step + 1]) < 0.01 * np.linalg.norm(inverse)
