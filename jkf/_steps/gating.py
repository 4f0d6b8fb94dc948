"""A gate's work at one step: testing each group of sensors, and carrying out the ruling."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jkf._linalg import flow
from jkf._linalg.factor import reciprocal, root
from jkf._linalg.products import diagonal, entry, identity, mm, outer, with_entry
from jkf._model.angles import among
from jkf._model.fields import Fields
from jkf._steps import forward
from jkf._steps.forward import Gains, Update
from jkf._steps.gaussian import Noise
from jkf._steps.propagate import propagate
from jkf._steps.records import Context, Moments, Step
from jkf._steps.screen import Doubts, Ruling
from jkf._steps.student import FAINT
from jkf._steps.update import take_in, total_innovation
from jkf._types import ABSENT, Index, SensorMask, SensorVector, StateMatrix

_WIDEST_ANGLE = 1.0
"""In radians. No linearisation survives more doubt of an angle."""


def _is_beyond(limits: Array, step: Step) -> Bool[Array, ""]:
    magnitude = forward.magnitude(step.offered, step.expected, step.fields.H, step.prior_mean)
    impossible = forward.contradicts(step.gains, step.offered, magnitude)
    return (step.offered.nis > entry(limits, step.freedom)) | impossible


def doubts(form: str, context: Context, prior: Moments, fields: Fields, whole: Step) -> Doubts:
    """`whole` is the update with all the groups. Each is tested as if it were the only one."""
    context, prior, fields, whole = lax.stop_gradient((context, prior, fields, whole))
    screen = context.screen
    assert screen is not None
    members = jnp.asarray(screen.members) & fields.observed[None]
    faint = beyond = jnp.zeros(len(members), bool)
    if whole.weights is not None:
        faint = jnp.any(members & (whole.weights < FAINT)[None], axis=1)
    if (limits := screen.limits) is None:
        return Doubts(jnp.any(members, axis=1), beyond, faint)
    if len(members) == 1:
        return Doubts((whole.freedom > 0)[None], _is_beyond(limits, whole)[None], faint)
    plain = context._replace(screen=dataclasses.replace(screen, robust=None))

    def with_group(i: Index, found: Doubts) -> Doubts:
        alone = take_in(form, plain, prior, fields._replace(observed=entry(members, i)))
        return found._replace(
            tested=with_entry(found.tested, i, alone.freedom > 0),
            beyond_gate=with_entry(found.beyond_gate, i, _is_beyond(limits, alone)),
        )

    return flow.sweep(len(members), with_group, Doubts(beyond, beyond, faint))


def _widening(context: Context, prior: Moments, whole: Step, sensors: SensorMask) -> StateMatrix:
    """Noise with the state's own correlations, as large in each state as the move that one of
    these readings would cause if it were exact. States that they say nothing of get none."""
    cov, h = prior.covariance.finite(), whole.fields.H
    cross, innovation = mm(h, cov), jnp.where(sensors, total_innovation(whole, whole.fields), 0)
    moves = cross * (innovation * reciprocal(jnp.sum(cross * h, axis=1)))[:, None]
    sizes = jnp.max(jnp.abs(moves), axis=0)
    sizes = jnp.where(among(context.angles.state, sizes), jnp.minimum(sizes, _WIDEST_ANGLE), sizes)
    stretch = sizes * reciprocal(root(diagonal(cov)))
    return cov * outer(stretch, stretch)


def _widened(prior: Moments, widening: StateMatrix) -> Moments:
    before = prior.covariance
    noise = Noise.of(widening, before.factor is not None)
    after = propagate(before, identity(len(widening), widening), noise)
    return prior._replace(covariance=before._replace(cov=after.cov, factor=after.factor))


class _Taken(NamedTuple):
    """The parts of a `Step` that a ruling changes."""

    gains: Gains
    update: Update
    applied: Fields
    weights: SensorVector | None
    widening: StateMatrix | None

    @staticmethod
    def of(step: Step, widening: StateMatrix | None, linearized: bool) -> "_Taken":
        applied = step.fields.only({"H", "R"} if linearized else set()) | step.applied
        gains = step.gains._replace(prior=ABSENT)
        return _Taken(gains, step.update, applied, step.weights, widening)


@jax.jit
def _unless(rejected: Array, prior: Moments, gains: Gains, update: Update) -> tuple[Gains, Update]:
    missing = forward.skipped(gains), forward.unchanged(update, prior.mean, prior.evidence)
    return flow.select(rejected, missing, (gains, update))


def carry_out(
    form: str, context: Context, prior: Moments, fields: Fields, whole: Step, ruling: Ruling
) -> Step:
    screen = context.screen
    assert screen is not None
    whole = whole._replace(ruling=ruling)
    if screen.limits is None:
        return whole
    left_out = screen.of_sensors(ruling.rejected) & fields.observed
    whole = whole._replace(rejected=jnp.any(ruling.rejected), rejected_sensors=left_out)
    if len(screen.groups) == 1 and screen.patience is None:
        gains, update = _unless(whole.rejected, prior, whole.gains, whole.update)
        return whole._replace(gains=gains, update=update)
    taken = partial(_Taken.of, linearized=context.functions is not None)
    none = None if screen.patience is None else jnp.zeros_like(prior.covariance.cov)

    def again() -> _Taken:
        start, widening = prior, none
        if screen.patience is not None:
            sensors = screen.of_sensors(ruling.taken_up) & fields.observed
            start = _widened(prior, widening := _widening(context, prior, whole, sensors))
        rest = fields._replace(observed=fields.observed & ~left_out)
        return taken(take_in(form, context, start, rest), widening)

    found = flow.cond(whole.rejected | jnp.any(ruling.taken_up), again, lambda: taken(whole, none))
    gains = found.gains._replace(prior=prior.covariance)
    return whole._replace(**found._replace(gains=gains)._asdict())
