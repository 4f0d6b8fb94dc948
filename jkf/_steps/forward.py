"""One step of the filter, in halves.

The covariance halves need no data but which channels are there. That lets a loop share them
between runs, or stop computing them once they have converged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._linalg import flow
from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.products import clean_product, diagonal, eps, gram, mm, mv, sandwich, symmetrize
from jkf._model.fields import Fields
from jkf._model.status import Status
from jkf._steps import diffuse, fixed_gain, many_sensors, rounding
from jkf._steps.conditioning import condition
from jkf._steps.diffuse import DiffuseGains, DiffuseUpdate
from jkf._steps.gaussian import Correction, Noise, Spread, unbounded
from jkf._steps.least_squares import Evidence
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
    """The covariance half of an update. Under a diffuse prior, it takes δ as known."""

    prior: Any
    observed: Array
    correction: Correction
    noise_gain: Any
    """J, or None without correlated noise."""
    coupling: Any
    has_exact: Array
    """Whether some observed channel is known before it is read."""
    perfect: Array
    """Whether some channel, observed or not, has no noise."""
    status: Array
    diffuse: DiffuseGains | None

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of the NIS."""
        rank = self.correction.precision.rank()
        return rank if self.diffuse is None else jnp.clip(rank - self.diffuse.spent, 0, rank)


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
    faults, perfect, given_delta = [], jnp.array(False), prior and Spread(*prior[:2])
    if isinstance(noise, many_sensors.SeparateNoise):
        correction = many_sensors.condition(form, given_delta, h, noise, observed)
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
    if correction.slack is not None:
        correction = correction._replace(slack=jnp.where(observed, correction.slack, jnp.inf))
        has_exact = jnp.any(correction.slack < jnp.inf)
    if prior is not None and prior.error is not None:
        error, lost = rounding.after_update(prior, correction, fields, h, perfect, has_exact)
        posterior = correction.posterior._replace(error=error)
        correction = correction._replace(posterior=posterior, lost=correction.lost | lost)
    if prior is not None:
        finite = jnp.isfinite(jnp.sum(diagonal(correction.posterior.cov)))
        faults += [(correction.lost, Status.ILL_CONDITIONED), (~finite, Status.NOT_FINITE)]
    noise_gain = coupling = of_delta = None
    if prior is not None and prior.diffuse is not None:
        correction, of_delta = diffuse.update_spread(prior, correction, fields.F, h)
    if fields.N is not None:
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


def predict_spread(
    spread: Any, fields: Fields, noise: Noise | None, coupling: Coupling | None
) -> Any:
    if spread is None:
        return None
    transition, noise = decoupled(fields, noise, coupling, spread.factor is not None)
    ahead = propagate(spread, transition, noise)
    if spread.error is not None:
        ahead = ahead._replace(error=rounding.after_prediction(spread, ahead, transition))
    if spread.diffuse is None:
        return ahead
    return diffuse.predict_spread(ahead, spread.diffuse, fields.F, transition)


def with_delta(
    ahead: Array, spread: Spread, evidence: Evidence | None, f: Array, coupling: Coupling | None
) -> Array:
    """The predicted mean, which takes δ in at the step where `predict_spread` does."""
    if evidence is None:
        return ahead
    transition = f if coupling is None else f - coupling.feedback
    return diffuse.collapse_mean(ahead, spread.diffuse, evidence, transition)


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
    cov = symmetrize(sandwich(fields.H, prior.cov) + fields.R)
    if prior.diffuse is None:
        return cov

    def while_diffuse() -> Array:
        blur = prior.diffuse.information.posterior.blur
        flat = clean_product(fields.H, prior.diffuse.flat(), blur)
        finite = cov + gram(mm(fields.H, prior.diffuse.root()))
        return unbounded(finite, clean_product(flat, flat.T, blur))

    return flow.cond(prior.diffuse.active, while_diffuse, lambda: cov)


class Update(NamedTuple):
    """The mean half of an update. Under a diffuse prior, all but `nis` take δ as zero."""

    innovation: Array
    """Zero in the channels that are missing."""
    mean: Array
    noise_mean: Any
    """The expected process noise, or None without correlated noise."""
    nis: Array
    log_likelihood: Array
    diffuse: DiffuseUpdate | None

    @property
    def evidence(self) -> Evidence | None:
        return self.diffuse and self.diffuse.evidence


def update_mean(mean: Array, evidence: Evidence | None, gains: Gains, innovation: Array) -> Update:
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


def unchanged(offered: Update, mean: Array, evidence: Evidence | None) -> Update:
    """The same update, had all its channels been missing."""
    blank = jax.tree.map(jnp.zeros_like, offered)._replace(mean=mean)
    if offered.diffuse is None:
        return blank
    shift = offered.diffuse.predicted_shift
    of_delta = blank.diffuse._replace(evidence=evidence, predicted_shift=shift, shift=shift)
    return blank._replace(diffuse=of_delta)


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
