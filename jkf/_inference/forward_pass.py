"""The filter's pass over one series, which every other call builds on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._inference.problem import Problem
from jkf._inference.state import in_form, prior_status
from jkf._inference.tally import Lingering, Tally, Verdict, worse
from jkf._linalg.factor import root
from jkf._linalg.products import diagonal, mv, outer
from jkf._loop.recursion import Ordinary, Recursion, Runner, Watched, no_covariance_half
from jkf._model.fields import Fields
from jkf._model.status import Loss
from jkf._steps import diffuse, drift, forward
from jkf._steps.anchor import anchored
from jkf._steps.forward import Gains
from jkf._steps.gaussian import Noise, Spread
from jkf._steps.linearize import with_status
from jkf._steps.many_sensors import SeparateNoise
from jkf._steps.update import (
    Context,
    Moments,
    Step,
    Wrap,
    measurement_noise,
    move,
    take_measurement,
    unwrapped,
)


def rounding_sizes(cov: Array) -> Array:
    deviations = root(diagonal(cov))
    return outer(deviations, deviations)


def _watched(spread: Spread) -> Watched:
    factor = None if spread.factor is None else root(diagonal(spread.cov))[:, None]
    collapsed = spread.diffuse is None or ~spread.diffuse.active
    return Watched((spread.cov, spread.factor), (rounding_sizes(spread.cov), factor), collapsed)


class Outcome(NamedTuple):
    ahead: Moments
    """The prediction for the step after the last."""
    log_likelihood: Array
    verdict: Verdict
    status_ahead: Array
    """That of `ahead`. A diffuse part that is still faint spoils only the results so far."""
    lingering: Lingering
    records: Any
    seams: Array | None = None
    """After a parallel pass, how far each prediction is from an ordinary step's."""


def checked(gains: Gains, fields: Fields, names: set[str]) -> tuple[Gains, drift.Tolerance | None]:
    """The gains with the status of the named noise covariances, and what the mean can bear."""
    gains = gains._replace(status=jnp.maximum(gains.status, forward.noise_status(fields, names)))
    narrow = gains.prior is not None and gains.prior.cov.dtype == jnp.float32
    return gains, drift.tolerance(*lax.stop_gradient((gains, fields))) if narrow else None


class _Terms(NamedTuple):
    """What the covariance half hands to the mean half."""

    gains: Gains
    tolerance: drift.Tolerance | None
    predictor_gain: Array
    epoch: Array


@partial(jax.jit, static_argnums=0)
def _covariance_half(form: str, context: Context, spread: Spread, x: tuple[Array, Fields]) -> Any:
    t, fields = x[0], context.constant | x[1]
    noise = measurement_noise(form, context.r, fields)
    gains = forward.update_spread(form, spread, fields, noise, fields.seen())
    spread = forward.predict_spread(gains.correction.posterior, fields, context.q, gains.coupling)
    ahead = forward.predictor_gain(fields.F, fields.H, gains.correction.gain, gains.noise_gain)
    return spread, _Terms(*checked(gains, fields, x[1].present()), ahead, t)


def _as_collapsed(terms: _Terms, x: tuple[Array, Fields]) -> Ordinary:
    def collapsed(spread: Spread) -> Spread:
        no = jnp.array(False)
        return spread._replace(diffuse=spread.diffuse._replace(active=no, ready=no))

    prior, correction = terms.gains.prior, terms.gains.correction
    correction = correction._replace(posterior=collapsed(correction.posterior))
    gains = terms.gains._replace(prior=collapsed(prior), correction=correction)
    return Ordinary(~prior.diffuse.active, terms._replace(gains=gains), x)


@jax.jit
def _mean_step(
    context: Context, carry: tuple[Moments, Tally], terms: _Terms, x: tuple[Array, Fields]
) -> tuple[tuple[Moments, Tally], Step]:
    ((mean, _, evidence), tally), gains, fields = carry, terms.gains, context.constant | x[1]
    expected = forward.expected_measurement(mean, fields)
    update = forward.update_mean(mean, evidence, gains, fields.y - expected)
    step = Step(fields, mean, expected, gains, update, update, jnp.array(False), gains.freedom)
    step = step._replace(epoch=terms.epoch, tolerance=terms.tolerance)
    # Going straight to the next prediction shortens the chain that each step must wait for.
    mean = forward.expected_state(mean, fields) + mv(terms.predictor_gain, update.innovation)
    posterior, evidence = gains.correction.posterior, update.evidence
    mean = forward.with_delta(mean, posterior, evidence, fields.F, gains.coupling)
    return (Moments(mean, None, evidence), tally.add(step, x[0])), step


