import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import jkf
from tests.cases import close, unit

Y = 2 * np.random.default_rng(0).normal(size=(6, 50, 1))


def spread(y, kind):
    return jax.device_put(
        y, jax.NamedSharding(jax.make_mesh((3,), ("runs",), (kind,)), jax.P("runs"))
    )


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_data_stay_sharded(kind):
    def work(y):
        slopes = jax.grad(lambda model: jkf.log_likelihood(model, y).sum())(unit())
        return jkf.filter(unit(), y).mean, jkf.log_likelihood(unit(), y), slopes.Q

    y = spread(Y, kind)
    close(jkf.filter(unit(), y).mean, jkf.filter(unit(), Y).mean)
    # JAX itself needs the mesh to be set for a gradient of explicitly sharded arrays.
    with jax.set_mesh(y.sharding.mesh):
        found, text = work(y), jax.jit(work).lower(y).compile().as_text()
    for own, expected in zip(found, work(Y), strict=True):
        close(own, expected)
    assert [shard.data.shape[0] for out in found[:2] for shard in out.addressable_shards] == [2] * 6
    assert "all-gather" not in text


@pytest.mark.parametrize(
    ("kind", "independent"), [(AxisType.Auto, True), (AxisType.Explicit, False)]
)
def test_fits_of_sharded_data(kind, independent):
    fit = jkf.fit(unit(F=0.0), spread(Y, kind), free="R", independent=independent)
    close(fit.model.R[..., 0, 0], np.mean(Y**2, axis=(1, 2) if independent else None) - 1, 1e-4)
    if independent:
        assert fit.model.R.addressable_shards[0].data.shape[0] == 2


def test_sizes_need_not_divide():
    run = jax.jit(lambda y: jkf.log_likelihood(unit(), y[:5]))
    close(run(spread(Y, AxisType.Auto)), jkf.log_likelihood(unit(), Y[:5]))
