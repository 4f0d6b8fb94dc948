"""Singular covariances and very wide priors, against direct conditioning in many digits."""

import jax
import mpmath
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import (
    SMOOTHED,
    agree,
    build,
    close,
    covariance,
    every_form,
    plain_spec,
    series,
    slope,
)

SINGULAR_R = ("joseph", "standard", "sqrt")


def tracker(**changes):
    return {
        "F": np.array([[1.0, 1.0], [0.0, 1.0]]),
        "H": np.array([[1.0, 0.0]]),
        "Q": 0.1 * np.array([[0.25, 0.5], [0.5, 1.0]]),
        "R": np.eye(1),
        "m0": np.zeros(2),
        "P0": np.eye(2),
    } | changes


Y = series(steps=60, m=1, missing=0)[0]


@pytest.mark.parametrize("form", SINGULAR_R)
@pytest.mark.parametrize("theta", [0.2, 0.6, -0.95])
def test_arma_whose_predicted_covariance_turns_singular(form, theta):
    loading = np.array([1.0, theta])
    spec = tracker(
        F=np.array([[0.5, 1.0], [0.0, 0.0]]), Q=np.outer(loading, loading), R=np.zeros((1, 1))
    )
    agree(jkf.smooth(build(spec), Y, form=form), reference.conditioned(spec, Y), SMOOTHED)


@every_form
@pytest.mark.parametrize(
    "changes",
    [
        {"P0": np.zeros((2, 2))},
        {"P0": np.diag([1.0, 0.0]), "Q": np.diag([1.0, 0.0])},
        {"Q": np.zeros((2, 2)), "F": np.array([[0.9, 0.5], [0.0, 0.1]])},
        {"P0": np.ones((2, 2)), "Q": np.ones((2, 2)), "F": np.eye(2)},
    ],
    ids=["known start", "known state", "no noise", "known difference"],
)
def test_singular_q_and_p0(form, changes):
    spec = tracker(**changes)
    agree(jkf.smooth(build(spec), Y, form=form), reference.conditioned(spec, Y), SMOOTHED, 1e-9)


