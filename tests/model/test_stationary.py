"""`m0="stationary"`."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jkf
from tests.cases import build, close, full_spec, series, slope

Y = np.array([101.0, 99, 100])
ar1 = partial(jkf.Model, F=0.9, H=1.0, Q=1.0, R=0.0, P0="stationary")
settled = partial(ar1, m0="stationary", state_offset=10.0)


def exact(f=0.9, offset=10.0, mean=None):
    first = stats.norm.logpdf(Y[0], offset / (1 - f) if mean is None else mean, (1 - f**2) ** -0.5)
    return first + stats.norm.logpdf(Y[1:], offset + f * Y[:-1]).sum()


def test_the_likelihood_of_an_autoregression():
    close(jkf.log_likelihood(settled(), Y), -5.892181, 1e-7)
    moved = pickle.loads(pickle.dumps(settled())).replace(F=0.8, state_offset=20.0)
    assert moved.m0 == "stationary"
    close(jkf.log_likelihood(moved, Y), exact(0.8, 20))


def test_the_default_mean_stays_zero_and_warns():
    warns = partial(pytest.warns, jkf.FilterWarning, match="m0='stationary'")
    with warns():
        model = ar1(state_offset=10.0)
    close(jkf.log_likelihood(model.replace(Q=1.0), Y), exact(mean=0))
    for plain in (ar1(), jax.tree.map(lambda leaf: leaf, ar1()), jkf.models.add(ar1())):
        with warns():
            plain.replace(state_offset=10.0)
    with warns():
        ar1(P0=1.0, state_offset=10.0).replace(P0="stationary")
    with warns():
        jax.eval_shape(lambda offset: ar1(state_offset=offset), 10.0)


@pytest.mark.filterwarnings("error")
def test_no_warning_where_the_mean_is_given_or_right():
    drifting = jkf.models.local_level().replace(state_offset=1.0)
    for model in (
        ar1(m0=0.0, state_offset=10.0),
        ar1(m0=0.0).replace(state_offset=10.0),
        ar1(state_offset=0.0, measurement_offset=10.0),
        jkf.models.add(drifting, ar1()).replace(state_offset=[2.0, 0.0]),
    ):
        assert not model.m0.any()


def test_gradients():
    score = jax.grad(jkf.log_likelihood)(settled(), Y)
    close(score.F[0, 0], slope(lambda h: exact(f=0.9 + h), 1e-5), 1e-7)
    close(score.state_offset[0], slope(lambda h: exact(offset=10 + h)), 1e-7)


@pytest.mark.slow
def test_batches():
    fs = np.array([0.5, 0.9])
    for batch in (jkf.stack([settled(F=f) for f in fs]), jax.vmap(lambda f: settled(F=f))(fs)):
        close(jkf.init(batch).mean[:, 0], [20, 100])
    close(batch.replace(m0=None, P0=1.0).m0, [[0], [0]])
    with pytest.raises(ValueError, match=r"m0 is stationary in models\[0\]"):
        jkf.stack([settled(), settled(m0=1.0)])


@pytest.mark.slow
@pytest.mark.parametrize("diffuse", [False, [True, False, False]])
def test_it_equals_the_mean_written_out(diffuse):
    spec, (y, u) = full_spec(), series()
    spec["F"][1:, 0], spec["F"][0, 0] = 0, 1 if diffuse else 0.5
    own = slice(1 if diffuse else 0, None)
    spec["m0"] = np.zeros(3)
    spec["m0"][own] = linalg.solve((np.eye(3) - spec["F"])[own, own], spec["state_offset"][own])
    spec["H"] = np.tile(spec["H"], (len(y), 1, 1))
    written = build(spec, diffuse=diffuse)
    model = written.replace(m0="stationary")
    close(jkf.smooth(model, y, u).mean, jkf.smooth(written, y, u).mean)
    if not diffuse:
        draw = partial(jkf.simulate, jax.random.key(0), steps=len(y), u=u)
        close(draw(model)[0], draw(written)[0])


@pytest.mark.slow
@pytest.mark.parametrize("p0", [1.0, "stationary"])
def test_a_traced_transition_that_is_not_stable_fails(p0):
    def run(f):
        model = settled(F=f, P0=p0, R=1.0)
        return jkf.filter(model, Y).status, jkf.log_likelihood(model, Y)

    status, value = jax.jit(jax.vmap(run))(jnp.array([0.9, 1.0, -1.0, 1.1]))
    assert (status != jkf.Status.OK).tolist() == [False, True, True, True]
    assert np.isfinite(value).tolist() == [True, False, False, False]


@pytest.mark.slow
def test_a_fit_moves_the_mean():
    fit = jkf.fit(settled(), Y, free="state_offset")
    # Generalised least squares, in which the first value has the weight (1 + F) / (1 - F).
    expected = (1.9 * Y[0] + (Y[1:] - 0.9 * Y[:-1]).sum()) / (19 + 2)
    close(jkf.init(fit.model).mean, [expected / 0.1], 1e-6)


@pytest.mark.slow
def test_sums():
    level = jkf.models.local_level().replace(state_offset=1.0)
    model = jkf.models.add(level, settled(), ar1())
    close(jkf.init(model.replace(state_offset=[1.0, 20, 1])).mean[1:], [200, 10])
    close(jkf.models.add(ar1(m0=3.0), settled()).m0, [3, 100])


@pytest.mark.slow
def test_continuous_time():
    system = partial(jkf.ContinuousModel, H=1.0, Q=2.0, R=1.0, m0="stationary", P0="stationary")
    for model in (system(A=-1.0).discretize(0.5), system(A=-1.0).at_times([0, 1])):
        close([model.m0.item(), model.P0.item()], [0, 1])
    assert np.isnan(jax.jit(lambda a: system(A=a, P0=1.0).discretize(0.5).m0)(1.0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: settled(m0="steady"), "m0 must be a vector or 'stationary'"),
        (lambda: settled(F=1.0, P0=1.0), "m0='stationary' needs a stable F"),
        (lambda: settled(F=jkf.per_step([0.5]), P0=1.0), "F is per_step. Give m0"),
        (lambda: settled(state_offset=jkf.per_step([1])), "state_offset is per_step. Give m0"),
        (lambda: jkf.ContinuousModel(0, 1, 1, 1, "stationary", 1), "needs a stable A"),
        (lambda: jkf.NonlinearModel(max, max, 1, 1, "stationary", 1), "needs a linear model"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
