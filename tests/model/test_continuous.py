import datetime

import control
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, signal

import jkf
from tests.cases import close, full_spec, plain_spec, slope

WALK = jkf.ContinuousModel(A=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)


def test_every_field_against_quadrature():
    spec = {name: value for name, value in full_spec().items() if "offset" not in name}
    a, density = spec.pop("F"), spec.pop("R")
    model = jkf.ContinuousModel(A=a, R_density=density, **spec).discretize(1.7)

    def integral(function):
        return integrate.quad_vec(lambda t: function(linalg.expm(a * t)), 0, 1.7, epsrel=1e-13)[0]

    g = spec["G"]
    close(model.F, linalg.expm(1.7 * a), 1e-13)
    close(model.B, integral(lambda f: f @ spec["B"]), 1e-13)
    close(model.Q, integral(lambda f: f @ g @ spec["Q"] @ g.T @ f.T), 1e-13)
    close(model.N, integral(lambda f: f @ g @ spec["N"]) / 1.7, 1e-13)
    close(model.R, density / 1.7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 2e-5)])
@pytest.mark.parametrize("dt", [1e-9, 1e-3, 1.0, 100.0, 1e6, 1e7])
def test_stiff_systems_and_long_gaps(dtype, tolerance, dt):
    rates = np.array([1.0, 2.0**-20, 2.0**20])
    system = jkf.ContinuousModel(A=-np.diag(rates).astype(dtype), H=[1, 1, 1], Q=1, R=1, P0=1)
    model = system.discretize(dt)
    assert model.Q.dtype == dtype
    close(np.diag(model.F), np.exp(-rates * dt), tolerance)
    np.testing.assert_allclose(
        np.diag(model.Q), -np.expm1(-2 * rates * dt) / (2 * rates), tolerance
    )


@pytest.mark.slow
def test_gradients_in_the_model_and_the_times():
    spec = plain_spec()

    def value(h):
        system = jkf.ContinuousModel(
            spec["F"] - (1 + h) * np.eye(3), spec["H"], (1 + h) * spec["Q"], 1.0, P0="stationary"
        )
        model = system.at_times((1 + h) * jax.numpy.array([0, 0.5, 0.5, 30]))
        return jkf.log_likelihood(model, np.ones((4, 2)))

    close(jax.jit(jax.grad(value))(0.0), slope(jax.jit(value)), 1e-8)
    close(jax.grad(lambda dt: WALK.discretize(dt).Q.sum())(0.0), 1)


START = np.datetime64("2026-01-01T00:00:00.000000001")


@pytest.mark.parametrize(
    "times",
    [
        [0, 0, 2],
        1.7e9 + np.array([0.25, 0.25, 2.25]),
        np.uint64(2**63) + np.uint64([0, 0, 2]),
        START + np.array([0, 0, 2], "timedelta64[s]"),
        pd.DatetimeIndex(START + np.array([0, 0, 2], "timedelta64[s]"), tz="Europe/Oslo"),
        pd.Series(pd.to_timedelta([0, 0, 2], unit="s")),
        [datetime.datetime(2026, 1, 1, 0, 0, s, tzinfo=datetime.UTC) for s in (0, 0, 2)],
    ],
    ids=range(7),
)
@pytest.mark.parametrize("wide", [True, False])
def test_uneven_and_repeated_timestamps(times, wide):
    with jax.enable_x64(wide):
        system = jkf.ContinuousModel(A=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
        out = jkf.filter(system.at_times(times), [1.0, 2.0, 3.0])
    close(np.array(out.mean).ravel(), [0.5, 1, 2.4], 1e-6)
    close(out.log_likelihood, -5.508108, 1e-6)


def test_batches_units_and_per_step_sensors():
    systems = jkf.stack([WALK.replace(Q=q, R=jkf.per_step([1, 2])) for q in (1.0, 3.0)])
    model = systems.at_times(np.array(["2026-01", "2026-02"], "datetime64[M]"), unit="D")
    assert (model.varying, model.batch_shape) == (("F", "Q", "R"), (2,))
    close(model.Q[..., 0, 0], [[31, 0], [93, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WALK.at_times([0, 2, 1]), r"timestamps\[2\] = 1 comes before timestamps\[1\]"),
        (lambda: WALK.at_times([0, None]), r"timestamps\[1\] is nan"),
        (lambda: WALK.discretize(-1), "dt must be"),
        (lambda: WALK.discretize([1, 2]), "at_times"),
        (lambda: WALK.replace(R_density=1), "either R"),
        (lambda: WALK.replace(N=0.1), "needs R_density"),
        (lambda: WALK.replace(R=None, R_density=1).at_times([0, 0]), "distinct"),
        (lambda: WALK.replace(A=jkf.per_step([0, 0])), "not A"),
        (lambda: jkf.filter(WALK, [1]), r"discretize\(dt\)"),
        (lambda: jkf.from_system(np.eye(2), 1, 1), "scipy.signal or python-control"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_coarse_timestamps_warn():
    with pytest.warns(jkf.FilterWarning, match="only good to"):
        WALK.at_times(np.float32(1.7e9 + 100 * np.arange(3)))


def test_systems_of_other_packages():
    for plant in (signal.lti([1], [1, 2]), control.tf([1], [1, 2])):
        system = jkf.from_system(plant, Q=1.0, R=2.0)
        close([system.A.item(), system.R_density.item()], [-2, 2])
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(system))
    assert isinstance(jkf.from_system(control.ss(0.5, 1, 1, 0, dt=0.1), 1, 1), jkf.Model)


def test_process_noise_that_feeds_the_measurement():
    rng, (a, c, *_) = np.random.default_rng(0), plain_spec().values()
    b, d, n = rng.normal(size=(3, 2)), rng.normal(size=(2, 2)), np.array([[0.3, -0.2]])
    model = jkf.from_system(signal.dlti(a, b, c, d), 2.0, np.eye(2), n, noise_inputs=[0])
    mix = np.block([[b[:, :1], np.zeros((3, 2))], [d[:, :1], np.eye(2)]])
    joint = mix @ np.block([[2, n], [n.T, np.eye(2)]]) @ mix.T
    expected = linalg.solve_discrete_are(a.T, c.T, joint[:3, :3], joint[3:, 3:], s=joint[:3, 3:])
    close(jkf.steady_state(model).predicted_cov, expected)
    close(model.B, b[:, 1:])
