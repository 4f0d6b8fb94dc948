"""Continuous dynamics, the ready-made manoeuvres, and editing a state."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.ode import odeint

import jkf
from tests import reference
from tests.cases import close
from tests.tracking.oracles import by_differences

A, STEPS = np.array([[0.0, 1.0], [-2.0, -0.3]]), np.array([0.1, 0.4, 0.0, 0.25, 0.3])
Y = np.array([[1.0], [0.7], [np.nan], [0.2], [-0.4]])


def spring(x, u, stiffness):
    return stiffness * A @ x


def by_odeint(x, u, params):
    return odeint(lambda x, _, p: u[0] * spring(x, u, p), x, jnp.array([0.0, 1.0]), params)[-1]


def by_diffrax(**options):
    def f(x, u, params):
        term, solver = diffrax.ODETerm(lambda _, x, p: u[0] * spring(x, u, p)), diffrax.Tsit5()
        return diffrax.diffeqsolve(term, solver, 0.0, 1.0, 0.125, x, params, **options).ys[0]

    return f


def likelihood(stiffness, f):
    model = jkf.NonlinearModel(f, lambda x, *_: x[0], 0.1, 1.0, P0=np.eye(2), params=stiffness)
    return jkf.log_likelihood(model, Y, STEPS)


def exact_likelihood(stiffness):
    f = np.array([scipy.linalg.expm(stiffness * A * dt) for dt in STEPS])
    spec = {"F": f, "H": np.eye(1, 2), "Q": 0.1 * np.eye(2), "R": np.eye(1), "P0": np.eye(2)}
    return reference.kalman_filter(spec | {"m0": np.zeros(2)}, Y).log_likelihood


@pytest.mark.lenient
@pytest.mark.parametrize(
    "f",
    [
        jkf.integrate(spring, lambda u: u[0], substeps=16),
        *(
            pytest.param(f, marks=pytest.mark.slow)
            for f in (by_odeint, by_diffrax(adjoint=diffrax.DirectAdjoint()))
        ),
    ],
    ids=["integrate", "odeint", "diffrax"],
)
def test_uneven_steps_against_the_matrix_exponential(f):
    value, slope = jax.value_and_grad(likelihood)(1.0, f)
    close(value, exact_likelihood(1.0), 1e-6)
    close(slope, by_differences(exact_likelihood, 1.0), 1e-6)


@pytest.mark.lenient
@pytest.mark.slow
def test_the_default_adjoint_of_diffrax_filters_and_its_gradient_names_the_cure():
    close(likelihood(1.0, by_diffrax()), exact_likelihood(1.0), 1e-6)
    with pytest.raises(ValueError, match="DirectAdjoint"):
        jax.grad(likelihood)(1.0, by_diffrax())


def test_integrate_refuses():
    with pytest.raises(ValueError, match="put them in a column of u"):
        jkf.integrate(spring, STEPS)
    model = jkf.NonlinearModel(
        jkf.integrate(spring, lambda u: u[0]), lambda x, *_: x[0], 1, 1, [0, 0], 1, params=1.0
    )
    with pytest.raises(ValueError, match="needs inputs"):
        jkf.filter(model, Y)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.3, -2.0])
def test_a_turn_is_the_exponential_of_its_dynamics(rate):
    def exact(rate):
        a = np.block(
            [[np.zeros((2, 2)), np.eye(2)], [np.zeros((2, 2)), rate * np.array([[0, -1], [1, 0]])]]
        )
        return scipy.linalg.expm(0.7 * a)

    close(jkf.models.coordinated_turn(rate, dt=0.7).F, exact(rate), 1e-14)
    model, x = jkf.models.coordinated_turn(dt=0.7, P0=1.0), np.array([1.0, 2.0, 3.0, -4.0, rate])
    slope = jax.jacfwd(model.f)(jnp.asarray(x), None, model.params)
    close(slope[:4, 4], by_differences(exact, rate) @ x[:4], 1e-8)


def test_singer_has_the_published_matrices():
    model, a, dt = jkf.models.singer(2, dt=2.0, time_constant=5.0, variance=3.0), 0.2, 2.0
    e, x = np.exp(-a * dt), a * dt
    close(model.F[::2, 4], [(x - 1 + e) / a**2, (1 - e) / a, e], 1e-12)
    first = (1 - e**2 + 2 * x + 2 * x**3 / 3 - 2 * x**2 - 4 * x * e) / a**4
    close([model.Q[0, 0], model.Q[5, 5]], [3 * first, 3 * (1 - e**2)], 1e-10)
    assert np.diag(jkf.init(model).cov).tolist() == [np.inf] * 4 + [3.0] * 2


@pytest.mark.parametrize(
    ("form", "P0"), [("sqrt", 1.0), pytest.param("joseph", None, marks=pytest.mark.slow)]
)
def test_an_edited_state_is_a_new_prior(form, P0):
    model, cov = jkf.models.constant_velocity(P0=P0), np.array([[2.0, 1.0], [1.0, 3.0]])
    first = jkf.init(model, form=form)
    state = first.replace(mean=[1, 2], cov=cov)
    assert jax.tree.structure(state) == jax.tree.structure(first)
    assert "cov: [[2., 1.], [1., 3.]]" in repr(state)
    spec = {name: np.asarray(getattr(model, name)) for name in "FHQR"}
    out = jkf.smooth(model, Y, state=state)
    wanted = reference.conditioned(spec | {"m0": np.array([1.0, 2.0]), "P0": cov}, Y)
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(out, name), getattr(wanted, name), 1e-10)


def test_editing_a_batch_and_refusals():
    state = jkf.init(jkf.stack([jkf.models.constant_velocity(P0=p) for p in (1.0, 2.0, 3.0)]))
    close(state.replace(cov=2 * state.cov, mean=[1, 2]).cov[:, 0, 0], [2, 4, 6], 1e-15)
    with pytest.raises(ValueError, match="semi-definite"):
        state.replace(cov=[[1, 2], [2, 1]])
    with pytest.raises(ValueError, match=r"mean must have shape \(2,\) or \(3, 2\)"):
        state.replace(mean=[1, 2, 3])
