"""The filter's pass in logarithmic depth.

An associative scan finds the moments that enter each step. The ordinary steps then run on all
of them at once, so everything that they report means the same as in the sequential filter.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jkf._linalg.associative import Affine, Stretch
from jkf._linalg.factor import reciprocal, root
from jkf._linalg.products import as_mask, clean_product, diagonal, eps, mm, mv, outer
from jkf._loop.recursion import Carry, Row
from jkf._model.fields import Fields
from jkf._model.status import Loss, Status
from jkf._passes import smoothing_step
from jkf._passes.forward import Outcome, Record, filter_step, finish, prepare, split_rows
from jkf._passes.problem import Problem
from jkf._passes.smoothing import PassBack
from jkf._passes.smoothing_step import Covariances, Means, Terms
from jkf._passes.totals import Totals, Watch
from jkf._passes.trace import Data, Known, split_tables
from jkf._steps import drift, forward
from jkf._steps.backward import Trace
from jkf._steps.gaussian import Covariance
from jkf._steps.parts import move, take_measurement
from jkf._steps.records import Context, Moments, Step
from jkf._steps.rounding import MOST_ERROR, after_prediction, with_diagonal
from jkf._steps.smoother import Later, rounding_of_n

Parts = TypeVar("Parts", Affine, Stretch)
Tree = TypeVar("Tree")


def running_total(parts: Parts, *, reverse: bool = False) -> Parts:
    """Entry t is all the parts up to t, joined by their `then`."""
    return lax.associative_scan(jax.vmap(type(parts).then), parts, reverse=reverse)


def shifted(first: Tree, rest: Tree) -> Tree:
    """Each entry one step later, with `first` in front and the last one dropped."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, rest)


def _transition(form: str, context: Context, now: Fields) -> Affine:
    """From this state to the next, given this step's measurement."""
    fields = context.constant | now
    known = Moments(jnp.zeros_like(fields.F[0]), Covariance(jnp.zeros_like(fields.F)))
    step = take_measurement(form, context, known, fields)
    ahead = move(context, known, (step.update.noise_mean, step.gains.coupling), fields)[0]
    transition = forward.decoupled(fields, context.q, step.gains.coupling, False)[0]
    return Affine(transition, ahead.mean, ahead.covariance.cov)


def _stretch(form: str, context: Context, arrival: Affine, now: Fields) -> tuple[Stretch, Array]:
    """One step, and whether it measures the state before it without any noise."""
    fields = context.constant | now
    step = take_measurement(form, context, Moments(arrival.mean, Covariance(arrival.cov)), fields)
    correction, seen = step.gains.correction, mm(fields.H, arrival.matrix)
    end = Affine(
        arrival.matrix - mm(correction.gain, seen), step.update.mean, correction.posterior.cov
    )
    evidence = mv(seen.T, correction.precision.solve(step.update.innovation))
    decorrelated = clean_product(correction.precision.decorrelation, seen, eps(seen) ** 0.75)
    exact = (correction.exact_within < jnp.inf)[:, None] & (decorrelated != 0)
    return Stretch(end, evidence, correction.precision.between(seen)), jnp.any(exact)


def _is_real(stepped: Moments) -> Array:
    """Which variances are more than the rounding of a zero."""
    return diagonal(stepped.covariance.cov) > 8 * diagonal(stepped.covariance.error)


def _is_off(error: Affine, stepped: Moments, perfect: Array) -> Array:
    """Whether the scan's prediction is further from the sequential one than rounding allows."""
    cov, size = stepped.covariance.cov, jnp.abs(stepped.mean)
    deviations = root(jnp.maximum(diagonal(cov), diagonal(stepped.covariance.error)))
    known = perfect & ~(_is_real(stepped) & (deviations > eps(cov) ** 0.5 * size))
    real = _is_real(stepped) & ~known
    in_cov = (jnp.abs(error.cov) > 2e-3 * outer(deviations, deviations)) & real[:, None]
    in_mean = jnp.abs(error.mean) > 4e-3 * deviations + 8 * eps(cov) * size
    return jnp.any(in_cov & real[None, :]) | jnp.any(in_mean & ~known)


