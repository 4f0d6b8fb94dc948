"""Each loss has the value that the NumPy reference gives it, and is at its minimum."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jkf
from tests import reference
from tests.cases import build, close

SLOW, STEPS = pytest.mark.slow, 30
SPEC = {
    "F": np.array([[0.9, 0.3], [0, 0.8]]),
    "H": np.array([[1.0, 0], [1, 1]]),
    "Q": np.eye(2),
    "R": np.diag([2.0, 5.0]),
    "m0": np.zeros(2),
    "P0": 4 * np.eye(2),
    "B": np.array([[1.0], [0.5]]),
    "D": np.sin(np.arange(2.0 * STEPS)).reshape(STEPS, 2, 1),
}


def logs(series=3):
    """From another system than the model's, with gaps in the readings and in the truth."""
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(series, STEPS, 1)), np.zeros((series, STEPS, 2))
    for t in range(1, STEPS):
        drift = 0.95 * x[:, t - 1] + u[:, t - 1] @ SPEC["B"].T
        x[:, t] = drift + 0.7 * rng.standard_t(5, (series, 2))
    y = x @ SPEC["H"].T + SPEC["D"][..., 0] * u + 2 * rng.normal(size=x.shape)
    x[rng.random(x.shape) < 0.3] = y[rng.random(y.shape) < 0.15] = np.nan
    return x, y, u


X, Y, U = logs()
HIDDEN = np.random.default_rng(1).random(Y.shape) < 0.3


def mean_square(errors, weights=1.0):
    weights = np.where(np.isnan(errors), 0, weights)
    return np.nansum(weights * np.square(errors)) / weights.sum()


def each(call, spec, y=Y):
    return [call(spec, own, u) for own, u in zip(y, U, strict=True)]


def field(call, spec, name, y=Y):
    return np.array([getattr(out, name) for out in each(call, spec, y)])


def surprise(spec):
    total = 0
    for out, x in zip(each(reference.kalman_filter, spec), X, strict=True):
        for mean, cov, true in zip(out.mean, out.cov, x, strict=True):
            if (known := ~np.isnan(true)).any():
                total -= stats.multivariate_normal(mean[known], cov[known][:, known]).logpdf(
                    true[known]
                )
    return total / np.sum(~np.isnan(X))


def forecast_errors(spec, horizon):
    means = field(reference.kalman_filter, spec, "mean")[:, :-horizon]
    for k in range(horizon):
        means = means @ spec["F"].T + U[:, k : STEPS - horizon + k] @ spec["B"].T
    return Y[:, horizon:] - means @ spec["H"].T - (spec["D"][..., 0] * U)[:, horizon:]


def held_out_errors(spec):
    means = field(reference.kalman_smoother, spec, "mean", np.where(HIDDEN, np.nan, Y))
    return np.where(HIDDEN, Y - means @ spec["H"].T - spec["D"][..., 0] * U, np.nan)


def soft_distance(out, truth, xp=jnp):
    return xp.mean(xp.sqrt(1 + xp.where(xp.isnan(truth), 0, out - xp.nan_to_num(truth)) ** 2)) - 1.5


LOSSES = {
    "filtered": (
        {"truth": X, "weights": [1, 3]},
        lambda spec: mean_square(field(reference.kalman_filter, spec, "mean") - X, [1, 3]),
    ),
    "predicted": (
        {"truth": X, "estimate": "predicted"},
        lambda spec: mean_square(field(reference.kalman_filter, spec, "predicted_mean") - X),
    ),
    "smoothed": (
        {"truth": X, "estimate": "smoothed", "form": "sqrt"},
        lambda spec: mean_square(field(reference.kalman_smoother, spec, "mean") - X),
    ),
    "nll": ({"truth": X, "loss": "nll"}, surprise),
    "one ahead": ({"loss": "forecast"}, lambda spec: mean_square(forecast_errors(spec, 1))),
    "three ahead": (
        {"loss": "forecast", "horizon": 3, "weights": [2, 1]},
        lambda spec: mean_square(forecast_errors(spec, 3), [2, 1]),
    ),
    "held out": (
        {"loss": "held_out", "held_out": HIDDEN},
        lambda spec: mean_square(held_out_errors(spec)),
    ),
    "one's own": (
        {"truth": X, "loss": lambda out, truth: soft_distance(out.mean, truth)},
        lambda spec: soft_distance(field(reference.kalman_filter, spec, "mean"), X, np),
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW) for name in LOSSES])
def test_the_loss_is_least(name):
    options, expected = LOSSES[name]
    tuned = jkf.tune(build(SPEC), Y, U, free={"Q": "scale"}, **options)
    close(tuned.loss, expected(SPEC | {"Q": np.asarray(tuned.model.Q)}))
    close(tuned.history[np.array([0, -1])], [expected(SPEC), tuned.loss])
    best = optimize.minimize_scalar(
        lambda log: expected(SPEC | {"Q": np.exp(log) * SPEC["Q"]}),
        bounds=(-4, 4),
        options={"xatol": 1e-3},
    )
    close(np.log(tuned.model.Q[0, 0]) + 10, best.x + 10, 1e-3)
    assert tuned.converged and not tuned.scale_set and tuned.loss <= best.fun + 1e-6


@SLOW
@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_nonlinear_forecast_is_that_of_the_forecast_call(method):
    def f(x, u, params):
        return params * jnp.sin(x) + u

    model = jkf.NonlinearModel(
        f, lambda x, u, p: x + 0.1 * x**2, Q=1.0, R=1.0, P0=1.0, params=0.5, method=method
    )
    y, u = Y[0, :10, :1], U[0, :10]
    tuned = jkf.tune(model, y, u, loss="forecast", horizon=2, free="params")
    ahead = [
        jkf.forecast(tuned.model, y[:t], u[: t + 2], steps=2).measurement_mean[-1]
        for t in range(1, 9)
    ]
    close(tuned.loss, mean_square(y[2:] - np.array(ahead)))
    assert tuned.model.f is f


@SLOW
@pytest.mark.parametrize("options", [{"truth": X[0]}, {"loss": "forecast", "horizon": 2}])
def test_what_is_still_diffuse_does_not_count(options):
    """With one sensor, the first step leaves the speed unknown. An origin then changes nothing."""
    model, y = jkf.models.constant_velocity().replace(diffuse=True), np.nan_to_num(Y[0, :, :1])
    drift = 1e3 * np.arange(STEPS)[:, None] ** [1, 0]
    moved = {k: v + drift if k == "truth" else v for k, v in options.items()}
    here = jkf.tune(model, y, free={"Q": "scale"}, **options)
    there = jkf.tune(model, y + drift[:, :1], free={"Q": "scale"}, **moved)
    close(there.loss, here.loss, 1e-6)


@SLOW
def test_a_hidden_reading_of_a_state_that_stays_diffuse_does_not_count():
    y, hidden = np.nan_to_num(Y[..., :1]) + 1000, np.arange(STEPS)[:, None] % 5 == 0
    y[0, 1:] = np.nan
    tuned = jkf.tune(jkf.models.local_level(), y, loss="held_out", held_out=hidden, free="Q")
    means = jkf.smooth(tuned.model, y[1:], mask=~hidden).mean
    close(tuned.loss, mean_square(np.where(hidden, y[1:] - means, np.nan)))
