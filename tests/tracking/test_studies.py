"""Inputs and schedules in studies, comparisons, the Cramér-Rao bound, and their pictures."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import close
from tests.tracking.robot import U, robot

KEY, STEPS = jax.random.key(0), 12
SPEC = {"F": np.array([[1.0, 1], [0, 1]]), "H": np.eye(2), "Q": np.diag([0, 0.1])}
SPEC |= {"R": np.diag([4.0, 0.01]), "m0": np.zeros(2), "P0": np.diag([900.0, 0.1])}
MODEL, SCHEDULE = jkf.Model(**SPEC), np.arange(STEPS)[:, None] % [4, 1] == 0


@pytest.fixture(scope="module")
def scheduled():
    yield jkf.monte_carlo(KEY, MODEL, STEPS, 2000, mask=SCHEDULE)
    plt.close("all")


@pytest.mark.slow
def test_a_schedule_and_the_bound_of_a_linear_model(scheduled):
    cov = reference.kalman_filter(SPEC, np.where(SCHEDULE, 0.0, np.nan)).cov
    for found in (scheduled.predicted_std, scheduled.bound):
        close(found, np.sqrt(np.einsum("tii->ti", cov)), 1e-9)
    assert scheduled.consistent


def test_pictures_of_different_rates_and_units(scheduled):
    lines = jkf.plot.consistency(scheduled, "nis").lines
    assert [line.get_xdata().tolist() for line in lines] == [
        [1, 2, 3, 5, 6, 7, 9, 10, 11],
        [0, 4, 8],
    ]
    assert jkf.plot.errors(scheduled).get_yscale() == "log"
    (ax,) = jkf.plot.comparison(scheduled, {"both": [0, 1]})
    close(ax.lines[1].get_ydata(), np.linalg.norm(scheduled.bound, axis=1), 1e-12)
    y = np.array([[0, 0], [0, 0], [500.0, 0]])
    ax = jkf.plot.track(jkf.filter(MODEL, y, gate=0.999), measurements=y)
    assert ax.lines[-1].get_xydata().tolist() == [[500, 0]]


@pytest.mark.slow
def test_the_bound_against_tichavskys_recursion():
    model = jkf.NonlinearModel(
        lambda x, *_: x + 2 * jnp.sin(x),
        lambda x, *_: x**2 / 5,
        0.5,
        lambda x, *_: 1 + x**2,
        1.0,
        2.0,
    )
    x = np.asarray(jkf.simulate(KEY, model, STEPS, runs=4096)[0])[..., 0]
    f, r, information, wanted = 1 + 2 * np.cos(x), 1 + x**2, 0.5, []
    seen = np.mean((0.4 * x) ** 2 / r + 0.5 * (2 * x / r) ** 2, axis=0)
    for t in range(STEPS):
        information += seen[t]
        wanted.append(information**-0.5)
        information = 2 - (2 * f[:, t].mean()) ** 2 / (information + 2 * np.mean(f[:, t] ** 2))
    study = jkf.monte_carlo(KEY, model, STEPS, 4096)
    close(study.bound[:, 0], wanted, 1e-9)
    assert (study.bound < study.rmse).all()


@pytest.mark.slow
def test_a_simulator_brings_each_runs_inputs():
    driven = MODEL.replace(B=[0.0, 1.0])

    def truth(key):
        u = 5 * jax.random.normal(jax.random.fold_in(key, 7), (STEPS, 1))
        return *jkf.simulate(key, driven, STEPS, u), u

    study = jkf.monte_carlo(KEY, driven, STEPS, 1000, truth=truth)
    run = study.replay(3)
    wanted = reference.kalman_filter(SPEC | {"B": np.array([[0.0], [1.0]])}, np.array(run.y), run.u)
    close(run.filtered.mean, wanted.mean, 1e-9)
    assert study.consistent
    with pytest.raises(ValueError, match="u must be left out"):
        jkf.monte_carlo(KEY, driven, STEPS, 10, np.ones(STEPS), truth=truth)


@pytest.mark.slow
def test_designs_of_different_kinds_see_the_same_draws(tmp_path):
    curved = jkf.NonlinearModel(
        lambda x, *_: SPEC["F"] @ x,
        lambda x, *_: x,
        SPEC["Q"],
        SPEC["R"],
        P0=SPEC["P0"],
        method="unscented",
    )
    level = jkf.Model(F=1.0, H=[[0], [1]], Q=0.1, R=[1e14, 0.01], P0=0.1)
    designs = {
        "linear": MODEL,
        "unscented": curved,
        "switching": jkf.SwitchingModel([MODEL, MODEL], np.full((2, 2), 0.5)),
        "speed alone": jkf.Candidate(level, states=[1]),
    }
    found = jkf.monte_carlo(KEY, designs, STEPS, 64, checkpoint=tmp_path / "study.npz")
    for name in ("unscented", "switching"):
        close(found[name].rmse, found[0].rmse, 1e-8)
        close(found[name].nis, found[0].nis, 1e-8)
    close(found["speed alone"].rmse[:, 0], found[0].rmse[:, 1], 0.01)
    assert "speed alone" in repr(found) and (tmp_path / "study.3.npz").exists()
    with pytest.raises(ValueError, match="another study"):
        other = designs["switching"].replace(prior=[0.4, 0.6])
        jkf.monte_carlo(KEY, other, STEPS, 64, truth=MODEL, checkpoint=tmp_path / "study.2.npz")


@pytest.mark.slow
def test_the_bound_under_singular_noise_that_turns_with_the_heading():
    study = jkf.monte_carlo(KEY, robot(), len(U), 1000, U)
    close(study.bound / study.rmse, np.ones((len(U), 3)), 0.2)
