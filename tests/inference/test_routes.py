"""The other ways through the filter: in parallel, with many sensors, and with given gains."""

import chex
import jax
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import (
    PER_STEP,
    SMOOTHED,
    agree,
    build,
    close,
    full_spec,
    plain_spec,
    series,
    slope,
    unit,
)

SPEC, (Y, U) = full_spec(steps=7), series(steps=7)


@pytest.mark.slow
def test_parallel_filter_and_smoother_with_every_field():
    out, expected = (
        jkf.filter(build(SPEC), Y, U, parallel=True),
        reference.kalman_filter(SPEC, Y, U),
    )
    agree(out, expected, (*PER_STEP, "log_likelihood"))
    close(out.state.cov, expected.next_cov)
    smoothed = jkf.smooth(build(SPEC), np.stack([Y, 2 * Y]), U, parallel=True)
    second = jax.tree.map(lambda leaf: leaf[1], smoothed)
    agree(second, reference.kalman_smoother(SPEC, 2 * Y, U), SMOOTHED)


@pytest.mark.slow
def test_parallel_with_a_wide_prior_and_a_perfect_sensor():
    spec = plain_spec() | {"P0": 1e8 * np.eye(3), "R": np.diag([0.0, 1.0])}
    out = jkf.smooth(build(spec), Y, parallel=True)
    agree(out, reference.conditioned(spec, Y, None, 40), SMOOTHED, 1e-6)


@pytest.mark.slow
def test_parallel_gradient():
    def value(model):
        return jkf.filter(model, [1.0, np.nan, 3.0], parallel=True).log_likelihood

    close(jax.grad(value)(unit()).Q, [[11 / 49]])


def test_parallel_refusals():
    for model, options in [
        (unit(diffuse=True), {}),
        (unit(), {"gate": 0.9}),
        (unit(), {"form": "sqrt"}),
    ]:
        with pytest.raises(ValueError, match="parallel=True cannot"):
            jkf.filter(model, [1.0], parallel=True, **options)
    with pytest.raises(ValueError, match="R is singular"):
        jkf.filter(unit(Q=0.0, R=0.0), [np.nan, 1.0], parallel=True)


def many_sensors(correlated=False):
    spec, y = plain_spec(m=40), series(m=40)[0]
    y[2, 2:] = np.nan
    return spec if correlated else spec | {"R": np.diag(np.diag(spec["R"]))}, y


@pytest.mark.parametrize(
    ("form", "correlated"), [("joseph", False), ("joseph", True), ("sqrt", False)]
)
@pytest.mark.slow
def test_many_sensors(form, correlated):
    spec, y = many_sensors(correlated)
    agree(jkf.filter(build(spec), y, form=form), reference.kalman_filter(spec, y), PER_STEP)
    agree(jkf.smooth(build(spec), y, form=form), reference.kalman_smoother(spec, y), SMOOTHED)


@pytest.mark.slow
def test_many_sensors_under_a_flat_prior_with_the_whole_gradient_in_r():
    spec, y = many_sensors()
    change = 1e-3 * (1 - np.eye(40))

    def wide(h):
        moved = spec | {"P0": 1e7 * np.eye(3), "R": spec["R"] + h * change}
        return reference.conditioned(moved, y).log_likelihood + 1.5 * np.log(2e7 * np.pi)

    value, score = jax.value_and_grad(jkf.log_likelihood)(build(spec, diffuse=True), y)
    close(value, wide(0), 1e-7)
    close(np.sum(score.R * change), slope(wide, 0.3), 1e-3)


def test_the_likelihood_needs_no_memory_per_step():
    def scratch(steps):
        lowered = jax.jit(jkf.log_likelihood).lower(build(full_spec()), *series(steps=steps))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(100_000) == scratch(1000)


def test_schedule_needs_no_data_and_serves_as_a_gain():
    model, expected = build(SPEC), reference.kalman_filter(SPEC, Y, U)
    schedule = jkf.gain_schedule(model, 7, observed=~np.isnan(Y))
    agree(schedule, expected, ("gain", "cov", "predicted_cov", "innovation_cov"))
    agree(jkf.filter(model, Y, U, gain=jkf.per_step(schedule.gain)), expected, PER_STEP)
    means = jkf.filter(model, Y, U, gain=jkf.per_step(schedule.gain), keep="mean")
    close(means.mean, expected.mean)
    assert means.state.cov is None
    assert means.log_likelihood is None


def test_poles_over_time():
    close(jkf.gain_schedule(unit(F=0.5), 2).poles.real.ravel(), [0.25, 0.5 / 2.125])


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.slow
def test_a_poor_gain_reports_its_true_error(form):
    model, gain = build(full_spec()), np.full((3, 2), 0.05)
    x, y = map(np.array, jkf.simulate(jax.random.key(1), model, 7, U, runs=50_000))
    y[:, 5, 0] = np.nan
    errors = jkf.filter(model, y, U, gain=gain, keep="mean").mean - x
    reported = jkf.filter(model, y[0], U, gain=gain, form=form).cov
    close(np.cov(errors[:, -1].T), reported[-1], 0.03)
    assert np.trace(reported[-1]) > 1.2 * np.trace(jkf.filter(model, y[0], U).cov[-1])


@pytest.mark.slow
def test_fixed_gain_resumes_and_has_a_gradient():
    first = jkf.filter(unit(), [2.0], gain=0.25, keep="mean")
    close(jkf.filter(unit(), [4.5], gain=0.25, keep="mean", state=first.state).mean, [[1.5]])
    with pytest.raises(ValueError, match="state has no covariance"):
        jkf.filter(unit(), [1.0], state=first.state)
    with pytest.raises(ValueError, match=r"gain must have shape \(1, 1\).*per_step"):
        jkf.filter(unit(), [1.0, 2.0], gain=np.ones((2, 1, 1)))
    variance = jax.grad(lambda k: jkf.filter(unit(), [1.0], gain=k).cov.sum())
    chex.assert_trees_all_close(variance(0.25), 4 * 0.25 - 2)
