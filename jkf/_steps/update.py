"""The two parts of a step of the filter: taking in a measurement, and moving ahead."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from jkf._linalg import flow
from jkf._linalg.products import entry, mv
from jkf._model.fields import Fields
from jkf._model.nonlinear import Functions
from jkf._steps import diffuse, forward
from jkf._steps.drift import Tolerance
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Covariance, Noise
from jkf._steps.least_squares import Evidence
from jkf._steps.linearize import (
    Line,
    Placement,
    Probes,
    Sigma,
    expected_value,
    fit_line,
    probe_measurement,
    probe_transition,
    sigma_points,
    with_scatter,
    with_status,
)
from jkf._steps.many_sensors import SeparateNoise
from jkf._steps.missing import Blanks
from jkf._types import (
    ABSENT,
    SensorVector,
    StateMatrix,
    StateVector,
)


class Moments(NamedTuple):
    """A state's distribution. Under a diffuse prior, `mean` takes δ as zero."""

    mean: StateVector
    covariance: Covariance
    evidence: Evidence | None = None

    def shift(self) -> StateVector | float:
        """What the estimate of δ adds to the mean."""
        return diffuse.mean_shift(self.covariance and self.covariance.diffuse, self.evidence)

    def total_mean(self) -> StateVector:
        return self.mean if self.evidence is None else self.mean + self.shift()


class Context(NamedTuple):
    """What every step reads."""

    constant: Fields
    r: Noise | SeparateNoise | None = None
    """The constant R as a `Noise`, where that could be worked out beforehand."""
    q: Noise | None = None
    gate: Array | None = None
    functions: Functions | None = None

    @property
    def placement(self) -> Placement:
        unscented = self.functions is not None and self.functions.method == "unscented"
        return self.functions.sigma_points if unscented else None  # type: ignore[union-attr]

    def sigma(self, mean: StateVector, covariance: Covariance) -> Sigma | None:
        placement = self.placement
        return None if placement is None else sigma_points(placement, mean, covariance.finite())


class Step(NamedTuple):
    """All that is known after one update. Callers pick from it what to store."""

    fields: Fields
    """With a nonlinear model, F, H, Q and R are those of its linear stand-in."""
    prior_mean: StateVector
    expected: SensorVector
    """The predicted measurement. Like `prior_mean`, it takes δ as zero."""
    gains: Gains
    update: Update
    offered: Update
    """The update that the measurement asked for: another one only if the gate rejected it."""
    rejected: Bool[Array, ""]
    freedom: Int[Array, ""]
    """The degrees of freedom of the NIS that was offered."""
    epoch: Int[Array, ""] = ABSENT
    tolerance: Tolerance | None = None
    """In float32, how much rounding the mean can bear."""
    blanks: Blanks | None = None

    @property
    def posterior(self) -> Moments:
        return Moments(self.update.mean, self.gains.correction.posterior, self.update.evidence)


def measurement_noise(
    form: str, known: Noise | SeparateNoise | None, fields: Fields
) -> Noise | SeparateNoise:
    if fields.variances is None:
        return known or Noise.of(fields.R, form == "sqrt")
    if isinstance(known, SeparateNoise):
        return SeparateNoise(fields.variances)
    return Noise.of_variances(fields.variances, form == "sqrt")


class _Reading(NamedTuple):
    """A measurement, once the user's functions have had their say."""

    prior: Moments
    fields: Fields
    probes: Line | Probes | None
    noise: Noise | SeparateNoise | None
    gate: Array | None
    expected: SensorVector
    innovation: SensorVector