@partial(jax.jit, static_argnums=(0, 1))
def whole_step(
    form: str,
    wrap: Wrap,
    context: Context,
    carry: tuple[Moments, Tally],
    _: None,
    x: tuple[Array, Fields],
) -> tuple[tuple[Moments, Tally], Step]:
    (prior, tally), (t, now) = carry, x
    given = context.constant | now
    step = take_measurement(form, context, prior, given, wrap)
    revealed = step.update.noise_mean, step.gains.coupling
    ahead, fields, status = move(context, step.posterior, revealed, step.fields, wrap)
    gains, tolerance = checked(step.gains, fields | given, now.present())
    gains = gains._replace(status=with_status(gains.status, status))
    step = step._replace(fields=fields, gains=gains, epoch=t, tolerance=tolerance)
    return (ahead, tally.add(step, t, context.gate)), step


def prepare(problem: Problem, form: str) -> tuple[Context, Moments, Tally]:
    """All that is done once, before the first step."""
    constant, spread, status = problem.constant, problem.start.spread, problem.status
    if spread is not None:
        status = worse(status, prior_status(spread))
        if problem.functions is None:
            spread = anchored(spread, constant, problem.varying, len(problem.varying.y))
        spread = in_form(spread, form)
        if (constant | problem.varying).gain is not None:
            spread = spread._replace(error=None)
    if problem.variances is not None:
        constant = constant._replace(R=None)
    if (constant | problem.varying).N is None or constant.present() >= set("QRN"):
        status = worse(status, forward.noise_status(constant, constant.present()))
    r: Any
    r, q = (None if a is None else Noise.of(a, form == "sqrt") for a in (constant.R, constant.Q))
    if problem.variances is not None:
        r = SeparateNoise(problem.variances)
    if problem.functions is not None and problem.functions.method == "unscented":
        r = q = None  # the sigma points add to both at each step
    context = Context(problem.constant, r, q, problem.gate, problem.functions)
    tally = Tally.start(status, problem.varying.y, problem.lingering, problem.gate is not None)
    return context, problem.start._replace(spread=spread), tally


def with_diffuse_part(tally: Tally, first: Moments, last: Moments) -> Tally:
    """The steps' log-likelihoods take δ as known. This integrates over it."""
    if first.evidence is None or last.evidence is None:
        return tally
    after = diffuse.log_integral(last.spread.diffuse, last.evidence)
    return tally.plus(after - diffuse.log_integral(first.spread.diffuse, first.evidence))


def finish(problem: Problem, ahead: Moments, tally: Tally, records: object) -> Outcome:
    """All that is done once, after the last step."""
    last = len(problem.varying.y) - 1
    tally = with_diffuse_part(tally, problem.start, ahead).closed(ahead.mean, last)
    verdict, spread = tally.verdict(problem.status), ahead.spread
    unchecked = tally.drift is None and problem.lingering.drift is not None
    if unchecked and spread is not None and problem.functions is None:
        fields = problem.constant | jax.tree.map(lambda field: field[-1], problem.varying)
        seen = lax.stop_gradient((ahead.mean, spread.cov, fields))
        verdict = verdict.with_loss(Loss.MEAN, drift.is_too_large(*seen, last + 1), last)
    status = verdict.status
    if ahead.evidence is not None:
        verdict = verdict.with_loss(Loss.DIFFUSE, diffuse.is_doubtful(spread.diffuse), last)
    lingering = tally.lingering(problem.lingering)
    return Outcome(ahead, tally.log_likelihood, verdict, status, lingering, records)


def forward_pass(
    run: Runner, problem: Problem, form: str, record: Callable[[Step], Any] = lambda _: None
) -> Outcome:
    def recorded(half: Callable[..., tuple[Any, Step]], *args: Any) -> tuple[Any, Any]:
        carry, step = half(*args)
        return carry, record(step)

    context, start, tally = prepare(problem, form)
    xs = problem.varying
    if problem.is_coupled:

        def with_wrap(wrap: Wrap) -> Recursion:
            return Recursion(no_covariance_half, partial(recorded, partial(whole_step, form, wrap)))

        recursion = with_wrap(unwrapped)._replace(
            in_parts=with_wrap if problem.holds_user_code else None
        )
        _, (ahead, tally), records = run(recursion, context, None, (start, tally), xs)
        return finish(problem, ahead, tally, records)

    constant = problem.has_constant_gains and start.spread is not None
    recursion = Recursion(
        partial(_covariance_half, form),
        partial(recorded, _mean_step),
        (lambda x: x[1].seen()) if constant else None,
        _watched,
        as_ordinary=start.evidence and _as_collapsed,
    )
    carry = (start._replace(spread=None), tally)
    spread, (ahead, tally), records = run(recursion, context, start.spread, carry, xs)
    return finish(problem, ahead._replace(spread=spread), tally, records)
