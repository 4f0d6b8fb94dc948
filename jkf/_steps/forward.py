"""One step of the filter, in halves.

The covariance halves need no data but which channels are there. That lets a loop share them
between runs, or stop computing them once they have converged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.products import diagonal, eps, mm, mv, sandwich, symmetrize
from jkf._model.fields import Fields
from jkf._model.status import Status
from jkf._steps import fixed_gain, many_sensors
from jkf._steps.diffuse import condition
from jkf._steps.gaussian import Correction, Noise, Spread, flat_product
from jkf._steps.propagate import propagate


class Coupling(NamedTuple):
    """What a measurement reveals of the process noise that follows it, with J = N R⁻¹."""

    feedback: Array
    """J H."""
    explained: Array
    """J Nᵀ."""

    @staticmethod
    def of(noise_gain: Array, fields: Fields) -> "Coupling":
        return Coupling(mm(noise_gain, fields.H), symmetrize(mm(noise_gain, fields.N.T)))


class Gains(NamedTuple):
    """The covariance half of an update."""

    prior: Any
    observed: Array
    correction: Correction
    noise_gain: Any
    """J, or None without correlated noise."""
    coupling: Any
    has_exact: Array
    """Whether some observed channel is known before it is read."""
    status: Array


def worst(*faults: tuple[Any, Status]) -> Array:
    """The highest status whose condition holds."""
    status = jnp.int32(Status.OK)
    for applies, code in sorted(faults, key=lambda fault: fault[1]):
        status = jnp.where(applies, jnp.int32(code), status)
    return status


def noise_status(fields: Fields, names: set[str]) -> Array:
    """Whether the named ones among Q, R and N are what they should be."""
    covariances = [getattr(fields, name) for name in "QR" if name in names]
    if fields.N is not None and names & set("QRN"):
        covariances = [jnp.block([[fields.Q, fields.N], [fields.N.T, fields.R]])]
    return worst(*((~is_semidefinite(cov), Status.NOT_A_COVARIANCE) for cov in covariances))


def update_spread(form: str, prior: Any, fields: Fields, noise: Any, observed: Array) -> Gains:
    h = jnp.where(observed[:, None], fields.H, 0)
    faults = []
    if isinstance(noise, many_sensors.SeparateNoise):
        correction = many_sensors.condition(form, prior, h, noise, observed)
    else:
        noise = noise.only(observed)
        if fields.gain is None:
            correction = condition(form, prior, h, noise)
        else:
            gain = jnp.where(observed[None, :], fields.gain, 0)
            correction = fixed_gain.condition(form, prior, h, noise, gain)
        if form == "information":
            faults.append((jnp.any(noise.exact & observed), Status.NEEDS_NOISE))

    has_exact = jnp.array(False)
    if correction.slack is not None:
        correction = correction._replace(slack=jnp.where(observed, correction.slack, jnp.inf))
        has_exact = jnp.any(correction.slack < jnp.inf)
    if prior is not None:
        finite = jnp.isfinite(jnp.sum(diagonal(correction.posterior.cov)))
        faults += [(correction.lost, Status.ILL_CONDITIONED), (~finite, Status.NOT_FINITE)]
    noise_gain = coupling = None
    if fields.N is not None:
        noise_gain = mm(fields.N, ldl(noise.cov).inverse())
        coupling = Coupling.of(noise_gain, fields)
    return Gains(prior, observed, correction, noise_gain, coupling, has_exact, worst(*faults))


def skipped(gains: Gains) -> Gains:
    """The same update, had all its channels been missing."""
    blank, prior = jax.tree.map(jnp.zeros_like, gains), gains.prior
    if prior.factor is not None:
        width = blank.correction.posterior.factor.shape[1] - prior.factor.shape[1]
        prior = prior._replace(factor=jnp.pad(prior.factor, ((0, 0), (width, 0))))
    correction = blank.correction._replace(posterior=prior)
    return blank._replace(prior=gains.prior, correction=correction, status=gains.status)


def decoupled(
    fields: Fields, noise: Noise | None, coupling: Coupling | None, factored: bool
) -> tuple[Array, Noise]:
    """The transition and the process noise, less what the last measurement revealed."""
    if coupling is None:
        return fields.F, noise or Noise.of(fields.Q, factored)
    return fields.F - coupling.feedback, Noise.of(fields.Q - coupling.explained, factored, fields.Q)


def predict_spread(
    spread: Any, fields: Fields, noise: Noise | None, coupling: Coupling | None
) -> Any:
    return spread and propagate(
        spread, *decoupled(fields, noise, coupling, spread.factor is not None)
    )


def predictor_gain(f: Array, h: Array, gain: Array, noise_gain: Any) -> Array:
    """The gain from an innovation to the next predicted mean: F K, plus correlated noise's part."""
    return mm(f, gain) if noise_gain is None else mm(f - mm(noise_gain, h), gain) + noise_gain


def _affine(matrix: Array, x: Array, loading: Any, u: Any, offset: Any) -> Array:
    value = mv(matrix, x)
    value = value if loading is None else value + mv(loading, u)
    return value if offset is None else value + offset


def expected_measurement(mean: Array, fields: Fields) -> Array:
    return _affine(fields.H, mean, fields.D, fields.u, fields.measurement_offset)


def expected_state(mean: Array, fields: Fields) -> Array:
    return _affine(fields.F, mean, fields.B, fields.u, fields.state_offset)


def innovation_cov(prior: Spread, fields: Fields) -> Array:
    """S = H P Hᵀ + R, of all channels, observed or not."""
    flat = None if prior.flat is None else flat_product(fields.H, prior.flat)
    return Spread(symmetrize(sandwich(fields.H, prior.cov) + fields.R), flat=flat).total()


class Update(NamedTuple):
    """The mean half of an update."""

    innovation: Array
    """Zero in the channels that are missing."""
    mean: Array
    noise_mean: Any
    """The expected process noise, or None without correlated noise."""
    nis: Array
    log_likelihood: Array


def update_mean(mean: Array, gains: Gains, innovation: Array) -> Update:
    innovation = jnp.where(gains.observed, innovation, 0)
    shift = mv(gains.correction.gain, innovation)
    noise_mean = None
    if gains.coupling is not None:
        noise_mean = mv(gains.noise_gain, innovation) - mv(gains.coupling.feedback, shift)
    nis = gains.correction.precision.distance(innovation)
    log_likelihood = -0.5 * (nis + gains.correction.log_scale)
    return Update(innovation, mean + shift, noise_mean, nis, log_likelihood)


def magnitude(update: Update, expected: Array, h: Array, mean: Array) -> Array:
    """The size of the terms in each channel's innovation."""
    return jnp.abs(update.innovation) + jnp.abs(expected) + mv(jnp.abs(h), jnp.abs(mean))


def contradicts(gains: Gains, update: Update, magnitude: Array) -> Array:
    """Whether a channel that is known exactly reads otherwise. `magnitude` sets its rounding."""
    if gains.correction.slack is None:
        return jnp.array(False)
    unmix, slack = gains.correction.precision.unmix, gains.correction.slack
    allowed = slack + eps(unmix) ** (2 / 3) * mv(jnp.abs(unmix), magnitude)
    return jnp.any(jnp.abs(mv(unmix, update.innovation)) > allowed)
