"""Each way of losing digits or the state is flagged, and each remedy that is named cures it."""

import jax
import numpy as np
import pytest

import jkf
from jkf import Status
from tests import reference
from tests.cases import FORMS, NAN, agree, close, noise, slow_but_first, unit


def flagged(pattern, call, *args, **options):
    with pytest.warns(jkf.FilterWarning, match=pattern):
        return call(*args, **options)


def in_float(dtype, spec, **more):
    return jkf.Model(**{name: np.asarray(a, dtype) for name, a in spec.items()} | more)


MODES = {"F": np.diag([1, 0.5]), "H": np.ones((1, 2)), "Q": np.zeros((2, 2))}
MODES |= {"R": 0.01 * np.eye(1), "m0": np.zeros(2), "P0": 1e4 * np.eye(2)}


@pytest.mark.optimized
@pytest.mark.parametrize(
    "options", slow_but_first([*({"form": form} for form in FORMS), {"parallel": True}]), ids=str
)
def test_the_pass_back_beside_a_mode_that_decays_in_float32(options):
    design = np.column_stack([np.ones(40), 0.5 ** np.arange(40)])
    expected = np.linalg.inv(design.T @ design / 0.01 + np.eye(2) / 1e4).diagonal()
    close(expected[1], 0.0081, 0.01)
    y = np.float32(0.1 * noise(40, 0))
    out = jax.jit(lambda m: jkf.smooth(m, y, **options))(in_float(np.float32, MODES))
    right = np.allclose(out.cov[0].diagonal(), expected, rtol=0.01, atol=0)
    assert (right and out.status == Status.OK) or (
        out.status == Status.ILL_CONDITIONED and options != {"form": "sqrt"}
    )


@pytest.mark.optimized
def test_a_large_mean_drifts_in_float32():
    y = np.float32(1e5 + noise(200_000, 0))
    with jax.enable_x64(False):
        model = jkf.models.local_level(0.0)
        cures = "ILL_CONDITIONED.*use float64, or subtract an origin"
        flagged(cures, jkf.filter, model, y, keep=())
        near_zero = jkf.filter(model, y - np.float32(1e5), keep=()).state.mean[0].item()
    wide = jkf.filter(jkf.models.local_level(0.0), np.float64(y), keep=()).state.mean[0]
    for mean in (1e5 + near_zero, wide):
        assert abs(mean - y.mean(dtype=float)) < 0.01 / np.sqrt(len(y))


@pytest.mark.slow
def test_a_large_mean_drifts_in_float64():
    y = 2.0**48 + noise(2000, 0)
    flagged("To cure it, subtract an origin", jkf.filter, unit(Q=0.0, m0=2.0**48), y)
    close(jkf.filter(unit(Q=0.0), y - 2.0**48).mean[-1, 0], (y - 2.0**48).sum() / 2001)


TRACKER = {"F": np.array([[1, 1], [0, 1.0]]), "H": np.eye(1, 2), "Q": 0.01 * np.eye(2)}
TRACKER |= {"R": np.eye(1), "m0": np.zeros(2)}


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "width"), [(np.float32, 1e8), (np.float64, 1e17)])
def test_a_wide_prior(dtype, width):
    spec, y = TRACKER | {"P0": width * np.eye(2)}, np.asarray(noise(8, 0), dtype)
    expected = reference.conditioned(spec, np.float64(y)[:, None], digits=60)
    flagged("ILL_CONDITIONED.*use form='sqrt'", jkf.smooth, in_float(dtype, spec), y)
    agree(jkf.smooth(in_float(dtype, spec), y, form="sqrt"), expected, ["mean", "cov"], 1e-3)


@pytest.mark.slow
def test_a_factor_is_not_advised_where_it_would_fail_too():
    spec, y = TRACKER | {"P0": 1e16 * np.eye(2)}, np.float32(noise(8, 0))
    flagged("it, use float64 together with form='sqrt'", jkf.smooth, in_float(y.dtype, spec), y)
    flagged(r"it, use float64\.", jkf.smooth, in_float(y.dtype, spec), y, form="sqrt")
    expected = reference.conditioned(spec, np.float64(y)[:, None], digits=60)
    agree(jkf.smooth(jkf.Model(**spec), np.float64(y), form="sqrt"), expected, ["mean"], 1e-6)


@pytest.mark.slow
def test_a_prior_too_wide_for_a_factor():
    spec, y = TRACKER | {"P0": 1e34 * np.eye(2)}, noise(8, 0)
    expected = reference.conditioned(spec, y[:, None], digits=90)
    flagged("use diffuse=True", jkf.smooth, jkf.Model(**spec), y, form="sqrt")
    agree(jkf.smooth(jkf.Model(**spec, diffuse=True), y), expected, ["mean", "cov"])


@pytest.mark.slow
def test_diffuse_states_that_are_seen_too_faintly():
    x, y = np.float32(1 + 1e-4 * noise(20, 1)), np.float32(noise(20, 0))

    def regression(x):
        h = jkf.per_step(np.stack([np.ones_like(x), x], axis=-1)[:, None])
        return jkf.Model(F=np.eye(2, dtype=x.dtype), H=h, Q=0, R=1, diffuse=True)

    flagged("too faintly.*use float64, or.*centre regressors", jkf.smooth, regression(x), y)
    slope = np.polyfit(np.float64(x), np.float64(y), 1)[0]
    close(jkf.smooth(regression(np.float64(x)), y).mean[0, 1], slope, 1e-8)
    close(jkf.smooth(regression(x - 1), y).mean[0, 1], slope, 1e-4)


STEADY = unit(Q=1e-3)
JUMP = noise(550, 0) + 10 * (np.arange(550) >= 50)


def test_a_gate_that_has_locked_out():
    out = flagged("LOCKED_OUT in the series at step 69", jkf.filter, STEADY, JUMP, gate=0.999)
    assert (out.status, out.rejected.sum()) == (Status.LOCKED_OUT, 500)
    assert np.isfinite(out.log_likelihood)
    assert abs(jkf.filter(STEADY.replace(Q=1.0), JUMP, gate=0.999).mean[-50:].mean() - 10) < 0.5
    unread = np.where(out.rejected, NAN, JUMP)
    assert jkf.filter(STEADY, unread, gate=0.999).status == Status.OK


@pytest.mark.slow
def test_a_lock_out_is_loud_in_every_call():
    for call in (jkf.smooth, jkf.log_likelihood):
        flagged("LOCKED_OUT", call, STEADY, JUMP, gate=0.999)
    flagged("LOCKED_OUT", jkf.forecast, STEADY, JUMP, gate=0.999, steps=2)
    state = jkf.filter(STEADY, JUMP[:60], gate=0.999).state
    out = flagged("at step 9", jkf.filter, STEADY, JUMP[60:120], gate=0.999, state=state)
    assert out.state.status == Status.LOCKED_OUT
    for reading in JUMP[60:69]:
        state = jkf.predict(STEADY, jkf.update(STEADY, state, reading, gate=0.999)[0])
    flagged("LOCKED_OUT", jkf.update, STEADY, state, JUMP[69], gate=0.999)
