"""The unscented transform is right or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.cases import close

BAD = jkf.Status.BAD_SIGMA_POINTS


def stay(x, u, params):
    return x


def first(x, u, params):
    return x[:1]


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def turn(y, expected):
    return wrap(y - expected)


def unscented(f=stay, h=first, *, states, **given):
    fields = {"Q": 0.0, "R": 1.0, "m0": np.zeros(states), "P0": 1.0} | given
    return jkf.NonlinearModel(f, h, **fields, method="unscented")


def update(model, y):
    return jkf.update(model, jkf.init(model), y)[0]


def flagged(call, *args, **options):
    with pytest.warns(jkf.FilterWarning, match="BAD_SIGMA_POINTS"):
        out = call(*args, **options)
    assert np.all(out.status == BAD)
    return out


def tracking(dtype, start, points):
    """A linear model, the same as a nonlinear one, and data."""
    fields = {"Q": np.diag([0.01, 0.01]), "R": [1.0], "m0": [start, 1.0], "P0": np.eye(2)}
    fields = {name: np.asarray(value, dtype) for name, value in fields.items()}
    linear = jkf.Model(F=np.array([[1, 1], [0, 1]], dtype), H=np.array([1, 0], dtype), **fields)
    model = unscented(
        lambda x, u, p: jnp.array([x[0] + x[1], x[1]]), states=2, sigma_points=points, **fields
    )
    y = start + np.arange(30) + np.random.default_rng(0).normal(size=30)
    return linear, model, y.astype(dtype)


@pytest.mark.slow
def test_a_small_alpha_in_float32_is_flagged():
    flagged(jkf.filter, *tracking(np.float32, 100, (1e-3, 2, 0))[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "alpha", "sound"),
    [(np.float32, 1, 1e3), (np.float32, 0.1, 10), (np.float64, 1e-3, 1e6)],
)
def test_rounding_is_harmless_or_flagged(dtype, alpha, sound):
    for start in sound * 10.0 ** np.arange(-1, 5 if alpha < 1 else 1):
        linear, model, y = tracking(dtype, start, (alpha, 2, 0))
        out = jax.jit(jkf.filter)(model, y)
        assert out.status == 0 or start > sound
        if out.status == 0:
            exact = jax.jit(jkf.filter)(linear, y.astype(np.float64))
            deviations = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
            assert np.all(np.abs(out.mean - exact.mean) < 0.01 * deviations)


@pytest.mark.slow
def test_points_that_round_to_the_mean_are_flagged():
    """The measurement is small, and shows no trace of the rounding."""
    model = unscented(
        h=lambda x, u, p: x - 100, states=1, m0=np.float32([100]), P0=1e-6, R=1e-6,
        sigma_points=(1e-3, 2, 0),
    )  # fmt: skip
    flagged(update, model, np.float32(1e-3))
    flagged(jkf.predict, model, jkf.init(model))


@pytest.mark.slow
def test_a_small_alpha_does_not_amplify_the_rounding_of_a_residual():
    model = unscented(
        states=1, m0=np.float32([0]), P0=0.01, R=0.01, residual=turn, sigma_points=(1e-3, 2, 0)
    )
    close(update(model, np.float32(0.1)).mean, [0.05], 1e-5)


def bowl(x, u, params):
    return x @ x + x[0]


def test_a_negative_weight_in_h():
    model = unscented(h=bowl, states=5, sigma_points=(1, 0, -2))
    flagged(update, model, 6.0)
    # The scatter is -10, which enough noise covers: S = 1 - 10 + 20.
    close(update(model.replace(R=20.0), 6.0).mean[0], 1 / 11)
    unread = jkf.update(model, jkf.init(model), np.nan)[1]
    assert unread.status == 0 and np.isnan(unread.innovation_cov)


@pytest.mark.slow
def test_a_negative_weight_in_f():
    model = unscented(lambda x, u, p: x.at[0].add(x @ x), states=5, sigma_points=(1, 0, -2))
    flagged(jkf.predict, model, jkf.init(model))
    assert flagged(jkf.smooth, model, [np.nan, 1.0]).failed_step == 0
    close(jkf.predict(model.replace(Q=20.0), jkf.init(model)).cov[0, 0], 11)
    cured = model.replace(sigma_points=(1, 2, 0))
    close(jkf.predict(cured, jkf.init(model)).cov[0, 0], 1 + 2 * 25)


@pytest.mark.slow
def test_a_negative_weight_on_a_linear_model_without_noise():
    model = unscented(
        lambda x, u, p: 0.3 * x + x[::-1], states=4, R=0.0, m0=np.arange(4), sigma_points=(1, 0, -1)
    )
    state = jkf.predict(model, update(model, 1.0))
    assert state.status == 0
    close(state.mean, [3.3, 2.3, 1.6, 1.9])


def test_folded_points_are_unfolded():
    model = unscented(states=10, R=0.01, residual=turn)
    for variance in (1.0, 4.0, 17.0, 1e4):
        state = update(model.replace(P0=variance), 0.5)
        close(state.mean[0], 0.5 * variance / (variance + 0.01))


@pytest.mark.slow
@pytest.mark.parametrize("h", [lambda x, u, p: wrap(x), lambda x, u, p: x**3])
def test_points_that_stay_folded_are_flagged(h):
    model = unscented(h=h, states=1, R=0.01, residual=turn)
    flagged(update, model.replace(P0=3.2**2 if h(4.0, None, None) < 0 else 1.6**2), 0.5)
    assert update(model, 0.5).status == 0


@pytest.mark.slow
def test_lowering_alpha_unfolds_degrees():
    def degrees(angle):
        return (angle + 180) % 360 - 180

    model = unscented(
        h=lambda x, u, p: degrees(x), states=1, P0=400.0**2, residual=lambda a, b: degrees(a - b)
    )
    flagged(update, model, 30.0)
    close(update(model.replace(sigma_points=(0.1, 2, 0)), 30.0).mean, [30 / (1 + 400.0**-2)])


@pytest.mark.slow
def test_a_bearing_never_folds():
    model = unscented(h=lambda x, u, p: jnp.arctan2(x[1], x[0]), states=2, R=0.01, residual=turn)
    rng = np.random.default_rng(0)
    means, scales = rng.normal(size=(500, 2)), 10 ** rng.uniform(-40, 6, 500)
    models = jax.vmap(lambda m0, p0: model.replace(m0=m0, P0=p0))(means, scales)
    assert not update(models, 0.5).status.any()


@pytest.mark.slow
def test_functions_without_forward_derivatives():
    backwards = jax.custom_vjp(lambda x: 2 * x)
    backwards.defvjp(lambda x: (2 * x, None), lambda _, dy: (2 * dy,))

    def on_host(x):
        return jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="sequential")

    for double in (backwards, on_host):
        model = unscented(h=lambda x, u, p, g=double: g(x), states=1, residual=turn)
        close(update(model, 1.0).mean, [0.4])
    model = model.replace(h=lambda x, u, p: backwards(x))
    close(jax.grad(lambda m0: update(model.replace(m0=m0), 1.0).mean[0])(0.0), 0.2)
