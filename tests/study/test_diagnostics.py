import jax
import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

import jkf
from tests.cases import close, unit

TRUTH = unit(F=np.eye(2), H=np.eye(2), Q=0.1)
Y = np.array(jkf.simulate(jax.random.key(0), TRUTH, 1000, runs=500)[1])
Y[np.random.default_rng(0).random(Y.shape) < 0.2] = np.nan
MODEL = TRUTH.replace(diffuse=True)


@pytest.mark.slow
def test_false_alarms_with_gaps_and_a_flat_prior():
    out = jkf.diagnose(MODEL, Y, false_alarm=0.1)
    assert 0.04 < 1 - out.consistent.mean() < 0.13
    for p_values in out.p_values.values():
        close(np.mean(p_values < 0.3), 0.3, 0.2)
    assert (np.isnan(out.standardized).sum(axis=1) == np.isnan(Y).sum(axis=1) + 1).all()


def test_findings_in_plain_words():
    assert "agree" in str(jkf.diagnose(MODEL, Y[0]))
    noisy = jkf.diagnose(MODEL.replace(R=np.array([1, 0.3])), Y[0]).summary()
    assert "R looks too small for sensor 1" in noisy
    assert "sensor 0" not in noisy
    assert "Q looks too small" in jkf.diagnose(MODEL.replace(Q=0.002), Y[0]).summary()


def test_whiteness_matches_ljung_and_box():
    out = jkf.diagnose(unit(F=0.0), np.random.default_rng(1).normal(size=5000))
    z = np.array(out.standardized[:, 0])
    close(out.p_values["whiteness"][0], acorr_ljungbox(z, [10]).lb_pvalue.item(), 0.05)


def test_no_data_is_no_agreement():
    out = jkf.diagnose(MODEL, np.full_like(Y[0], np.nan))
    assert not out.consistent
    assert "nothing to test" in out.summary()
