"""The filter's pass over one series, which every other call builds on."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jkf._linalg.factor import root
from jkf._linalg.products import as_mask, diagonal, mv, outer
from jkf._loop import settling
from jkf._loop.plan import Plan
from jkf._loop.recursion import Carry, Recursion, Row, Watched
from jkf._model.fields import OF_COVARIANCES, Fields
from jkf._model.status import Loss
from jkf._passes.prior import in_form, prior_status
from jkf._passes.problem import Problem
from jkf._passes.totals import Lingering, Totals, Verdict, worse
from jkf._steps import diffuse, drift, forward
from jkf._steps.anchor import anchored
from jkf._steps.forward import Gains
from jkf._steps.gaussian import Covariance, Noise
from jkf._steps.least_squares import Posterior
from jkf._steps.linearize import with_status
from jkf._steps.many_sensors import SeparateNoise
from jkf._steps.parts import move, take_measurement
from jkf._steps.records import Context, Moments, Step
from jkf._types import ABSENT

Record = TypeVar("Record")

_LARGEST_IN_PREDICTOR_FORM = 12
"""With more states, its product costs an unsettled step more than it saves a settled one."""


def rounding_sizes(cov: Array) -> Array:
    deviations = root(diagonal(cov))
    return outer(deviations, deviations)


def _watched(covariance: Covariance) -> Watched:
    factor = None if covariance.factor is None else root(diagonal(covariance.cov))[:, None]
    collapsed = covariance.diffuse is None or ~covariance.diffuse.active
    return Watched(
        (covariance.cov, covariance.factor), (rounding_sizes(covariance.cov), factor), collapsed
    )


class Outcome(NamedTuple, Generic[Record]):
    ahead: Moments
    """The prediction for the step after the last."""
    log_likelihood: Array
    verdict: Verdict
    status_ahead: Array
    """That of `ahead`. A diffuse part that is still faint spoils only the results so far."""
    lingering: Lingering
    records: Record
    seams: Array = ABSENT
    """After a parallel pass, how far each prediction is from an ordinary step's."""
    delta: Posterior | None = None
    """Under a diffuse prior, how well δ is known: in the end, or when it was collapsed."""


def checked(gains: Gains, fields: Fields, names: set[str]) -> tuple[Gains, drift.Tolerance | None]:
    """The gains with the status of the named noise covariances, and what the mean can bear."""
    gains = gains._replace(status=jnp.maximum(gains.status, forward.noise_status(fields, names)))
    narrow = gains.prior is not None and gains.prior.cov.dtype == jnp.float32
    return gains, drift.tolerance(*lax.stop_gradient((gains, fields))) if narrow else None


def _in_predictor_form(step: Step) -> Array:
    """The next mean straight from the last, which shortens the chain that each step waits for."""
    fields, gains, update = step.fields, step.gains, step.update
    gain = forward.predictor_gain(fields.F, fields.H, gains.correction.gain, gains.noise_gain)
    mean = forward.expected_state(step.prior_mean, fields) + mv(gain, update.innovation)
    posterior = gains.correction.posterior
    return forward.with_delta(mean, posterior, update.evidence, fields.F, gains.coupling)


class Stepped(NamedTuple):
    ahead: Moments
    totals: Totals
    step: Step


@partial(jax.jit, static_argnums=0)
def filter_step(form: str, context: Context, prior: Moments, totals: Totals, row: Row) -> Stepped:
    """Update, predict and check. Every pass forward is made of this."""
    now = (row.system | row.data)._replace(observed=as_mask(row.system.observed))
    given = context.constant | now
    given = given.with_R() if context.functions is None else given.in_full()
    step = take_measurement(form, context, prior, given, totals.streaks)
    noise_estimate = step.update.noise_mean, step.gains.coupling
    ahead, fields, status, links = move(context, step.posterior, noise_estimate, step.fields)
    gains, tolerance = checked(step.gains, fields | given | now.only({"variances"}), now.present())
    gains = gains._replace(status=with_status(gains.status, status))
    step = step._replace(
        fields=fields, gains=gains, epoch=row.epoch, tolerance=tolerance, links=links
    )
    return Stepped(ahead, totals.add(step, row.t, context.screen), step)


def split_rows(varying: Fields) -> tuple[Fields, Fields]:
    """The per-step fields that covariances depend on, and the others."""
    names = OF_COVARIANCES | {"observed"}
    return varying.only(names), varying.without(names)


