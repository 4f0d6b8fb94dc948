"""The interacting multiple model filter, and its smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter

import jkf
from tests import reference
from tests.cases import close
from tests.tracking.oracles import by_differences, enumerated, wrap

KEY = jax.random.key(0)
TRANSITION, PRIOR = np.array([[0.9, 0.1], [0.25, 0.75]]), np.array([0.7, 0.3])
MODES = [
    jkf.models.constant_velocity(density=0.02, R=1.0, P0=2.0),
    jkf.models.constant_velocity(density=4.0, R=2.0, m0=[0.0, 1.0], P0=3.0),
]
BANK = jkf.SwitchingModel(MODES, TRANSITION, PRIOR)
SPECS = [
    {k: np.asarray(getattr(mode, k)) for k in ("F", "H", "Q", "R", "m0", "P0")} for mode in MODES
]


@pytest.fixture(scope="module")
def y():
    return np.array(jkf.simulate(KEY, BANK, 50)[1])


@pytest.mark.parametrize("form", ["joseph", pytest.param("sqrt", marks=pytest.mark.slow)])
def test_it_equals_filterpy(y, form):
    filters = [KalmanFilter(2, 1) for _ in SPECS]
    for own, spec in zip(filters, SPECS, strict=True):
        own.F, own.H, own.Q, own.R, own.x, own.P = (a.copy() for a in spec.values())
    peer, out = IMMEstimator(filters, PRIOR, TRANSITION), jkf.filter(BANK, y, form=form)
    peer.cbar, total = PRIOR, 0.0  # FilterPy's prior lies one step earlier
    for t, reading in enumerate(y):
        before = peer.cbar
        peer.update(reading)
        total += np.log(before @ peer.likelihood)
        for found, wanted in (
            (out.mean, peer.x),
            (out.cov, peer.P),
            (out.mode_probability, peer.mu),
        ):
            close(found[t], wanted, 1e-10)
        peer.predict()
    close(out.log_likelihood, total, 1e-10)


def test_the_smoother_is_exact_where_the_first_mode_fixes_the_rest(y):
    cycle, short = [[0.0, 1.0], [1.0, 0.0]], y[:7].copy()
    short[3] = np.nan
    out, exact = (
        jkf.smooth(BANK.replace(transition=cycle), short),
        enumerated(SPECS, cycle, PRIOR, short),
    )
    for name, wanted in vars(exact).items():
        close(getattr(out, name), wanted, 1e-9)


@pytest.mark.slow
def test_the_smoother_is_as_near_the_sum_over_all_sequences_as_the_manual_says():
    y = np.array(jkf.simulate(KEY, BANK, 7, runs=40)[1])
    out, each = jkf.smooth(BANK, y), [enumerated(SPECS, TRANSITION, PRIOR, own) for own in y]
    mean, cov, chances = (
        np.array([vars(own)[name] for own in each]) for name in ("mean", "cov", "mode_probability")
    )
    deviations = np.sqrt(np.einsum("rtii->rti", cov))
    assert np.mean(np.abs(out.mean - mean) / deviations) < 0.15
    assert 1 < np.mean(np.sqrt(np.einsum("rtii->rti", out.cov)) / deviations) < 1.2
    assert np.mean(np.abs(out.mode_probability - chances)) < 0.07


@pytest.mark.slow
def test_a_nonlinear_mode_and_angles_change_nothing(y):
    """In units of 1 / 50, the readings pass ±π while their errors stay small."""
    turning = jkf.NonlinearModel(
        lambda x, *_: SPECS[1]["F"] @ x,
        lambda x, *_: x[0],
        *(SPECS[1][name] / 2500 for name in "QR"),
        m0=SPECS[1]["m0"] / 50 + [3.1, 0],
        P0=SPECS[1]["P0"] / 2500,
        method="unscented",
        state_angles=[0],
        measurement_angles=[0],
    )
    calm = MODES[0].replace(
        m0=[3.1, 0], **{name: SPECS[0][name] / 2500 for name in ("Q", "R", "P0")}
    )
    y = np.abs(y)
    out, wanted = (
        jkf.smooth(BANK.replace(modes=[calm, turning]), wrap(y / 50 + 3.1)),
        jkf.smooth(BANK, y),
    )
    assert (out.mean[:, 0] < 0).any()
    close(out.mean[:, 0], wrap(wanted.mean[:, 0] / 50 + 3.1), 1e-8)
    close(out.mode_probability, wanted.mode_probability, 1e-8)


@pytest.mark.slow
def test_equal_modes_are_one_model_under_any_screen(y):
    same, y = (
        jkf.SwitchingModel([MODES[1]] * 2, TRANSITION),
        y + 300.0 * (np.arange(50) > 20)[:, None],
    )
    options = {"gate": jkf.Gate(0.999, patience=3), "robust": 5.0}
    out, wanted = jkf.smooth(same, y, **options), jkf.smooth(MODES[1], y, **options)
    for name in ("mean", "cov", "cross_cov", "log_likelihood"):
        close(getattr(out, name), getattr(wanted, name), 1e-7)


def test_online_steps(y):
    state, out = jkf.init(BANK), jkf.filter(BANK, y)
    for t in range(4):
        state, seen = jkf.update(BANK, state, y[t])
        close(seen.mode_probability, out.mode_probability[t], 1e-12)
        close(state.cov, out.cov[t], 1e-12)
        state = jkf.predict(BANK, state)
    close(state.mode_probability, out.mode_probability[3] @ TRANSITION, 1e-12)
    moved = jkf.predict(BANK, state.replace(mean=state.mean + np.array([5.0, 0.0])))
    close(moved.mean - jkf.predict(BANK, state).mean, [5, 0], 1e-12)


def test_the_first_step_is_exact(y):
    out, exact = jkf.filter(BANK, y), enumerated(SPECS, TRANSITION, PRIOR, y[:1])
    close(out.mean[0], exact.mean[0], 1e-12)
    close(out.innovation_cov[0, 0, 0], PRIOR @ [3.0, 5.0], 1e-12)


@pytest.mark.slow
def test_gradients_of_a_batch_with_gaps_in_float32_too(y):
    batch = np.stack([y[:20], y[20:40] - y[20]])
    batch[0, 3] = np.nan

    def loss(stay, dtype=np.float64):
        bank = BANK.replace(transition=jnp.array([[stay, 1 - stay], [0.0, 1.0]]))
        bank = jax.tree.map(lambda leaf: leaf.astype(dtype), bank)
        return jnp.sum(jkf.smooth(bank, batch.astype(dtype)).mean[..., 1] ** 2)

    wanted = by_differences(jax.jit(loss), 0.8)
    close(jax.jit(jax.grad(loss))(0.8), wanted, 1e-6)
    close(jax.jit(jax.grad(loss), static_argnums=1)(0.8, np.float32), wanted, 1e-2)


def test_draws_follow_the_chain():
    modes = [
        jkf.Model(F=0.0, H=1.0, Q=0.0, R=0.0, state_offset=i, m0=i, P0=0.0) for i in (0.0, 1.0)
    ]
    x = np.asarray(jkf.simulate(KEY, BANK.replace(modes=modes), 3, runs=40_000)[0][..., 0])
    close(
        x.mean(axis=0), [(PRIOR @ np.linalg.matrix_power(TRANSITION, t))[1] for t in range(3)], 0.01
    )
    close(x[x[:, 1] == 1, 2].mean(), 0.75, 0.015)


@pytest.mark.slow
@pytest.mark.optimized
def test_fit_and_tune_find_the_transition_and_the_noise():
    """Without memory in the state the filter is exact, and so the fit has no bias."""
    modes = [
        jkf.Model(F=0.0, H=1.0, Q=1.0, R=r, state_offset=m, m0=m, P0=1.0)
        for m, r in ((0.0, 1.0), (4.0, 2.0))
    ]
    x, y = jkf.simulate(KEY, BANK.replace(modes=modes), 100, runs=100)
    guess = jkf.SwitchingModel([modes[0], modes[1].replace(R=5.0)], np.full((2, 2), 0.5), PRIOR)
    fit = jkf.fit(guess, y, free=("transition", "modes[1].R"))
    for name, true in (("transition", TRANSITION), ("modes[1].R", 2.0)):
        errors = fit.standard_errors[name]
        assert (np.abs(fit.params[name] - true) < 3 * errors).all() and (errors < 0.1 * true).all()
    assert "modes[1].R[0, 0]" in fit.summary()
    tuned = jkf.tune(guess, y[:20], truth=x[:20], free="transition")
    assert tuned.converged and tuned.loss < 0.97 * tuned.history[0]


def test_any_numbers_give_probabilities():
    params, build = jkf.trainable(BANK, ("transition", "prior"))
    close(build(params).transition, TRANSITION, 1e-12)
    wild = build(jax.tree.map(lambda own: 7 - 30 * own, params))
    close([*wild.transition.sum(axis=1), wild.prior.sum()], [1, 1, 1], 1e-12)


def test_traced_chances_that_are_none_get_a_status(y):
    out = jax.jit(lambda own: jkf.filter(BANK.replace(transition=own), y[:2]).status)(TRANSITION.T)
    assert out == jkf.Status.NOT_PROBABILITIES


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jkf.SwitchingModel(MODES, TRANSITION.T), "looks transposed"),
        (lambda: jkf.SwitchingModel(MODES, np.eye(3)), "as there are 2 modes"),
        (lambda: jkf.SwitchingModel(MODES, TRANSITION, [1.5, -0.5]), "negative"),
        (lambda: BANK.replace(modes=[MODES[0], jkf.models.constant_velocity()]), "Give each a P0"),
        (lambda: BANK.replace(modes=[MODES[0], jkf.models.singer(P0=1.0)]), "same states"),
        (lambda: jkf.smooth(BANK, [1.0, 2.0, 3.0], lag=1), "switching"),
        (lambda: jkf.sample_posterior(KEY, BANK, [1.0]), "switching"),
        (lambda: jkf.filter(BANK, [1.0], state=jkf.init(MODES[0])), "2 modes"),
        (lambda: jkf.fit(BANK, [1.0], free="modes[2].Q"), "No mode has"),
        (
            lambda: jkf.fit(BANK.replace(transition=np.eye(2)), [1.0], free="transition"),
            "nothing to fit",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_smoothing_may_move_an_angle_by_whole_turns():
    y, f = np.full((30, 2), np.nan), SPECS[0]["F"]
    y[0, 0], y[20:, 1], y[22:, 0] = 0, 0.3, 0.3 * np.arange(22, 30)
    spec = {"Q": 1e-4 * np.eye(2), "R": np.diag([0.01, 1e-4]), "P0": np.diag([0.01, 0.04])}
    mode = jkf.NonlinearModel(
        lambda x, *_: f @ x, lambda x, *_: x, **spec, state_angles=[0], measurement_angles=[0]
    )
    out = jkf.smooth(jkf.SwitchingModel([mode, mode], TRANSITION), wrap(y))
    wanted = reference.kalman_smoother(spec | {"F": f, "H": np.eye(2), "m0": np.zeros(2)}, y)
    close(out.mean, wrap(wanted.mean), 1e-8)


@pytest.mark.slow
def test_units_and_float32_change_nothing_under_a_screen(y):
    def smoothed(unit, dtype):
        modes = [
            m.replace(m0=m.m0 * unit, **{k: getattr(m, k) * unit**2 for k in ("Q", "R", "P0")})
            for m in MODES
        ]
        given = jax.tree.map(lambda a: a.astype(dtype), (BANK.replace(modes=modes), unit * y))
        return jkf.smooth(*given, gate=jkf.Gate(0.99, patience=2), robust=4.0).mean / unit

    close(smoothed(1e-7, np.float32), smoothed(1.0, np.float64), 1e-4)
