"""Verdicts and standard errors, whatever the units, the origin and the number of parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkf
from jkf import FitStatus
from tests.cases import close, noise, unit

SLOW = pytest.mark.slow
YEARS = np.arange(20.0)


def typed(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def regression(x, y, dtype=np.float64):
    model = unit(F=0.0, H=0.0, Q=0.0, P0=0.0, D=np.zeros((1, x.shape[1])))
    return jkf.fit(*typed((model, y, x), dtype), free=("D", "R"))


def least_squares(x, y):
    """The coefficients, their standard errors, and the variance."""
    inverse = np.linalg.pinv(x)
    variance = np.mean((y - x @ inverse @ y) ** 2)
    return inverse @ y, np.sqrt(variance * np.sum(inverse**2, axis=1)), variance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "origin", "scale"),
    [
        (np.float64, 2000, 1),
        (np.float64, 2000, 1e-9),
        (np.float64, 1.7e9, 1e6),
        pytest.param(np.float32, 2000, 1, marks=SLOW),
        pytest.param(np.float32, 2000, 1e6, marks=SLOW),
    ],
)
def test_a_regression_on_raw_years_has_the_errors_of_least_squares(dtype, origin, scale):
    centred = np.c_[np.ones(20), YEARS, noise(20, 1)]
    y = scale * (centred @ [3, 0.5, 1] + noise(20, 0))
    fit = regression(centred + np.array([0, origin, 0]), y, dtype)
    slopes, errors, variance = least_squares(centred, y)
    inverse = np.linalg.pinv(centred)
    errors[0] = np.sqrt(variance) * np.linalg.norm(inverse[0] - origin * inverse[1])
    assert fit.converged
    assert fit.findings == ()
    close(fit.standard_errors["D"][0] / errors, np.ones(3), 1e-3)
    close(fit.standard_errors["R"].item(), variance * np.sqrt(2 / 20), 1e-3)
    assert (abs(fit.model.D[0, 1:] - slopes[1:]) < 0.01 * errors[1:]).all()


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=SLOW)])
@pytest.mark.parametrize("origin", [0, 2000])
def test_a_repeated_regressor_is_not_identified_and_does_not_drift(dtype, origin):
    x, y = np.c_[np.ones(20), origin + YEARS], 3 + 0.5 * YEARS + noise(20, 0)
    fit = regression(np.c_[x, 2 * x[:, 1]], y, dtype)
    assert fit.converged
    assert "do not identify D[0, 1], D[0, 2]:" in fit.summary()
    close(fit.standard_errors["D"][0, 0], least_squares(x, y)[1][0], 1e-2)
    assert abs(fit.model.D[0, 1:]).max() < 100


@pytest.mark.parametrize("origin", [0, 2000])
def test_an_exact_match_has_no_maximum_at_any_origin(origin):
    x = np.c_[np.ones(20), origin + YEARS, noise(20, 1)]
    with pytest.warns(jkf.FilterWarning, match="no maximum"):
        assert regression(x, x @ [0.3, 0.1, 0.7]).status == FitStatus.UNBOUNDED


@pytest.mark.parametrize(("origin", "scale"), [(0, 1), (1013, 1), (1013, 100), (1e4, 1e-3)])
@pytest.mark.slow
def test_an_autoregression_far_from_zero_in_float32(origin, scale):
    x = np.convolve(noise(400, 1), 0.8 ** np.arange(100))[:400]
    y = (scale * (origin + x)).astype(np.float32)
    model = typed(unit(F=0.5, R=0.0, state_offset=0.0, m0=y[0], P0=float(scale**2)), np.float32)
    fit = jkf.fit(model, y, free=("F", "state_offset", "Q"))
    slopes, errors, _ = least_squares(np.c_[x[:-1], np.ones(399)], x[1:])
    assert fit.converged
    assert abs(fit.model.F.item() - slopes[0]) < 0.02 * errors[0]


def moving_average(params):
    return jkf.models.arma(ma=[params[0]], variance=jkf.positive(params[1]))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("start", [(0, 0), (-5e4, -30)])
@pytest.mark.parametrize("scale", [1e-8, 0.01, 100])
@pytest.mark.slow
def test_a_moving_average_is_not_left_on_the_ridge(dtype, start, scale):
    y = scale * np.convolve(noise(200, 5), [1, 0.3])[:200]
    fit = jkf.fit_params(moving_average, *typed((np.array(start), y), dtype))
    assert fit.converged
    close(fit.log_likelihood + 200 * np.log(scale / 0.01), 644.9022, 2e-6)


@SLOW
def test_a_level_ridge_with_an_end_is_a_maximum():
    """Noise on a moving average makes another one, so three numbers stand for two."""

    def build(params):
        return moving_average(params).replace(R=params[2] ** 2)

    fit = jkf.fit_params(build, np.array([0.5, 0, 0.5]), np.convolve(noise(200, 5), [1, 0.3])[:200])
    assert fit.converged
    close(fit.log_likelihood + 200 * np.log(100), 644.9022, 2e-6)


@SLOW
def test_a_ridge_without_a_maximum_and_its_cure():
    """θ is -exp(p), so the likelihood rises for ever towards that of white noise."""

    def build(params):
        return moving_average([-1 - jkf.positive(params[0]), params[1]])

    def fit(weight):
        return jkf.fit_params(build, np.zeros(2), y, penalty=lambda p: jnp.sum(weight * p**2))

    y = np.convolve(noise(200, 5), [1, 0.3])[:200]
    with pytest.warns(jkf.FilterWarning, match="RUNAWAY.*add a penalty"):
        assert fit(np.zeros(2)).status == FitStatus.RUNAWAY
    assert fit(np.array([1.0, 0])).converged


@SLOW
@pytest.mark.parametrize(
    ("size", "dtype"), [(210, np.float32), (520, np.float64), (520, np.float32)]
)
def test_many_parameters_in_mixed_units(size, dtype):
    """A regression with a mean for each group, and a slope on a regressor far from zero."""
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, size)
    x = np.c_[np.tile(np.eye(size - 1), (2, 1)), 100 + noise(2 * size - 2, 1)]
    y = x @ noise(size, 2) + noise(len(x), 3)
    model = unit(F=0.0, H=0.0, Q=0.0, P0=0.0, D=np.zeros((1, size)))
    fit = jkf.fit(*typed((model, y, x * units), dtype), free="D")
    assert fit.converged
    best = -0.5 * len(y) * (np.log(2 * np.pi) + least_squares(x, y)[2])
    assert abs(fit.log_likelihood - best) < (1e-4 if dtype == np.float64 else 2e-2)


@SLOW
def test_em_names_a_cure_where_it_stalls():
    y = np.cumsum(noise(100, 0)) + noise(100, 1)
    with pytest.warns(jkf.FilterWarning, match=r"STALLED.*jkf\.fit"):
        stalled = jkf.fit_em(unit(Q=0.0), y)
    cured = jkf.fit(stalled.model, y)
    assert cured.converged
    assert cured.log_likelihood > jkf.log_likelihood(unit(), y)


@pytest.mark.slow
def test_a_variance_that_overflows_is_no_maximum():
    def model(logs):
        return jkf.Model(F=0.0, H=0.0, Q=1.0, R=jkf.positive(logs[0]), P0=1.0)

    y = 100 * noise(200, 0).astype(np.float32)
    close(jkf.fit_params(model, np.zeros(1, np.float32), y).model.R[0, 0], np.mean(y**2), 1e-2)


@pytest.mark.slow
def test_a_dead_sensor_beside_a_live_one_has_no_maximum():
    y = np.stack([noise(50, 0).cumsum() + noise(50, 1), np.full(50, 3.0)], axis=1)
    model = jkf.Model(F=np.eye(2), H=np.eye(2), Q=1.0, R=1.0, diffuse=True)
    with pytest.warns(jkf.FilterWarning, match="UNBOUNDED"):
        jkf.fit(model, y, free={"Q": "diagonal", "R": "diagonal"})


@pytest.mark.slow
def test_a_singular_covariance_is_a_finding():
    """The two readings differ by less than the state alone explains."""
    y = 3 * noise((200, 1), 0) + 0.5 * noise((200, 2), 1)
    fit = jkf.fit(jkf.Model(F=np.zeros((2, 2)), H=np.eye(2), Q=1.0, R=1.0, P0=1.0), y, free="R")
    assert fit.converged and "R is singular" in fit.summary()


@pytest.mark.slow
def test_the_last_update_of_an_optimizer_counts():
    y = 3 * noise(50, 0)
    with pytest.warns(jkf.FilterWarning, match="MAX_STEPS"):
        fit = jkf.fit(unit(F=0.0), y, free="R", optimizer=optax.sgd(0.1), max_steps=2)
    assert fit.history[0] < fit.history[1] < fit.history[2] == fit.log_likelihood
