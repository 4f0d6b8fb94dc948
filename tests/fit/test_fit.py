import io
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkf
from jkf import FitStatus
from jkf._fit.restarts import _is_better
from jkf._fit.search import Outcome
from jkf._fit.task import Search, Settings, Task
from tests.cases import NAN, build, close, nile, plain_spec, unit

LEVEL = unit(P0=None, diffuse=True)
WHITE, SWINGS = unit(F=0.0), np.array([2.0, -2.0, 2.0, -2.0])


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(np.float64, 1e-3), pytest.param(np.float32, 1e-2, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("scale", [1, 1e-6, 1e8])
def test_nile_in_any_units(dtype, tolerance, scale):
    fit = jkf.fit(jax.tree.map(lambda a: a.astype(dtype), LEVEL), (scale * nile()).astype(dtype))
    assert fit.converged
    assert fit.model.Q.dtype == dtype
    close(
        np.array([fit.model.Q.item() / 1469.1, fit.model.R.item() / 15099]) / scale**2,
        [1, 1],
        tolerance,
    )


@pytest.mark.slow
def test_what_a_result_tells():
    fit = jkf.fit(LEVEL, nile())
    close(
        [fit.standard_errors["Q"].item() / 1280, fit.standard_errors["R"].item() / 3146],
        [1, 1],
        0.02,
    )
    close([fit.log_likelihood, fit.aic, fit.bic], [-632.5456, 1269.0912, 1274.3015], 1e-7)
    assert len(fit.history) == fit.steps + 1
    assert fit.history[0] < fit.history[-1] == fit.log_likelihood
    assert fit.findings == ()
    assert "R[0, 0]" in fit.summary()
    assert "CONVERGED" in repr(fit)


def test_a_variance_at_zero_is_named():
    fit = jkf.fit(LEVEL, np.resize(SWINGS, 100))
    assert fit.converged
    assert fit.findings == ("The variance Q[0, 0] is at zero.",)
    assert np.isnan(fit.standard_errors["Q"]).all()


def test_new_data_compile_nothing(caplog):
    jkf.fit(LEVEL, nile())
    with jax.log_compiles():
        jkf.fit(LEVEL.replace(Q=np.float64(7)), nile()[::-1] ** 2)
    assert not [message for message in caplog.messages if "Compiling" in message]


@pytest.mark.slow
def test_what_is_not_free_comes_back_bit_for_bit_and_the_fit_has_a_gradient():
    def fitted(y):
        fit = jkf.fit(WHITE, y, free="R")
        return fit.model.R.sum(), fit.model

    slopes, model = jax.grad(fitted, has_aux=True)(SWINGS)
    close(model.R, [[3]], 1e-4)
    chex.assert_trees_all_equal(model.replace(R=WHITE.R), WHITE)
    close(slopes, SWINGS / 2, 1e-4)


@pytest.mark.slow
def test_an_unidentified_direction_is_named():
    fit = jkf.fit(WHITE, np.r_[NAN, SWINGS])
    close(fit.model.Q + fit.model.R, [[4]], 1e-4)
    assert "do not identify Q[0, 0], R[0, 0]" in fit.summary()


@pytest.mark.slow
def test_a_likelihood_without_a_maximum():
    with pytest.warns(jkf.FilterWarning, match="no maximum"):
        fit = jkf.fit(unit(H=np.array([[1.0], [0.0]])), np.c_[SWINGS, np.zeros(4)], free="R")
    assert fit.status == FitStatus.UNBOUNDED
    assert not fit.converged
    chex.assert_tree_all_finite(fit.model)


@pytest.mark.slow
@pytest.mark.optimized
def test_two_hundred_problems_from_far_off():
    rng, truths = np.random.default_rng(0), jkf.stack([build(plain_spec(i)) for i in range(200)])
    y = np.array(jkf.simulate(jax.random.key(0), truths, 150)[1])
    y[::4, ::9, 0] = NAN
    off = {
        name: 10 ** rng.uniform(-4, 4, (200, size, 1)) * np.eye(size)
        for name, size in (("Q", 3), ("R", 2))
    }
    fit = jkf.fit(truths.replace(**off), y)
    assert fit.converged.all()
    assert np.mean(fit.log_likelihood >= jkf.log_likelihood(truths, y)) >= 0.99
    # At a maximum over covariances, the score has no positive eigenvalue.
    score = jax.grad(lambda models: jkf.log_likelihood(models, y).sum())(fit.model)
    assert max(np.linalg.eigvalsh(score.Q).max(), np.linalg.eigvalsh(score.R).max()) < 0.05
    assert np.linalg.eigvalsh(fit.model.Q).min() > 0


@pytest.mark.slow
def test_independent_fits_have_their_own_verdicts():
    y = np.stack([SWINGS, 2 * SWINGS, 1e200 * SWINGS])[..., None]
    with pytest.warns(jkf.FilterWarning, match=r"Fit \[2\]"):
        fits = jkf.fit(WHITE, y, free="R", independent=True)
    assert fits.converged.tolist() == [True, True, False]
    close(fits.model.R.ravel()[:2], [3, 15], 1e-4)
    chex.assert_tree_all_finite(fits.model)


@pytest.mark.slow
def test_hundreds_of_small_fits_go_side_by_side():
    """In five tiles, of which the last overlaps. One fit fails, and must not hold up its tile."""
    y = (
        np.random.default_rng(0).normal(size=(260, 40, 1))
        * np.geomspace(3, 1e4, 260)[:, None, None]
    )
    y[::7, 3], y[100] = np.nan, 1e200
    with pytest.warns(jkf.FilterWarning, match=r"Fit \[100\] \(1 of 260"):
        fits = jkf.fit(WHITE, y, free="R", independent=True)
    good = np.arange(260) != 100
    assert fits.converged.tolist() == good.tolist()
    close(fits.model.R[good, 0, 0] / (np.nanmean(y[good] ** 2, axis=(1, 2)) - 1), good[good], 1e-4)


@pytest.mark.slow
def test_minibatches_of_ragged_series_with_a_progress_bar(monkeypatch):
    y = 3 * np.random.default_rng(0).normal(size=(20, 50, 1))
    y[::2, 30:] = NAN
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("jkf._loop.progress.DELAY", 0)
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 500))
    fit = jkf.fit(WHITE, y, free="R", optimizer=adam, batch_size=5, max_steps=500)
    close(fit.model.R.item(), np.nanmean(y**2) - 1, 0.01)
    assert "fit:" in terminal.getvalue()


