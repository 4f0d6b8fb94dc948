"""Models, states and results through Orbax and a serialised `jax.export`."""

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from jax import export

import jkf
from tests import reference
from tests.cases import agree, build, close, plain_spec, series, slope, unit

SLOW, SPEC = pytest.mark.slow, plain_spec(n=2)
Y = series(m=1)[0]


def curved(h=lambda x, u, params: params["a"] * x**2):
    return jkf.NonlinearModel(lambda x, u, p: x, h, Q=1.0, R=1.0, P0=1.0, params={"a": 0.5})


def diffuse():
    return unit(N=0.1, diffuse=True)


THINGS = {
    "stationary": lambda: unit(F=0.5).replace(m0="stationary", P0="stationary"),
    "variances": lambda: unit().replace(R=jkf.per_step(np.ones((3, 4, 1)), diagonal=True)),
    "continuous": lambda: jkf.ContinuousModel(A=-1, H=1, Q=1, R=1, P0="stationary"),
    "nonlinear": curved,
    "online": lambda: jkf.update(diffuse(), jkf.init(diffuse(), form="sqrt"), 1.0),
    "filtered": lambda: jkf.filter(unit(), Y, keep="mean"),
}
SLOW_THINGS = {
    "smoothed": lambda: (jkf.smooth(unit(), Y), jkf.forecast(unit(), Y, steps=2)),
    "fit": lambda: jkf.fit(unit(F=0.5).replace(P0="stationary"), Y, free="Q"),
    "tuned": lambda: jkf.tune(unit(F=0.0), Y, truth=Y / 2, free="R"),
    "study": lambda: jkf.monte_carlo(jax.random.key(0), unit(), 3, 8, gate=0.99),
    "diagnosis": lambda: jkf.diagnose(unit(), Y, lags=1, gate=0.99),
    "systems": lambda: (jkf.steady_state(unit()), jkf.gain_schedule(unit(), 2)),
}


def exported(function, *arguments, **options):
    return export.deserialize(export.export(jax.jit(function), **options)(*arguments).serialize())


@pytest.mark.parametrize("name", [*THINGS, *(pytest.param(own, marks=SLOW) for own in SLOW_THINGS)])
def test_it_comes_back_whole(name, tmp_path):
    thing = {"it": (THINGS | SLOW_THINGS)[name]()}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "it", thing)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "it", jax.eval_shape(lambda: thing))
    for found in (restored, exported(lambda it: it, thing).call(thing)):
        assert jax.tree.structure(found) == jax.tree.structure(thing)
        jax.tree.map(np.testing.assert_array_equal, found, thing)


def test_an_export_knows_the_functions_that_it_was_made_with():
    call = exported(lambda model: model, curved()).call
    with pytest.raises(ValueError, match="pytree structure"):
        call(curved(lambda x, u, params: params["a"] * x**3))
    with pytest.raises(ValueError, match="stayed behind"):
        jkf.filter(call(curved()), Y)
    with pytest.raises(ValueError, match="reads u"):
        exported(lambda model: model.Q, curved(lambda x, u, params: x + u))


def any_size(dtype=float, sensors=2):
    return jax.ShapeDtypeStruct(export.symbolic_shape(f"series, steps, {sensors}"), dtype)


def test_a_filter_of_any_length():
    shape = jax.ShapeDtypeStruct(export.symbolic_shape("steps, 2"), float)
    call = exported(jkf.filter, build(SPEC), shape).call
    for steps in (1, 70):
        y = series(steps=steps, missing=0)[0]
        agree(call(build(SPEC), y), reference.kalman_filter(SPEC, y), ["mean", "log_likelihood"])


@SLOW
@pytest.mark.parametrize(("lead", "steps", "missing"), [((1,), 2, 0), ((35,), 9, 0.2)])
def test_a_smoother_of_any_batch_and_length_with_a_diagonal_and_a_mask(lead, steps, missing):
    def smoothed(model, y, variances):
        own = model.replace(R=jkf.per_step(variances, diagonal=True))
        return jkf.smooth(own, y, mask=variances > 0)

    shape, y = any_size(), series(steps=steps, missing=missing, lead=lead)[0]
    call = exported(smoothed, build(SPEC), shape, shape, platforms=("cpu", "cuda")).call
    found = call(build(SPEC), np.nan_to_num(y), np.where(np.isnan(y), 0, 2.0))
    expected = [reference.kalman_smoother(SPEC | {"R": 2 * np.eye(2)}, own).mean for own in y]
    close(found.mean, expected)


@SLOW
@pytest.mark.optimized
def test_a_gradient_of_any_batch_and_length():
    def loss(scale, y):
        return (jkf.filter(build(SPEC).replace(Q=scale * SPEC["Q"]), y).mean ** 2).sum()

    def expected(h):
        spec = SPEC | {"Q": (1 + h) * SPEC["Q"]}
        return sum(np.sum(reference.kalman_filter(spec, own).mean ** 2) for own in y)

    y = series(missing=0, lead=(35,))[0]
    close(exported(jax.grad(loss), 1.0, any_size()).call(1.0, y), slope(expected), 1e-8)


@SLOW
@pytest.mark.parametrize(
    ("model", "call"),
    [
        (diffuse, jkf.smooth),
        (curved, jkf.log_likelihood),
        (unit, lambda *given: jkf.forecast(*given, steps=2, gate=0.99)),
        (unit, lambda *given: jkf.sample_posterior(jax.random.key(0), *given)),
    ],
)
def test_other_calls_of_any_batch_and_length(model, call):
    y = series(m=1, lead=(2,))[0]
    found = exported(call, model(), any_size(sensors=1)).call(model(), y)
    jax.tree.map(lambda a, b: close(a, b, 1e-6), found, call(model(), y))


@pytest.mark.parametrize("option", [{"lag": 2}, {"parallel": True}])
def test_what_needs_a_length_says_so(option):
    with pytest.raises(ValueError, match="needs a fixed size"):
        exported(lambda y: jkf.smooth(build(SPEC), y, **option), any_size())
