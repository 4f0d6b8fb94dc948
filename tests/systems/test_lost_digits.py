"""Each solver is right, or says that it is not."""

import warnings

import jax
import numpy as np
import pytest

import jkf
from tests.cases import close
from tests.systems import exact


def narrow(model):
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), model)


def autoregression(*roots, order=4):
    return jkf.models.arma(-np.poly([*roots, *[0] * (order - len(roots))])[1:])


@pytest.mark.parametrize(("roots", "variance"), [((0.999, 0.99), 4.54e6), ((0.9,) * 4, 1.64e6)])
def test_clustered_roots_in_float32(roots, variance):
    model = narrow(autoregression(*roots))
    found = jkf.stationary_covariance(model)
    close(found, exact.stationary_covariance(model), 1e-3)
    close(found[0, 0], variance, 0.01)


@pytest.mark.slow
@pytest.mark.optimized
def test_clustered_roots_as_a_prior_and_its_gradient():
    model = autoregression(*[0.995] * 4)
    expected = exact.stationary_covariance(model)
    close(jkf.init(model).cov, expected, 1e-9)
    slopes = jax.grad(lambda model: jkf.stationary_covariance(model)[0, 0])(model)
    close(slopes.Q[0, 0], expected[0, 0], 1e-9)


@pytest.mark.slow
def test_a_stationary_covariance_beyond_float32_is_flagged_and_float64_cures_it():
    flagged = 0
    for root in np.linspace(0.9, 0.985, 60):
        model = narrow(autoregression(*[0.0] * 4)).replace(P0=1.0)
        model = model.replace(F=np.float32(autoregression(*[root] * 4).F))
        if np.abs(np.linalg.eigvals(np.float64(model.F))).max() > 0.9999:
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = jkf.stationary_covariance(model)
        if caught:
            assert "Use float64" in str(caught[0].message)
            assert np.isnan(jax.jit(jkf.stationary_covariance)(model)).all()
            found = jkf.stationary_covariance(jax.tree.map(np.float64, model))
        close(found, exact.stationary_covariance(model), 0.01)
        flagged += len(caught)
    assert flagged


def test_covariance_at_with_a_perfect_sensor_behind_a_delay():
    model = jkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=[0.0, 1.0], R=0.0, P0=1.0)
    close(jkf.covariance_at(model, 50), [[1, 1], [1, 2]])


def random_model(rng):
    """Four states in any units: dense, integrators, ARMA, separate modes, or a line of delays."""
    h, g = np.eye(2, 4, k=0)[:, rng.permutation(4)], np.diag(rng.choice([0, 0, 0.01, 1], 4))
    f = np.eye(4, k=1)
    match rng.integers(5):
        case 0:
            f, h = rng.normal(0, 0.5, (4, 4)), rng.normal(size=(2, 4))
        case 1:
            f += np.eye(4)
        case 2:
            f[:, 0], h = -np.poly(rng.uniform(-0.9, 0.9, 4))[1:], np.eye(2, 4) * [[1], [0]]
            g = np.outer(rng.normal(size=4), np.eye(4)[0])
        case 3:
            f, h = np.diag(rng.permutation([0.5, 0.99, 1, 1.1])), rng.normal(size=(2, 4))
    s = 2.0 ** rng.integers(-10, 10, 4)
    fields = {"Q": np.eye(4), "R": rng.choice([0, 0.01, 10], 2), "P0": rng.choice([1, 1e4]) * s**2}
    return jkf.Model(F=f * np.outer(s, 1 / s), H=h / s, G=s[:, None] * g, **fields), s


@pytest.mark.slow
@pytest.mark.parametrize("precision", [lambda model: model, narrow], ids=["float64", "float32"])
def test_covariance_at_is_right_or_flagged(precision):
    rng, flagged = np.random.default_rng(0), 0
    for case in range(150):
        (model, units), steps = random_model(rng), int(rng.choice([3, 8, 40, 200]))
        model = precision(model)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = np.array(jkf.covariance_at(model, steps))
        flagged += bool(caught)
        if caught:
            assert np.isnan(found).all()
            continue
        expected = exact.covariance_at(model, steps)
        # A variance that perfect sensors take to zero keeps the rounding error of their noise.
        zero = 1e4 * np.finfo(found.dtype).eps * units**2 * (np.diag(model.R) == 0).any()
        deviations = np.sqrt(np.abs(np.diag(expected)) + zero + 1e-30)
        assert (np.abs(found - expected) <= 0.01 * np.outer(deviations, deviations)).all(), case
    assert flagged <= (15 if precision is narrow else 0)


@pytest.mark.slow
def test_a_stiff_riccati_differential_equation_in_float32():
    rates = np.array([1e-4, 1e4])
    system = jkf.ContinuousModel(A=-np.diag(rates), H=[0, 1], Q=0.0, R_density=1.0, P0=1.0)
    close(jkf.covariance_at(narrow(system), 1e4)[0, 0], np.exp(-2), 1e-4)


def test_a_covariance_that_overflows_is_flagged():
    model = jkf.Model(F=[[1, 0], [0, 1e4]], H=[1, 0], Q=1.0, R=1.0, P0=1.0)
    with pytest.warns(jkf.FilterWarning, match="NOT_FINITE"):
        assert np.isnan(jkf.covariance_at(model, 50)).all()


@pytest.mark.slow
def test_discretize_without_jit_and_with_strict_promotion():
    system = jkf.ContinuousModel(A=-1.0, H=1.0, Q=2.0, R=1.0, P0="stationary")
    with jax.disable_jit(), jax.numpy_dtype_promotion("strict"):
        model = system.discretize(0.5)
    close(np.ravel([model.F, model.Q, model.P0]), [np.exp(-0.5), 1 - np.exp(-1), 1])
