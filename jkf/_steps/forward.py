"""One step of the filter, in halves.

The covariance halves need no data but which channels are there. That lets a loop share them
between runs, or stop computing them once they have converged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jkf._linalg import flow
from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.products import clean_product, diagonal, eps, gram, mm, mv, sandwich, symmetrize
from jkf._model.exporting import exportable
from jkf._model.fields import Fields
from jkf._model.status import Status
from jkf._steps import diffuse, fixed_gain, many_sensors, rounding
from jkf._steps.conditioning import condition
from jkf._steps.diffuse import DiffuseGains, DiffuseUpdate
from jkf._steps.gaussian import Correction, Covariance, Noise, unbounded
from jkf._steps.least_squares import Evidence
from jkf._steps.propagate import propagate
from jkf._types import (
    ABSENT,
    Flag,
    GainMatrix,
    MeasurementMatrix,
    Scalar,
    SensorMask,
    SensorMatrix,
    SensorVector,
    StateMatrix,
    StateVector,
    Vector,
)


@exportable
class Coupling(NamedTuple):
    """What a measurement reveals of the process noise that follows it, with J = N R⁻¹."""

    feedback: StateMatrix
    """J H."""
    explained: StateMatrix
    """J Nᵀ."""

    @staticmethod
    def of(noise_gain: GainMatrix, fields: Fields) -> "Coupling":
        return Coupling(mm(noise_gain, fields.H), symmetrize(mm(noise_gain, fields.N.T)))


class Gains(NamedTuple):
    """The covariance half of an update. Under a diffuse prior, it takes δ as known."""

    prior: Covariance
    observed: SensorMask
    correction: Correction
    noise_gain: GainMatrix
    """J, or None without correlated noise."""
    coupling: Coupling | None
    has_exact: Bool[Array, ""]
    """Whether some observed channel is known before it is read."""
    perfect: Bool[Array, ""]
    """Whether some channel, observed or not, has no noise."""
    status: Int[Array, ""]
    diffuse: DiffuseGains | None

    @property
    def freedom(self) -> Int[Array, ""]:
        """The degrees of freedom of the NIS."""
        rank = self.correction.precision.rank()
        return rank if self.diffuse is None else jnp.clip(rank - self.diffuse.spent, 0, rank)


def worst(*faults: tuple[Flag, Status]) -> Int[Array, ""]:
    """The highest status whose condition holds."""
    status = jnp.int32(Status.OK)
    for applies, code in sorted(faults, key=lambda fault: fault[1]):
        status = jnp.where(applies, jnp.int32(code), status)
    return status


def noise_status(fields: Fields, names: set[str]) -> Int[Array, ""]:
    """Whether the named ones among Q, R and N are what they should be."""
    covariances = [getattr(fields, name) for name in "QR" if name in names & fields.present()]
    if fields.N is not None and names & set("QRN"):
        covariances = [jnp.block([[fields.Q, fields.N], [fields.N.T, fields.R]])]
    faults = [(~is_semidefinite(cov), Status.NOT_A_COVARIANCE) for cov in covariances]
    variances = [diagonal(cov) for cov in covariances]
    if "variances" in names:
        variances.append(fields.variances)
        faults.append((~jnp.all(fields.variances >= 0), Status.NOT_A_COVARIANCE))
    # A sensor of infinite variance would be left out, and its likelihood with it.
    return worst(*faults, *((jnp.any(own == jnp.inf), Status.NOT_FINITE) for own in variances))


def update_covariance(
    form: str,
    prior: Covariance,
    fields: Fields,
    noise: Noise | many_sensors.SeparateNoise,
    observed: SensorMask,
) -> Gains:
    h = jnp.where(observed[:, None], fields.H, 0)
    faults, perfect, given_delta = [], jnp.array(False), prior and Covariance(*prior[:2])
    if isinstance(noise, many_sensors.SeparateNoise):
        correction = many_sensors.condition(form, given_delta, h, noise, observed)
        if fields.variances is not None:
            faults.append((jnp.any(observed & (noise.variances == 0)), Status.NEEDS_NOISE))
    else:
        noise, perfect = noise.only(observed), jnp.any(noise.exact)
        if fields.gain is None:
            correction = condition(form, given_delta, h, noise)
        else:
            gain = jnp.where(observed[None, :], fields.gain, 0)
            correction = fixed_gain.condition(form, given_delta, h, noise, gain)
        if form == "information":
            faults.append((jnp.any(noise.exact & observed), Status.NEEDS_NOISE))

    has_exact = jnp.array(False)
    if correction.exact_within is not None:
        correction = correction._replace(
            exact_within=jnp.where(observed, correction.exact_within, jnp.inf)
        )
        has_exact = jnp.any(correction.exact_within < jnp.inf)
    if prior is not None and prior.error is not None:
        error, lost = rounding.after_update(prior, correction, fields, h, perfect, has_exact)
        posterior = correction.posterior._replace(error=error)
        correction = correction._replace(posterior=posterior, lost=correction.lost | lost)
    if prior is not None:
        finite = jnp.isfinite(jnp.sum(diagonal(correction.posterior.cov)))
        faults += [(correction.lost, Status.ILL_CONDITIONED), (~finite, Status.NOT_FINITE)]
    noise_gain, coupling, of_delta = ABSENT, None, None
    if prior is not None and prior.diffuse is not None:
        correction, of_delta = diffuse.update_covariance(prior, correction, fields.F, h)
    if fields.N is not None and isinstance(noise, Noise):
        noise_gain = mm(fields.N, ldl(noise.cov).inverse())
        coupling = Coupling.of(noise_gain, fields)
    status = worst(*faults)
    return Gains(
        prior, observed, correction, noise_gain, coupling, has_exact, perfect, status, of_delta
    )


def skipped(gains: Gains) -> Gains:
    """The same update, had all its channels been missing."""
    blank, prior = jax.tree.map(jnp.zeros_like, gains), gains.prior
    if prior.factor is not None:
        width = blank.correction.posterior.factor.shape[1] - prior.factor.shape[1]
        prior = prior._replace(factor=jnp.pad(prior.factor, ((0, 0), (width, 0))))
    correction = blank.correction._replace(posterior=prior)
    if gains.diffuse is not None:
        unchanged = gains.diffuse.predicted_cov
        blank = blank._replace(
            diffuse=blank.diffuse._replace(cov=unchanged, predicted_cov=unchanged)
        )
    return blank._replace(
        prior=gains.prior, correction=correction, perfect=gains.perfect, status=gains.status
    )


def decoupled(
    fields: Fields, noise: Noise | None, coupling: Coupling | None, factored: bool
) -> tuple[Array, Noise]:
    """The transition and the process noise, less what the last measurement revealed."""
    if coupling is None:
        return fields.F, noise or Noise.of(fields.Q, factored)
    return fields.F - coupling.feedback, Noise.of(fields.Q - coupling.explained, factored, fields.Q)


def predict_covariance(
    covariance: Covariance, fields: Fields, noise: Noise | None, coupling: Coupling | None
) -> Covariance:
    if covariance is None:
        return covariance
    transition, noise = decoupled(fields, noise, coupling, covariance.factor is not None)
    ahead = propagate(covariance, transition, noise)
    if covariance.error is not None:
        ahead = ahead._replace(error=rounding.after_prediction(covariance, ahead, transition))
    if covariance.diffuse is None:
        return ahead
    return diffuse.predict_covariance(ahead, covariance.diffuse, fields.F, transition)


def with_delta(
    ahead: StateVector,
    covariance: Covariance,
    evidence: Evidence | None,
    f: StateMatrix,
    coupling: Coupling | None,
) -> StateVector:
    """The predicted mean, which takes δ in at the step where `predict_covariance` does."""
    if evidence is None:
        return ahead
    transition = f if coupling is None else f - coupling.feedback
    return diffuse.collapse_mean(ahead, covariance.diffuse, evidence, transition)


def predictor_gain(
    f: StateMatrix, h: MeasurementMatrix, gain: GainMatrix, noise_gain: GainMatrix | None
) -> GainMatrix:
    """The gain from an innovation to the next predicted mean: F K, plus correlated noise's part."""
    return mm(f, gain) if noise_gain is None else mm(f - mm(noise_gain, h), gain) + noise_gain


