"""Gating, and what is reported when a series goes wrong."""

import jax
import numpy as np
import pytest
from scipy.stats import chi2

import jkf
from jkf import Status
from tests import reference
from tests.cases import NAN, agree, build, close, full_spec, series, unit


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_a_gated_step_counts_as_missing(form):
    spec, (y, u) = full_spec(), series(missing=0)
    y[3], y[8] = [500, 0], [NAN, -500]
    out = jkf.filter(build(spec), y, u, gate=1 - 1e-9, form=form)
    assert np.flatnonzero(out.rejected).tolist() == [3, 8]
    assert out.nis[3] > 1000
    cleaned = np.where(out.rejected[:, None], NAN, y)
    agree(out, reference.kalman_filter(spec, cleaned, u), ("mean", "cov", "gain", "log_likelihood"))


def test_gate_in_the_smoother_and_the_gradient():
    y, cleaned = np.array([1.0, 90.0, 3.0]), np.array([1.0, NAN, 3.0])
    agree(jkf.smooth(unit(), y, gate=0.999), jkf.smooth(unit(), cleaned), ("mean", "cov"))
    close(jax.grad(jkf.log_likelihood)(unit(), y, gate=0.999).Q, [[11 / 49]])


@pytest.mark.parametrize("run", [jkf.filter, jax.jit(jkf.filter)], ids=["concrete", "traced"])
def test_gate_counts_only_observed_channels(run):
    model = unit(F=np.eye(2), H=np.eye(2))
    one, two = (np.sqrt(2 * chi2.ppf(0.99, freedom)) for freedom in (1, 2))
    y = np.array([[0.999 * one, NAN], [1.001 * one, NAN], [0.999 * two, 0], [1.001 * two, 0]])
    assert run(model, y[:, None], gate=0.99).rejected[:, 0].tolist() == [False, True, False, True]


def test_online_gate():
    state, step = jkf.update(unit(), jkf.init(unit()), 50.0, gate=0.999)
    assert step.rejected
    assert (state.mean[0], state.cov[0, 0], step.log_likelihood) == (0, 1, 0)


def test_one_bad_series_is_named_and_taints_no_other():
    models = jkf.stack([unit(), unit(Q=0.0, R=0.0), unit(F=1e200, H=0.0), unit()])
    with pytest.warns(jkf.FilterWarning) as caught:
        out = jkf.filter(models, [1.0, 2.0, 3.0])
    assert out.status.tolist() == [Status.OK, Status.IMPOSSIBLE_DATA, Status.NOT_FINITE, Status.OK]
    assert "IMPOSSIBLE_DATA in series 1 at step 1" in str(caught[0].message)
    assert "NOT_FINITE in series 2 at step 1" in str(caught[1].message)
    assert caught[0].filename == __file__
    close(out.log_likelihood, [-5.231598, -np.inf, NAN, -5.231598], 1e-6)
    assert "2 OK" in repr(out)

    slopes = jax.jit(jax.vmap(jax.grad(jkf.log_likelihood), (0, None)))(models, np.arange(3.0)).Q
    assert np.isfinite(slopes.ravel()).tolist() == [True, False, False, True]


def test_traced_faults_get_a_status():
    @jax.jit
    def run(f, q, r, p):
        fields = {"F": f * np.eye(2), "H": [1.0, 0.0], "Q": q, "R": r}
        models = jkf.Model(**fields, P0=p), jkf.Model(**fields, P0="stationary")
        return [jkf.filter(model, [1.0, 2.0], keep=()) for model in models]

    eye, indefinite = np.eye(2), np.array([[1.0, 1.01], [1.01, 1.0]])
    assert [out.status for out in run(0.5, np.ones((2, 2)), 1.0, 0 * eye)] == [0, 0]
    for faulty in [(indefinite, 1.0, eye), (eye, -0.1, eye), (eye, 1.0, 1 - eye)]:
        out = run(0.5, *faulty)[0]
        assert out.status == Status.NOT_A_COVARIANCE
        assert np.isnan(out.log_likelihood)
    assert run(1.0, eye, 1.0, eye)[1].status == Status.NOT_STATIONARY


def test_a_per_step_fault_names_its_step():
    run = jax.jit(lambda r: jkf.filter(unit(R=jkf.per_step(r)), [1.0, 2.0, 3.0]))
    out = run(np.array([1.0, -0.2, 1.0]))
    assert (out.status, out.failed_step) == (Status.NOT_A_COVARIANCE, 1)


@pytest.mark.parametrize("form", ["joseph", "standard", "information"])
@pytest.mark.slow
def test_lost_digits_are_reported_and_the_remedy_works(form):
    f32 = np.float32
    model = jkf.Model(F=f32([[1, 1], [0, 1]]), H=f32([1, 0]), Q=0.01, R=1.0, P0=1e8)
    y = f32([1, 2.5, 2.8, 4.4])
    with pytest.warns(jkf.FilterWarning, match=r"ILL_CONDITIONED.*form='sqrt'"):
        jkf.filter(model, y, form=form)
    agree(jkf.filter(model, y, form="sqrt"), jkf.filter(model, y.astype(float)), ["mean"], 1e-3)


def test_a_failure_stays_with_the_state():
    model = unit(Q=0.0, R=0.0)
    state = jkf.update(model, jkf.init(model), 1.0)[0]
    with pytest.warns(jkf.FilterWarning, match="IMPOSSIBLE_DATA"):
        state, step = jkf.update(model, state, 2.0)
    assert step.status == jkf.predict(model, state).status == Status.IMPOSSIBLE_DATA
    with pytest.warns(jkf.FilterWarning, match="before its first step"):
        jkf.filter(model, [1.0], state=state)


def test_resuming_between_update_and_predict_is_refused_under_correlated_noise():
    model = unit(N=0.5)
    state = jkf.update(model, jkf.init(model), 1.0)[0]
    with pytest.raises(ValueError, match=r"jkf\.predict"):
        jkf.filter(model, [1.0], state=state)
