"""Every call under JAX's settings, and under `jax.checkpoint`."""

import jax
import numpy as np
import pytest

from tests.cases import close
from tests.transformations.calls import CALLS
from tests.transformations.stacks import THETA
from tests.transformations.table import Cell

pytestmark = pytest.mark.slow


def cell_of(name, kind, batching, derivative="value"):
    return Cell(name, kind, "joseph" if CALLS[name].has_form else None, batching, derivative)


@pytest.mark.parametrize("name", CALLS)
def test_checkpointed_gradient_traces_under_strict_promotion(name):
    cell = cell_of(name, "stationary", "models")
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(jax.checkpoint(cell.computed)), THETA).shape == (2,)


@pytest.mark.parametrize("name", ["log_likelihood", "smooth"])
def test_checkpointed_gradient(name):
    cell = cell_of(name, "plain", "data", "grad")
    close(jax.jit(jax.grad(jax.checkpoint(cell.computed)))(THETA), cell.expected(), 1e-6)


@pytest.mark.parametrize(
    "name", ["filter", "smooth", "online", "simulate", "stationary_covariance", "discretize"]
)
def test_with_jit_disabled(name):
    cell = cell_of(name, "plain", "none")
    with jax.disable_jit():
        found = np.asarray(cell.computed(THETA))
    close(found, cell.expected(), 1e-9)
