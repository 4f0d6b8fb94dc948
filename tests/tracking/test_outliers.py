"""Gates by group and with patience, and Student-t noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import jkf
from tests import reference
from tests.cases import close
from tests.tracking.oracles import by_differences, under_student_noise

KEY = jax.random.key(0)
TRACKER = jkf.models.constant_velocity(2, density=0.1, R=1.0, P0=10.0)
SPEC = {name: np.asarray(getattr(TRACKER, name)) for name in ("F", "H", "Q", "R", "m0", "P0")}
GATE = jkf.Gate(0.9999, groups=[[0], [1]], patience=5)


@pytest.fixture(scope="module")
def run():
    """Sensor 1 is disturbed for four steps, and later the target jumps along the first axis."""
    x, y = map(np.array, jkf.simulate(KEY, TRACKER, 60))
    y[10:14, 1] += 50
    x[30:, 0] += 200
    y[30:, 0] += 200
    y[[20, 32], 0] = np.nan
    return x, y


def test_groups_are_gated_alone_and_patience_takes_the_target_up_again(run):
    x, y = run
    out = jkf.filter(TRACKER, y, gate=GATE)
    assert np.flatnonzero(out.rejected_sensors[:, 1]).tolist() == [10, 11, 12, 13]
    assert np.flatnonzero(out.rejected_sensors[:, 0]).tolist() == [30, 31, 33, 34, 35]
    kept = np.where(out.rejected_sensors, np.nan, y)
    wanted = reference.kalman_filter(SPEC, kept)
    close(out.mean[:36], wanted.mean[:36], 1e-9)
    close(out.mean[:, 1::2], wanted.mean[:, 1::2], 1e-9)  # the other axis is not widened
    assert (np.abs(out.mean - x)[36:] < 4 * np.sqrt(np.einsum("tii->ti", out.cov))[36:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_the_smoother_takes_the_widening_for_process_noise(run, form):
    y, out = run[1], jkf.filter(TRACKER, run[1], gate=GATE)
    cov, noise = np.asarray(out.predicted_cov[36]), np.tile(SPEC["Q"], (60, 1, 1))
    stretch = np.abs(cov[0] * out.innovation[36, 0] / cov[0, 0]) / np.sqrt(cov.diagonal())
    noise[35] += cov * np.outer(stretch, stretch)
    wanted = reference.kalman_smoother(
        SPEC | {"Q": noise}, np.where(out.rejected_sensors, np.nan, y)
    )
    found = jkf.smooth(TRACKER, y, gate=GATE, form=form)
    for name in ("mean", "cov", "cross_cov", "log_likelihood"):
        close(getattr(found, name), getattr(wanted, name), 1e-7)


@pytest.mark.parametrize(
    "options", [{"gate": GATE}, pytest.param({"gate": GATE, "robust": 4.0}, marks=pytest.mark.slow)]
)
def test_online_steps_keep_count(run, options):
    def step(state, reading):
        state, _ = jkf.update(TRACKER, state, reading, **options)
        return jkf.predict(TRACKER, state), state.mean

    means = jax.lax.scan(step, jkf.init(TRACKER), run[1])[1]
    close(means, jkf.filter(TRACKER, run[1], **options).mean, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"gate": jkf.Gate(0.9999, [[0], [1]])}, {"robust": 4.0}])
def test_without_patience_a_lock_out_is_loud(options):
    y = np.outer(np.arange(60) >= 30, [1000.0, 0.0])
    with pytest.warns(jkf.FilterWarning, match="LOCKED_OUT in the series at step 49.*patience"):
        jkf.filter(TRACKER, y, **options)


def test_student_noise_against_the_reference(run):
    y = run[1][:30]
    spec, correction = under_student_noise(SPEC, y, 3.0)
    out, wanted = jkf.smooth(TRACKER, y, robust=3.0), reference.kalman_smoother(spec, y)
    close(out.mean, wanted.mean, 1e-9)
    close(out.cov, wanted.cov, 1e-9)
    close(out.log_likelihood, wanted.log_likelihood + correction, 1e-9)


@pytest.mark.parametrize(("variance", "within"), [(0.0, 1e-8), (1.0, 0.2), (1e4, 1e-3)])
def test_the_likelihood_is_that_of_student_noise(variance, within):
    y = np.array([0.0, 1.0, 3.0, 30.0])
    model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=variance)
    weights = stats.gamma(2, scale=0.5).ppf((np.arange(400_000) + 0.5) / 400_000)
    exact = np.log(stats.norm.pdf(y[:, None], 0, np.sqrt(variance + 1 / weights)).mean(axis=1))
    exact = np.where((variance < 2) & (y > 20) | (variance == 0), stats.t.logpdf(y, 4), exact)
    found = jkf.log_likelihood(model, y[:, None, None], robust=4.0)
    assert np.abs(found - exact).max() < within


@pytest.mark.slow
def test_the_gradient_in_an_outlier_is_smooth_and_fades(run):
    @jax.jit
    def last(shift):
        return jkf.filter(
            TRACKER, run[1][:9] + shift * (np.arange(9) == 8)[:, None], robust=4.0
        ).mean[-1, 0]

    slopes = [jax.grad(last)(shift) for shift in (0.0, 5.0, 1e4)]
    close(slopes[:2], [by_differences(last, shift) for shift in (0.0, 5.0)], 1e-6)
    assert abs(slopes[2]) < 1e-6 < 0.1 < slopes[0]


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore:LOCKED_OUT")
def test_weights_beat_the_best_gate_and_cost_little_on_clean_data():
    x, clean = jkf.simulate(KEY, TRACKER, 100, runs=500)
    heavy = x[..., :2] + np.random.default_rng(0).standard_t(3, clean.shape)

    def error(y, **options):
        return np.sqrt(
            np.mean((jkf.filter(TRACKER, y, keep="mean", **options).mean - x)[..., :2] ** 2)
        )

    gates = [error(heavy, gate=1 - chance) for chance in (*10.0 ** -np.arange(2, 13), 0.0)]
    assert error(heavy, robust=4.0) < 0.97 * min(gates)
    assert error(clean, gate=1.0) < error(clean, robust=4.0) < 1.05 * error(clean, gate=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"robust": 3.0}, {"gate": 0.9999}])
def test_fit_and_tune_see_through_outliers(options):
    level, rng = jkf.models.local_level(0.3, R=1.0, P0=1.0), np.random.default_rng(0)
    x, y = map(np.array, jkf.simulate(KEY, level, 4000))
    if "robust" in options:
        y = x + rng.standard_t(3, x.shape)
    else:
        y[1:] += 40 * rng.choice([-1, 0, 1], (3999, 1), p=[0.02, 0.96, 0.02])
    guess = level.replace(Q=1.0, R=3.0)
    fit = jkf.fit(guess, y, **options)
    found = [fit.model.Q.item(), fit.model.R.item()]
    if "robust" in options:

        def cost(logs):
            return -jkf.log_likelihood(
                level.replace(Q=jnp.exp(logs[0]), R=jnp.exp(logs[1])), y, **options
            )

        close(found, np.exp(minimize(jax.jit(cost), [0.0, 0.0], method="Nelder-Mead").x), 1e-3)
        close(np.log(found / np.array([0.3, 1])), [np.log(1.2)] * 2, 0.6)  # the manual's bias
    else:
        clean = jkf.fit(guess, np.where(np.abs(y - x) < 20, y, np.nan)).model
        close(found, [clean.Q.item(), clean.R.item()], 0.01)
    tuned = jkf.tune(guess, y, truth=x, **options)
    close(tuned.loss, np.mean((jkf.filter(tuned.model, y, **options).mean - x) ** 2), 1e-9)
    assert tuned.loss < 1.01 * np.mean((jkf.filter(level, y, **options).mean - x) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"gate": jkf.Gate(0.99, [[0]])}, "each of the 2 sensors once"),
        (lambda: {"gate": jkf.Gate(0.99, [[0, 1], [1]])}, "each of the 2 sensors once"),
        (lambda: {"gate": jkf.Gate(0.99, [0, 1])}, "lists of sensors"),
        (lambda: {"gate": jkf.Gate(99)}, "one probability"),
        (lambda: {"gate": jkf.Gate(0.99, patience=0)}, "at least 1"),
        (lambda: {"robust": True}, "degrees of freedom"),
        (lambda: {"robust": 0.0}, "degrees of freedom"),
        (lambda: {"robust": 4.0, "parallel": True}, "parallel=True cannot"),
        (lambda: {"robust": 4.0, "gain": np.ones((4, 2))}, "Drop gain"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jkf.filter(TRACKER, np.ones((3, 2)), **options())


@pytest.mark.slow
def test_a_gated_fit_warns_of_a_jump(run):
    with pytest.warns(jkf.FilterWarning, match="patience ran out"):
        jkf.fit(
            TRACKER, np.pad(run[1], ((300, 300), (0, 0)), "edge"), free={"R": "scale"}, gate=GATE
        )
