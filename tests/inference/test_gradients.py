"""Derivatives against differences of the NumPy reference."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import FORMS, build, close, full_spec, plain_spec, series, slope, slow_but_first

Y, U = series()


def direction(name, like):
    change = np.random.default_rng(len(name)).normal(size=like.shape)
    return 0.01 * (change + change.swapaxes(-1, -2) if name in ("Q", "R", "P0") else change)


def check_every_field(gradients, spec, y, u, value):
    in_model, in_y, in_u = gradients
    given = spec | {"y": y, "u": u}
    for name, field in given.items():
        change = direction(name, field)

        def moved(h, name=name, field=field, change=change):
            point = given | {name: field + h * change}
            return value({k: point[k] for k in spec}, point["y"], point["u"])

        found = {"y": in_y, "u": in_u}[name] if name in "yu" else getattr(in_model, name)
        close(np.sum(found * change), slope(moved, 1e-2), 1e-6, name)
    assert not np.asarray(in_y)[np.isnan(y)].any()


@pytest.mark.parametrize(
    ("form", "steps"), slow_but_first([*((form, 12) for form in FORMS), ("joseph", None)])
)
def test_score_in_every_field(form, steps):
    spec = full_spec(steps=steps)
    gradients = jax.grad(jkf.log_likelihood, (0, 1, 2))(build(spec), Y, U, form=form)
    check_every_field(gradients, spec, Y, U, lambda *a: reference.kalman_filter(*a).log_likelihood)


@pytest.mark.slow
def test_score_of_a_large_model():
    spec, (y, u) = full_spec(n=16, m=17), series(m=17)
    gradients = jax.grad(jkf.log_likelihood, (0, 1, 2))(build(spec), y, u)
    check_every_field(gradients, spec, y, u, lambda *a: reference.kalman_filter(*a).log_likelihood)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.slow
def test_gradient_of_smoothed_moments(form):
    def loss(out):
        return (out.mean**2).sum() + out.cov.sum() + out.cross_cov.sum() + out.log_likelihood

    spec = full_spec()
    gradients = jax.grad(lambda *a: loss(jkf.smooth(*a, form=form)), (0, 1, 2))(build(spec), Y, U)
    check_every_field(gradients, spec, Y, U, lambda *a: loss(reference.kalman_smoother(*a)))


SPEC = plain_spec()


def scaled(spec, theta):
    return spec | {"Q": theta[0] * spec["Q"], "R": theta[1] * spec["R"], "F": theta[2] * spec["F"]}


def likelihood(theta, y=Y):
    return jkf.log_likelihood(jkf.Model(**scaled(SPEC, theta)), y)


def reference_gradient(theta, y=Y):
    def along(axis):
        value = lambda h: reference.kalman_filter(scaled(SPEC, theta + h * axis), y)  # noqa: E731
        return slope(lambda h: value(h).log_likelihood)

    return np.array([along(axis) for axis in np.eye(3)])


def test_forward_mode():
    close(jax.jacfwd(likelihood)(np.ones(3)), reference_gradient(np.ones(3)), 1e-8)


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jacrev(jax.grad(f))])
@pytest.mark.slow
def test_second_derivatives(second):
    expected = [slope(lambda h, a=a: reference_gradient(1 + h * a)) for a in np.eye(3)]
    close(jax.jit(second(likelihood))(np.ones(3)), expected, 1e-6)


@pytest.mark.slow
def test_grad_and_vmap_in_either_order():
    thetas, (ys, _) = np.array([[1, 1, 1], [2, 0.5, 0.8]]), series(lead=(2,))
    expected = [reference_gradient(theta, y) for theta, y in zip(thetas, ys, strict=True)]
    close(jax.vmap(jax.grad(likelihood))(thetas, ys), expected, 1e-8)
    close(jax.grad(lambda t: jax.vmap(likelihood)(t, ys).sum())(thetas), expected, 1e-8)


@pytest.mark.slow
def test_gradient_passes_through_a_resumed_state():
    def in_two_parts(model):
        first = jkf.filter(model, Y[:5], keep=())
        return first.log_likelihood + jkf.log_likelihood(model, Y[5:], state=first.state)

    whole = jax.grad(jkf.log_likelihood)(build(SPEC), Y)
    chex.assert_trees_all_close(jax.grad(in_two_parts)(build(SPEC)), whole, atol=1e-10)


@pytest.mark.slow
def test_stationary_prior_follows_f_and_q():
    def value(theta):
        model = jkf.Model(F=theta[0], H=1.0, Q=theta[1], R=1.0, P0="stationary")
        return jkf.log_likelihood(model, [1.0])

    def closed_form(theta):
        variance = theta[1] / (1 - theta[0] ** 2) + 1
        return -0.5 * (jnp.log(2 * jnp.pi * variance) + 1 / variance)

    theta = np.array([0.9, 1.0])
    close(jax.grad(value)(theta), jax.grad(closed_form)(theta))
    close(jax.hessian(value)(theta), jax.hessian(closed_form)(theta))


@pytest.mark.parametrize(("n", "m", "batched"), [(2, 1, "model"), (2, 2, "y"), (16, 16, "model")])
@pytest.mark.slow
def test_gradient_of_a_batchs_moments(n, m, batched):
    """As many series as steps, so that a batch axis in the wrong place would go unnoticed."""
    specs = [plain_spec(seed * (batched == "model"), n, m) for seed in range(3)]
    ys, weights = series(steps=3, m=m, lead=(3,))[0], np.arange(9.0).reshape(3, 3, 1)
    model = jkf.stack([build(spec) for spec in specs]) if batched == "model" else build(specs[0])

    def found(scale):
        out = jkf.filter(model.replace(Q=scale * model.Q), ys, keep=("mean", "cov"))
        return jnp.sum(weights * (out.mean + out.cov[..., 0]))

    def expected(h):
        outs = [
            reference.kalman_filter(s | {"Q": (1 + h) * s["Q"]}, y)
            for s, y in zip(specs, ys, strict=True)
        ]
        return np.sum(weights * [out.mean + out.cov[..., 0] for out in outs])

    close(jax.value_and_grad(found)(1.0), [expected(0), slope(expected)], 1e-8)
