import jax
import numpy as np
import pykalman
import pytest

import jkf
from tests.cases import build, close, full_spec, nile, plain_spec, series, unit


@pytest.mark.slow
def test_nile():
    fit = jkf.fit_em(unit(P0=None, diffuse=True), nile())
    assert fit.converged
    close([fit.model.Q.item() / 1469.1, fit.model.R.item() / 15099], [1, 1], 1e-3)


@pytest.mark.slow
def test_steps_are_pykalmans():
    spec, y = plain_spec(), series(steps=50, missing=0)[0]
    peer = pykalman.KalmanFilter(*(spec[k] for k in "FHQR"), None, None, spec["m0"], spec["P0"])
    peer.em(y, n_iter=1, em_vars=["transition_covariance", "observation_covariance"])
    peer.em(y, n_iter=1, em_vars=["transition_matrices", "observation_matrices"])
    with pytest.warns(jkf.FilterWarning, match="MAX_STEPS"):
        model = jkf.fit_em(build(spec), y, free=tuple("QRFH"), max_steps=1).model
    close(model.Q, peer.transition_covariance)
    close(model.R, peer.observation_covariance)
    close(model.F, peer.transition_matrices)
    close(model.H, peer.observation_matrices)


@pytest.mark.slow
def test_each_step_rises_with_gaps_inputs_and_many_series():
    model, (gaps, u) = build(full_spec()), series(steps=30, lead=(8,))
    y = 2 * jkf.simulate(jax.random.key(0), model, 30, u)[1] + 0 * gaps
    with pytest.warns(jkf.FilterWarning, match="MAX_STEPS"):
        fit = jkf.fit_em(model, y, u, free=("Q", "R", "N", "m0", "P0"), max_steps=30)
    assert fit.steps == 30
    assert (np.diff(fit.history) > 0).all()
    close(fit.history[-1], jkf.log_likelihood(fit.model, y, u).sum())


@pytest.mark.slow
def test_a_diagonal_stays_one_and_reaches_the_maximum():
    truth = build(plain_spec(n=2)).replace(Q=[1.0, 2.0], R=[0.5, 1.0])
    y, free = jkf.simulate(jax.random.key(0), truth, 300)[1], {"Q": "diagonal", "R": "diagonal"}
    guess = truth.replace(Q=1.0, R=1.0)
    fit, best = jkf.fit_em(guess, y, free=free, max_steps=5000), jkf.fit(guess, y, free=free)
    assert fit.converged and fit.model.Q[0, 1] == fit.model.R[1, 0] == 0
    assert (np.diff(fit.history) > 0).all()
    close([fit.log_likelihood, fit.aic], [best.log_likelihood, best.aic], 1e-7)
    close(fit.model.Q, best.model.Q, 1e-2)


def test_refusals():
    for model, free in [
        (unit(N=0.1), "Q"),
        (unit(F=0.5, P0="stationary"), "Q"),
        (unit(F=0.5, m0="stationary"), "F"),
        (unit(), {"Q": "scale"}),
        (unit(), {"F": "diagonal"}),
        (build(plain_spec(m=1)), {"Q": "diagonal"}),
    ]:
        with pytest.raises(ValueError, match=r"no closed-form step.*jkf\.fit"):
            jkf.fit_em(model, [1.0, 2.0], free=free)
