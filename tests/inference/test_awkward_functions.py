"""What users put into `f`, on the routes that rewrite it. Each stands for a linear model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from jkf._loop import planned, routes
from tests import reference
from tests.cases import close, noise, slope

Y = np.array([0.5, 1.0, -1.0, 2.0, 0.3])[:, None]
METHODS = ["unscented", pytest.param("extended", marks=pytest.mark.slow)]
KEY = jax.random.key(1)
pytestmark = pytest.mark.lenient


def scalar(f, params=None, method="extended"):
    return jkf.NonlinearModel(
        f, lambda x, u, p: x, 0.3, 0.5, [0.4], 1.0, params=params, method=method
    )


def linear(f, y=Y):
    spec = {"F": f, "H": 1.0, "Q": 0.3, "R": 0.5, "P0": 1.0}
    spec = {name: np.full((1, 1), value) for name, value in spec.items()}
    return reference.kalman_filter(spec | {"m0": np.array([0.4])}, y).log_likelihood


@jax.custom_jvp
def cube_root(p):
    return jax.lax.stop_gradient(p) ** (1 / 3)


@cube_root.defjvp
def _(primals, tangents):
    z = cube_root(*primals)
    return z, tangents[0] / (3 * z**2)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_derivative_rule_holds_in_hessians(method):
    def f(x, u, p):
        root = jax.lax.cond(p > 0, jax.jit(cube_root), lambda p: p, p * x[0] / x[0])
        return root * jax.nn.softplus(p - 0.8) * x

    def by_reference(p):
        return linear(p ** (1 / 3) * np.logaddexp(0, p - 0.8))

    found = jax.jit(jax.hessian(lambda p: jkf.log_likelihood(scalar(f, p, method), Y)))(0.8)
    close(found, slope(lambda a: slope(lambda b: by_reference(0.8 + a + b), 1e-2), 1e-2), 1e-5)


def test_a_state_without_variance_comes_to_follow_a_later_one():
    def transition(a):
        return np.diag([0.9, 0.8]) + a * np.eye(2, k=1)

    noises = np.diag([0.0, 1.0])
    spec = {"H": np.ones((1, 2)), "Q": noises, "R": np.eye(1), "m0": np.zeros(2), "P0": noises}

    def likelihood(a):
        given = {name: value for name, value in spec.items() if name != "H"}
        f, h = lambda x, u, a: transition(a) @ x, lambda x, u, a: x.sum()
        model = jkf.NonlinearModel(f, h, **given, params=a, method="unscented")
        return jkf.log_likelihood(model, Y)

    expected = slope(
        lambda a: reference.kalman_filter(spec | {"F": transition(a)}, Y).log_likelihood
    )
    close(jax.jit(jax.grad(likelihood))(0.0), expected, 1e-7)


@pytest.mark.parametrize("count", [1, pytest.param(16, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", METHODS)
def test_a_loop_whose_length_depends_on_the_state(method, count):
    def implicit_step(x, u, p):
        def unsolved(z):
            return jnp.abs(1.1 * z - x).max() > 1e-14

        return jax.lax.while_loop(unsolved, lambda z: x - 0.1 * z, x)

    y = noise((count, 5, 1), 0)
    found = jkf.log_likelihood(scalar(implicit_step, method=method), y)
    close(found, [linear(1 / 1.1, own) for own in y])


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_truth_values_keys_and_rounding(device, monkeypatch):
    def factor(x):
        either = jnp.ones((1, 2), bool) @ jnp.concatenate([x > 0, x <= 0])
        drawn = jax.random.uniform(KEY, (1,)) + 0 * x
        return jnp.where(either, jax.lax.reduce_precision(drawn, 8, 2), 0)

    monkeypatch.setattr(planned, "run_on", lambda _, *rest: routes.run_on(device, *rest))
    model = scalar(lambda x, u, p: jax.lax.stop_gradient(factor(x)) * x)
    jax.clear_caches()
    close(jkf.log_likelihood(model, Y), linear(factor(jnp.ones(1)).item()))


@pytest.mark.slow
def test_second_derivatives_of_a_batch_inside_a_branch():
    model, y = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0), noise((9, 6, 1), 0)

    def squares(y):
        return jnp.sum(jkf.filter(model, y, keep="mean").mean ** 2)

    def other(y):
        return jnp.sum(jnp.sin(y) * jnp.cos(y) * jnp.exp(y) * y)

    gradient = jax.grad(lambda y: jax.lax.cond(y[0, 0, 0] < 9, squares, other, y))
    close(jax.jit(lambda y: jax.jvp(gradient, (y,), (y,))[1])(y), y / 2)