@partial(jax.jit, static_argnums=(0, 1))
def _weigh(form: str, placement: Placement, reading: _Reading) -> Step:
    """The step, with only the fields that linearising made, and without its prior."""
    (mean, covariance, evidence), fields, probes, noise, gate, expected, innovation = reading
    linear, status, blanks = Fields(), None, None
    if probes is not None:
        line = fit_line(placement, probes, fields.R, fields.observed)
        linear = Fields(H=line.slope, R=with_scatter(fields.R, line))
        status, blanks = line.status, line.blanks
        if evidence is not None:
            moved = mv(line.slope, jnp.asarray(reading.prior.shift()))
            expected, innovation = expected - moved, innovation + moved
    fields |= linear
    noise = measurement_noise(form, noise, fields)
    gains = forward.update_covariance(form, covariance, fields, noise, fields.observed)
    update = offered = forward.update_mean(mean, evidence, gains, innovation)
    rejected, freedom = jnp.array(False), gains.freedom
    if gate is not None:
        magnitude = forward.magnitude(offered, expected, fields.H, mean)
        rejected = offered.nis > entry(gate, freedom)
        rejected |= forward.contradicts(gains, offered, magnitude)
        missing = forward.skipped(gains), forward.unchanged(offered, mean, evidence)
        gains, update = flow.select(rejected, missing, (gains, offered))
    gains = gains._replace(prior=ABSENT, status=with_status(gains.status, status))
    return Step(linear, mean, expected, gains, update, offered, rejected, freedom, blanks=blanks)


class Comparison(NamedTuple):
    expected: SensorVector
    innovation: SensorVector
    probes: Line | Probes | None


def compare(context: Context, prior: Moments, fields: Fields) -> Comparison:
    """A measurement beside its prediction."""
    functions = context.functions
    if functions is None:
        expected = forward.expected_measurement(prior.mean, fields)
        return Comparison(expected, fields.y - expected, None)
    mean = prior.total_mean()
    sigma = context.sigma(mean, prior.covariance)
    probes = probe_measurement(functions, fields.u, mean, sigma, fields.observed)
    expected = expected_value(context.placement, probes)
    # A user's residual may mix channels, so it must not see the NaN of a missing one.
    innovation = functions.difference(jnp.where(fields.observed, fields.y, expected), expected)
    return Comparison(expected, innovation, probes)


def take_measurement(form: str, context: Context, prior: Moments, fields: Fields) -> Step:
    expected, innovation, probes = compare(context, prior, fields)
    reading = _Reading(prior, fields, probes, context.r, context.gate, expected, innovation)
    step = _weigh(form, context.placement, reading)
    return step._replace(
        fields=fields | step.fields, gains=step.gains._replace(prior=prior.covariance)
    )


class _Motion(NamedTuple):
    """A transition, once the user's function has had its say."""

    now: Moments
    probes: Line | Probes
    q: StateMatrix
    noise: Noise | None


class Move(NamedTuple):
    ahead: Moments
    fields: Fields
    status: Array | None = None
    """Whether the linear stand-in for `f` can be trusted. None if it always can."""


@partial(jax.jit, static_argnums=0)
def _carry_over(placement: Placement, motion: _Motion) -> Move:
    (_, covariance, evidence), line = motion.now, fit_line(placement, motion.probes, motion.q)
    linear, mean = Fields(F=line.slope, Q=with_scatter(motion.q, line)), line.value
    if evidence is not None:
        mean -= mv(line.slope, jnp.asarray(motion.now.shift()))
    mean = forward.with_delta(mean, covariance, evidence, line.slope, None)
    covariance = forward.predict_covariance(covariance, linear, motion.noise, None)
    return Move(Moments(mean, covariance, evidence), linear, line.status)


def move(
    context: Context,
    now: Moments,
    noise_estimate: tuple[Array | None, forward.Coupling | None],
    fields: Fields,
) -> Move:
    """The next state, and the fields that took it there.

    `noise_estimate` is the mean of the process noise and its `Coupling`, or None for each.
    """
    if context.functions is None:
        noise_mean, coupling = noise_estimate
        mean = forward.expected_state(now.mean, fields) + (0 if noise_mean is None else noise_mean)
        mean = forward.with_delta(mean, now.covariance, now.evidence, fields.F, coupling)
        covariance = forward.predict_covariance(now.covariance, fields, context.q, coupling)
        return Move(Moments(mean, covariance, now.evidence), fields)
    mean = now.total_mean()
    sigma = context.sigma(mean, now.covariance)
    probes = probe_transition(context.functions, fields.u, mean, sigma)
    motion = _Motion(now, probes, fields.Q, context.q)
    moved = _carry_over(context.placement, motion)
    return moved._replace(fields=fields | moved.fields)
