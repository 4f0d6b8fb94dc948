"""A regression on a random walk has a closed form, with gaps too: least squares on its changes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkf
from jkf import components as c
from tests.cases import close, noise

pytestmark = pytest.mark.slow

X = noise((3, 41, 1), 1)
WHOLE = 2 * X[:, :40] + noise((3, 40, 1), 2).cumsum(axis=1)
SEEN = ~np.isin(np.arange(40), [0, 7, 20, 21])
Y = np.where(SEEN[:, None], WHOLE, np.nan)


def expected(x, y, seen=SEEN):
    """The coefficient and the variance, of all these series together."""
    steps = np.flatnonzero(seen)
    dx, dy = (
        jnp.diff(own[..., steps, 0].reshape(-1, len(steps))) / np.diff(steps)[None] ** 0.5
        for own in (x, y)
    )
    slope = jnp.sum(dx * dy) / jnp.sum(dx**2)
    return jnp.stack([slope, jnp.mean((dy - slope * dx) ** 2)])


def fitted(x, y, **options):
    return jkf.fit(c.Regression(x) + c.ARIMA((0, 1, 0)), y, **options)


def found(x, y, **options):
    return jnp.stack(list(fitted(x, y, **options).params.values()), axis=-1)


EACH = np.array([expected(x, y) for x, y in zip(X, Y, strict=True)])


@pytest.mark.parametrize(
    ("call", "wanted", "tolerance"),
    [
        (lambda: found(X[0], Y[0]), EACH[0], 1e-5),
        (lambda: found(X[0], WHOLE[0], mask=SEEN), EACH[0], 1e-5),
        (lambda: found(X[0], Y[0], form="sqrt", starts=2), EACH[0], 1e-5),
        (lambda: found(X[0], Y[0], optimizer=optax.adam(0.05)), EACH[0], 1e-2),
        (lambda: found(X, Y), expected(X, Y), 1e-5),
        (lambda: found(X, WHOLE), expected(X, WHOLE, np.ones(40)), 1e-5),
        (lambda: found(X, Y, independent=True), EACH, 1e-5),
    ],
    ids=[
        "gaps",
        "mask",
        "sqrt and starts",
        "optimizer",
        "pooled",
        "pooled differences",
        "independent",
    ],
)
def test_options_and_batches(call, wanted, tolerance):
    close(call(), wanted, tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-4), (np.float32, 1e-2)])
def test_jit_vmap_and_grad_together(dtype, tolerance):
    def ours(x, y):
        fit = fitted(x, y, mask=SEEN)
        return fit.forecast(1)["mean"][0] + fit.params["arima.variance"]

    def closed_form(x, y):
        slope, variance = expected(x, y)
        return y[39, 0] + slope * (x[40, 0] - x[39, 0]) + variance

    results = [
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(X.astype(own), WHOLE.astype(own))
        for f, own in ((ours, dtype), (closed_form, float))
    ]
    assert results[0][0].dtype == dtype
    jax.tree.map(lambda a, b: close(a, b, tolerance), *results)


def test_gradients_outside_jit_in_held_values_and_in_the_data():
    def figure(mean, y):
        fit = jkf.fit(c.ARIMA((0, 1, 0), mean=mean), y)
        return fit.params["arima.variance"] + fit.forecast(2)["mean"][1]

    def closed_form(mean, y):
        return jnp.mean((jnp.diff(y) - mean) ** 2) + y[-1] + 2 * mean

    slopes = [jax.grad(f, (0, 1))(1.0, noise(30, 3)) for f in (figure, closed_form)]
    jax.tree.map(lambda a, b: close(a, b, 1e-5), *slopes)


def test_a_penalty_by_name():
    y = noise(30, 3) + 2
    fit = jkf.fit(c.ARIMA((0, 0, 0), variance=1.0), y, penalty=lambda p: 5 * p["arima.mean"] ** 2)
    close(fit.params["arima.mean"], y.sum() / 40, 1e-6)


def test_outliers():
    clean, parts = noise(100, 3), c.Level(0.0) + c.Noise()
    y = clean + 40 * (np.arange(100) == 50)
    gated, rest = jkf.fit(parts, y, gate=0.99999), np.delete(clean, 50)
    close(gated.params["noise.variance"], rest.var(ddof=1), 1e-5)
    close(gated.forecast(1)["mean"], [rest.mean()], 1e-6)
    close(gated.components().sum(axis=1), y)
    assert gated.findings == ("The gate left out 1 of the readings.",)
    robust = jkf.fit(parts, y, robust=4.0)
    assert (
        abs(robust.forecast(1)["mean"].item() - rest.mean()) < 0.2
        and robust.params["noise.variance"] < 2
    )


@pytest.mark.parametrize("spec", [jax.P("series"), jax.P()], ids=["sharded", "whole"])
def test_independent_fits_under_a_mesh(spec):
    with jax.set_mesh(jax.make_mesh((3,), ("series",))):
        fits = jkf.fit(c.ARIMA((0, 0, 0)), jax.device_put(WHOLE, spec), independent=True)
        table = fits.table(frame=False)
    close(table["estimate"][:, 0], WHOLE.mean(axis=(1, 2)), 1e-5)
    close(table["std_error"][:, 0], WHOLE.std(axis=(1, 2)) / 40**0.5, 1e-5)


def test_minibatches_of_series():
    y, rate = 1 + noise((8, 20, 1), 6), optax.cosine_decay_schedule(0.02, 3000)
    options = {"optimizer": optax.adam(rate), "batch_size": 4, "max_steps": 3000}
    fit = jkf.fit(c.ARIMA((0, 0, 0)), y, **options)
    close(list(fit.params.values()), [y.mean(), y.var()], 2e-2)


def test_a_batch_of_fits_lowers_for_a_gpu_without_the_host():
    def estimates(y):
        return jkf.fit(c.ARIMA((1, 0, 0)), y, independent=True).params["arima.ar[1]"]

    program = jax.export.export(jax.jit(estimates), platforms=["cuda"])(Y)
    assert program.out_avals[0].shape == (3,) and "callback" not in program.mlir_module()
