"""Whole steps, for when the covariance depends on the data: online, gated or nonlinear."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import entry
from jkf._model.fields import Fields
from jkf._model.nonlinear import Functions
from jkf._steps import forward
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Noise, Spread
from jkf._steps.linearize import linearize_motion, linearize_sensor, sigma_axes

Wrap = Callable[[Callable[[Any], Any]], Callable[[Any], Any]]
"""Lets a loop speed up a function that holds only jkf's own arithmetic."""


def unwrapped(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function


class Context(NamedTuple):
    """What every step reads."""

    constant: Fields
    r: Any = None
    """The constant R as a `Noise`, where that could be worked out beforehand."""
    q: Any = None
    gate: Any = None
    functions: Functions | None = None

    def sigma_axes(self, spread: Spread, wrap: Wrap) -> Any:
        unscented = self.functions is not None and self.functions.method == "unscented"
        return wrap(sigma_axes)(spread.cov) if unscented else None


class Step(NamedTuple):
    """All that is known after one update. Callers pick from it what to store."""

    fields: Fields
    """With a nonlinear model, F, H, Q and R are those of its linear stand-in."""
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


def measurement_noise(form: str, known: Any, fields: Fields) -> Any:
    return known or Noise.of(fields.R, form == "sqrt")


def _weigh(form: str, inputs: Any) -> tuple[Any, ...]:
    mean, spread, fields, noise, gate, expected, innovation = inputs
    noise = measurement_noise(form, noise, fields)
    gains = forward.update_spread(form, spread, fields, noise, ~jnp.isnan(fields.y))
    update = offered = forward.update_mean(mean, gains, innovation)
    rejected, freedom = jnp.array(False), gains.correction.precision.rank()
    if gate is not None:
        magnitude = forward.magnitude(offered, expected, fields.H, mean)
        rejected = (offered.nis > entry(gate, freedom)) | forward.contradicts(
            gains, offered, magnitude
        )
        gains = flow.select(rejected, forward.skipped(gains), gains)
        update = forward.update_mean(mean, gains, innovation)
    return gains, update, offered, rejected, freedom


def take_measurement(
    form: str, context: Context, mean: Array, spread: Spread, fields: Fields, wrap: Wrap = unwrapped
) -> Step:
    if context.functions is None:
        expected = forward.expected_measurement(mean, fields)
        innovation = fields.y - expected
    else:
        axes = context.sigma_axes(spread, wrap)
        linear, expected, innovation = linearize_sensor(context.functions, mean, axes, fields)
        fields |= linear
    inputs = (mean, spread, fields, context.r, context.gate, expected, innovation)
    return Step(fields, mean, expected, *wrap(partial(_weigh, form))(inputs))


def move(
    context: Context,
    mean: Array,
    spread: Spread,
    revealed: Any,
    fields: Fields,
    wrap: Wrap = unwrapped,
) -> tuple[Array, Spread, Fields]:
    """The next state, and the fields that took it there. `revealed` is the mean of the process
    noise and its `Coupling`, or None for each."""
    noise_mean, coupling = revealed
    if context.functions is None:
        mean = forward.expected_state(mean, fields) + (0 if noise_mean is None else noise_mean)
    else:
        linear, mean = linearize_motion(
            context.functions, mean, context.sigma_axes(spread, wrap), fields
        )
        fields |= linear
    inputs = (spread, Fields(F=fields.F, Q=fields.Q), context.q, coupling)
    return mean, wrap(lambda inputs: forward.predict_spread(*inputs))(inputs), fields
