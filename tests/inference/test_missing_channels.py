"""What `h` makes of a channel that is missing has no effect, even if it is not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.cases import close

Y = np.array([[np.nan] * 3, [2, 4, np.nan]])
FIELDS = {"Q": 0.1, "m0": np.zeros(2), "P0": 1.0}
THIRD = {
    "extended": lambda x, scale: jnp.linalg.norm(scale * x),
    "unscented": lambda x, scale: jnp.log(scale * x[0]),
}


def model_of(method="extended", scale=1.0, **more):
    def h(x, u, params):
        return jnp.append(params * x, THIRD[method](x, params))

    fields = FIELDS | {"R": np.ones(3), "params": scale, "method": method} | more
    return jkf.NonlinearModel(lambda x, u, p: x, h, **fields)


def exact_score(scale, m0):
    variance = 1.1 * scale**2 + 1
    return -jnp.log(2 * np.pi * variance) - jnp.sum((Y[1, :2] - scale * m0) ** 2) / (2 * variance)


SLOW_TOO = ["extended", pytest.param("unscented", marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", SLOW_TOO)
def test_the_smoother(method):
    out = jkf.smooth(model_of(method), Y)
    close(out.mean[0], np.array([2, 4]) / 2.1)
    close(out.cov[0], np.eye(2) * 1.1 / 2.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", THIRD)
def test_gradients(method):
    def score(scale, m0):
        return jkf.log_likelihood(model_of(method, scale, m0=m0), Y)

    point = 1.5, np.zeros(2)
    close(
        jnp.hstack(jax.grad(score, (0, 1))(*point)),
        jnp.hstack(jax.grad(exact_score, (0, 1))(*point)),
    )


@pytest.mark.slow
def test_a_batch_of_hessians():
    def score(scale, y):
        model = model_of(scale=scale)
        return jkf.update(model, jkf.predict(model, jkf.init(model)), y)[1].log_likelihood

    found = jax.hessian(lambda scale: jax.vmap(score, (None, 0))(scale, Y).sum())(1.5)
    close(found, jax.hessian(exact_score)(1.5, np.zeros(2)))


@pytest.mark.slow
def test_posterior_draws():
    draws = jkf.sample_posterior(jax.random.key(0), model_of(), Y, draws=4000)[:, 0]
    assert np.all(np.abs(draws.mean(axis=0) - np.array([2, 4]) / 2.1) < 0.05)
    assert np.all(np.abs(draws.var(axis=0) - 1.1 / 2.1) < 0.05)


@pytest.mark.slow
def test_a_residual_that_mixes_channels():
    model = model_of("unscented", residual=lambda y, expected: np.eye(3) @ (y - expected))
    close(jkf.update(model, jkf.init(model, form="sqrt"), Y[1])[0].mean, [1, 2])


@pytest.mark.slow
def test_what_has_no_prediction_is_reported_as_nan():
    out = jkf.forecast(model_of(), Y[:1], steps=1)
    close(out.measurement_mean, [[0, 0, 0]])
    close(out.measurement_cov[0, :2, :2], 2.1 * np.eye(2))
    assert np.isnan(out.measurement_cov[0, 2]).all()


@pytest.mark.slow
def test_an_observed_channel_still_fails():
    with pytest.warns(jkf.FilterWarning, match="NOT_FINITE"):
        jkf.update(model_of(), jkf.init(model_of()), np.ones(3))
