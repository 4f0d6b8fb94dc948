"""A user's `build`, `penalty` and `optimizer`, and fits under JAX's transformations and modes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkf
from tests.cases import close, unit

SLOW = pytest.mark.slow
Y = 3 + 2 * np.random.default_rng(0).normal(size=50)
WHITE = unit(F=0.0, Q=0.0, P0=0.0)
GAIN = np.ones(1)


def gaussian(params):
    return WHITE.replace(measurement_offset=params["mean"], R=jkf.positive(params["log_r"]))


@pytest.mark.slow
def test_a_global_counts_as_it_is_at_the_call_and_an_equal_lambda_compiles_nothing(
    monkeypatch, caplog
):
    def fit():
        return jkf.fit_params(
            lambda p: WHITE.replace(measurement_offset=GAIN * p),
            0.0,
            Y,
            penalty=lambda p: GAIN * p**2,
        )

    first = fit()
    monkeypatch.setitem(globals(), "GAIN", np.full(1, 4.0))
    with jax.log_compiles():
        second = fit()
    assert not [message for message in caplog.messages if "Compiling" in message]
    for found, gain in ((first, 1), (second, 4)):
        close(found.params, Y.sum() / (50 * gain + 2), 1e-6)
        close(found.standard_errors, (50 * gain**2 + 2 * gain) ** -0.5)


@SLOW
def test_a_fit_has_derivatives_in_what_build_and_penalty_close_over():
    def estimate(weights):
        def build(p):
            return WHITE.replace(measurement_offset=weights[0] * p)

        return jkf.fit_params(build, 0.0, Y, penalty=lambda p: weights[1] * p**2).params

    def exact(weights):
        return weights[0] * Y.sum() / (50 * weights[0] ** 2 + 2 * weights[1])

    weights = jnp.array([2.0, 30.0])
    close(jax.hessian(estimate)(weights), jax.hessian(exact)(weights), 1e-6)


@SLOW
def test_no_covariance_depends_on_the_parameters():
    fit = jkf.fit_params(lambda p: jkf.models.arma([p]), 0.5, Y - 3)
    x, grid = Y - 3, np.linspace(-0.9, 0.9, 180_001)
    squares = x @ x - 2 * grid * (x[1:] @ x[:-1]) + grid**2 * (x[1:-1] @ x[1:-1])
    assert abs(fit.params - grid[np.argmax(np.log(1 - grid**2) - squares)]) < 1e-4
    assert fit.summary().startswith("CONVERGED")


@SLOW
def test_build_may_return_a_nonlinear_model_that_closes_over_the_parameters():
    def build(p):
        return jkf.NonlinearModel(lambda x, u, _: 0 * x, lambda x, u, _: x + p**3, Q=1, R=1, P0=1)

    fit = jkf.fit_params(build, 1.0, Y)
    close(fit.params, Y.mean() ** (1 / 3), 1e-5)
    close(fit.standard_errors, (2 / 50) ** 0.5 / (3 * Y.mean() ** (2 / 3)), 1e-4)
    assert type(fit.model) is jkf.NonlinearModel
    close(jkf.log_likelihood(fit.model, Y), fit.log_likelihood)


@pytest.mark.slow
def test_a_frozen_parameter_stays_and_an_equal_optimiser_compiles_nothing(caplog):
    def fit():
        rate = optax.warmup_cosine_decay_schedule(0, 0.1, 10, 300)
        adam = optax.selective_transform(
            optax.adam(rate), freeze_mask={"mean": True, "log_r": False}
        )
        start = {"mean": 1.0, "log_r": -9.0}
        return jkf.fit_params(gaussian, start, Y, optimizer=adam, starts=3, max_steps=300)

    fit()
    with jax.log_compiles():
        found = fit()
    assert not [message for message in caplog.messages if "Compiling" in message]
    assert found.converged
    assert found.params["mean"] == 1
    close(found.model.R.item(), np.mean((Y - 1) ** 2), 1e-3)
    close(found.aic, 2 - 2 * found.log_likelihood)


@SLOW
def test_a_frozen_field_comes_back_bit_for_bit():
    adam = optax.selective_transform(optax.adam(0.05), freeze_mask=[True, False])
    fit = jkf.fit(unit(F=0.0), Y, optimizer=adam)
    assert fit.converged
    assert fit.model.Q == 1
    assert fit.standard_errors["Q"] == 0
    assert fit.findings == ()


@SLOW
def test_a_projection_binds_the_whole_search():
    adam = optax.chain(optax.adam(0.05), optax.keep_params_nonnegative())
    fit = jkf.fit_params(gaussian, {"mean": -2.0, "log_r": 0.0}, -Y, optimizer=adam, starts=3)
    assert fit.converged
    assert fit.params["mean"] == 0
    close(fit.model.R.item(), np.mean(Y**2), 1e-3)
    assert fit.findings == ("The optimizer holds mean on a bound.",)
    close(fit.standard_errors["log_r"], (2 / 50) ** 0.5, 1e-3)


@SLOW
def test_an_optimiser_with_a_line_search():
    fit = jkf.fit_params(gaussian, {"mean": 0.0, "log_r": 0.0}, Y, optimizer=optax.lbfgs())
    assert fit.converged
    close([fit.params["mean"], fit.model.R.item()], [Y.mean(), Y.var()], 1e-4)


@SLOW
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_independent_fits_under_a_set_mesh(kind):
    y = Y[:48].reshape(6, 8, 1)
    with jax.set_mesh(jax.make_mesh((3,), ("runs",), (kind,))):
        fit = jkf.fit(WHITE, jax.device_put(y, jax.P("runs")), free="R", independent=True)
        errors = fit.standard_errors["R"]
    close(np.ravel(fit.model.R), np.mean(y**2, axis=(1, 2)), 1e-4)
    close(np.ravel(errors), np.mean(y**2, axis=(1, 2)) / 2, 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: jkf.fit(jkf.models.local_level(P0=1.0), y, free=("Q", "R", "H"), starts=2),
        pytest.param(lambda y: jkf.fit_em(jkf.models.local_level(P0=1.0), y), marks=SLOW),
        pytest.param(
            lambda y: jkf.fit_params(
                lambda p: jkf.models.local_level(R=p**2, P0=1.0),
                np.float32(1),
                y,
                optimizer=optax.sgd(0.1),
            ),
            marks=SLOW,
        ),
    ],
)
def test_fits_and_their_errors_trace_under_strict_promotion(call):
    with jax.numpy_dtype_promotion("strict"):
        errors = jax.eval_shape(lambda y: call(y).standard_errors, Y.astype(np.float32))
    assert {leaf.dtype for leaf in jax.tree.leaves(errors)} == {np.dtype(np.float32)}
