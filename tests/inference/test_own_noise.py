"""An R for each series and step: given directly, and as a diagonal."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkf
from tests import reference
from tests.cases import (
    PER_STEP,
    agree,
    build,
    close,
    covariance,
    full_spec,
    plain_spec,
    series,
    slope,
    unit,
)

STEPS, SLOW = 6, pytest.mark.slow


def variances_of(*shape):
    return np.exp(np.random.default_rng(3).normal(size=shape))


def matrices(variances):
    return variances[..., None] * np.eye(variances.shape[-1])


def diagonal(model, variances):
    return model.replace(R=jkf.per_step(variances, diagonal=True))


def test_matrices_with_batch_axes_leave_the_other_fields_shared():
    spec, y = plain_spec(), series(steps=STEPS, lead=(3,))[0]
    r = covariance(np.random.default_rng(0), 2, lead=(3, STEPS))
    model = build(spec).replace(R=jkf.per_step(r)).replace(Q=spec["Q"])
    assert (model.batch_shape, model.Q.shape) == ((3,), (3, 3))
    expected = [reference.kalman_filter(spec | {"R": own}, y[i]).mean for i, own in enumerate(r)]
    close(jkf.filter(model, y, keep="mean").mean, expected)


@pytest.mark.parametrize(
    ("sensors", "form", "options"),
    [
        (2, "joseph", {}),
        pytest.param(2, "sqrt", {}, marks=SLOW),
        pytest.param(2, "joseph", {"parallel": True}, marks=SLOW),
        pytest.param(33, "joseph", {}, marks=SLOW),
        pytest.param(33, "sqrt", {}, marks=SLOW),
    ],
)
def test_a_diagonal_agrees_with_the_reference(sensors, form, options):
    spec, y = plain_spec(m=sensors), series(steps=STEPS, m=sensors)[0]
    variances = variances_of(STEPS, sensors)
    model, spec = diagonal(build(spec), variances), spec | {"R": matrices(variances)}
    out = jkf.filter(model, y, form=form, **options)
    agree(out, reference.kalman_filter(spec, y), [*PER_STEP, "log_likelihood"])
    out = jkf.smooth(model, y, form=form, **options)
    agree(out, reference.kalman_smoother(spec, y), ["mean", "cov", "cross_cov"])


@SLOW
def test_a_diagonal_beside_correlated_noise_and_inputs():
    spec, (y, u) = full_spec(steps=STEPS), series(steps=STEPS)
    variances = 30 + variances_of(STEPS, 3)
    expected = reference.kalman_filter(spec | {"R": matrices(variances)}, y, u)
    agree(jkf.filter(diagonal(build(spec), variances), y, u), expected, ["mean", "log_likelihood"])


@SLOW
@pytest.mark.parametrize(
    ("sensors", "dtype", "field", "loading_moves"),
    [
        (2, np.float32, "mean", False),
        (33, np.float64, "log_likelihood", False),
        (33, np.float64, "mean", False),
        (33, np.float32, "mean", False),
        (33, np.float64, "mean", True),
    ],
)
def test_gradients_in_a_batch(sensors, dtype, field, loading_moves):
    """No sensor sees the last state, and one step has no reading, so W H lacks rank."""
    spec, y = plain_spec(m=sensors), series(steps=STEPS, m=sensors, lead=(2,))[0]
    spec["H"][:, -1] = 0
    variances, model = variances_of(*y.shape), jax.tree.map(lambda a: a.astype(dtype), build(spec))
    direction = np.cos(np.arange(y.size)).reshape(y.shape)

    def found(h):
        own = diagonal(model, variances.astype(dtype) * jnp.exp(h * direction.astype(dtype)))
        own, data = own.replace(H=model.H + h) if loading_moves else own, y.astype(dtype)
        value = jkf.smooth(own, data).mean if field == "mean" else jkf.log_likelihood(own, data)
        return (value**2).sum()

    def expected(h):
        own = spec | {"H": spec["H"] + h * loading_moves}
        pairs = zip(matrices(variances * np.exp(h * direction)), y, strict=True)
        each = [reference.kalman_smoother(own | {"R": r}, data) for r, data in pairs]
        return sum(np.sum(getattr(out, field) ** 2) for out in each)

    close(
        jax.jit(jax.grad(found))(dtype(0)),
        slope(expected, 1e-4),
        1e-7 if dtype == np.float64 else 1e-3,
    )


@SLOW
def test_second_derivatives_with_many_sensors_and_a_diffuse_prior():
    spec, y = plain_spec(n=2, m=31), series(steps=3, m=31)[0]
    variances, model = variances_of(3, 31), build(spec, diffuse=True)
    direction = np.cos(np.arange(y.size)).reshape(y.shape)

    def expected(h):
        wide = spec | {"P0": 1e5 * np.eye(2), "R": matrices(variances * np.exp(h * direction))}
        return reference.conditioned(wide, y).log_likelihood

    def found(h):
        return jkf.log_likelihood(diagonal(model, variances * jnp.exp(h * direction)), y)

    curvature = slope(lambda a: slope(lambda b: expected(a + b), 0.05), 0.05)
    close(jax.jit(jax.hessian(found))(0.0), curvature, 1e-4)


@SLOW
@pytest.mark.optimized
@pytest.mark.parametrize("call", [jkf.log_likelihood, lambda *given: jkf.filter(*given).mean])
def test_memory_grows_in_proportion_to_the_sensors(call):
    def scratch(sensors):
        model, shape = build(plain_spec(m=sensors)), jax.ShapeDtypeStruct((200, sensors), float)
        gradient = jax.grad(lambda variances, y: call(diagonal(model, variances), y).sum())
        return jax.jit(gradient).lower(shape, shape).compile().memory_analysis().temp_size_in_bytes

    assert scratch(400) < 5 * scratch(100)


@SLOW
def test_the_other_calls_take_it_as_matrices(tmp_path):
    variances, key, y = variances_of(STEPS, 2), jax.random.key(0), series(steps=STEPS)[0]
    curved = jkf.NonlinearModel(
        lambda x, u, p: x, lambda x, u, p: x**2, 1.0, 1.0, [1, 2], 1.0, method="unscented"
    )
    for model, call in [
        (build(plain_spec()), lambda model: jkf.monte_carlo(key, model, STEPS, 8).nees),
        (build(plain_spec()), lambda model: model.at(2).R),
        (
            build(plain_spec()),
            lambda model: (jkf.save(p := tmp_path / "m", model), jkf.load(p))[1].R,
        ),
        (curved, lambda model: jkf.sample_posterior(key, model, y)),
    ]:
        own = diagonal(model, variances)
        close(call(own), call(model.replace(R=jkf.per_step(matrices(variances)))), 1e-6)
    assert pickle.loads(pickle.dumps(diagonal(unit(), variances[:, 0]))).R.shape == (STEPS, 1)


@SLOW
@pytest.mark.parametrize("options", [{}, {"optimizer": optax.sgd(1.0), "batch_size": 3}])
def test_a_fit_takes_one_model_for_all_the_series(options):
    """Without a state, the best factor on the variances is the mean of y² over them."""
    y, variances = series(steps=STEPS, m=1, lead=(3,))[0], variances_of(3, STEPS, 1)
    fit = jkf.fit(diagonal(unit(H=0.0), variances), y, free={"R": "diagonal"}, **options)
    close(fit.model.R, np.nanmean(y**2 / variances) * variances, 1e-3)
    assert fit.summary().count("R[") == 1


def test_faults_are_flagged():
    def status(sensors, variance):
        variances = jnp.ones((2, sensors)).at[1, 0].set(variance)
        model = diagonal(unit(H=np.ones((sensors, 1)), R=np.eye(sensors)), variances)
        return jkf.filter(model, np.ones((2, sensors)), keep=()).status

    flagged = jax.jit(status, static_argnums=0)
    expected = [jkf.Status.OK, jkf.Status.NOT_A_COVARIANCE, jkf.Status.NOT_FINITE]
    assert [flagged(1, variance) for variance in (0.0, -1.0, np.inf)] == expected
    assert flagged(31, 0.0) == jkf.Status.NEEDS_NOISE


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": jkf.per_step(np.ones((3, 5, 2)))}, "diagonal=True"),
        ({"R": jkf.per_step(np.ones((5, 3)), diagonal=True)}, r"shape \(T, 2\)"),
        ({"R": jkf.per_step(-np.ones((5, 2)), diagonal=True)}, "semi-definite"),
        ({"F": jkf.per_step(np.ones((5, 3)), diagonal=True)}, "for covariances"),
        (
            {
                "R": jkf.per_step(np.ones((4, 5, 2)), diagonal=True),
                "Q": jkf.per_step(np.ones((2, 5, 3)), diagonal=True),
            },
            "batch axes of a model's fields",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        build(plain_spec()).replace(**changes)


def test_the_axes_of_models_and_of_series_stay_apart():
    variances, y = variances_of(2, 1, 1), np.ones((2, 1, 1))
    model = diagonal(unit(), variances)
    found = jkf.filter(jkf.stack([model, model.replace(P0=25.0)]), y, keep="mean").mean
    close(found, [p / (p + variances) for p in (1, 25)])
    with pytest.raises(ValueError, match="which belong together"):
        jkf.filter(jax.vmap(lambda p: model.replace(P0=p))(np.array([1.0, 25.0])), y)


def test_in_continuous_time():
    variances = variances_of(2, 3, 1)
    system = jkf.ContinuousModel(A=-1, H=1, Q=1, R=jkf.per_step(variances, diagonal=True), P0=1)
    model = system.discretize(0.5)
    close(model.R, matrices(variances))
    close(model.F.ravel()[0], np.exp(-0.5))
