import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.cases import ROOT, close

pytestmark = pytest.mark.lenient


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    plt.close("all")


@pytest.mark.slow
def test_nile(run, tmp_path):
    out = run("nile")
    close([out["fit"].model.Q.item() / 1469.1, out["fit"].model.R.item() / 15099], [1, 1], 1e-3)
    close(out["real"] / out["predicted"], [1] * 100, 0.03)
    assert (tmp_path / "build/nile.png").exists()


@pytest.mark.slow
def test_train(run):
    out = run("train")
    close(out["optimal"].gain[-1], out["steady"].gain, 1e-6)
    assert (out["fixed"].cov[:, 0, 0] > out["optimal"].cov[:, 0, 0]).all()


@pytest.mark.slow
def test_two_sensors(run):
    errors = run("two_sensors")["errors"]
    assert errors["both"] < errors["fixes alone"] / 2


@pytest.mark.optimized
@pytest.mark.slow
def test_co2(run):
    errors = run("co2")["errors"]
    assert errors["jkf"] < 1.02 * errors["statsmodels"] < 2


@pytest.mark.optimized
@pytest.mark.slow
def test_learned_noise(run):
    scores = run("learned_noise")["scores"]
    assert scores["network"] > scores["best constant"] + 0.1


@pytest.mark.optimized
@pytest.mark.slow
def test_mistuning(run):
    out = run("mistuning")
    assert np.argwhere(out["study"].consistent).tolist() == [[6, 6]]
    close(out["error"][6, 6], out["error"].min(), 0.01)


@pytest.mark.slow
def test_range_and_bearing(run):
    extended, unscented, unwrapped = run("range_and_bearing")["errors"].values()
    assert max(extended, unscented) < 1.2 < unwrapped / 3


@pytest.mark.slow
def test_parameter_as_state(run):
    out = run("parameter_as_state")
    assert abs(out["decay"] - 0.8) < 3 * out["deviation"] < 0.02


@pytest.mark.optimized
@pytest.mark.slow
def test_daily(run, tmp_path):
    out = run("daily")
    assert max(out["mean_error"], out["deviation_error"]) < 1e-5
    assert (tmp_path / "build/daily.png").exists()


@pytest.mark.optimized
@pytest.mark.slow
def test_turning_tracks(run, monkeypatch):
    monkeypatch.setenv("DRAWS", "1")
    sampled, fitted, tuned = run("turning_tracks")["errors"].values()
    assert tuned < fitted < 0.9 * sampled


@pytest.mark.optimized
@pytest.mark.slow
def test_lorenz(run, monkeypatch):
    monkeypatch.setenv("UPDATES", "450")
    scores = run("lorenz")["scores"]
    for kind in ("filter", "smoother"):
        for name in ("trained on the truth", "on the likelihood alone"):
            assert scores[name, kind] < scores["no network", kind] - 2


@pytest.mark.optimized
@pytest.mark.slow
def test_robot(run):
    scores = run("robot")["scores"]
    for number in (4, 5):
        tuned, published = (np.array(scores[number, name]) for name in ("tuned", "published"))
        assert (tuned[:2] < 0.95 * published[:2]).all() and tuned[2] > published[2] + 0.4


@pytest.mark.slow
def test_manoeuvres(run, monkeypatch):
    monkeypatch.setenv("RUNS", "200")
    plain, gated, robust, switching = run("manoeuvres")["errors"].values()
    assert switching < robust and max(gated, robust) < plain / 2
