import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamax import nonlinear_gaussian_ssm as dynamax
from filterpy.kalman import ExtendedKalmanFilter

import jkf
from tests import reference
from tests.cases import PER_STEP, SMOOTHED, agree, close, plain_spec, series, slope

METHODS = ("extended", pytest.param("unscented", marks=pytest.mark.slow))
Y, U = series()
SPEC = plain_spec() | {"B": np.ones((3, 2))}
SPEC["R"] = SPEC["R"] * np.linspace(1, 2, 12)[:, None, None]


def linear_f(x, u, params):
    return params["F"] @ x + params["B"] @ u


def linear_h(x, u, params):
    return params["H"] @ x


def disguised(method, spec=SPEC):
    noise = {"Q": spec["Q"], "R": jkf.per_step(spec["R"]), "m0": spec["m0"], "P0": spec["P0"]}
    params = {name: spec[name] for name in "FBH"}
    return jkf.NonlinearModel(linear_f, linear_h, **noise, params=params, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_linear_model_gives_the_linear_results(method):
    model, expected = disguised(method), reference.kalman_filter(SPEC, Y, U)
    agree(jkf.filter(model, Y, U), expected, (*PER_STEP, "log_likelihood"))
    agree(jkf.smooth(model, Y, U, form="sqrt"), reference.kalman_smoother(SPEC, Y, U), SMOOTHED)
    close(jkf.forecast(model, Y[:11], U, steps=1).measurement_cov[0], expected.innovation_cov[-1])
    state = jkf.predict(model.at(0), jkf.update(model.at(0), jkf.init(model), Y[0], U[0])[0], U[0])
    close(state.cov, expected.predicted_cov[1])

    score = jax.grad(jkf.log_likelihood)(model, Y, U)
    moved = lambda h: reference.kalman_filter(SPEC | {"F": SPEC["F"] + h}, Y, U).log_likelihood  # noqa: E731
    close(score.params["F"].sum(), slope(moved), 1e-7)


@pytest.mark.slow
def test_a_gated_batch_in_float32():
    other, y = SPEC | {"F": -SPEC["F"]}, Y.copy()
    y[2] = 1e3
    models = jax.tree.map(
        lambda a: a.astype(np.float32),
        jkf.stack([disguised("unscented", s) for s in (SPEC, other)]),
    )
    out = jkf.smooth(models, np.float32(y), np.float32(U), gate=1 - 1e-12)
    y[2] = np.nan
    assert out.mean.dtype == np.float32
    close(out.mean[1], reference.kalman_smoother(other, y, U).mean, 1e-4)


def swing(x, u=None, params=None):
    return jnp.array(
        [x[0] + 0.1 * x[1], x[1] - 0.1 * (9.0 if params is None else params) * jnp.sin(x[0])]
    )


def shadow(x, *_):
    return jnp.sin(x[:1])


PENDULUM = jkf.NonlinearModel(
    lambda *a: 0.95 * swing(*a), shadow, Q=0.002, R=0.01, m0=[1, 0], P0=0.05
)
SWINGS = np.sin(np.cos(0.3 * np.arange(30)) * 0.9 ** np.arange(30))[:, None]


def test_extended_filter_matches_filterpy():
    peer, means = ExtendedKalmanFilter(2, 1), []
    peer.x, peer.P, peer.Q, peer.R = (
        np.array(getattr(PENDULUM, k)) for k in ("m0", "P0", "Q", "R")
    )
    for y in SWINGS:
        peer.update(y, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
        means.append(peer.x)
        peer.F = 0.95 * np.array([[1, 0.1], [-0.9 * np.cos(peer.x[0]), 1]])
        peer.predict()
        peer.x = 0.95 * np.array(swing(means[-1]))
    out = jkf.filter(PENDULUM, SWINGS)
    close(out.mean, means)
    close(out.state.cov, peer.P)


@pytest.mark.slow
@pytest.mark.lenient
def test_unscented_smoother_matches_dynamax():
    points = dynamax.UKFHyperParams()
    m = PENDULUM.replace(method="unscented", sigma_points=points)
    params = dynamax.ParamsNLGSSM(m.m0, m.P0, m.f, m.Q, shadow, m.R)
    peer, out = (
        dynamax.unscented_kalman_smoother(params, jnp.array(SWINGS), points),
        jkf.smooth(m, SWINGS),
    )
    # The peer adds 1e-9 to each matrix that it inverts.
    close(out.mean, peer.smoothed_means, 1e-5)
    close(out.cov, peer.smoothed_covariances, 1e-5)


def test_sigma_points_average_across_the_cut():
    def wrap(angle):
        return (angle + np.pi) % (2 * np.pi) - np.pi

    compass = jkf.NonlinearModel(
        lambda x, *_: x,
        lambda x, *_: wrap(x),
        0.0,
        0.04,
        3.1,
        0.04,
        method="unscented",
        residual=lambda a, b: wrap(a - b),
    )
    close(jkf.filter(compass, [wrap(3.3)]).mean, [[3.2]])


@pytest.mark.slow
def test_fit_and_study():
    truth = PENDULUM.replace(params=9.0, Q=2e-4, P0=1e-3, m0=[0.5, 0])
    y = jkf.simulate(jax.random.key(0), truth, 200)[1]
    fit = jkf.fit(truth.replace(params=7.0, R=1.0), y, free=("params", "R"))
    assert fit.log_likelihood > jkf.log_likelihood(truth, y)
    close(fit.model.params, 9, 0.05)
    close(jkf.monte_carlo(jax.random.key(0), truth, 20, 2000).nees, np.full(20, 2), 0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x, *_: x[:, None]}, r"f must return shape \(2,\).* \(2, 1\)"),
        ({"h": lambda x, *_: x}, r"h must return shape \(1,\).* \(2,\)"),
        ({"residual": lambda a, b: jnp.tile(a - b, 2)}, r"residual must return shape \(1,\)"),
        ({"method": "particle"}, "method must be one of"),
        ({"P0": "stationary"}, "give it a P0"),
        ({"f": np.eye(2)}, "f must be a function"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        jkf.filter(PENDULUM.replace(**changes), SWINGS)


def test_linear_only_calls_refuse():
    for call in (
        jkf.steady_state,
        lambda m: jkf.filter(m, SWINGS, parallel=True),
        lambda m: jkf.fit_em(m, SWINGS),
    ):
        with pytest.raises(ValueError, match=r"(?i)nonlinear"):
            call(PENDULUM)
