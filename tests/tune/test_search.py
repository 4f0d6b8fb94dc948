"""Units, the scale of the noise, validation, optimisers and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkf
from jkf import FitStatus
from tests import reference
from tests.cases import close, noise, unit
from tests.transformations.stacks import THETA, Stack

SLOW = pytest.mark.slow
X = noise((8, 25, 1), 0) * np.arange(1, 9)[:, None, None]
Y = X + 3 * noise(X.shape, 1)


def best_gain(x, y):
    """Without memory, the estimate is the gain Q / (Q + R) times the reading."""
    return np.nansum(x * y) / np.nansum(y**2)


def gain(model):
    return (model.Q / (model.Q + model.R))[..., 0, 0]


def memoryless(dtype=np.float64, **changes):
    model = unit(F=0.0, **changes).replace(P0="stationary")
    return jax.tree.map(lambda leaf: leaf.astype(dtype), model)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=SLOW)])
def test_any_units_and_guess_give_the_best_gain_at_a_consistent_scale(dtype):
    for units, q in [(1, 1.0), (1e6, 1.0), (1e-6, 1.0), (1, 1e-10), (1, 1e6)]:
        x, y = ((units * own[-1]).astype(dtype) for own in (X, Y))
        tuned = jkf.tune(memoryless(dtype, Q=q), y, truth=x)
        tolerance = 1e-4 if dtype == np.float64 else 1e-2
        close(gain(tuned.model), best_gain(x, y), tolerance)
        close((tuned.model.Q + tuned.model.R)[0, 0], np.mean(y**2), tolerance)
        assert tuned.scale_set and tuned.model.Q.dtype == dtype and "consistent" in tuned.summary()


@SLOW
def test_series_of_different_lengths():
    ended = np.arange(25)[:, None] >= np.arange(10, 26, 2)[:, None, None]
    x, y = (np.where(ended, np.nan, own + 50) for own in (X, Y))
    tuned = jkf.tune(memoryless(m0=50.0, state_offset=50.0), y, truth=x)
    close(gain(tuned.model), best_gain(x - 50, y - 50), 1e-4)
    close((tuned.model.Q + tuned.model.R)[0, 0], np.nanmean((y - 50) ** 2), 1e-4)


@SLOW
def test_a_function_of_the_means_leaves_the_scale_open_and_one_of_the_covariances_does_not():
    def error(out):
        return jnp.mean((out.mean - X[-1]) ** 2)

    assert jkf.tune(memoryless(), Y[-1], loss=error).scale_set
    tuned = jkf.tune(memoryless(), Y[-1], loss=lambda out: error(out) + (out.cov[-1] - 0.01) ** 2)
    close(tuned.model.R[0, 0] * gain(tuned.model), 0.01, 0.1)
    assert not tuned.scale_set and "not consistent" in tuned.summary()


@SLOW
def test_under_a_gate():
    truth = jkf.models.local_level(1.0, R=4.0, P0=1.0)
    x, y = map(np.array, jkf.simulate(jax.random.key(0), truth, 300, runs=20))
    y[:, 20::25] += 80
    wide, tight = (
        jkf.tune(truth.replace(Q=1e-6, R=1e-4), y, truth=x, gate=gate) for gate in (0.9999, 0.95)
    )
    close([wide.model.Q[0, 0], wide.model.R[0, 0] / 4], [1, 1], 0.1)
    # A tight gate rejects good readings too, so the scale is not open: more noise spares them.
    assert wide.scale_set and tight.converged and not tight.scale_set
    close(tight.loss, wide.loss, 0.02)


@SLOW
def test_minibatches_have_no_bias_and_a_frozen_field_sets_the_scale():
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 3000))
    optimizer = optax.multi_transform({"R": optax.set_to_zero(), "Q": adam}, {"Q": "Q", "R": "R"})
    model = memoryless(R=0.3)
    tuned = jkf.tune(model, Y, truth=X, optimizer=optimizer, batch_size=2, max_steps=3000)
    close(gain(tuned.model), best_gain(X, Y), 0.02)
    assert tuned.model.R == model.R and not tuned.scale_set


@SLOW
def test_a_share_of_the_series_is_the_last_and_equals_giving_them():
    variances = np.exp(noise(Y.shape, 2))
    shared = jkf.tune(memoryless(), Y, truth=X, free="R", validation=0.25)
    given = jkf.tune(memoryless(), Y[:6], truth=X[:6], free="R", validation=(Y[6:], X[6:]))
    own = memoryless().replace(R=jkf.per_step(variances, diagonal=True))
    close(shared.model.R, given.model.R)
    for tuned in (shared, jkf.tune(own, Y, truth=X, free="Q", validation=0.25)):
        q = tuned.model.Q.item()
        errors = (q / (q + np.asarray(tuned.model.R)) * Y - X) ** 2
        close([tuned.loss, tuned.validation_loss], [errors[:6].mean(), errors[6:].mean()])
        close(tuned.validation_loss, tuned.validation_history.min())


@SLOW
def test_a_share_of_one_series_is_its_end_which_training_never_sees():
    x, r = np.cumsum(X[0], axis=0), np.exp(noise((25, 1, 1), 3))
    y = x + Y[0] - X[0]
    model = unit(R=jkf.per_step(r), Q=0.01)
    tuned = jkf.tune(model, y, truth=x, free="Q", estimate="smoothed", validation=0.2)
    spec = {name: np.asarray(vars(tuned.model)[name]) for name in ("F", "H", "Q", "R", "m0", "P0")}
    close(tuned.loss, np.mean((reference.kalman_smoother(spec, y[:20]).mean - x[:20]) ** 2))
    close(tuned.validation_loss, np.mean((reference.kalman_smoother(spec, y).mean - x)[20:] ** 2))


@SLOW
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.03)])
def test_validation_stops_a_network_that_learns_the_noise(optimizer):
    def f(x, u, weights):
        return weights @ jnp.cos(u)

    model = jkf.NonlinearModel(f, lambda x, u, p: x, 1.0, 9.0, P0=1.0, params=np.zeros((1, 40)))
    u = 5 * noise((3, 25, 40), 4)
    options = {"free": "params", "validation": 0.34, "patience": 5, "optimizer": optimizer}
    tuned = jkf.tune(model, Y[:3], u, truth=X[:3], **options)
    assert tuned.status == FitStatus.STOPPED_EARLY and tuned.converged and tuned.steps < 20
    assert tuned.history[-1] < tuned.loss and tuned.validation_history[-1] > tuned.validation_loss


@SLOW
@pytest.mark.parametrize(
    "stack", [Stack("grad", "vmap", "outside"), Stack("value", "scan", None)], ids=str
)
def test_transformations(stack):
    def found(theta):
        y = Y[5:] * (1 + theta[0] ** 2)
        tuned = jkf.tune(memoryless(), y, truth=X[5:] + theta[1], mask=Y[5:] > -9)
        return gain(tuned.model) + tuned.loss

    def expected(theta):
        x, y = X[5:] + theta[1], np.where(Y[5:] > -9, Y[5:] * (1 + theta[0] ** 2), 0)
        return best_gain(x, y) + np.mean((best_gain(x, y) * y - x) ** 2)

    with stack.context():
        close(stack.of(found)(THETA), stack.by_differences(expected), 1e-4)


@SLOW
def test_each_series_on_its_own_with_the_search_for_nan():
    with jax.debug_nans(True):
        tuned = jkf.tune(memoryless(), Y[5:], truth=X[5:], independent=True)
    close(gain(tuned.model), [best_gain(x, y) for x, y in zip(X[5:], Y[5:], strict=True)], 1e-4)
    with pytest.raises(ValueError, match="Pick one"):
        tuned.summary()


@SLOW
def test_failures_are_loud():
    with pytest.warns(jkf.FilterWarning, match="MAX_STEPS: The tuning"):
        assert not jkf.tune(memoryless(), Y[-1], truth=X[-1], max_steps=1).converged
    with pytest.warns(jkf.FilterWarning, match="BAD_START"):
        jkf.tune(memoryless(R=0.0), Y[-1], truth=X[-1], free="Q", loss="nll")


@SLOW
def test_an_early_stop_has_no_derivative():
    with pytest.raises(ValueError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda y: jkf.tune(unit(), y, truth=X, validation=0.5).loss), Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": None}, "needs the true states"),
        ({"loss": "rmse"}, "loss must be one of"),
        ({"loss": "forecast"}, "no use for truth"),
        ({"horizon": 2}, "no use for horizon"),
        ({"loss": "forecast", "truth": None, "horizon": 25}, "less than the 25 steps"),
        ({"truth": X[:, 1:]}, r"truth must have shape \(8, 25, 1\)"),
        ({"truth": np.nan * X}, "nothing to tune to"),
        ({"truth": np.inf * X}, "must not be infinite"),
        ({"weights": [1, 1]}, "one for each state"),
        ({"weights": [-1]}, "not negative"),
        ({"weights": [2], "loss": "nll"}, "0 and 1"),
        ({"validation": 0.01}, "some of the 8 series"),
        ({"validation": Y}, "dict of y, truth"),
        ({"validation": {"y": Y, "x": X}}, "key of validation"),
        ({"patience": 3}, "needs validation"),
        ({"batch_size": 2}, "stochastic optimizer"),
        ({"loss": lambda out: 0.0}, r"loss\(result, truth\)"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jkf.tune(unit(), Y, **{"truth": X} | options)


@SLOW
def test_a_zero_variance_does_not_hide_a_correlation():
    """The best Q has rank one. From the identity, its first variance falls to zero."""
    rng = np.random.default_rng(0)
    phases = 0.2 * np.arange(40) + rng.uniform(0, 7, (6, 1))
    x = np.stack([10 * np.sin(phases), 2 * np.cos(phases)], axis=-1)
    y = x[..., :1] + rng.normal(size=(6, 40, 1))
    model = jkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=np.eye(2), R=1.0, P0=100.0)
    found, near = (
        jkf.tune(own, y, truth=x) for own in (model, model.replace(Q=[[0.1, 0.19], [0.19, 0.4]]))
    )
    close(found.loss, near.loss, 1e-5)
    assert found.model.Q[0, 1] > 0.1


@SLOW
def test_fleeing_from_rounding_to_a_worse_loss_is_a_bad_start():
    x = (5e6 + np.cumsum(X[0], axis=0)).astype(np.float32)
    model = jax.tree.map(lambda leaf: leaf.astype(np.float32), unit(m0=5e6, R=1.0))
    y = x + noise(x.shape, 1).astype(np.float32)
    with pytest.warns(jkf.FilterWarning, match="BAD_START.*origin"):
        jkf.tune(model, y, truth=x, validation=0.4)
