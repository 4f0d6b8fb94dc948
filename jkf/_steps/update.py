"""Taking in a measurement under one model, and moving ahead."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal, dot, eps, mv
from jkf._model.angles import Angles, wrapped
from jkf._model.fields import Fields
from jkf._steps import forward, student
from jkf._steps.gaussian import Noise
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
from jkf._steps.records import Context, Moments, Move, Step
from jkf._steps.relaxation import Iterate
from jkf._steps.screen import Screen
from jkf._types import ABSENT, SensorVector, StateMatrix, StateVector

_LEAST_SPREAD = 1024
"""In roundings of the filter's own covariance. Sigma points must not collapse onto a given point,
as they would after a perfect sensor."""


def measurement_noise(
    form: str, known: Noise | SeparateNoise | None, fields: Fields
) -> Noise | SeparateNoise:
    if fields.variances is None:
        return known or Noise.of(fields.R, form == "sqrt")
    if isinstance(known, SeparateNoise):
        return SeparateNoise(fields.variances)
    return Noise.of_variances(fields.variances, form == "sqrt")


class _Around(NamedTuple):
    """Where a function is linearised."""

    point: StateVector
    sigma: Sigma | None
    offset: StateVector | None
    """From the mean that the steps carry to the point. None if they are the same."""

    @staticmethod
    def of(context: Context, now: Moments, fields: Fields) -> "_Around":
        point, offset = now.total_mean(), None if now.evidence is None else now.shift()
        if fields.point is not None:
            point, away = fields.point, wrapped(fields.point - point, context.angles.state)
            offset = away + now.shift()
        if (placement := context.placement) is None:
            return _Around(point, None, offset)  # type: ignore[arg-type]
        cov = now.covariance.finite()
        if fields.point is not None:
            cov = fields.point_cov + _LEAST_SPREAD * eps(cov) * cov
        return _Around(point, sigma_points(placement, point, cov), offset)  # type: ignore[arg-type]


class Comparison(NamedTuple):
    """A measurement beside its prediction from the point of linearisation."""

    expected: SensorVector
    innovation: SensorVector
    probes: Line | Probes | None = None
    offset: StateVector | None = None


def compare(context: Context, prior: Moments, fields: Fields) -> Comparison:
    functions, angles = context.functions, context.angles.measurement
    if functions is None:
        expected = forward.expected_measurement(prior.mean, fields)
        return Comparison(expected, wrapped(fields.y - expected, angles))
    point, sigma, offset = _Around.of(context, prior, fields)
    probes = probe_measurement(functions, fields.u, point, sigma, fields.observed)
    expected = expected_value(context.placement, probes)
    # A user's residual may mix channels, so it must not see the NaN of a missing one.
    innovation = functions.difference(jnp.where(fields.observed, fields.y, expected), expected)
    return Comparison(expected, innovation, probes, offset)


class _Reading(NamedTuple):
    """A measurement, once the user's functions have had their say."""

    prior: Moments
    fields: Fields
    noise: Noise | SeparateNoise | None
    screen: Screen | None
    angles: Angles
    comparison: Comparison


def _reweighted(form: str, screen: Screen, prior: Moments, given: Fields, step: Step) -> Step:
    """The update under Student-t noise. `step` is that under the `given` R, and any scatter."""
    fields, given = (given | step.fields).in_full(), given.in_full()
    scatter = fields.R - given.R
    spread = forward.innovation_cov(prior.covariance, fields._replace(R=scatter))
    usable = fields.observed & (diagonal(spread) < jnp.inf)
    weights = student.weigh(screen, spread, given.R, total_innovation(step, fields), usable)
    applied = student.weighted_noise(screen, weights, given)
    fields |= (applied := applied._replace(R=applied.R + scatter))
    noise = measurement_noise(form, None, fields)
    gains = forward.update_covariance(form, prior.covariance, fields, noise, fields.observed)
    update = forward.update_mean(prior.mean, prior.evidence, gains, step.offered.innovation)
    update = update._replace(log_likelihood=update.log_likelihood + weights.log_correction)
    return step._replace(
        gains=gains, update=update, applied=applied, weights=screen.of_sensors(weights.of_groups)
    )


def total_innovation(step: Step, fields: Fields) -> SensorVector:
    """The one that was offered, at the estimate of δ."""
    offered = step.offered
    if offered.diffuse is None:
        return offered.innovation
    return offered.innovation - mv(fields.H, offered.diffuse.predicted_shift)


@partial(jax.jit, static_argnums=(0, 1))
def _weigh(form: str, placement: Placement, reading: _Reading) -> Step:
    """The step, with only the fields that linearising made, and without its prior."""
    prior, given, noise, screen, angles, (expected, innovation, probes, offset) = reading
    linear, status, blanks = Fields(), None, None
    if probes is not None:
        line = fit_line(placement, probes, given.R, given.observed)
        linear = Fields(H=line.slope, R=with_scatter(given.R, line))
        status, blanks = line.status, line.blanks
        if offset is not None:
            moved = mv(line.slope, offset)
            expected, innovation = expected - moved, innovation + moved
    fields, expected = given | linear, wrapped(expected, angles.measurement)
    noise = measurement_noise(form, noise, fields)
    gains = forward.update_covariance(form, prior.covariance, fields, noise, fields.observed)
    update = forward.update_mean(prior.mean, prior.evidence, gains, innovation)
    step = Step(
        linear, prior.mean, expected, gains, update, update, jnp.array(False), gains.freedom
    )
    if screen is not None and screen.robust is not None:
        step = _reweighted(form, screen, prior, given, step)
    return step._replace(
        gains=step.gains._replace(prior=ABSENT, status=with_status(step.gains.status, status)),
        update=step.update._replace(mean=wrapped(step.update.mean, angles.state)),
        blanks=blanks,
    )


