import jax
import numpy as np
import pytest
from scipy import integrate, linalg

import jkf
from tests import reference
from tests.cases import build, close, full_spec, plain_spec, slope, stable, unit


@pytest.mark.parametrize("changes", [{}, {"F": np.diag([0.0, 1.0, 1.5])}, {"E": np.zeros((2, 3))}])
@pytest.mark.slow
def test_covariance_at_step_k(changes):
    spec, steps = full_spec() | changes, [0, 1, 2, 7, 100]
    expected = reference.kalman_filter(spec, np.zeros((101, 2)), np.zeros((101, 2))).predicted_cov
    close(jkf.covariance_at(build(spec), steps), expected[steps])


def test_far_steps_neither_overflow_nor_cancel():
    models = jkf.stack([unit(F=2.0, Q=0.0), unit(Q=0.0), unit(H=0.0)])
    found = jkf.covariance_at(models, 10**12).ravel()
    np.testing.assert_allclose(found, [3, 1 / (1 + 1e12), 1 + 1e12], rtol=1e-12)


@pytest.mark.slow
def test_covariance_at_has_a_gradient_and_takes_a_traced_step():
    def variance(q, k):
        return jkf.covariance_at(unit(Q=q), k).sum()

    def expected(h):
        spec = {name: np.eye(1) for name in ("F", "H", "R", "P0")} | {"m0": np.zeros(1)}
        return (
            reference.kalman_filter(spec | {"Q": (1 + h) * np.eye(1)}, np.zeros((6, 1)))
            .predicted_cov[5]
            .sum()
        )

    close(jax.jit(jax.grad(variance))(1.0, 5), slope(expected), 1e-9)


@pytest.mark.slow
def test_riccati_differential_equation_and_the_bucy_filter():
    a, h, q, r, _, p0 = plain_spec().values()
    n = 0.1 * np.ones((3, 2))
    system = jkf.ContinuousModel(A=a, H=h, Q=q, R_density=r, N=n, P0=p0)

    def signal(t):
        return np.array([np.sin(t), np.cos(2 * t)]).T

    def rates(t, state):
        mean, p = state[:3], state[3:].reshape(3, 3)
        gain = (p @ h.T + n) @ np.linalg.inv(r)
        change = a @ p + p @ a.T + q - gain @ r @ gain.T
        return np.r_[a @ mean + gain @ (signal(t) - h @ mean), change.ravel()]

    times, start = [0, 0.1, 1, 2], np.r_[np.zeros(3), p0.ravel()]
    path = integrate.solve_ivp(rates, (0, 2), start, t_eval=times, rtol=1e-12, atol=1e-12).y.T
    close(jkf.covariance_at(system, times), path[:, 3:].reshape(-1, 3, 3), 1e-9)
    close(
        jkf.covariance_at(system, np.full(4, 1e9))[0],
        linalg.solve_continuous_are(a.T, h.T, q, r, s=n),
    )
    out = jkf.kalman_bucy(system, signal(1e-4 * np.arange(20_001)), dt=1e-4)
    close(out.mean[-1], path[-1, :3], 1e-3)
    close(out.cov[-1].ravel(), path[-1, 3:], 1e-3)


def test_stationary_covariances():
    spec = plain_spec()
    close(
        jkf.stationary_covariance(build(spec)), linalg.solve_discrete_lyapunov(spec["F"], spec["Q"])
    )
    a = np.triu(spec["F"], 1) - np.diag([1e-4, 1, 1e4])
    system = jkf.ContinuousModel(A=a, H=spec["H"], Q=spec["Q"], R=1.0, P0=1.0)
    close(jkf.stationary_covariance(system), linalg.solve_continuous_lyapunov(a, -spec["Q"]))
    with pytest.raises(ValueError, match=r"stable A.*real part 0.0001"):
        jkf.stationary_covariance(system.replace(A=-a * [[1], [0], [0]]))


@pytest.mark.parametrize("mode", [0.5, 1.0, -1.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_hidden_mode_is_found_in_any_coordinates(mode, seed):
    rng = np.random.default_rng(seed)
    f = linalg.block_diag(stable(rng, 3), mode)
    f[3, :3] = rng.normal(size=3)
    change = 10 ** rng.uniform(-6, 6, (4, 1)) * rng.normal(size=(4, 4))
    f, h = change @ f @ np.linalg.inv(change), np.array([1, 1, 1, 0]) @ np.linalg.inv(change)
    report = jkf.analyze(jkf.Model(F=f, H=h, Q=change @ change.T, R=1.0, P0=1.0))
    assert (report.observable, report.detectable, report.controllable) == (False, mode == 0.5, True)
    close(report.unobservable_modes.real, [mode, np.nan, np.nan, np.nan], 1e-8)
    dual = jkf.analyze(jkf.Model(F=f.T, H=np.eye(4), G=h, Q=1.0, R=1.0, P0=1.0))
    assert (dual.observable, dual.controllable, dual.stabilizable) == (True, False, mode == 0.5)
    assert f"The noise cannot reach the modes at {mode:g}." in str(dual)


@pytest.mark.slow
def test_analysis_of_chains_inputs_and_continuous_time():
    assert jkf.analyze(jkf.models.constant_acceleration(2, dt=1e-6)).observable
    system = jkf.ContinuousModel(A=np.diag([-2.0, 0.0]), H=[0, 1], B=[1, 0], Q=1.0, R=1.0, P0=1.0)
    report = jkf.analyze(jkf.stack([system, system.replace(H=[1, 0])]), driven_by="inputs")
    assert report.detectable.tolist() == [True, False]
    assert report.stabilizable.tolist() == [False, False]
