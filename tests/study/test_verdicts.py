"""False alarms and power, with gates, gaps and singular covariances."""

import warnings

import jax
import numpy as np
import pytest

import jkf
from tests.cases import close, slope, unit

KEY, EYE = jax.random.key(3), np.eye(2)
PRECISIONS = [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)]


def pair(f, h, q, r, origin=0.0, unit=1.0, dtype=np.float64):
    """Two states and two sensors, whose second ones are measured in another `unit`."""
    s = np.diag([1, unit])
    fields = {"F": s @ f @ np.linalg.inv(s), "H": s @ h @ np.linalg.inv(s), "P0": s @ s}
    fields |= {"Q": s @ q @ s, "R": s @ r @ s, "measurement_offset": s @ np.full(2, origin)}
    return jkf.Model(**{name: value.astype(dtype) for name, value in fields.items()})


def moving_average(theta):
    return np.array([[0.5, 1], [0, 0]]), np.array([[1, 0], [2, 0]]), np.outer(*[[1, theta]] * 2)


SYSTEMS = {
    "track": (np.array([[1, 1], [0, 1]]), np.array([[1, 0], [1, 0.1]]), 0.1 * EYE, EYE + 0.5),
    "twice exact": (*moving_average(0.4), 0 * EYE),
    "slowly fading": (*moving_average(0.95), np.diag([0, 1])),
    "dying": (0.1 * EYE, EYE, 0 * EYE, EYE),
    "constrained": (EYE, np.array([[1, 1], [1, 0]]), 0.2 * EYE - 0.1, np.diag([0, 1])),
}


def narrower(model, factor):
    return model.replace(Q=factor * model.Q, R=factor * model.R, P0=factor * model.P0)


@pytest.mark.slow
def test_a_study_of_arma():
    found = jkf.monte_carlo(KEY, jkf.models.arma([0.5], [0.4]), 100, 512)
    assert (found.consistent, found.failed) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("frame", [{}, {"origin": 1e3, "unit": 2.0**-20}])
def test_studies_of_singular_models(name, frame, dtype):
    model = pair(*SYSTEMS[name], **frame, dtype=dtype)
    found = jkf.monte_carlo(KEY, model, 60, 5000, chunk=64, false_alarm=1e-3)
    assert (found.consistent, found.failed) == (True, 0)
    wrong = narrower(model, dtype(0.9))
    assert not jkf.monte_carlo(KEY, wrong, 60, 500, truth=model, chunk=64).consistent


def gated_study(model, runs, gate=0.99, **options):
    return jkf.monte_carlo(KEY, model, 40, runs, gate=gate, dropout=[0.1, 0.3], chunk=32, **options)


@pytest.mark.slow
def test_a_gated_study_holds_its_false_alarm_rate_and_its_power():
    model = pair(*SYSTEMS["track"])
    found = gated_study(model, 10_000)
    assert found.consistent
    assert found.nees.mean() > 2.05  # what the gate costs is shown, and not held against the model
    assert ((found.nees_bounds[:, 0] < found.nees) & (found.nees < found.nees_bounds[:, 1])).all()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LOCKED_OUT")
        studies = [gated_study(model, 32, first_run=32 * i, false_alarm=0.2) for i in range(200)]
        assert 0.08 < np.mean([not study.consistent for study in studies]) < 0.2 + 2 * 0.028
        assert not gated_study(narrower(model, 0.9), 500, truth=model).consistent


@pytest.mark.slow
def test_runs_that_lock_out_stay_in_the_means_and_are_loud():
    model = pair(EYE, EYE, 1e-3 * EYE, EYE)
    with pytest.warns(jkf.FilterWarning, match="LOCKED_OUT in 32 of 32 runs"):
        found = gated_study(model, 32, truth=model.replace(m0=np.full(2, 100.0)))
    assert "inconsistent, 0 failed, 32 locked out" in repr(found)
    close(found.rmse[-1], [100, 100], 0.01)


def series(model, missing, dtype):
    y = np.array(jkf.simulate(KEY, model, 200, runs=1000)[1])
    return np.where(np.random.default_rng(0).random(y.shape) < missing, np.nan, y).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(
    ("name", "gate", "missing"),
    [
        ("track", 0.99, 0),
        ("track", 0.8, 0.3),
        ("track", 0.99, 0.9),
        *((name, 0.99, 0.1) for name in list(SYSTEMS)[1:]),
    ],
)
@pytest.mark.filterwarnings("ignore:LOCKED_OUT")
def test_diagnose_holds_its_false_alarm_rate_and_its_power(name, gate, missing, dtype):
    model = pair(*SYSTEMS[name], origin=1e3, unit=2.0**-20, dtype=dtype)
    y = series(model, missing, dtype)
    found = jkf.diagnose(model, y, gate=gate, false_alarm=0.1)
    assert 0.025 < 1 - found.consistent.mean() < 0.1 + 2 * 0.0095
    close(np.mean(found.p_values["nis"] < 0.3), 0.3, 0.15)
    if missing < 0.5:
        assert jkf.diagnose(narrower(model, dtype(0.5)), y, gate=gate).consistent.mean() < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:LOCKED_OUT")
def test_long_gated_series_are_rejected_once_in_a_hundred():
    y = jkf.simulate(KEY, unit(), 5000, runs=400)[1]
    assert 1 - jkf.diagnose(unit(), y, gate=0.99).consistent.mean() < 0.025


LEVEL, NOISE = unit(Q=1e-3), np.random.default_rng(0).normal(size=550)


def test_diagnose_objects_to_a_gate_that_has_locked_out():
    assert jkf.diagnose(LEVEL, NOISE, gate=0.999).consistent
    with pytest.warns(jkf.FilterWarning, match="LOCKED_OUT"):
        found = jkf.diagnose(LEVEL, NOISE + 10 * (np.arange(550) >= 50), gate=0.999)
    assert not found.consistent
    assert found.summary().startswith("The data contradict the model: the gate locked out.")
    assert "500 measurements in a row from step 50 on" in found.summary()


def test_diagnose_forgives_an_outlier_but_not_many():
    assert jkf.diagnose(LEVEL, NOISE + 50 * (np.arange(550) == 99), gate=0.999).consistent
    many = jkf.diagnose(LEVEL, NOISE + 50 * (np.arange(550) % 50 == 9), gate=0.999)
    assert many.summary().startswith("The data contradict the model: the gate rejected too many")
    assert np.isnan(many.standardized[9::50]).all()


def test_the_summary_leads_with_the_test_that_failed():
    colored = (NOISE + np.roll(NOISE, 3)) / np.sqrt(2)
    first, second = jkf.diagnose(LEVEL, colored, gate=0.999).summary().splitlines()
    assert first == "The data contradict the model: the innovations of sensor 0 are not white."
    assert "at lag 3" in second


@pytest.mark.slow
def test_a_gated_diagnosis_has_a_gradient():
    def nis(change):
        return jkf.diagnose(LEVEL.replace(R=LEVEL.R + change), NOISE, gate=0.9).nis

    close(jax.jit(jax.grad(nis))(0.0), slope(nis, 1e-7), 1e-5)


@pytest.mark.slow
def test_all_tests_of_a_diagnosis_leave_out_the_same_faint_steps():
    y = np.random.default_rng(0).normal(size=400) + 30 * (np.arange(400) == 20)
    with jax.enable_x64(False):
        model = jkf.models.add(
            jkf.models.local_level(0.0), jkf.models.seasonal(365.25, harmonics=2)
        )
        found = jkf.diagnose(model, y)
    assert np.isnan(found.standardized[20])
    close(found.nis, found.variance[0], 1e-3)
