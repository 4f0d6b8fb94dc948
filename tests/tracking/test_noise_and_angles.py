"""Noise that follows the state, and headings on both sides of ±π."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import close
from tests.tracking.oracles import linearized, wrap
from tests.tracking.robot import M0, P0, STEPS, Q, U, drive, loading, robot, sense, sensor_noise

KEY = jax.random.key(0)


def wrapping(function):
    def own(x, u, params):
        value = function(x, u, params)
        return value.at[2].set(jnp.arctan2(jnp.sin(value[2]), jnp.cos(value[2])))

    return own


ANGLES = {"state_angles": [2], "measurement_angles": [-1]}


@pytest.fixture(scope="module")
def run():
    x, y = map(np.array, jkf.simulate(KEY, robot(), STEPS, U))
    y[3], y[5:9, :2] = np.nan, np.nan
    assert x[:, 2].min() < np.pi < x[:, 2].max()
    return x, y


def noise(x, u):
    return loading(x) @ Q @ loading(x).T


def diagonal_noise(x, u):
    return np.diag(sensor_noise(x, u))


def expected(y):
    spec = linearized(drive, sense, noise, diagonal_noise, M0, P0, y, U)
    return reference.kalman_smoother(spec, y)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param(
            {"G": None, "Q": lambda x, *_: loading(x) @ Q @ loading(x).T}, marks=pytest.mark.slow
        ),
        pytest.param({"Q": lambda *_: np.diag(Q)}, marks=pytest.mark.slow),
        pytest.param({"Q": jkf.per_step(np.tile(Q, (STEPS, 1, 1)))}, marks=pytest.mark.slow),
    ],
)
def test_noise_functions_against_the_reference(run, changes):
    out, wanted = jkf.smooth(robot(**changes), run[1], U), expected(run[1])
    for name in ("mean", "cov", "cross_cov", "log_likelihood"):
        close(getattr(out, name), getattr(wanted, name), 1e-9)


def test_draws_have_the_noise_of_their_state():
    model = robot(m0=[3.0, 0.0, 1.0], P0=0.0)
    x, y = jkf.simulate(KEY, model, 2, U[:2], runs=40_000)
    along = loading(np.array([3.0, 0, 1]))
    close(np.cov(x[:, 1].T), along @ Q @ along.T, 4 * (2 / 40_000) ** 0.5)
    close(np.var(y[:, 0], axis=0), [0.19, 0.2, 0.02], 4 * (2 / 40_000) ** 0.5)


@pytest.mark.parametrize(
    ("method", "wraps", "heading_variance"),
    [
        ("unscented", True, 5.0),  # the sigma points lie beyond half a turn
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("extended", True, 0.05), ("unscented", False, 5.0)]
        ),
    ],
)
def test_wrapping_changes_nothing(run, method, wraps, heading_variance):
    plain, y = robot(method=method, P0=[0.3, 0.2, heading_variance]), run[1].copy()
    y[0, 2] = np.nan
    functions = {"f": wrapping(drive), "h": wrapping(sense)} if wraps else {}
    wanted = jkf.smooth(plain, y, U)
    y[:, 2] = wrap(y[:, 2])
    out = jkf.smooth(plain.replace(**functions, **ANGLES), y, U)
    close(out.mean, np.column_stack([wanted.mean[:, :2], wrap(wanted.mean[:, 2])]), 1e-9)
    close(out.cov, wanted.cov, 1e-9)
    close(out.log_likelihood, wanted.log_likelihood, 1e-9)


@pytest.mark.slow
def test_studies_and_losses_wrap_their_errors(run):
    plain, turning = robot(), robot(**ANGLES)
    wanted, found = jkf.monte_carlo(KEY, [plain, turning], STEPS, 64, U, truth=plain)
    close(found.rmse, wanted.rmse, 1e-9)
    close(found.nees, wanted.nees, 1e-9)
    tuned = jkf.tune(turning, run[1], U, truth=run[0], free={"Q": "scale"})
    close(tuned.history[0], np.mean((jkf.filter(plain, run[1], U).mean - run[0]) ** 2), 1e-9)


@pytest.mark.slow
def test_fit_finds_the_noise_behind_G_and_inside_R():
    def noise(x, u, params):
        return jnp.exp(params) * sensor_noise(x, u)

    y = jkf.simulate(KEY, robot(**ANGLES), STEPS, U, runs=100)[1]
    guess = robot(Q=1.0, R=noise, params=1.0, **ANGLES)
    fit = jkf.fit(guess, y, U, free={"Q": "diagonal", "params": None})
    close(np.diag(fit.model.Q) / np.diag(Q), [1, 1], 0.15)
    assert abs(fit.model.params) < 3 * fit.standard_errors["params"] < 0.1
    assert fit.model.R is noise


def test_a_variance_that_turns_negative_is_flagged():
    model = jkf.NonlinearModel(sense, sense, 1.0, lambda x, u, p: 1 - u[0], P0=1.0)
    with pytest.warns(jkf.FilterWarning, match="NOT_A_COVARIANCE in the series at step 1"):
        jkf.filter(model, [0.0, 0.0], [0.0, 1.1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: robot(state_angles=[3]), "names state 3, but there are 3"),
        (lambda: robot(state_angles=[False, False, True]), "numbers of states"),
        (
            lambda: jkf.filter(robot(R=lambda x, u, _: u[2]), np.ones((2, 3)), U[:2]),
            r"R reads u\[2\]",
        ),
        (lambda: robot(iterations=0), "at least 1"),
        (
            lambda: jkf.filter(robot(Q=np.eye(3)), np.ones((2, 3)), U[:2]),
            r"G must have shape \(3, 3\)",
        ),
        (lambda: jkf.filter(robot(R=lambda *_: jnp.ones(2)), np.ones((2, 3)), U[:2]), r"R\(x, u"),
        (lambda: jkf.fit(robot(), np.ones((2, 3)), U[:2]), "R is a function"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_online_steps_count_the_states_from_G(run):
    model, y = robot(m0=None, P0=0.3), run[1][:2]
    state = jkf.predict(model, jkf.update(model, jkf.init(model), y[0], U[0])[0], U[0])
    spec = linearized(drive, sense, noise, diagonal_noise, np.zeros(3), 0.3 * np.eye(3), y, U)
    close(state.cov, reference.kalman_filter(spec, y).predicted_cov[1], 1e-9)