def _seam(gap: Affine, stepped: Moments) -> Array:
    """How far a `gap` between the scan and one ordinary step would move a mean."""
    in_cov = jnp.abs(diagonal(gap.cov)) * reciprocal(root(diagonal(stepped.covariance.cov)))
    return jnp.where(_is_real(stepped), jnp.abs(gap.mean) + in_cov, 0)


def _accumulated(gaps: Affine, pulls: Array) -> Affine:
    """The scan's errors. Each gap to an ordinary step lives as long as the filter remembers."""
    covs = running_total(gaps).cov
    before = shifted(jnp.zeros_like(covs[0]), covs)
    moved = jax.vmap(mv)(gaps.matrix, jax.vmap(mv)(before, pulls))
    return running_total(gaps._replace(mean=gaps.mean + moved))._replace(cov=covs)


def _closed_loop(step: Step) -> Array:
    f, h, gains = step.fields.F, step.fields.H, step.gains
    return f - mm(forward.predictor_gain(f, h, gains.correction.gain, gains.noise_gain), h)


def _first(faults: Array) -> Array:
    return jnp.where(jnp.any(faults), jnp.argmax(faults), -1).astype(jnp.int32)


def _drift(start: Watch, allowed: drift.Tolerance, of_steps: Totals) -> Watch:
    """Each step's totals holds its own rounding, which later steps forget by their `memory`."""

    def then(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return a[0] * b[0], b[0] * a[1] + b[1]

    assert of_steps.drift is not None
    kept, levels = lax.associative_scan(then, (allowed.memory, of_steps.drift.level))
    levels += kept * start.level[None]
    since = _first(jnp.any(levels > allowed.drift, axis=1))
    return Watch(levels[-1], jnp.min(of_steps.drift.since)).at(levels[-1], since >= 0, since)


class _Checked(NamedTuple):
    """An ordinary step from the scan's moments."""

    ahead: Moments
    totals: Totals
    tolerance: drift.Tolerance | None
    perfect: Array
    closed_loop: Array
    pull: Array
    """Hᵀ S⁻¹ v, which turns an error in the covariance into one in the mean."""
    record: PyTree[Array]


def parallel_pass(problem: Problem, form: str, record: Callable[[Step], Record]) -> Outcome[Record]:
    problem = problem._replace(varying=problem.varying.in_full())
    context, start, totals = prepare(problem, form)
    varying = problem.varying._replace(observed=as_mask(problem.varying.observed))
    times = jnp.arange(problem.steps, dtype=jnp.int32)
    transitions = jax.vmap(lambda now: _transition(form, context, now))(varying)
    prior = Affine(jnp.zeros_like(start.covariance.cov), start.mean, start.covariance.cov)
    arrivals = shifted(prior, transitions)
    stretches, exact = jax.vmap(lambda *x: _stretch(form, context, *x))(arrivals, varying)
    filtered = running_total(stretches).end
    scanned = jax.vmap(Affine.then)(filtered, transitions)

    def error_of_prediction(before: Array, after: Array, f: Array) -> Array:
        return after_prediction(
            Covariance(before, error=start.covariance.error), Covariance(after), f
        )

    errors = jax.vmap(error_of_prediction)(filtered.cov, scanned.cov, transitions.matrix)
    fresh = totals._replace(
        drift=totals.drift and totals.drift._replace(level=0 * totals.drift.level)
    )

    def step(before: Affine, error: Array, exact: Array, t: Array, now: Fields) -> _Checked:
        own = fresh.with_fault(forward.worst((exact, Status.NEEDS_NOISE)), t)
        prior = Moments(before.mean, Covariance(before.cov, error=error))
        ahead, own, seen = filter_step(form, context, prior, own, Row(t, t, *split_rows(now)))
        pull = mv(seen.fields.H.T, seen.gains.correction.precision.solve(seen.update.innovation))
        loop, perfect = _closed_loop(seen), seen.gains.perfect
        return _Checked(ahead, own, seen.tolerance, perfect, loop, pull, record(seen))

    ahead, of_steps, allowed, perfect, loops, pulls, records = jax.vmap(step)(
        shifted(prior, scanned), shifted(start.covariance.error, errors), exact, times, varying
    )
    totals = totals._replace(
        total=jnp.sum(of_steps.total),
        fault=jnp.max(of_steps.fault),
        drift=totals.drift and allowed and _drift(totals.drift, allowed, of_steps),
    )
    out: Outcome[Record] = finish(
        problem, jax.tree.map(lambda leaf: leaf[-1], ahead), totals, records
    )
    gaps = Affine(loops, scanned.mean - ahead.mean, scanned.cov - ahead.covariance.cov)
    gaps, ahead, pulls = lax.stop_gradient((gaps, ahead, pulls))
    # A gap may cancel the scan's earlier error, but that step's own results still hold it.
    off = (jax.vmap(_is_off)(e, ahead, perfect) for e in (gaps, _accumulated(gaps, pulls)))
    apart = _first(jnp.logical_or(*off))
    verdict = out.verdict.with_loss(Loss.PARALLEL, apart >= 0, apart)
    seams = jax.vmap(_seam)(gaps, ahead)
    return out._replace(verdict=verdict, status_ahead=verdict.status, seams=seams)


def parallel_pass_back(problem: Problem, out: Outcome[Trace]) -> PassBack:
    """Each recursion is affine in what comes from the next step, so each is a running total."""
    context, next_cov = smoothing_step.Context(problem.constant), out.ahead.covariance.cov
    xs, zero = split_tables(out.records, problem.varying), jnp.zeros_like(next_cov)

    @jax.vmap
    def steps(
        n: Array, n_error: Array, cov: Array, r: Array, move: Array, x: tuple[Known, Data]
    ) -> tuple[Later, Terms, Means, smoothing_step.Moments]:
        later = Carry(Covariances(Later(n, cov, n_error, None)), Means(r, move, jnp.int32(-1)))
        row = Row(jnp.int32(0), jnp.int32(0), *x)
        (covariances, means), moments, terms = smoothing_step.step_back(context, later, row)
        return covariances.later, terms, means, moments

    def from_next(parts: Affine, last_cov: Array) -> tuple[Array, Array]:
        last = Affine(zero, zero[0], last_cov)
        joined = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), parts, last)
        return running_total(joined, reverse=True)[1:]

    traces = out.records
    no_cov, no_mean = jnp.zeros_like(traces.posterior.cov), jnp.zeros_like(traces.mean)
    own, terms, means, _ = steps(no_cov, no_cov, no_cov, no_mean, no_mean, xs)
    loops = terms.back.closed_loop
    r, n = from_next(Affine(loops.mT, means.r, own.n), zero)
    fresh = jax.vmap(rounding_of_n)(n, loops, own.n)
    n_error = from_next(Affine(lax.stop_gradient(loops).mT, no_mean, fresh), zero)[1]
    own, terms, means, _ = steps(n, n_error, no_cov, r, no_mean, xs)
    move, cov = from_next(Affine(terms.given_delta.from_next, means.move, own.cov), next_cov)
    _, terms, _, moments = steps(n, n_error, cov, r, move, xs)

    smoothed = lax.stop_gradient(terms.given_delta)
    errors = running_total(Affine(smoothed.from_next, no_mean, smoothed.error), reverse=True).cov

    def is_lost(cov: Array, error: Array, seam: Array, mean: Array, x: Known) -> Array:
        # A seam that the filter can bear may be wide beside the smoothed deviation.
        beyond_rounding = jnp.maximum(seam - 8 * eps(cov) * jnp.abs(mean), 0)
        error = with_diagonal(error, beyond_rounding**2 / MOST_ERROR)
        return smoothing_step.is_lost(cov, error, context.constant | x.fields, x.trace)

    seams, mean = shifted(no_mean[0], out.seams), lax.stop_gradient(moments.mean)
    return PassBack.of(moments, _first(jax.vmap(is_lost)(smoothed.cov, errors, seams, mean, xs[0])))