@pytest.mark.slow
def test_any_parametrisation_with_a_prior_and_an_optax_optimiser():
    def make(params):
        return unit(F=0.0, Q=0.0, P0=0.0, R=jkf.positive(params["log_r"]))

    def inverse_gamma(params):
        return 3 * params["log_r"] + 4 * jnp.exp(-params["log_r"])

    fit = jkf.fit_params(
        make,
        {"log_r": 0},
        SWINGS,
        penalty=inverse_gamma,
        optimizer=optax.masked(optax.adam(0.05), {"log_r": True}),
    )
    close(fit.model.R.item(), (8 + 4) / (2 + 3), 1e-4)
    close(fit.log_likelihood, jkf.log_likelihood(fit.model, SWINGS))
    close(fit.standard_errors["log_r"], 5**-0.5, 1e-3)


@pytest.mark.slow
def test_several_starts_find_the_higher_peak():
    def two_peaks(x):
        return -jnp.log(jnp.exp(-50 * (x - 1) ** 2) + 9 * jnp.exp(-50 * (x - 1.6) ** 2) + 1e-3)

    def best(y):
        return jkf.fit_params(lambda x: WHITE.replace(R=y[0]), 1.0, y, penalty=two_peaks, starts=20)

    close(jax.jit(best)(SWINGS).params, 1.6, 1e-3)


@pytest.mark.parametrize(("behind", "taken"), [(1e-6, True), (1e-2, False)])
def test_of_two_starts_that_end_level_the_converged_one_is_taken(behind, taken):
    search = Search(Task(None, None, None), Settings(1, 2, None, None, None), None, 1.0)

    def end(status, loss):
        blank = Outcome.before(np.zeros(1), search.settings)
        return blank._replace(status=status.value, path=blank.path._replace(value=loss))

    converged, stalled = end(FitStatus.CONVERGED, behind), end(FitStatus.STALLED, 0.0)
    assert _is_better(search, converged, stalled) == taken
    assert _is_better(search, stalled, converged) != taken


