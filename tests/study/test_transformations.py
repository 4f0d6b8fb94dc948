"""Studies under JAX's settings, and with the user's own functions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from jkf._study import blocks
from tests.cases import agree, close, unit

KEY, MOMENTS, LIMIT = jax.random.key(0), ("rmse", "nees", "nis"), 1.0


def study(runs=64, **options):
    return jkf.monte_carlo(KEY, unit(), 3, runs, **{"chunk": 16} | options)


def noisy(key, scale):
    x, noise = jax.random.normal(key, (2, 3))
    return jnp.cumsum(x), jnp.cumsum(x) + scale * noise


class Exceeds:
    def __call__(self, run):
        return jnp.abs(run.x[0, 0]) > LIMIT


def own_functions(scale=1.0):
    return {"truth": partial(noisy, scale=scale), "statistics": Exceeds()}


@pytest.mark.slow
def test_functions_count_by_what_they_compute(tmp_path, monkeypatch):
    path, whole = tmp_path / "study.npz", study(4000, **own_functions())
    close(whole.statistics, 0.3173, 0.07)
    traces, chunk_sums = [], blocks.chunk_sums
    monkeypatch.setattr(blocks, "chunk_sums", lambda *a: traces.append(a) or chunk_sums(*a))
    study(1000, checkpoint=path, **own_functions())
    agree(study(4000, checkpoint=path, **own_functions()), whole, (*MOMENTS, "statistics"))
    equal = {"truth": lambda key: noisy(key, 1.0), "statistics": lambda run: Exceeds()(run)}
    assert whole.merge(study(first_run=4000, **equal)).runs == 4064
    assert not traces
    with pytest.raises(ValueError, match="checkpoint of another study"):
        study(4000, checkpoint=path, **own_functions(2.0))
    monkeypatch.setitem(globals(), "LIMIT", 2.0)
    with pytest.raises(ValueError, match="checkpoint of another study"):
        study(4000, checkpoint=path, **own_functions())
    close(study(4000, **own_functions()).statistics, 0.0455, 0.2)
    assert traces


@pytest.mark.slow
def test_values_that_the_functions_close_over_have_gradients():
    def value(scale, weight):
        def statistics(run):
            return weight * (run.y[0, 0] - run.x[0, 0]) ** 2

        return study(truth=lambda key: noisy(key, scale), statistics=statistics).statistics

    found, slopes = jax.value_and_grad(value, (0, 1))(2.0, 3.0)
    close(slopes, [2 * found / 2, found / 3])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto])
def test_a_mesh_that_is_set(kind):
    mesh, expected = jax.make_mesh((3,), ("runs",), (kind,)), study(**own_functions())
    with jax.set_mesh(mesh):
        found = study(mesh=mesh, **own_functions())
        agree(found, expected, (*MOMENTS, "statistics", "nees_bounds"))
        assert repr(found) == repr(expected)
        with pytest.raises(ValueError, match="devices of the mesh that is set"):
            study(mesh=jax.make_mesh((2,), ("runs",)))


@pytest.mark.slow
def test_strict_promotion():
    model, options = unit(F=np.float32(1)), {"gate": 0.999, "dropout": 0.1, "chunk": 16}
    model = jax.tree.map(lambda leaf: leaf.astype(np.float32), model)
    y = np.random.default_rng(0).normal(0, 1.6, 50).cumsum().astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        found = jkf.monte_carlo(KEY, model, 3, 2000, **options)
        assert ": consistent, 0 failed" in repr(found)
        close(found.nis_bounds.mean(1), np.full(3, 0.9), 0.05)
        assert "The data" in jkf.diagnose(model, y, gate=0.999).summary()


@pytest.mark.slow
def test_run_numbers_do_not_wrap():
    # The round that would start at 2**32 + 1 is beyond the end, and must not count as run 1.
    design, chunk = study()._design, 16
    chunks = np.array([0, 2**28 - 2**26], np.uint32)
    first, end = np.uint32(2**30 + 1), np.uint32(2**30 + 11)
    assert (
        jax.jit(blocks._on_device, static_argnums=4)(design, first, end, chunks, chunk).value.good
        == 10
    )
    with pytest.raises(ValueError, match=r"below 2\*\*31"):
        study().replay(2**32 + 1)
