"""`mask=` means what NaN does, and leaves no NaN anywhere."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jkf
from tests import reference
from tests.cases import PER_STEP, agree, build, close, full_spec, plain_spec, series, slope, unit

SPEC, STEPS = full_spec(steps=12), 12
SLOW = pytest.mark.slow


def with_junk(y):
    """The readings with anything at all in their gaps, and the mask."""
    junk = np.resize([np.inf, 1e300, np.nan, -7.0], y.shape)
    return np.where(np.isnan(y), junk, y), ~np.isnan(y)


def test_the_filter_and_smoother_agree_with_the_reference():
    y, u = series()
    junk, mask = with_junk(y)
    expected = reference.kalman_filter(SPEC, y, u)
    expected.innovation = np.nan_to_num(expected.innovation)
    agree(jkf.filter(build(SPEC), junk, u, mask=mask), expected, [*PER_STEP, "log_likelihood"])
    smoothed = reference.kalman_smoother(SPEC, y, u)
    agree(jkf.smooth(build(SPEC), junk, u, mask=mask), smoothed, ["mean", "cov"])


def updated(model, y, **options):
    state, seen = jkf.update(model, jkf.init(model), y[..., 1, :], **options)
    return state.mean, seen.log_likelihood


CALLS = {
    "update": lambda model, y, mask: updated(
        model, y, mask=None if mask is None else mask[..., 1, :]
    ),
    "log_likelihood": jkf.log_likelihood,
    "forecast": partial(jkf.forecast, steps=2),
    "gated": lambda *given, mask: jkf.filter(*given, mask=mask, gate=0.9, keep="mean").mean,
    "parallel": partial(jkf.smooth, parallel=True),
    "sample_posterior": partial(jkf.sample_posterior, jax.random.key(0)),
    "diagnose": lambda *given, mask: jkf.diagnose(*given, mask=mask, lags=2).p_values,
    "fit": lambda *given, mask: vars(jkf.fit(*given, mask=mask, free="R"))["bic"],
    "fit_em": lambda *given, mask: jkf.fit_em(*given, mask=mask, free="m0").log_likelihood,
    "independent": lambda *given, mask: jkf.fit(*given, mask=mask, free="m0", independent=True).bic,
}


@pytest.mark.parametrize(
    ("call", "lead"),
    [
        ("update", ()),
        ("log_likelihood", (3,)),
        *(pytest.param(name, (), marks=SLOW) for name in ("forecast", "parallel", "fit")),
        *(
            pytest.param(name, (3,), marks=SLOW)
            for name in ("update", "gated", "sample_posterior", "diagnose", "fit_em", "independent")
        ),
    ],
)
def test_every_call_takes_it_as_it_takes_nan(call, lead):
    model, y = build(plain_spec(n=2)), 2 * series(steps=20, lead=lead)[0]
    y[..., 1, :] = [1.0, np.nan]
    junk, mask = with_junk(y)
    found, expected = CALLS[call](model, junk, mask=mask), CALLS[call](model, y, mask=None)
    jax.tree.map(partial(close, tolerance=1e-7), found, expected)


@pytest.mark.parametrize("shape", [(5,), (5, 1), (2,), (1, 2), (3, 5), (3, 5, 1), (5, 2), ()])
def test_shapes(shape):
    spec, y = plain_spec(), series(steps=5, missing=0, lead=(3,))[0]
    y[0, 0, 0] = np.nan
    if shape == (5,):
        y = y[0]
    mask = np.arange(np.prod(shape, dtype=int)).reshape(shape) % 3 != 1
    full = mask[..., None] if shape == y.shape[:-1] else mask
    gappy = np.where(full, y, np.nan).reshape(-1, 5, 2)
    expected = [reference.kalman_filter(spec, own).log_likelihood for own in gappy]
    close(jkf.log_likelihood(build(spec), y, mask=mask.astype(float)).ravel(), expected)


def test_masks_may_bring_batch_axes():
    masks = np.array([[True, False, True], [False, False, True]])[..., None]
    expected = [-3.953689283794156, -0.5 * (np.log(8 * np.pi) + 9 / 4)]
    close(jkf.log_likelihood(unit(), [1.0, 2.0, 3.0], mask=masks), expected, 1e-5)


@pytest.mark.parametrize(
    ("y", "mask", "message"),
    [
        (np.ones((2, 2)), [True, False], "steps or the sensors"),
        (np.ones((5, 2)), np.ones((4, 2), bool), r"shape of y, \(5, 2\)"),
        (np.ones((5, 2)), np.full((5, 2), 0.5), "True and False"),
        (np.ones((5, 2)), np.full((5, 2), np.nan), "True and False"),
        (np.full((5, 2), np.inf), np.eye(5, 2), "must not be infinite"),
        (
            pd.DataFrame(np.ones((2, 2)), index=[3, 4]),
            pd.DataFrame(np.ones((2, 2), bool), index=[4, 3]),
            "y and mask must have the same index",
        ),
    ],
)
def test_refusals(y, mask, message):
    with pytest.raises(ValueError, match=message):
        jkf.filter(build(plain_spec()), y, mask=mask, keep=())


def test_nothing_to_fit_to():
    with pytest.raises(ValueError, match="all are missing"):
        jkf.fit(unit(), [1.0, 2.0], mask=[False, False])


def curved():
    return jkf.NonlinearModel(
        lambda x, u, p: 0.8 * x, lambda x, u, p: x + 0.1 * x**2, Q=1.0, R=1.0, m0=[0, 0], P0=1.0
    )


@pytest.mark.parametrize(
    ("model", "call", "wrap"),
    [
        (lambda: build(plain_spec()), jkf.filter, jax.jit),
        pytest.param(lambda: build(plain_spec(), diffuse=True), jkf.smooth, jax.jit, marks=SLOW),
        pytest.param(curved, jkf.filter, lambda f: f, marks=SLOW),
    ],
)
def test_the_search_for_nan_finds_none_in_values_or_gradients(model, call, wrap):
    y, model = series(lead=(3,))[0], model()
    mask, direction = ~np.isnan(y), np.cos(np.arange(y.size)).reshape(y.shape)

    def loss(y, model):
        out = call(model, y, mask=mask)
        return (out.mean**2).sum() + out.log_likelihood.sum(), out

    with jax.debug_nans(True):
        (in_y, in_model), out = wrap(jax.grad(loss, (0, 1), has_aux=True))(np.nan_to_num(y), model)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((out, in_model)))
    value = jax.jit(lambda y: loss(y, model)[0])
    assert not in_y[~mask].any()
    close((in_y * direction).sum(), slope(lambda h: value(y + h * direction)), 1e-7)
