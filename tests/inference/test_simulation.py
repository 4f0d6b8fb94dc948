import jax
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import NAN, build, close, full_spec, series, slope, unit

KEY = jax.random.key(0)


@pytest.mark.parametrize("steps", [None, 4])
def test_draws_have_the_models_moments(steps):
    spec, u = full_spec(steps=steps), series(steps=4)[1]
    x, y = map(np.array, jkf.simulate(KEY, build(spec), 4, u, runs=100_000))
    prior = reference.kalman_filter(spec, np.full((4, 2), NAN), u)
    close(x.mean(axis=0), prior.mean, 0.02)
    close(np.cov(x[:, 3].T), prior.cov[3], 0.02)
    F, H, c, d, Q, R, N = reference.step_of(spec, 2, u)
    noises = np.hstack([x[:, 3] - x[:, 2] @ F.T - c, y[:, 2] - x[:, 2] @ H.T - d])
    close(noises.T @ noises / len(noises), np.block([[Q, N], [N.T, R]]), 0.02)


def test_singular_noise():
    model = unit(F=np.zeros((2, 2)), H=np.ones(2), Q=np.array([[0.25, 0.5], [0.5, 1]]), P0=0.0)
    x = jkf.simulate(KEY, model, steps=20)[0]
    assert np.abs(x[1:]).min() > 0
    close(x[:, 1], 2 * x[:, 0])


def test_a_train_without_noise_moves_one_unit_a_step():
    model = jkf.Model(F=[[1, 0.5], [0, 1]], G=[0.125, 0.5], H=[0, 1], Q=0, R=0, m0=[0, 2], P0=0)
    close(jkf.simulate(KEY, model, steps=5)[0][:, 0], np.arange(5))


def test_a_run_depends_only_on_the_key_and_its_number():
    few, many = (jkf.simulate(KEY, unit(), steps=5, runs=runs)[1] for runs in (2, 4))
    close(few, many[:2])
    close(jkf.simulate(jax.random.PRNGKey(0), unit(), steps=5)[1], many[0])
    twins = jkf.simulate(KEY, jkf.stack([unit(), unit()]), steps=5, runs=3)[1]
    assert twins.shape == (3, 2, 5, 1)
    assert len(np.unique(twins)) == twins.size


def test_draws_are_differentiable():
    def loss(scale):
        model = unit(F=np.eye(2), H=np.ones(2), Q=scale * np.ones((2, 2)), P0=0.0)
        return (jkf.simulate(KEY, model, steps=5)[1] ** 2).sum()

    close(jax.grad(loss)(1.0), slope(lambda h: loss(1 + h)), 1e-8)


def test_refusals():
    with pytest.raises(ValueError, match="diffuse prior has no draws"):
        jkf.simulate(KEY, unit(diffuse=True), steps=3)
    with pytest.raises(ValueError, match="key must be a JAX key"):
        jkf.simulate(0, unit(), steps=3)
    with pytest.raises(ValueError, match="steps must be at least 1"):
        jkf.simulate(KEY, unit(), steps=0)
