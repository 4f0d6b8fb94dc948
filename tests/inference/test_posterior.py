"""The fixed-lag smoother, and draws from the posterior."""

import jax
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import build, close, full_spec, series, unit

SPEC, (Y, U) = full_spec(steps=12), series()


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 3])
def test_fixed_lag(lag):
    out = jkf.smooth(build(SPEC), Y, U, lag=lag)
    for t in range(11):
        so_far = np.where(np.arange(12)[:, None] <= t + lag, Y, np.nan)
        expected = reference.kalman_smoother(SPEC, so_far, U)
        for name in ("mean", "cov", "cross_cov"):
            close(getattr(out, name)[t], getattr(expected, name)[t], name=name)


@pytest.mark.slow
def test_fixed_lag_under_a_flat_prior_with_a_gradient():
    def first_means(y):
        return jkf.smooth(unit(diffuse=True), y, lag=1).mean[0, 0]

    close(jax.grad(first_means)(np.zeros(4)), [2 / 3, 1 / 3, 0, 0])


@pytest.mark.slow
def test_draws_have_the_posteriors_moments():
    x = np.array(jkf.sample_posterior(jax.random.key(0), build(SPEC), Y, U, draws=40_000))
    expected = reference.kalman_smoother(SPEC, Y, U)
    off = x - expected.mean
    close(x.mean(axis=0), expected.mean, 0.02)
    close(np.einsum("dti,dtj->tij", off, off) / len(x), expected.cov, 0.03)
    close(np.einsum("dti,dtj->tij", off[:, 1:], off[:, :-1]) / len(x), expected.cross_cov, 0.03)


@pytest.mark.slow
def test_draws_of_an_unstable_diffuse_batch():
    model, y = unit(F=2.0, diffuse=True), np.zeros((2, 300, 1))
    x = jkf.sample_posterior(jax.random.key(0), model, y, draws=5000)
    close(x.var(axis=0), jkf.smooth(model, y).cov[..., 0], 0.08)
    assert not np.allclose(x[:, 0], x[:, 1])
