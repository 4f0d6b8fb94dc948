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
from jkf._steps.linearize import (
    Placement,
    expected_value,
    fit_line,
    probe,
    sigma_points,
    with_scatter,
)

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

    @property
    def placement(self) -> Placement:
        unscented = self.functions is not None and self.functions.method == "unscented"
        return self.functions.sigma_points if unscented else None  # type: ignore[union-attr]

    def sigma(self, mean: Array, spread: Spread, wrap: Wrap) -> Any:
        return self.placement and wrap(partial(sigma_points, self.placement))((mean, spread.cov))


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


def _weigh(form: str, placement: Placement, inputs: Any) -> tuple[Any, ...]:
    mean, spread, fields, probes, noise, gate, expected, innovation = inputs
    linear = Fields()
    if probes is not None:
        line = fit_line(placement, probes)
        linear = Fields(H=line.slope, R=with_scatter(fields.R, line))
    fields |= linear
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
    return linear, gains._replace(prior=None), update, offered, rejected, freedom


def take_measurement(
    form: str, context: Context, mean: Array, spread: Spread, fields: Fields, wrap: Wrap = unwrapped
) -> Step:
    functions, probes = context.functions, None
    if functions is None:
        expected = forward.expected_measurement(mean, fields)
        innovation = fields.y - expected
    else:
        h = partial(functions.measurement, u=fields.u)
        probes = probe(h, functions.difference, mean, context.sigma(mean, spread, wrap))
        expected = expected_value(context.placement, probes)
        # A user's residual may mix channels, so it must not see the NaN of a missing one.
        innovation = functions.difference(
            jnp.where(jnp.isnan(fields.y), expected, fields.y), expected
        )
    inputs = (
        mean,
        spread,
        fields._replace(Q=None),
        probes,
        context.r,
        context.gate,
        expected,
        innovation,
    )
    linear, gains, *rest = wrap(partial(_weigh, form, context.placement))(inputs)
    return Step(fields | linear, mean, expected, gains._replace(prior=spread), *rest)


def _carry_over(placement: Placement, inputs: Any) -> tuple[Array, Spread, Fields]:
    spread, probes, q, noise = inputs
    line = fit_line(placement, probes)
    linear = Fields(F=line.slope, Q=with_scatter(q, line))
    return line.value, forward.predict_spread(spread, linear, noise, None), linear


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
    if context.functions is None:
        noise_mean, coupling = revealed
        mean = forward.expected_state(mean, fields) + (0 if noise_mean is None else noise_mean)
        return mean, forward.predict_spread(spread, fields, context.q, coupling), fields
    f = partial(context.functions.transition, u=fields.u)
    probes = probe(f, jnp.subtract, mean, context.sigma(mean, spread, wrap))
    mean, spread, linear = wrap(partial(_carry_over, context.placement))(
        (spread, probes, fields.Q, context.q)
    )
    return mean, spread, fields | linear