def _once(form: str, context: Context, prior: Moments, fields: Fields) -> Step:
    comparison = compare(context, prior, fields)
    reading = _Reading(prior, fields, context.r, context.screen, context.angles, comparison)
    return _weigh(form, context.placement, reading)


class _Search(NamedTuple):
    iterate: Iterate
    cov: StateMatrix
    narrowing: Array
    """Whether sigma points have drawn closer at every iteration. Damping would meanwhile leave
    them around a point that has not arrived."""


def _with_best_point(form: str, context: Context, prior: Moments, fields: Fields) -> Fields:
    """All iterations but the last: Gauss-Newton steps, or those of posterior linearisation."""
    assert context.functions is not None
    first = prior.covariance.finite()
    precisions = reciprocal(diagonal(first))

    def at(found: _Search) -> Fields:
        return fields._replace(point=found.iterate.point, point_cov=found.cov)

    def improved(found: _Search, _: None) -> tuple[_Search, None]:
        now = _once(form, context, prior, at(found)).posterior
        mean, cov = now.total_mean(), now.covariance.finite()
        iterate = found.iterate.towards(mean, precisions, context.angles.state)
        narrowing = found.narrowing & (dot(precisions, diagonal(cov - 0.9 * found.cov)) < 0)
        return _Search(flow.select(narrowing, Iterate.at(mean), iterate), cov, narrowing), None

    # The first sigma points then lie exactly where those of a plain update do.
    spread, has_points = first / (1 + _LEAST_SPREAD * eps(first)), context.placement is not None
    start = _Search(Iterate.at(prior.total_mean()), spread, jnp.array(has_points))
    return at(flow.scan(improved, start, None, length=context.functions.iterations - 1)[0])


def take_in(form: str, context: Context, prior: Moments, fields: Fields) -> Step:
    """The update with all that is observed. No gate has had its say."""
    functions, status = context.functions, None
    if fields.Q is None:  # the checks of rounding ask only how large the noise may be
        fields = fields._replace(Q=prior.covariance.cov)
    if functions is not None and functions.R is not None:
        point = prior.total_mean() if fields.point is None else fields.point
        fields = fields._replace(R=functions.measurement_noise(point, fields, len(fields.y)))
        status = forward.noise_status(fields, {"R"})
    iterates = functions is not None and functions.iterations > 1 and fields.point is None
    located = _with_best_point(form, context, prior, fields) if iterates else fields
    step = _once(form, context, prior, located)
    status = with_status(step.gains.status, status)
    return step._replace(
        fields=fields | step.fields,
        gains=step.gains._replace(prior=prior.covariance, status=status),
    )


class _Motion(NamedTuple):
    """A transition, once the user's function has had its say."""

    now: Moments
    probes: Line | Probes
    offset: StateVector | None
    q: StateMatrix
    noise: Noise | None


@partial(jax.jit, static_argnums=0)
def _carry_over(placement: Placement, motion: _Motion) -> Move:
    covariance, evidence = motion.now.covariance, motion.now.evidence
    line = fit_line(placement, motion.probes, motion.q)
    linear, mean = Fields(F=line.slope, Q=with_scatter(motion.q, line)), line.value
    if motion.offset is not None:
        mean -= mv(line.slope, motion.offset)
    mean = forward.with_delta(mean, covariance, evidence, line.slope, None)
    covariance = forward.predict_covariance(covariance, linear, motion.noise, None)
    return Move(Moments(mean, covariance, evidence), linear, line.status)


def move_on(
    context: Context,
    now: Moments,
    noise_estimate: tuple[Array | None, forward.Coupling | None],
    fields: Fields,
) -> Move:
    """The next state, and the fields that took it there.

    `noise_estimate` is the mean of the process noise and its `Coupling`, or None for each.
    """
    functions = context.functions
    if functions is None:
        noise_mean, coupling = noise_estimate
        mean = forward.expected_state(now.mean, fields) + (0 if noise_mean is None else noise_mean)
        mean = forward.with_delta(mean, now.covariance, now.evidence, fields.F, coupling)
        covariance = forward.predict_covariance(now.covariance, fields, context.q, coupling)
        return Move(Moments(wrapped(mean, context.angles.state), covariance, now.evidence), fields)
    point, sigma, offset = _Around.of(context, now, fields)
    probes = probe_transition(functions, fields.u, point, sigma)
    fields = fields._replace(Q=functions.process_noise(point, fields))
    ahead, linear, status, _ = _carry_over(
        context.placement, _Motion(now, probes, offset, fields.Q, context.q)
    )
    if functions.shapes_process_noise:
        status = with_status(forward.noise_status(fields, {"Q"}), status)
    ahead = ahead._replace(mean=wrapped(ahead.mean, context.angles.state))
    return Move(ahead, fields | linear, status)
