import warnings

import control
import jax
import numpy as np
import pytest
from scipy import linalg

import jkf
from jkf import Status
from tests import reference
from tests.cases import build, close, covariance, full_spec, plain_spec, slope, unit

TRAIN = jkf.Model(F=[[1, 0.5], [0, 1]], G=[0.125, 0.5], H=[0, 1], Q=0.5, R=0.5, P0=1.0)


def test_golden_ratio():
    steady, root = jkf.steady_state(unit()), np.sqrt(5)
    close(steady.predicted_cov, [[(1 + root) / 2]], 1e-15)
    close([steady.gain.item(), steady.cov.item()], [(1 + root) / (3 + root)] * 2, 1e-15)
    close(steady.poles.real, [2 / (3 + root)])


@pytest.mark.parametrize(
    ("changes", "variance"),
    [
        ({"F": 0.5}, (1 + np.sqrt(65)) / 8),
        ({"F": 2.0, "Q": 0.0}, 3),
        ({"F": 2.0, "Q": 0.0, "P0": 0.0}, 3),
        ({"F": 0.0}, 1),
        ({"R": 0.0}, 1),
        ({"F": 0.5, "Q": 0.0}, 0),
        ({"Q": 1e-16}, 1e-8 + 0.5e-16),
        ({"F": 0.999999, "H": 0.0}, 1 / (1 - 0.999999**2)),
    ],
)
def test_scalar_roots(changes, variance):
    close(jkf.steady_state(unit(**changes)).predicted_cov, [[variance]], 1e-8)


def test_train_with_only_a_speedometer():
    with pytest.warns(jkf.FilterWarning, match=r"the states \[0\] grow"):
        steady = jkf.steady_state(TRAIN)
    assert steady.status == Status.UNDETECTABLE
    close(steady.gain, [[0.402402949], [0.390388203]], 2e-9)
    close(steady.predicted_cov[1, 1], 0.320194102, 2e-9)
    assert steady.predicted_cov[0, 0] == np.inf
    close(steady.growth, [[0.125, 0], [0, 0]])


@pytest.mark.slow
def test_train_in_other_coordinates_with_its_gradient():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])

    @jax.jit
    def gain(q):
        model = TRAIN.replace(F=turn @ TRAIN.F @ turn.T, G=turn @ TRAIN.G, H=TRAIN.H @ turn.T, Q=q)
        return turn.T @ jkf.steady_state(model).gain

    close(gain(0.5), [[0.402402949], [0.390388203]], 2e-9)
    close(jax.jacrev(gain)(0.5), slope(lambda h: gain(0.5 + h)), 1e-6)


def test_status_says_why_there_is_none():
    models = [unit(), unit(Q=0.0), unit(H=0.0, F=1.5), unit(H=0.0, Q=0.0)]
    with pytest.warns(jkf.FilterWarning) as caught:
        steady = jkf.steady_state(jkf.stack(models))
    assert steady.status.tolist() == [0, Status.MARGINAL, Status.UNDETECTABLE, Status.UNDETECTABLE]
    assert "MARGINAL in model 1" in str(caught[-1].message)
    close(steady.predicted_cov.ravel()[1:], [0, np.inf, np.nan])
    with pytest.warns(jkf.FilterWarning, match="MARGINAL"):
        trend = jkf.steady_state(jkf.models.local_linear_trend(1.0, 0.0))
    close(trend.predicted_cov, [[(1 + np.sqrt(5)) / 2, 0], [0, 0]], 1e-9)
    runaway = jkf.Model(F=[[9, 1], [0, 0.9]], H=[0, 1], Q=1.0, R=1.0, P0=1.0)
    with pytest.warns(jkf.FilterWarning, match="NO_STEADY_STATE"):
        assert np.isnan(jkf.steady_state(runaway).gain).any()


@pytest.mark.slow
def test_it_is_where_the_filter_ends_up_in_any_units_and_in_float32():
    spec = full_spec()
    last = reference.kalman_filter(spec, np.zeros((300, 2)), np.zeros((300, 2)))
    steady = jkf.steady_state(build(spec))
    for name in ("predicted_cov", "cov", "gain"):
        close(getattr(steady, name), getattr(last, name)[-1], 1e-13)
    s = np.array([1e-6, 1, 1e6])
    scaled = spec | {
        "F": spec["F"] * np.outer(s, 1 / s),
        "H": spec["H"] / s,
        "G": s[:, None] * spec["G"],
    }
    close(np.array(jkf.steady_state(build(scaled)).cov) / np.outer(s, s), last.cov[-1], 1e-13)
    narrow = jkf.steady_state(jax.tree.map(lambda a: a.astype(np.float32), build(spec)))
    assert narrow.gain.dtype == np.float32
    close(narrow.gain, last.gain[-1], 1e-5)


