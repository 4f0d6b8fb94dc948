"""Small cases in which other libraries have hurt their users, in every form."""

import jax
import numpy as np
import pytest

import jkf
from tests.cases import NAN, close, every_form, unit

pytestmark = [every_form, pytest.mark.optimized]
PRINTED = 1e-6


def test_unit_model(form):
    out = jkf.filter(unit(), [1.0, 2.0, 3.0], form=form)
    close(out.mean[:, 0], [0.5, 1.4, 2.384615], PRINTED)
    close(out.cov[:, 0, 0], [0.5, 0.6, 0.615385], PRINTED)
    close(out.log_likelihood, -5.231598, PRINTED)


def test_partly_missing_row(form):
    out = jkf.filter(unit(H=np.ones((2, 1))), [[2.0, NAN]], form=form)
    close([out.mean[0, 0], out.cov[0, 0, 0], out.log_likelihood], [1, 0.5, -2.265512], PRINTED)


def score(model, y, form):
    return jax.value_and_grad(jkf.log_likelihood, (0, 1))(model, np.array(y), form=form)


def test_gradient_across_a_gap(form):
    value, (in_model, in_y) = score(unit(), [1.0, NAN, 3.0], form)
    close(value, -3.953689, PRINTED)
    close([in_model.Q[0, 0], in_model.R[0, 0], in_y[1]], [11 / 49, -8 / 49, 0])


def test_gradient_at_a_known_start(form):
    value, (in_model, _) = score(unit(P0=0.0), [1.0, 3.0, NAN], form)
    close(value, -4.934451, PRINTED)
    close([in_model.Q[0, 0], in_model.R[0, 0]], [0.875, 0.875])


def test_ragged_batch(form):
    y = np.array([[1, 2, 3], [1, NAN, NAN], [NAN] * 3])[..., None]
    close(jkf.log_likelihood(unit(), y, form=form), [-5.231598, -1.515512, 0], PRINTED)


def test_which_step_an_input_belongs_to(form):
    model, y, u = unit(B=1.0), [0.0, 0.0, 0.0], [10.0, 0.0, 0.0]
    close(jkf.filter(model, y, u, form=form).mean[:, 0], [0, 4, 1.538462], PRINTED)
    close(jkf.smooth(model, y, u, form=form).mean[:, 0], [-2.307692, 3.076923, 1.538462], PRINTED)


def test_constant_is_counted_per_value(form):
    model = unit(F=np.eye(2), H=np.eye(2))
    close(jkf.log_likelihood(model, [[0.0, 0.0]], form=form), -2.531024, PRINTED)


def test_prior_mean_far_from_zero(form):
    out = jkf.filter(unit(m0=100.0), [101.0, 102.0, 103.0], form=form)
    close(out.log_likelihood, -5.231598, PRINTED)


def test_stationary_start(form):
    out = jkf.filter(unit(F=0.9, P0="stationary"), [1.0], form=form)
    close([out.predicted_cov[0, 0, 0], out.log_likelihood], [5.263158, -1.916113], PRINTED)


def test_flat_start(form):
    out = jkf.filter(unit(P0=None, diffuse=True), [1e6, 1e6 + 1], form=form)
    close(out.mean[:, 0], [1e6, 1e6 + 2 / 3], 1e-15)
    close(out.cov[:, 0, 0], [1, 2 / 3])
    close(out.predicted_cov[:, 0, 0], [np.inf, 2])


def test_units(form):
    out = jkf.filter(unit(Q=1e-12, R=1e-12, P0=1e-12), [1e-6, 2e-6, 3e-6], form=form)
    close(out.mean[:, 0], [0.5e-6, 1.4e-6, 2.384615e-6], PRINTED)


def narrow(model):
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), model)


def test_float32_cancellation(form):
    out = jkf.filter(narrow(unit(P0=1e8, Q=0.0)), np.float32([1, 3]), form=form)
    assert out.mean.dtype == np.float32
    close(out.mean[:, 0], [1, 2], 2e-6)
    close(out.cov[:, 0, 0], [1, 0.5], 2e-6)


def test_float32_cancellation_between_two_sensors(form):
    model = narrow(unit(P0=1e8, Q=0.0, H=np.ones((2, 1))))
    out = jkf.filter(model, np.float32([[1, 3]]), form=form)
    close([out.mean[0, 0], out.cov[0, 0, 0], out.nis[0]], [2, 0.5, 2], 2e-6)


def test_float32_drift(form):
    model = narrow(unit(F=np.array([[1.2, 0.3], [-0.4, 1.1]]), H=np.array([1.0, 0.0])))
    cov = jkf.filter(model, np.zeros(100, np.float32), form=form).cov
    close(cov[-1], [[0.767899, 0.703023], [0.703023, 7.739156]], 2e-6)
    np.testing.assert_array_equal(cov, cov.mT)


def test_perfect_sensor(form):
    if form == "information":
        with pytest.raises(ValueError, match=r"R is singular.*joseph"):
            jkf.filter(unit(R=0.0), [1.0, 2.0, NAN], form=form)
        return
    out = jkf.filter(unit(R=0.0), [1.0, 2.0, NAN], form=form)
    close(out.mean[:2, 0], [1, 2])
    assert not out.cov[:2].any()
    close(out.log_likelihood, -2.837877, PRINTED)

    with pytest.warns(jkf.FilterWarning, match="IMPOSSIBLE_DATA in the series at step 1"):
        out = jkf.filter(unit(R=0.0, Q=0.0), [1.0, 2.0, NAN], form=form)
    assert (out.status, out.failed_step) == (jkf.Status.IMPOSSIBLE_DATA, 1)
    assert out.log_likelihood == -np.inf
    assert np.isfinite(out.mean).all()


def test_scalar_riccati_recursion(form):
    alpha, gamma, beta = 1.3, 0.7, 0.4
    out = jkf.filter(unit(F=alpha, H=gamma, Q=beta**2), [1.0, 2.0, 3.0], form=form)
    p = out.predicted_cov[:, 0, 0]
    close(p[1:], beta**2 + alpha**2 * p[:-1] / (1 + gamma**2 * p[:-1]))