@pytest.mark.slow
def test_running_out_of_steps_is_not_convergence():
    with pytest.warns(jkf.FilterWarning, match="MAX_STEPS"):
        fit = jkf.fit(WHITE, SWINGS * 1.3, free="R", optimizer=optax.sgd(1e-9), max_steps=3)
    assert not fit.converged


@pytest.mark.slow
def test_structures():
    """With F = 0 and a known input, each estimate is a sample moment."""
    rng = np.random.default_rng(0)
    weights, u = rng.uniform(1, 3, 400), rng.normal(size=400)
    y = np.sqrt(weights)[:, None] * rng.normal(size=(400, 2)) + np.c_[1e5 * u, np.zeros(400)]
    model = jkf.Model(F=0, H=[[0], [0]], Q=1, R=jkf.per_step(weights), P0=1, D=[[1], [0.25]])
    fit = jkf.fit(model, y, u, free={"R": None, "D": [[True], [False]]})
    slope = np.sum(u * y[:, 0] / weights) / np.sum(u**2 / weights)
    residuals = y - np.outer(u, [slope, 0.25])
    close(fit.model.D, [[slope], [0.25]], 1e-9)
    close(fit.model.R, np.mean(residuals**2 / weights[:, None]) * model.R, 1e-4)
    assert fit.model.varying == ("R",)
    assert fit.model.D[1, 0] == 0.25


@pytest.mark.slow
def test_masked_and_correlated_covariances_stay_valid():
    truth = unit(
        F=np.diag([0.8, 0.5]), H=np.eye(2), Q=np.array([[1, 0.3], [0.3, 2]]), N=0.5 * np.eye(2)
    )
    y = jkf.simulate(jax.random.key(0), truth, 2000)[1]
    fit = jkf.fit(
        truth.replace(Q=truth.Q + 5 * np.eye(2), R=3.0), y, free={"Q": "diagonal", "R": "diagonal"}
    )
    assert (fit.model.Q[0, 1], fit.model.R[0, 1]) == (0.3, 0)
    assert fit.log_likelihood > jkf.log_likelihood(truth, y)
    joint = jkf.fit(truth.replace(Q=9.0, N=np.zeros((2, 2))), y, free=("Q", "R", "N"))
    assert joint.log_likelihood >= fit.log_likelihood
    q, r, n = joint.model.Q, joint.model.R, joint.model.N
    assert np.linalg.eigvalsh(np.block([[q, n], [n.T, r]])).min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ("S",)}, "Each name in free"),
        ({"free": "B"}, "B cannot be free"),
        ({"free": ()}, "at least one field"),
        ({"free": {"Q": "banded"}}, "structure of Q"),
        ({"free": {"Q": [True, False]}}, "mask of Q"),
        ({"optimizer": "adam"}, r"optax\.adam"),
        ({"batch_size": 2}, "batch_size needs"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jkf.fit(WHITE, SWINGS, **options)


@pytest.mark.slow
def test_a_stationary_mean_follows_the_free_fields():
    model = unit(F=0.0, R=0.0, state_offset=0.0, m0="stationary", P0="stationary")
    fit = jkf.fit(model, 100 + SWINGS, free=("state_offset", "Q"))
    close([fit.model.state_offset.item() - 99, fit.model.Q.item()], [1, 4], 1e-4)
    assert fit.model.m0 == "stationary"
    with pytest.raises(ValueError, match="m0 cannot be free"):
        jkf.fit(model, SWINGS, free="m0")


def test_the_summary_of_a_ready_made_model_says_what_it_held():
    fit = jkf.fit(jkf.models.arma([0.5], [0.1]), np.random.default_rng(0).normal(size=50), free="Q")
    held, pointer = fit.summary().splitlines()[-2:]
    assert held == "Held fixed: F, H, m0, G, R." and "jkf.components" in pointer
    assert "<th>Q[0, 0]</th>" in fit._repr_html_()
