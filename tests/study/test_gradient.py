"""A design is tuned against a simulator, in memory that does not grow with the runs."""

import jax
import jax.numpy as jnp
import pytest

import jkf
from tests.cases import close, slope, unit

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


def wanderer(key):
    first, second = jax.random.split(key)
    x = jnp.cumsum(jax.random.laplace(first, (6, 1)), axis=0)
    return x, x + jax.random.normal(second, x.shape)


CASES = {
    "a simulator, with dropouts and a gate": lambda h: {
        "model": unit().replace(Q=1 + h),
        "truth": wanderer,
        "dropout": 0.2,
        "gate": 0.999,
    },
    "a start without error": lambda h: {
        "model": unit(P0=0.0).replace(R=1 + h),
        "truth": unit(P0=0.0),
    },
    "a diffuse start": lambda h: {
        "model": unit(diffuse=True).replace(R=1 + h),
        "truth": unit(),
        "dropout": 0.5,
    },
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_that_of_the_differences(case):
    def error(h):
        study = jkf.monte_carlo(KEY, steps=6, runs=100, chunk=32, **CASES[case](h))
        return study.rmse.sum() + study.predicted_std[-1, 0] * (case != "a diffuse start")

    close(jax.grad(error)(0.0), slope(error, 1e-6), 1e-6)


def test_runs_that_fail_are_left_out_of_it():
    def breaking(key):
        x, y = wanderer(key)
        return x, jnp.where(x[0] > 1, jnp.inf, y)

    def error(h):
        return jkf.monte_carlo(KEY, unit().replace(Q=1 + h), 6, 100, truth=breaking).rmse.sum()

    with pytest.warns(jkf.FilterWarning, match="runs failed"):
        close(jax.jit(jax.grad(error))(0.0), slope(error, 1e-4), 1e-6)


def test_its_memory_is_flat():
    def scratch(runs):
        def error(model):
            return jkf.monte_carlo(KEY, model, 50, runs, truth=unit(), chunk=64).rmse.sum()

        return jax.jit(jax.grad(error)).lower(unit()).compile().memory_analysis().temp_size_in_bytes

    # All that grows is the list of the chunks' numbers.
    assert scratch(64 * 10**5) - scratch(64 * 10) <= 4 * 10**5
