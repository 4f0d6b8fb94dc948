"""A whole update, for when the covariance depends on the data's values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import entry
from jkf._model.fields import Fields
from jkf._steps import forward
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Noise, Spread


class Step(NamedTuple):
    """All that is known after one update. Callers pick from it what to store."""

    fields: Fields
    predicted_mean: Array
    expected: Array
    """The predicted measurement."""
    gains: Gains
    update: Update
    offered: Update
    """The update that the measurement asked for: another one only if the gate rejected it."""
    rejected: Array
    freedom: Array
    """The degrees of freedom of the NIS that was offered."""
    epoch: Any = None


def take_measurement(
    form: str, mean: Array, spread: Spread, fields: Fields, noise: Noise, gate: Any
) -> Step:
    observed, y = ~jnp.isnan(fields.y), fields.y
    expected = forward.expected_measurement(mean, fields)
    gains = forward.update_spread(form, spread, fields, noise, observed)
    update = offered = forward.update_mean(mean, gains, y - expected)
    rejected, freedom = jnp.array(False), gains.correction.precision.rank()
    if gate is not None:
        magnitude = forward.magnitude(offered, expected, fields.H, mean)
        rejected = offered.nis > entry(gate, freedom)
        rejected |= forward.contradicts(gains, offered, magnitude)
        gains = flow.select(rejected, forward.skipped(gains), gains)
        update = forward.update_mean(mean, gains, y - expected)
    return Step(fields, mean, expected, gains, update, offered, rejected, freedom)


def next_mean(mean: Array, noise_mean: Any, fields: Fields) -> Array:
    expected = forward.expected_state(mean, fields)
    return expected if noise_mean is None else expected + noise_mean
