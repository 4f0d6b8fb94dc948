"""Derivative rules under the transformations that lose or break those of `jax.custom_jvp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jkf
from jkf._linalg import flow
from jkf._linalg.derivatives import custom_jvp
from jkf._linalg.factor import ldl
from tests import reference
from tests.cases import FORMS, NAN, close, covariance, every_form, slope, unit

slow = pytest.mark.slow
Y = np.arange(5.0)
YS = np.array([Y, [1, 4, NAN, 2, 3]])[..., None]


def unit_spec(q, **changes):
    fields = {name: np.eye(1) for name in ("F", "H", "R", "P0")}
    return fields | {"Q": q * np.eye(1), "m0": np.zeros(1)} | changes


def derivative(function, order, step=1e-2):
    """At 1, by differences."""
    if order == 0:
        return function(1.0)
    return slope(lambda h: derivative(lambda x: function(x + h), order - 1, step), step)


def branching_cube(x):
    return flow.cond(x > 0, lambda: x**3, lambda: -(x**3) + 0 * lax.stop_gradient(x))


@custom_jvp
def by_formula(x):
    return lax.stop_gradient(jnp.abs(x) ** 3)


by_formula.defjvp(lambda x, dx: (by_formula(*x), jax.jvp(branching_cube, x, dx)[1]))


@pytest.mark.parametrize("mapped", [jax.vmap, lambda f: lambda xs: lax.map(f, xs)])
def test_a_rule_with_a_branch_holds_to_third_order(mapped):
    def total(scale):
        return jax.vmap(mapped(by_formula))(scale * np.array([[-1.0, 2.0], [3.0, -1.0]])).sum()

    first = jax.grad(total)
    orders = [total, first, jax.grad(first), jax.jacfwd(first), jax.grad(jax.grad(first))]
    close(jax.jit(lambda x: [f(x) for f in orders])(1.0), 37 * np.array([1, 3, 6, 6, 6]))


def test_a_rule_may_have_batch_axes_that_the_value_lacks():
    @custom_jvp
    def first(x, weight):
        return x

    first.defjvp(lambda x, dx: (x[0], dx[0] * x[1]))
    close(jax.jacrev(jax.vmap(first, (None, 0)))(1.0, np.array([2.0, 3.0])), [2, 3])


def test_a_function_with_a_rule_cannot_close_over_a_traced_value():
    def closing_over(w):
        return custom_jvp(lambda x: w * x)

    with pytest.raises(TypeError, match="closes over a traced value"):
        jax.jit(lambda w: closing_over(w)(1.0))(2.0)


@pytest.mark.parametrize("lag", [None, pytest.param(1, marks=slow)])
@pytest.mark.parametrize("by_vmap", [False, pytest.param(True, marks=slow)])
def test_gradient_of_a_batchs_smoothed_means(lag, by_vmap):
    def found(q):
        def means(y):
            return jkf.smooth(unit(Q=q), y, lag=lag).mean

        return (jax.vmap(means) if by_vmap else means)(YS).sum()

    def expected(q):
        ends = [len(Y) if lag is None else t + lag + 1 for t in range(len(Y))]
        return sum(
            reference.kalman_smoother(unit_spec(q), y[:end]).mean[t, 0]
            for y in YS
            for t, end in enumerate(ends)
        )

    close(jax.jit(jax.grad(found))(1.0), derivative(expected, 1), 1e-7)


def unit_likelihood(q):
    return reference.kalman_filter(unit_spec(q), YS[0]).log_likelihood


@pytest.mark.parametrize(
    "form", [form if form == "sqrt" else pytest.param(form, marks=slow) for form in FORMS]
)
def test_hessian_through_the_loop(form):
    second = jax.hessian(lambda q: jkf.filter(unit(Q=q), Y, form=form).log_likelihood)
    close(jax.jit(second)(1.0), derivative(unit_likelihood, 2), 1e-6)


@slow
def test_third_derivative_through_the_loop():
    def value(q):
        return jkf.filter(unit(Q=q), Y, form="sqrt", keep=()).log_likelihood

    third = jax.jacfwd(jax.grad(jax.grad(value)))
    close(jax.jit(third)(1.0), derivative(unit_likelihood, 3), 1e-5)


@slow
@every_form
def test_hessian_at_a_variance_of_zero(form):
    """The rank grows here, and the factor of a covariance has no derivative."""

    def found(q):
        out = jkf.filter(unit(Q=q - 1, P0=q - 1), Y, form=form)
        return out.log_likelihood + out.mean.sum()

    def expected(q):
        out = reference.kalman_filter(unit_spec(q - 1, P0=(q - 1) * np.eye(1)), YS[0])
        return out.log_likelihood + out.mean.sum()

    close(jax.jit(jax.hessian(found))(1.0), derivative(expected, 2, 1e-4), 1e-6)


@pytest.mark.parametrize(
    "second",
    [
        pytest.param(lambda f: lambda q: lax.map(jax.hessian(f), q[None])[0], id="inside"),
        pytest.param(
            lambda f: jax.grad(jax.grad(lambda q: lax.map(f, q[None])[0])), id="around", marks=slow
        ),
        pytest.param(
            lambda f: jax.grad(lambda q: lax.map(jax.grad(f), q[None])[0]), id="across", marks=slow
        ),
    ],
)
def test_second_derivative_of_the_likelihood_in_a_scan(second):
    found = jax.jit(second(lambda q: jkf.log_likelihood(unit(Q=q), Y)))(1.0)
    close(found, derivative(unit_likelihood, 2), 1e-6)


def test_second_derivative_of_a_large_factorisation_in_a_scan():
    s = covariance(np.random.default_rng(0), 16)

    def log_det(x):
        return lax.map(lambda s: jnp.log(ldl(s + x * np.eye(16)).pivots).sum(), s[None])[0]

    expected = -np.sum((np.linalg.eigvalsh(s) + 1) ** -2)
    close(jax.jit(jax.grad(jax.grad(log_det)))(1.0), expected)
