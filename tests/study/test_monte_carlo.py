import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jkf
from jkf._study import monte_carlo
from tests.cases import agree, build, close, full_spec, plain_spec, series, unit

KEY, MODEL = jax.random.key(0), build(plain_spec(n=4))
MOMENTS = ("rmse", "bias", "nees", "nis", "predicted_std")


def study(model=MODEL, runs=20_000, **options):
    return jkf.monte_carlo(KEY, model, 20, runs, **{"truth": MODEL, "chunk": 64} | options)


@pytest.mark.slow
def test_the_right_model_is_consistent_and_a_small_r_is_not():
    right = study(runs=50_000)
    close(right.nees, np.full(20, 4), 0.03)
    close(right.rmse / right.predicted_std, np.ones((20, 4)), 0.03)
    assert right.consistent
    assert (right.nees_bounds[:, 0] < 4).all() and (right.nees_bounds[:, 1] > 4).all()
    assert "inconsistent" in repr(study(MODEL.replace(R=0.7 * MODEL.R)))
    close(jkf.plot.consistency(right).lines[0].get_ydata(), right.nees)
    plt.close("all")


@pytest.mark.slow
def test_it_equals_simulating_and_filtering_by_hand():
    x, y = jkf.simulate(KEY, MODEL, 20, runs=100)
    out, found = jkf.filter(MODEL, y), study(runs=100)
    error = np.array(out.mean - x)
    close(found.rmse, np.sqrt(np.mean(error**2, axis=0)))
    close(found.bias, error.mean(axis=0))
    close(found.nis, out.nis.mean(axis=0))
    close(found.nees, np.einsum("rti,rtij,rtj->t", error, np.linalg.inv(out.cov), error) / 100)
    close(found.replay(77).filtered.mean, out.mean[77])


@pytest.mark.slow
def test_chunks_and_devices_change_nothing():
    mesh = jax.make_mesh((3,), ("runs",))
    agree(study(runs=1001, chunk=7, mesh=mesh), study(runs=1001), MOMENTS, 1e-12)


@pytest.mark.slow
def test_the_false_alarm_rate():
    alarms = [not study(runs=64, first_run=64 * i, false_alarm=0.2).consistent for i in range(400)]
    assert 0.1 < np.mean(alarms) < 0.2 + 2 * 0.02


def test_merging():
    first, second = study(runs=300), study(runs=700, first_run=300)
    merged = second.merge(first)
    agree(merged, study(runs=1000), MOMENTS, 1e-12)
    assert (merged.runs, merged.spans) == (1000, ((0, 1000),))
    with pytest.raises(ValueError, match="Both studies hold run 300"):
        merged.merge(second)
    with pytest.raises(ValueError, match="same key, models and options"):
        second.merge(study(MODEL.replace(R=2 * MODEL.R), runs=300))


@pytest.mark.slow
def test_resuming_after_an_interrupt(tmp_path, monkeypatch):
    path, starts, block_total = tmp_path / "study.npz", [], monte_carlo.block_total

    def interrupted(design, start, *rest):
        starts.append(int(start))
        if starts == [0, 8192]:
            raise KeyboardInterrupt
        return block_total(design, start, *rest)

    whole = study()
    monkeypatch.setattr(monte_carlo, "block_total", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=path)
    agree(study(checkpoint=path), whole, MOMENTS, 1e-13)
    assert starts[-2:] == [8192, 16384]
    with pytest.raises(ValueError, match="checkpoint of another study"):
        study(MODEL.replace(R=2 * MODEL.R), checkpoint=path)


@pytest.mark.slow
def test_every_field_with_dropouts_a_gate_and_a_flat_prior():
    truth, u = build(full_spec(steps=12)), series()[1]
    options = {"truth": truth, "dropout": [0.1, 0.5], "gate": 1 - 1e-9}
    found = jkf.monte_carlo(KEY, truth.replace(diffuse=True), 12, 3000, u, **options)
    assert found.consistent
    close(found.nis[6:], np.full(6, 1.4), 0.08)
    assert np.isinf(found.predicted_std[0]).all()


@pytest.mark.slow
def test_a_stack_of_fixed_gains_under_jit_with_a_gradient():
    def error(gains):
        found = jkf.monte_carlo(KEY, jkf.stack([unit()] * 2), 1, 20_000, gain=gains[:, None, None])
        return (found.rmse**2).sum(), found.consistent

    slopes, consistent = jax.jit(jax.grad(error, has_aux=True))(np.array([0.25, 0.75]))
    close(slopes, [-1, 1], 0.05)
    assert consistent.all()


@pytest.mark.slow
def test_a_users_simulator_and_statistics_with_failures_in_float32():
    def heavy_tails(key):
        y = jax.random.t(key, 5, (3,)) + 1000
        return jnp.full(3, 1000), jnp.where(y[0] > 1003, jnp.inf, y)

    def statistics(run):
        return {"tenth": jnp.float32(0.1), "far": jnp.abs(run.y[1, 0] - 1000) > 2.015}

    model = jkf.Model(F=np.float32(1), H=1, Q=0, R=1, m0=1000, P0=1)
    with pytest.warns(jkf.FilterWarning, match="runs failed"):
        found = jkf.monte_carlo(
            KEY, model, 3, 300_000, truth=heavy_tails, statistics=statistics, chunk=16
        )
    assert found.rmse.dtype == np.float32
    close(found.failed / found.runs, 0.01505, 0.05)
    close(found.statistics["far"], 0.1, 0.02)
    close(found.statistics["tenth"], 0.1, 3e-7)
    assert not found.consistent


def test_a_filter_that_is_wrongly_certain_fails():
    with pytest.warns(jkf.FilterWarning, match="64 of 64 runs failed"):
        assert not study(MODEL.replace(Q=0 * MODEL.Q, P0=0 * MODEL.P0), runs=64).consistent


WORKER = """
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # so that both sides round alike
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
                           cluster_detection_method="deactivate")
import jkf
from tests.cases import build, plain_spec
mesh = jax.make_mesh((jax.device_count(),), ("runs",))
study = jkf.monte_carlo(jax.random.key(0), build(plain_spec(n=4)), 20, 1001, mesh=mesh)
print(mesh.size, float(study.nees.sum()))
"""


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-c", WORKER, address]
    workers = [subprocess.Popen([*command, i], stdout=subprocess.PIPE, env=direct) for i in "01"]
    try:
        outputs = [worker.communicate(timeout=240)[0].split()[-2:] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    close(np.array(outputs, float), [[2, study(runs=1001).nees.sum()]] * 2, 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": unit()}, "truth must have the model's 4 states"),
        ({"truth": lambda key: (jnp.ones((20, 3)), jnp.ones((20, 2)))}, r"states \(20, 4\)"),
        ({"dropout": 10}, "dropout must be a probability"),
        ({"mesh": 2}, "mesh must be"),
        ({"runs": 0}, "runs must be at least 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        study(**options)