def _affine(
    matrix: Float[Array, "size states"],
    x: StateVector,
    loading: Float[Array, "size inputs"] | None,
    u: Float[Array, "inputs"] | None,
    offset: Vector | None,
) -> Vector:
    value = mv(matrix, x)
    value = value if loading is None or u is None else value + mv(loading, u)
    return value if offset is None else value + offset


def expected_measurement(mean: StateVector, fields: Fields) -> SensorVector:
    return _affine(fields.H, mean, fields.D, fields.u, fields.measurement_offset)


def expected_state(mean: StateVector, fields: Fields) -> StateVector:
    return _affine(fields.F, mean, fields.B, fields.u, fields.state_offset)


def innovation_cov(prior: Covariance, fields: Fields) -> SensorMatrix:
    """S = H P Hᵀ + R, of all channels, observed or not."""
    cov = symmetrize(sandwich(fields.H, prior.cov) + fields.R)
    if prior.diffuse is None:
        return cov

    def while_diffuse() -> Array:
        blur = prior.diffuse.information.posterior.blur
        directions = clean_product(fields.H, prior.diffuse.infinite_directions(), blur)
        finite = cov + gram(mm(fields.H, prior.diffuse.root()))
        return unbounded(finite, clean_product(directions, directions.T, blur))

    return flow.cond(prior.diffuse.active, while_diffuse, lambda: cov)


