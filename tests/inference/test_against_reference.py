"""Every call, in every form, with all fields varying, correlated noise and gaps at once."""

import chex
import jax
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import (
    FORMS,
    PER_STEP,
    SMOOTHED,
    agree,
    build,
    close,
    every_form,
    full_spec,
    series,
)

SPEC, (Y, U) = full_spec(steps=12), series()


@every_form
@pytest.mark.optimized
def test_filter(form):
    out, expected = jkf.filter(build(SPEC), Y, U, form=form), reference.kalman_filter(SPEC, Y, U)
    agree(out, expected, (*PER_STEP, "log_likelihood"))
    close(out.state.mean, expected.next_mean)
    close(out.state.cov, expected.next_cov)
    for cov in (out.cov, out.predicted_cov, out.innovation_cov):
        np.testing.assert_array_equal(cov, cov.mT)
    assert out.status == jkf.Status.OK
    assert not out.rejected.any()


@every_form
def test_smoother(form):
    out = jkf.smooth(build(SPEC), Y, U, form=form)
    agree(out, reference.kalman_smoother(SPEC, Y, U), SMOOTHED)
    np.testing.assert_array_equal(out.cov, out.cov.mT)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_large_states_and_many_sensors(form):
    spec, (y, u) = full_spec(n=17, m=16), series(m=16)
    out = jkf.smooth(build(spec), y, u, form=form)
    agree(out, reference.kalman_smoother(spec, y, u), SMOOTHED)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_log_likelihood(self):
        value = self.variant(jkf.log_likelihood)(build(SPEC), Y, U)
        close(value, reference.kalman_filter(SPEC, Y, U).log_likelihood)


@pytest.mark.parametrize("name", ["G", "N", "R", "B"])
@pytest.mark.slow
def test_one_field_varies(name):
    spec = full_spec()
    spec[name] = spec[name] * np.linspace(*((1, 2) if name == "R" else (0.2, 1)), 12)[:, None, None]
    agree(jkf.filter(build(spec), Y, U), reference.kalman_filter(spec, Y, U), PER_STEP)


def test_keep_stores_only_what_is_named():
    out = jkf.filter(build(SPEC), Y, U, keep=("cov", "mean"))
    assert [name for name in PER_STEP if getattr(out, name) is not None] == ["mean", "cov"]
    agree(out, reference.kalman_filter(SPEC, Y, U), ("mean", "cov", "log_likelihood"))


def test_forecast_uses_future_inputs_and_fields():
    blind = np.concatenate([Y[:8], np.full((4, 2), np.nan)])
    expected = reference.kalman_filter(SPEC, blind, U)
    ahead = jkf.forecast(build(SPEC), Y[:8], U, steps=4)
    close(ahead.mean, expected.predicted_mean[8:])
    close(ahead.cov, expected.predicted_cov[8:])
    close(ahead.measurement_cov, expected.innovation_cov[8:])
    for t in range(8, 12):
        _, H, _, d, *_ = reference.step_of(SPEC, t, U)
        close(ahead.measurement_mean[t - 8], H @ expected.predicted_mean[t] + d)


@every_form
def test_online_steps(form):
    model, expected = build(SPEC), reference.kalman_filter(SPEC, Y, U)
    state, total = jkf.init(model, form=form), 0
    for t in range(12):
        state, step = jkf.update(model.at(t), state, Y[t], U[t])
        close(state.mean, expected.mean[t])
        close(state.cov, expected.cov[t])
        close(step.innovation, expected.innovation[t])
        close(step.gain, expected.gain[t])
        total += step.log_likelihood
        state = jkf.predict(model.at(t), state, U[t])
    close(total, expected.log_likelihood)


@pytest.mark.slow
def test_online_steps_in_a_scan_with_a_gradient():
    def online(model):
        def step(state, t):
            state, seen = jkf.update(model.at(t), state, y[t], u[t])
            return jkf.predict(model.at(t), state, u[t]), seen.log_likelihood

        return jax.lax.scan(step, jkf.init(model), np.arange(12))[1].sum()

    y, u = jax.device_put((Y, U))
    expected = jax.grad(jkf.log_likelihood)(build(SPEC), Y, U)
    chex.assert_trees_all_close(jax.grad(online)(build(SPEC)), expected, atol=1e-10)


def test_online_sensors_take_turns_and_steps_are_skipped():
    spec = full_spec()
    del spec["E"]
    spec |= {"R": np.diag([3.0, 4.0]), "N": 0.5 * spec["N"][:, :2]}
    model, y = build(spec), Y.copy()
    y[3:5] = np.nan
    sensors = [
        model.replace(
            H=spec["H"][i],
            R=spec["R"][i, i],
            N=spec["N"][:, [i]],
            D=spec["D"][[i]],
            measurement_offset=spec["measurement_offset"][i],
        )
        for i in range(2)
    ]
    state = jkf.init(model)
    for t in range(12):
        for i in np.flatnonzero(~np.isnan(y[t])):
            state, _ = jkf.update(sensors[i], state, y[t, i], U[t])
        state = jkf.predict(model, state, U[t])
    expected = reference.kalman_filter(spec, y, U)
    close(state.mean, expected.next_mean)
    close(state.cov, expected.next_cov)


def test_float32_stays_float32_under_strict_promotion():
    narrow = {name: value.astype(np.float32) for name, value in SPEC.items()}
    y, u = Y.astype(np.float32), U.astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        out = jkf.smooth(build(narrow), y, u)
        score = jax.grad(jkf.log_likelihood)(build(narrow), y, u)
    assert {a.dtype.name for a in jax.tree.leaves((out, score))} == {"float32", "int32"}
    agree(out, reference.kalman_smoother(SPEC, Y, U), SMOOTHED, 2e-5)