def _context(problem: Problem, form: str) -> tuple[Context, Array]:
    """With the constant noises worked out, and their status."""
    constant, functions, status = problem.constant, problem.functions, forward.worst()
    if problem.modes:
        each = zip(constant.modes, problem.varying.modes, problem.modes, strict=True)
        contexts, statuses = zip(
            *(
                _context(problem._replace(constant=a, varying=b, functions=own, modes=()), form)
                for a, b, own in each
            ),
            strict=True,
        )
        context = Context(constant, screen=problem.screen, angles=problem.angles, modes=contexts)
        return context, reduce(worse, statuses)
    if problem.separate is not None:
        constant = constant._replace(R=ABSENT)
    if (constant | problem.varying).N is None or constant.present() >= set("QRN"):
        status = forward.noise_status(constant, constant.present())
    r: Noise | SeparateNoise | None
    q: Noise | None
    r, q = (None if a is None else Noise.of(a, form == "sqrt") for a in (constant.R, constant.Q))
    r = problem.separate or r
    if functions is not None and functions.method == "unscented":
        r = q = None  # the sigma points add to both at each step
    return Context(problem.constant, r, q, problem.screen, functions, problem.angles), status


def prepare(problem: Problem, form: str) -> tuple[Context, Moments, Totals]:
    """All that is done once, before the first step."""
    start, (context, status) = problem.start, _context(problem, form)
    status = worse(problem.status, status)
    if start.covariance is not None:
        status = worse(status, prior_status(start))
        if problem.is_linear:
            given = problem.constant, problem.varying, problem.steps, problem.length
            start = start._replace(covariance=anchored(start.covariance, *given))
        start = in_form(start, form)
        if (problem.constant | problem.varying).gain is not None:
            start = start._replace(covariance=start.covariance._replace(error=ABSENT))
    return (
        context,
        start,
        Totals.start(status, problem.varying.y, problem.lingering, problem.screen),
    )


def with_diffuse_part(totals: Totals, first: Moments, last: Moments) -> Totals:
    """The steps' log-likelihoods take δ as known. This integrates over it."""
    if first.evidence is None or last.evidence is None:
        return totals
    after = diffuse.log_integral(last.covariance.diffuse, last.evidence)
    return totals.plus(after - diffuse.log_integral(first.covariance.diffuse, first.evidence))


def finish(problem: Problem, ahead: Moments, totals: Totals, records: Record) -> Outcome[Record]:
    """All that is done once, after the last step."""
    last = problem.last
    totals = with_diffuse_part(totals, problem.start, ahead).closed(ahead.mean, last)
    verdict, covariance = totals.verdict(problem.status), ahead.covariance
    unchecked = totals.drift is None and problem.lingering.drift is not None
    if unchecked and covariance is not None and problem.is_linear:
        fields = problem.constant | jax.tree.map(lambda field: field[-1], problem.varying)
        seen = lax.stop_gradient((ahead.mean, covariance.cov, fields))
        verdict = verdict.with_loss(Loss.MEAN, drift.is_too_large(*seen, last + 1), last)
    status = verdict.status
    if ahead.evidence is not None:
        verdict = verdict.with_loss(Loss.DIFFUSE, diffuse.is_doubtful(covariance.diffuse), last)
    lingering = totals.lingering(problem.lingering)
    delta = None if ahead.evidence is None else covariance.diffuse.information.posterior
    return Outcome(ahead, totals.log_likelihood, verdict, status, lingering, records, delta=delta)


class _Means(NamedTuple):
    prior: Moments
    """Without its covariance."""
    totals: Totals
    peaks: PyTree[Array]


def _by_field(
    function: Callable[[PyTree, PyTree], PyTree], peaks: PyTree, record: PyTree
) -> PyTree:
    return jax.tree.map(function, peaks, record, is_leaf=lambda peak: peak is None)


def forward_pass(
    plan: Plan,
    problem: Problem,
    form: str,
    record: Callable[[Step], Record],
    peaks: Record | None = None,
) -> Outcome[Record]:
    """`record` picks what to store of each step.

    Of the fields that `peaks` has a start for, only the largest value over time is kept.
    """
    context, start, totals = prepare(problem, form)

    def step(
        carry: Carry[Covariance, _Means], row: Row
    ) -> tuple[Carry[Covariance, _Means], Record]:
        covariance, (prior, totals, peaks) = carry
        ahead, totals, seen = filter_step(
            form, context, prior._replace(covariance=covariance), totals, row
        )
        if plan.settles and len(prior.mean) <= _LARGEST_IN_PREDICTOR_FORM:
            ahead = ahead._replace(mean=_in_predictor_form(seen))
        whole = record(seen)
        stored = _by_field(lambda peak, own: own if peak is None else None, peaks, whole)
        peaks = _by_field(
            lambda peak, own: None if peak is None else jnp.maximum(peak, own), peaks, whole
        )
        return Carry(
            ahead.covariance, _Means(ahead._replace(covariance=None), totals, peaks)
        ), stored

    recursion = Recursion(
        step,
        Carry(start.covariance, _Means(start._replace(covariance=ABSENT), totals, peaks)),
        *split_rows(problem.varying),
        pattern=None if start.covariance is None else problem.varying.observed,
        watch=_watched,
        length=problem.length,
    )
    (covariance, last), tables = settling.run(plan, recursion)
    records = _by_field(lambda peak, table: table if peak is None else peak, last.peaks, tables)
    return finish(problem, last.prior._replace(covariance=covariance), last.totals, records)


def nothing(_: Step) -> None:
    """The record of a pass that stores nothing."""
