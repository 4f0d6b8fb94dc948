"""Whole steps, for when the covariance depends on the data: online, gated or nonlinear."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.products import entry, mv
from jkf._model.fields import Fields
from jkf._model.nonlinear import Functions
from jkf._steps import diffuse, forward
from jkf._steps.drift import Tolerance
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Noise, Spread
from jkf._steps.least_squares import Evidence
from jkf._steps.linearize import (
    Placement,
    expected_value,
    fit_line,
    probe_measurement,
    probe_transition,
    sigma_points,
    with_scatter,
    with_status,
)
from jkf._steps.missing import Blanks

Wrap = Callable[[Callable[[Any], Any]], Callable[[Any], Any]]
"""Lets a loop speed up a function that holds only jkf's own arithmetic."""


def unwrapped(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function


class Moments(NamedTuple):
    """A state's distribution. Under a diffuse prior, `mean` takes δ as zero."""

    mean: Array
    spread: Any
    evidence: Evidence | None = None

    def shift(self) -> Array | float:
        """What the estimate of δ adds to the mean."""
        return diffuse.mean_shift(self.spread and self.spread.diffuse, self.evidence)

    def total_mean(self) -> Array:
        return self.mean if self.evidence is None else self.mean + self.shift()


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
        placement = self.placement
        return placement and wrap(partial(sigma_points, placement))((mean, spread.finite()))


class Step(NamedTuple):
    """All that is known after one update. Callers pick from it what to store."""

    fields: Fields
    """With a nonlinear model, F, H, Q and R are those of its linear stand-in."""
    prior_mean: Array
    expected: Array
    """The predicted measurement. Like `prior_mean`, it takes δ as zero."""
    gains: Gains
    update: Update
    offered: Update
    """The update that the measurement asked for: another one only if the gate rejected it."""
    rejected: Array
    freedom: Array
    """The degrees of freedom of the NIS that was offered."""
    epoch: Any = None
    tolerance: Tolerance | None = None
    """In float32, how much rounding the mean can bear."""
    blanks: Blanks | None = None

    @property
    def posterior(self) -> Moments:
        return Moments(self.update.mean, self.gains.correction.posterior, self.update.evidence)


def measurement_noise(form: str, known: Any, fields: Fields) -> Any:
    return known or Noise.of(fields.R, form == "sqrt")


class _Reading(NamedTuple):
    """A measurement, once the user's functions have had their say."""

    prior: Moments
    fields: Fields
    probes: Any
    noise: Any
    gate: Array | None
    expected: Array
    innovation: Array


def _weigh(form: str, placement: Placement, reading: _Reading) -> Step:
    """The step, with only the fields that linearising made, and without its prior."""
    (mean, spread, evidence), fields, probes, noise, gate, expected, innovation = reading
    linear, status, blanks = Fields(), None, None
    if probes is not None:
        line = fit_line(placement, probes, fields.R, fields.seen())
        linear = Fields(H=line.slope, R=with_scatter(fields.R, line))
        status, blanks = line.status, line.blanks
        if evidence is not None:
            moved = mv(line.slope, jnp.asarray(reading.prior.shift()))
            expected, innovation = expected - moved, innovation + moved
    fields |= linear
    noise = measurement_noise(form, noise, fields)
    gains = forward.update_spread(form, spread, fields, noise, fields.seen())
    update = offered = forward.update_mean(mean, evidence, gains, innovation)
    rejected, freedom = jnp.array(False), gains.freedom
    if gate is not None:
        magnitude = forward.magnitude(offered, expected, fields.H, mean)
        rejected = offered.nis > entry(gate, freedom)
        rejected |= forward.contradicts(gains, offered, magnitude)
        missing = forward.skipped(gains), forward.unchanged(offered, mean, evidence)
        gains, update = flow.select(rejected, missing, (gains, offered))
    gains = gains._replace(prior=None, status=with_status(gains.status, status))
    return Step(linear, mean, expected, gains, update, offered, rejected, freedom, blanks=blanks)


def take_measurement(
    form: str, context: Context, prior: Moments, fields: Fields, wrap: Wrap = unwrapped
) -> Step:
    functions, probes = context.functions, None
    if functions is None:
        expected = forward.expected_measurement(prior.mean, fields)
        innovation = fields.y - expected
    else:
        mean = prior.total_mean()
        sigma = context.sigma(mean, prior.spread, wrap)
        probes = probe_measurement(functions, fields.u, mean, sigma, fields.seen())
        expected = expected_value(context.placement, probes)
        # A user's residual may mix channels, so it must not see the NaN of a missing one.
        innovation = functions.difference(jnp.where(fields.seen(), fields.y, expected), expected)
    reading = _Reading(prior, fields, probes, context.r, context.gate, expected, innovation)
    step = wrap(partial(_weigh, form, context.placement))(reading)
    return step._replace(fields=fields | step.fields, gains=step.gains._replace(prior=prior.spread))


class _Motion(NamedTuple):
    """A transition, once the user's function has had its say."""

    now: Moments
    probes: Any
    q: Array
    noise: Noise | None


class Move(NamedTuple):
    ahead: Moments
    fields: Fields
    status: Array | None = None
    """Whether the linear stand-in for `f` can be trusted. None if it always can."""


def _carry_over(placement: Placement, motion: _Motion) -> Move:
    (_, spread, evidence), line = motion.now, fit_line(placement, motion.probes, motion.q)
    linear, mean = Fields(F=line.slope, Q=with_scatter(motion.q, line)), line.value
    if evidence is not None:
        mean -= mv(line.slope, jnp.asarray(motion.now.shift()))
    mean = forward.with_delta(mean, spread, evidence, line.slope, None)
    spread = forward.predict_spread(spread, linear, motion.noise, None)
    return Move(Moments(mean, spread, evidence), linear, line.status)


def move(
    context: Context,
    now: Moments,
    revealed: tuple[Array | None, forward.Coupling | None],
    fields: Fields,
    wrap: Wrap = unwrapped,
) -> Move:
    """The next state, and the fields that took it there. `revealed` is the mean of the process
    noise and its `Coupling`, or None for each."""
    if context.functions is None:
        noise_mean, coupling = revealed
        mean = forward.expected_state(now.mean, fields) + (0 if noise_mean is None else noise_mean)
        mean = forward.with_delta(mean, now.spread, now.evidence, fields.F, coupling)
        spread = forward.predict_spread(now.spread, fields, context.q, coupling)
        return Move(Moments(mean, spread, now.evidence), fields)
    mean = now.total_mean()
    sigma = context.sigma(mean, now.spread, wrap)
    probes = probe_transition(context.functions, fields.u, mean, sigma)
    motion = _Motion(now, probes, fields.Q, context.q)
    moved = wrap(partial(_carry_over, context.placement))(motion)
    return moved._replace(fields=fields | moved.fields)