@every_form
def test_smoother_keeps_its_digits_under_a_wide_prior(form):
    spec, y = tracker(P0=1e8 * np.eye(2)), np.full_like(Y, np.nan)
    y[2:10] = Y[2:10]
    out, exact = (
        jkf.smooth(build(spec), y, form=form),
        reference.conditioned(spec, y[:10], None, 50),
    )
    tolerance = 1e-10 if form == "sqrt" else 1e-7
    close(out.mean[:10], exact.mean, tolerance)
    close(out.cov[:10], exact.cov, tolerance)
    close(out.cross_cov[:9], exact.cross_cov, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("form", SINGULAR_R)
@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_a_sensor_that_repeats_another_adds_nothing(form, noise):
    single = plain_spec(m=1) | {"R": np.array([[noise]])}
    twice = np.array([[1.0], [3.1]])
    double = single | {"H": twice @ single["H"], "R": noise * twice @ twice.T}
    y = Y[:12] @ twice.T
    expected = reference.conditioned(single, Y[:12])
    agree(jkf.smooth(build(double), y, form=form), expected, SMOOTHED)
    y[4, 1] += 1e-3
    with pytest.warns(jkf.FilterWarning, match="IMPOSSIBLE_DATA .* step 4"):
        jkf.smooth(build(double), y, form=form)


@pytest.mark.parametrize("form", SINGULAR_R)
def test_a_system_without_any_noise_becomes_known(form):
    angle = np.pi / 10
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    spec = tracker(F=turn, Q=np.zeros((2, 2)), R=np.zeros((1, 1)), P0=np.diag([3.0, 0.7]))
    y = np.cos(angle * np.arange(60))[:, None]
    out = jkf.smooth(build(spec), y, form=form)
    close(out.log_likelihood, reference.conditioned(spec, y[:2]).log_likelihood)
    close(out.mean[:, 1], np.sin(angle * np.arange(60)))
    assert np.abs(out.cov).max() < 1e-14


@pytest.mark.slow
def test_many_repeated_sensors():
    spec, rng = plain_spec(n=14, m=8), np.random.default_rng(0)
    copies = np.vstack([np.eye(8), rng.normal(size=(9, 8))])
    repeated = spec | {"H": copies @ spec["H"], "R": copies @ spec["R"] @ copies.T}
    y = series(m=8, missing=0)[0]
    agree(jkf.smooth(build(repeated), y @ copies.T), reference.conditioned(spec, y), SMOOTHED, 1e-9)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.parametrize("name", ["Q", "P0", "R"])
@pytest.mark.slow
def test_gradients_at_singular_covariances(form, name):
    rng, (y, _) = np.random.default_rng(1), series()
    spec = plain_spec() | {"Q": covariance(rng, 3, 1), "P0": covariance(rng, 3, 2)}
    spec["R"] = np.diag([0.0, 1.0])
    change = 0.01 * covariance(rng, len(spec[name]))

    def loss(out):
        return (out.mean**2).sum() + out.cov.sum()

    def moved(h):
        return reference.kalman_filter(spec | {name: spec[name] + h * change}, y)

    score = jax.grad(jkf.log_likelihood)(build(spec), y, form=form)
    close(np.sum(getattr(score, name) * change), slope(lambda h: moved(h).log_likelihood), 1e-6)
    found = jax.grad(lambda model: loss(jkf.filter(model, y, form=form)))(build(spec))
    close(np.sum(getattr(found, name) * change), slope(lambda h: loss(moved(h))), 1e-6)


def ill_conditioned_update(delta, dtype, form):
    """The filter's result, and the relative error of its covariance against 60 digits."""
    h = np.array([[1, 1, 1], [1, 1, 1 + delta]])
    model = jkf.Model(
        *(a.astype(dtype) for a in (np.eye(3), h, np.eye(3), delta**2 * np.eye(2))), P0=1
    )
    out = jax.jit(jkf.filter, static_argnames="form")(model, np.zeros((1, 2), dtype), form=form)
    with mpmath.workdps(60):
        step = mpmath.mpf(delta)
        h = mpmath.matrix([[1, 1, 1], [1, 1, 1 + step]])
        exact = np.array(mpmath.inverse(mpmath.eye(3) + h.T * h / step**2).tolist(), float)
    return out, np.linalg.norm(out.cov[0] - exact) / np.linalg.norm(exact)


@every_form
@pytest.mark.parametrize(
    ("delta", "dtype", "bound"), [(1e-8, np.float64, 3e-8), (1e-4, np.float32, 2e-3)]
)
@pytest.mark.optimized
@pytest.mark.slow
def test_ill_conditioned_update_is_right_or_flagged(form, delta, dtype, bound):
    out, error = ill_conditioned_update(delta, dtype, form)
    if form == "sqrt" or out.status == jkf.Status.OK:
        assert error < bound
        assert out.status == jkf.Status.OK
    else:
        assert out.status == jkf.Status.ILL_CONDITIONED


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.optimized
@pytest.mark.slow
def test_a_million_float32_steps(form, missing):
    rng, t = np.random.default_rng(0), 0.01 * np.arange(1_000_000)
    y = (100 * np.c_[np.cos(t), np.sin(t)] + rng.normal(size=(len(t), 2))).astype(np.float32)
    y[rng.random(y.shape) < missing] = np.nan
    spec = {name: np.kron(value, np.eye(2)) for name, value in tracker().items() if name != "m0"}
    narrow = {name: value.astype(np.float32) for name, value in spec.items()}
    out = jkf.filter(build(narrow), y, form=form, keep="cov")
    wide = jkf.filter(build(spec), y.astype(np.float64), keep="cov")
    assert out.cov.dtype == np.float32
    np.testing.assert_array_equal(out.cov, out.cov.mT)
    assert np.linalg.eigvalsh(out.cov[::7]).min() >= 0
    errors = np.abs(out.cov - wide.cov).max(axis=(1, 2)) / np.abs(wide.cov).max(axis=(1, 2))
    assert errors.max() < 1e-4
    close(out.log_likelihood, wide.log_likelihood, 1e-5)
