"""Iterated updates and smoothers, against the modes that SciPy finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jkf
from tests import reference
from tests.cases import close

BEACONS = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])


def still(x, *_):
    return x


def ranges(x, *_):
    return jnp.linalg.norm(x[None] - BEACONS, axis=1)


def mode(residuals, start):
    slopes = jax.jit(jax.jacfwd(residuals))
    return least_squares(jax.jit(residuals), start, slopes, xtol=1e-15, ftol=1e-15, gtol=1e-15)


@pytest.mark.parametrize(
    ("h", "m0", "P0", "R", "y"),
    [
        (ranges, [9.0, 9.0], 50.0, 1e-4, [5.0, 8.07, 6.7]),
        # Whole Gauss-Newton steps diverge in these two.
        (lambda x, *_: jnp.arctan(x), [3.0], 25.0, 1e-4, [0.1]),
        (lambda x, *_: jnp.linalg.norm(x)[None], [4.0, 3.0], [9.0, 4.0], 1e-4, [1.0]),
    ],
)
def test_updates_reach_the_mode(h, m0, P0, R, y):
    out = jkf.filter(jkf.NonlinearModel(still, h, 0.0, R, m0, P0, iterations=30), [y])

    def residuals(x):
        return jnp.r_[(x - np.array(m0)) / np.sqrt(P0), (h(x) - np.array(y)) / R**0.5]

    best = mode(residuals, m0)
    close(out.mean[0], best.x, 1e-6)
    close(out.cov[0], np.linalg.inv(best.jac.T @ best.jac), 1e-6)


@pytest.mark.slow
def test_the_smoother_reaches_the_mode_of_the_whole_path():
    def swing(x, *_):
        return jnp.array([x[0] + 0.2 * x[1], x[1] - 0.8 * jnp.sin(x[0])])

    model = jkf.NonlinearModel(swing, lambda x, *_: jnp.sin(x[:1]), 0.01, 0.04, [1.0, 0.0], 0.25)
    y = np.array(jkf.simulate(jax.random.key(1), model, 15)[1])
    y[4] = np.nan

    def residuals(flat):
        x = flat.reshape(-1, 2)
        motion, seen = x[1:] - jax.vmap(swing)(x[:-1]), np.flatnonzero(~np.isnan(y))
        reading = jnp.sin(x[seen, 0]) - y[seen, 0]
        return jnp.r_[(x[0] - model.m0) / 0.5, motion.ravel() / 0.1, reading / 0.2]

    out = jkf.smooth(model.replace(iterations=40), y)
    best = mode(residuals, np.ravel(jkf.smooth(model, y).mean))
    close(out.mean.ravel(), best.x, 1e-6)
    close(
        np.einsum("tii->ti", out.cov).ravel(), np.linalg.inv(best.jac.T @ best.jac).diagonal(), 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_iterated_sigma_points_leave_a_linear_model_exact(noise):
    spec = {"F": np.array([[1, 1], [0, 0.9]]), "H": np.array([[1.0, 0.5]]), "Q": np.eye(2)}
    spec |= {"R": np.array([[noise]]), "m0": np.ones(2), "P0": np.eye(2)}
    model = jkf.NonlinearModel(
        lambda x, *_: spec["F"] @ x, lambda x, *_: spec["H"] @ x, spec["Q"], noise, spec["m0"], 1.0
    ).replace(method="unscented", iterations=3)
    y = np.arange(6.0)[:, None] ** 2
    close(jkf.smooth(model, y).mean, reference.conditioned(spec, y).mean, 1e-6)