class Update(NamedTuple):
    """The mean half of an update. Under a diffuse prior, all but `nis` take δ as zero."""

    innovation: SensorVector
    """Zero in the channels that are missing."""
    mean: StateVector
    noise_mean: StateVector | None
    """The expected process noise, or None without correlated noise."""
    nis: Scalar
    log_likelihood: Scalar
    diffuse: DiffuseUpdate | None

    @property
    def evidence(self) -> Evidence | None:
        return self.diffuse and self.diffuse.evidence


def update_mean(
    mean: StateVector, evidence: Evidence | None, gains: Gains, innovation: SensorVector
) -> Update:
    innovation, correction = jnp.where(gains.observed, innovation, 0), gains.correction
    shift = mv(correction.gain, innovation)
    noise_mean = of_delta = None
    if gains.coupling is not None:
        noise_mean = mv(gains.noise_gain, innovation) - mv(gains.coupling.feedback, shift)
    if evidence is None or gains.diffuse is None:
        nis = squares = correction.precision.distance(innovation)
    else:
        before = gains.prior.diffuse
        of_delta = diffuse.update_mean(evidence, before, correction, gains.diffuse, innovation)
        squares, misfit = of_delta.squares, of_delta.evidence.misfit - evidence.misfit
        nis = jnp.where(gains.freedom > 0, jnp.maximum(squares + misfit, 0), 0 * squares)
    log_likelihood = -0.5 * (squares + correction.log_scale)
    return Update(innovation, mean + shift, noise_mean, nis, log_likelihood, of_delta)


def unchanged(offered: Update, mean: StateVector, evidence: Evidence | None) -> Update:
    """The same update, had all its channels been missing."""
    blank = jax.tree.map(jnp.zeros_like, offered)._replace(mean=mean)
    if offered.diffuse is None:
        return blank
    shift = offered.diffuse.predicted_shift
    of_delta = blank.diffuse._replace(evidence=evidence, predicted_shift=shift, shift=shift)
    return blank._replace(diffuse=of_delta)


def magnitude(
    update: Update, expected: SensorVector, h: MeasurementMatrix, mean: StateVector
) -> SensorVector:
    """The size of the terms in each channel's innovation."""
    return jnp.abs(update.innovation) + jnp.abs(expected) + mv(jnp.abs(h), jnp.abs(mean))


def contradicts(gains: Gains, update: Update, magnitude: SensorVector) -> Bool[Array, ""]:
    """Whether a channel that is known exactly reads otherwise. `magnitude` sets its rounding."""
    if gains.correction.exact_within is None:
        return jnp.array(False)
    decorrelation, exact_within = (
        gains.correction.precision.decorrelation,
        gains.correction.exact_within,
    )
    allowed = exact_within + eps(decorrelation) ** (2 / 3) * mv(jnp.abs(decorrelation), magnitude)
    return jnp.any(jnp.abs(mv(decorrelation, update.innovation)) > allowed)