@pytest.mark.slow
def test_python_control_agrees():
    spec = plain_spec() | {"F": 2 * plain_spec()["F"]}
    f, h, q, r = (spec[name] for name in "FHQR")
    system = jkf.ContinuousModel(A=f, H=h, Q=q, R_density=r, P0=1.0)
    for model, design in ((build(spec), control.dlqe), (system, control.lqe)):
        steady, (gain, cov, poles) = jkf.steady_state(model), design(f, np.eye(3), h, q, r)
        close(steady.predictor_gain, gain)
        close(steady.predicted_cov, cov)
        close(np.sort(np.abs(steady.poles)), np.sort(np.abs(poles)), 1e-6)
    close(steady.cov, cov)


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_gradients_with_correlated_noise(continuous):
    joint, spec = covariance(np.random.default_rng(0), 5), plain_spec()

    def fields(h):
        q, r, n = (1 + h) * joint[:3, :3], (1 + 2 * h) * joint[3:, 3:], (1 - h) * joint[:3, 3:]
        return spec["F"] + h, spec["H"] - h, q, r, n

    def ours(h):
        f, c, q, r, n = fields(h)
        if continuous:
            return jkf.steady_state(
                jkf.ContinuousModel(f, c, q, R_density=r, N=n, P0=1.0)
            ).cov.sum()
        return jkf.steady_state(jkf.Model(f, c, q, r, N=n, P0=1.0)).predicted_cov.sum()

    def scipys(h):
        f, c, q, r, n = fields(h)
        solver = linalg.solve_continuous_are if continuous else linalg.solve_discrete_are
        return solver(f.T, c.T, q, r, s=n).sum()

    close(jax.jit(jax.value_and_grad(ours))(0.0), [scipys(0), slope(scipys, 1e-4)], 1e-8)


def published_problems():
    """The DAREX and CAREX problems in scipy's tests whose noise is a real covariance."""
    with warnings.catch_warnings(action="ignore"):  # of scipy's own pytest marks
        from scipy.linalg.tests import test_solvers
    for continuous, holder in enumerate(
        (test_solvers.TestSolveDiscreteAre, test_solvers.TestSolveContinuousAre)
    ):
        for number, case in enumerate(holder.cases):
            a, b, q, r = (np.atleast_2d(np.asarray(part)) for part in case[:4])
            if len(a) > 30 or any(map(np.iscomplexobj, (a, b, q, r))):
                continue
            if all(
                np.allclose(x, x.T) and np.linalg.eigvalsh(x)[0] >= -1e-14 * np.abs(x).max()
                for x in (q, r)
            ):
                yield pytest.param(
                    continuous,
                    *(x.astype(float) for x in (a, b, q, r)),
                    id=f"{'dc'[continuous]}arex-{number}",
                )


def residual(continuous, a, b, q, r, x):
    if continuous:
        rest = a.T @ x + x @ a + q - x @ b @ np.linalg.solve(r, b.T @ x)
    else:
        rest = a.T @ x @ a - x + q - a.T @ x @ b @ np.linalg.solve(r + b.T @ x @ b, b.T @ x @ a)
    return np.linalg.norm(rest) / (np.linalg.norm(x) or 1)


@pytest.mark.slow
@pytest.mark.parametrize(("continuous", "a", "b", "q", "r"), list(published_problems()))
def test_published_benchmarks(continuous, a, b, q, r):
    if continuous:
        model, solver = (
            jkf.ContinuousModel(a.T, b.T, q, R_density=r, P0=1.0),
            linalg.solve_continuous_are,
        )
    else:
        model, solver = jkf.Model(a.T, b.T, q, r, P0=1.0), linalg.solve_discrete_are
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = np.array(jkf.steady_state(model).predicted_cov)
        try:
            bound = 10 * residual(continuous, a, b, q, r, solver(a, b, q, r))
        except (ValueError, np.linalg.LinAlgError):
            bound = 0
    assert residual(continuous, a, b, q, r, ours) <= max(bound, 1e-10)


def test_refusals():
    with pytest.raises(ValueError, match="constant model, but Q is per_step"):
        jkf.steady_state(unit(Q=jkf.per_step([1, 2])))
    with pytest.raises(ValueError, match="needs R_density"):
        jkf.steady_state(jkf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=1))
    with pytest.raises(ValueError, match="R is singular"):
        jkf.steady_state(jkf.ContinuousModel(A=-1, H=1, Q=1, R_density=0, P0=1))


def test_gradient_of_a_batch():
    models = jkf.stack([unit(Q=q) for q in (1.0, 2.0)])
    slopes = jax.grad(lambda models: jkf.steady_state(models).predicted_cov.sum())(models).Q
    q = np.array([1.0, 2.0])
    close(slopes.ravel(), 0.5 + (q + 2) / (2 * np.sqrt(q**2 + 4 * q)))


@pytest.mark.slow
def test_a_pole_too_slow_for_float32_is_not_called_undetectable():
    with pytest.warns(jkf.FilterWarning, match=r"MARGINAL.*float64"):
        steady = jkf.steady_state(jkf.Model(F=np.float32(1), H=1, Q=1e-12, R=1, P0=1))
    close(steady.predicted_cov, [[1e-6]], 0.05)
