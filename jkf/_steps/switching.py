"""The interacting multiple model filter (Blom and Bar-Shalom, 1988).

Each mode has a filter of its own, and their likelihoods weigh the modes. Before a prediction, each
starts afresh from the mixture of all, weighted by the chances of having come from each.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jkf._linalg.factor import ldl, reciprocal
from jkf._linalg.products import entry, mv, zero_outside
from jkf._model.angles import wrapped
from jkf._model.checks import TOTAL_WITHIN
from jkf._model.fields import Fields
from jkf._model.status import Status
from jkf._steps import forward, mixtures
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Correction, Precision
from jkf._steps.linearize import with_status
from jkf._steps.missing import Blanks
from jkf._steps.mixtures import Normalized, average
from jkf._steps.records import Context, Link, Mixture, Modes, Moments, Move, Step
from jkf._steps.screen import Doubts
from jkf._steps.update import move_on
from jkf._types import ABSENT

_NEGLIGIBLE = 1e-9
"""A mode with less probability has no say in a gate's ruling."""


def as_distributions(chances: Array) -> tuple[Array, Int[Array, ""]]:
    """Their logarithms, once each row adds up to exactly 1, and whether it nearly did."""
    totals = jnp.sum(chances, axis=-1, keepdims=True)
    valid = jnp.all(chances >= 0) & jnp.all(jnp.abs(totals - 1) <= TOTAL_WITHIN)
    return mixtures.logarithm(chances / totals), forward.worst((~valid, Status.NOT_PROBABILITIES))


def origins(log_probability: Float[Array, "modes"], log_transition: Array) -> Normalized:
    """Entry (i, j) is the chance of having come from mode i, given that the next is j."""
    return mixtures.normalized(log_probability[:, None] + log_transition)


def common_doubts(prior: Modes, each: Sequence[Doubts]) -> Doubts:
    """A reading is in doubt only if no mode explains it."""
    own: Doubts = jax.tree.map(lambda *flags: jnp.stack(flags), *each)
    silent = (jnp.exp(prior.log_probability) < _NEGLIGIBLE)[:, None]
    return Doubts(
        jnp.any(own.tested, axis=0),
        jnp.all(own.beyond_gate | silent, axis=0),
        jnp.all(own.faint | own.beyond_gate | silent, axis=0),
    )


def _status_of(context: Context, given: Fields, step: Step) -> Int[Array, ""]:
    size = forward.magnitude(step.update, step.expected, step.fields.H, step.prior_mean)
    impossible = forward.contradicts(step.gains, step.update, size)
    status = jnp.maximum(step.gains.status, forward.worst((impossible, Status.IMPOSSIBLE_DATA)))
    return jnp.maximum(status, forward.noise_status(given, {"R"} if context.r is None else set()))


def _any_blanks(steps: Sequence[Step]) -> Blanks | None:
    blanks = [step.blanks for step in steps if step.blanks is not None]
    return jax.tree.map(lambda *own: reduce(jnp.logical_or, own), *blanks) if blanks else None


def combined(context: Context, prior: Moments, fields: Fields, steps: Sequence[Step]) -> Step:
    """The step of the mixture, from those of its modes."""
    before, observed, first = jnp.exp(prior.modes.log_probability), fields.observed, steps[0]
    evidence = jnp.stack([step.update.log_likelihood for step in steps])
    after = mixtures.normalized(prior.modes.log_probability + evidence)
    posterior = Modes(after.logs, tuple(step.posterior for step in steps))
    now = mixtures.summed_up(posterior, context.angles.state)

    # Measured from the reading where there is one, as only innovations have seen a user's residual.
    relative = [jnp.where(observed, -step.offered.innovation, step.expected) for step in steps]
    centre = mixtures.centred(before, relative, context.angles.measurement)
    s = centre.cov(before, [forward.innovation_cov(own.gains.prior, own.fields) for own in steps])
    innovation = jnp.where(observed, -centre.mean, 0)
    expected = wrapped(jnp.where(observed, fields.y, 0) + centre.mean, context.angles.measurement)
    parts = ldl(zero_outside(observed, s))
    precision = Precision(parts.decorrelation, reciprocal(parts.pivots))

    statuses = [_status_of(context.modes[i], fields.modes[i], own) for i, own in enumerate(steps)]
    ranks = jnp.stack([step.gains.freedom for step in steps])
    statuses.append(forward.worst((jnp.min(ranks) < jnp.max(ranks), Status.NEEDS_NOISE)))
    gain = average(after.weights, [step.gains.correction.gain for step in steps])
    no, zeros = jnp.array(False), jnp.zeros_like(now.mean)
    gains = Gains(
        prior.covariance,
        first.gains.observed,
        Correction(gain, precision, now.covariance, zeros[0], ABSENT, no, zeros),
        noise_gain=ABSENT,
        coupling=None,
        has_exact=no,
        perfect=reduce(jnp.logical_or, (step.gains.perfect for step in steps)),
        status=reduce(jnp.maximum, statuses),
        diffuse=None,
    )
    # Without a reading, the probabilities' rounding must add nothing to the likelihood.
    log_likelihood = jnp.where(jnp.any(first.gains.observed), after.log_total, 0)
    update = Update(
        innovation, now.mean, None, precision.distance(innovation), log_likelihood, None
    )
    typical = {
        name: average(before, [getattr(step.fields, name) for step in steps]) for name in "HQR"
    }
    weights = None if first.weights is None else average(after.weights, [a.weights for a in steps])  # type: ignore[misc]
    shifts = tuple(mv(step.gains.correction.gain, step.update.innovation) for step in steps)
    return first._replace(
        fields=fields._replace(modes=tuple(step.fields for step in steps), **typical),
        prior_mean=prior.mean,
        expected=expected,
        gains=gains,
        update=update,
        offered=update,
        freedom=precision.rank(),
        blanks=_any_blanks(steps),
        applied=Fields(),
        weights=weights,
        widening=None,
        mixture=Mixture(posterior, s, tuple(step.widening for step in steps), shifts),
    )


def mix_and_move(context: Context, now: Modes, fields: Fields) -> Move:
    log_transition, status = as_distributions(fields.transition)
    came_from, angles = origins(now.log_probability, log_transition), context.angles.state
    moves, links = [], []
    for j, mode in enumerate(context.modes):
        start, own = (
            mixtures.merged(entry(came_from.weights.T, j), now.each, angles),
            fields.of_mode(j),
        )
        moves.append(move := move_on(mode, start, (None, None), own))
        links.append(Link(start.mean, move.ahead.mean, move.fields.F, move.fields.Q))
        status = with_status(status, move.status)
        if mode.q is None and not (mode.functions and mode.functions.shapes_process_noise):
            status = jnp.maximum(status, forward.noise_status(own, {"Q"}))
    chances = mixtures.normalized(came_from.log_total)
    ahead = mixtures.summed_up(Modes(chances.logs, tuple(move.ahead for move in moves)), angles)
    typical = {
        name: average(chances.weights, [getattr(link, name) for link in links]) for name in "FQ"
    }
    return Move(ahead, fields._replace(**typical), status, tuple(links))
