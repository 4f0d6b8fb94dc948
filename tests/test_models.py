import math

import jax
import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm

import jkf
from jkf import gaussian, models
from jkf._model.harmonics import as_in_version_1
from tests import reference
from tests.cases import build, close, full_spec, nile, series

pytestmark = pytest.mark.lenient


@pytest.mark.parametrize(
    ("make", "order"), [(models.constant_velocity, 2), (models.constant_acceleration, 3)]
)
def test_kinematics_are_the_sampled_continuous_models(make, order):
    a, g = np.eye(2 * order, k=2), np.eye(2 * order)[:, -2:]
    expected = jkf.ContinuousModel(
        a, np.eye(2, 2 * order), [1.0, 3.0], 1.0, P0=1.0, G=g
    ).discretize(0.7)
    model = jax.jit(lambda dt: make(2, dt=dt, density=[1.0, 3.0]))(0.7)
    for name in "FHQ":
        close(getattr(model, name), getattr(expected, name))


def test_arma_likelihood_matches_statsmodels():
    y = nile() - nile().mean()
    peer = sm.tsa.SARIMAX(y, order=(2, 0, 2), tolerance=0).loglike([0.5, 0.2, 0.3, -0.1, 2e4])
    close(jkf.log_likelihood(models.arma([0.5, 0.2], [0.3, -0.1], 2e4), y), peer)


@pytest.mark.slow
def test_a_structural_model_matches_statsmodels():
    peer = sm.tsa.UnobservedComponents(
        nile(),
        "lltrend",
        freq_seasonal=[{"period": 7.5, "harmonics": 2}],
        autoregressive=1,
        use_exact_diffuse=True,
    ).smooth([9000, 1000, 10, 50, 3000, 0.5])
    model = models.add(
        models.local_linear_trend(1000, 10, R=9000),
        models.seasonal(7.5, 50, harmonics=2),
        models.arma([0.5], variance=3000),
    )
    out = jkf.smooth(model, nile())
    close(out.mean, peer.smoothed_state.T, 1e-8)
    close(out.log_likelihood, peer.llf_obs.sum() + 3 * np.log(2 * np.pi), 1e-9)


def test_a_sum_has_the_sum_of_the_moments():
    specs, (y, u) = [full_spec(0), full_spec(1, n=2)], series(missing=1)
    del specs[1]["B"], specs[1]["N"]
    ahead = jkf.forecast(models.add(*map(build, specs)), y[:1], u, steps=11)
    parts = [reference.kalman_filter(spec, y, u) for spec in specs]
    close(ahead.measurement_cov, sum(part.innovation_cov[1:] for part in parts))
    close(ahead.mean, np.hstack([part.mean[1:] for part in parts]))


def test_a_season_repeats_and_sums_to_zero():
    model = models.seasonal(6, P0=1.0)
    y = jkf.simulate(jax.random.key(0), model, 12)[1]
    close(y[6:], y[:6])
    assert abs(y[:6].sum()) < 1e-12 < abs(y[0, 0])


def test_quarter_turns_are_exact():
    assert models.seasonal(4).F.tolist() == [[0, 1, 0], [-1, 0, 0], [0, 0, -1]]
    assert models.seasonal(52).F[24:26, 24:26].tolist() == [[0, 1], [-1, 0]]


@pytest.mark.parametrize("period", [3, 7, 12, 7.5, 365.25])
def test_equal_harmonics_are_equal_to_the_bit(period):
    first = np.asarray(models.seasonal(period, harmonics=1).F)
    for multiple in (3, 5, 11, 13):
        longer = np.asarray(models.seasonal(multiple * period, harmonics=multiple).F)
        assert longer[-2:, -2:].tolist() == first.tolist()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("periods", [(4,), (12, 7), (24, 168), (52, 4, 7.5), (365.25, 52.18, 365)])
def test_seasons_as_checkpoints_of_version_1_know_them(periods, dtype):
    old, new = [[[1, 1], [0, 1]]], [[[1, 1], [0, 1]]]
    for period in periods:
        count = min(int(period // 2), 15)
        new.append(models.seasonal(period, harmonics=count).F)
        for harmonic in range(1, count + 1):
            cos, sin = (f(2 * math.pi * harmonic / period) for f in (math.cos, math.sin))
            old.append([[-1]] if 2 * harmonic == period else [[cos, sin], [-sin, cos]])
    old, new = (scipy.linalg.block_diag(*blocks).astype(dtype) for blocks in (old, new))
    assert as_in_version_1(new).tobytes() == old.tobytes()


@pytest.mark.slow
@pytest.mark.parametrize("one", [1, np.float32(1), jax.numpy.int32(1), jax.numpy.float32(1)])
@pytest.mark.parametrize("mode", [lambda: jax.numpy_dtype_promotion("strict"), jax.disable_jit])
def test_ready_made_models_in_the_modes_for_debugging(mode, one):
    settled = jkf.Model(F=0.5, H=1, Q=one, R=0, state_offset=one, m0="stationary", P0="stationary")
    with mode():
        model = models.add(
            models.constant_velocity(dt=one, density=np.float64(6), R=0),
            models.constant_acceleration(density=one, R=0),
            models.local_level(one, R=one, P0=one),
            models.local_linear_trend(one, 2.0, R=0),
            models.seasonal(2, one),
            models.arma([0.5], one),
            settled,
        )
    close(np.diag(model.Q), [2, 6, 1 / 20, 1 / 3, 1, 1, 1, 2, 1, 1, 1, 1], 1e-7)
    close(np.diag(model.P0)[-3:], [4, 1, 4 / 3], 1e-6)
    close(model.m0[-1], 2)


@pytest.mark.slow
def test_gaussian_tools():
    limits = [gaussian.ellipsoid(np.eye(2), p).limit for p in (0.5, 0.9, 0.99)]
    close(limits, [1.386, 4.605, 9.210], 1e-4)
    cov = np.array([[5, 2], [2, 1.25]])
    x, region = (
        gaussian.sample(jax.random.key(0), [1, 2], cov, 100_000),
        gaussian.ellipsoid(cov, 0.9),
    )
    inside = (((x - np.array([1, 2])) @ region.axes / region.radii) ** 2).sum(axis=1) <= 1
    close(inside.mean(), 0.9, 5e-3)
    means, covs = gaussian.transform([[1, 0], [0, 1]], cov, [[1, 1]], [10], [[1]])
    close(means, [[11], [11]])
    close(covs, [[[11.25]]] * 2)
    with pytest.raises(ValueError, match=r"matrix must have shape \(\.\.\., 1, 2\)"):
        gaussian.transform([1, 0], cov, [[1, 1, 1]])
