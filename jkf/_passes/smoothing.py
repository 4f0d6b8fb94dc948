"""The smoother's pass back over what the filter left."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg import flow
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal
from jkf._loop import settling
from jkf._loop.plan import Plan
from jkf._loop.recursion import Carry, Recursion, Row, Watched, run_every_step
from jkf._model.angles import wrapped
from jkf._model.status import Loss, Status
from jkf._passes.forward import Outcome, rounding_sizes
from jkf._passes.problem import Problem
from jkf._passes.regression import traced_pass
from jkf._passes.smoothing_step import Context, Covariances, Means, Moments, step_back, transition
from jkf._passes.totals import Verdict, worse
from jkf._passes.trace import Needs, split_tables, with_widening
from jkf._steps.backward import Trace
from jkf._steps.diffuse_backward import Collapse, Columns
from jkf._steps.forward import worst
from jkf._steps.least_squares import Posterior
from jkf._steps.propagate import propagate
from jkf._steps.relaxation import Iterate
from jkf._steps.smoother import Later
from jkf._types import ABSENT


class PassBack(NamedTuple):
    moments: Moments
    lost_at: Array
    """The first step that has lost its digits, or -1."""
    broken: Array
    """Whether the first step is not finite. A pass back carries any NaN there."""
    mode_probability: Array = ABSENT

    @staticmethod
    def of(moments: Moments, lost_at: Array) -> "PassBack":
        return PassBack(moments, lost_at, _is_broken(moments.mean[0], moments.cov[0]))

    def judge(self, verdict: Verdict) -> Verdict:
        """The filter's verdict, with that of this pass."""
        verdict = verdict.with_loss(Loss.PASS_BACK, self.lost_at >= 0, self.lost_at)
        status = worse(verdict.status, worst((self.broken, Status.NOT_FINITE)))
        news = verdict._replace(status=status, failed_step=jnp.int32(0))
        return flow.select(status != verdict.status, news, verdict)


def _is_broken(mean: Array, cov: Array) -> Array:
    return ~jnp.isfinite(jnp.sum(mean)) | jnp.any(jnp.isnan(cov))


def smoothers_needs(problem: Problem) -> Needs:
    changes = not (problem.is_linear and problem.screen_only_skips)
    return Needs(state=True, smoothing=True, linearized=changes)


def _knowing_nothing_later(
    next_cov: Array, delta: Posterior | None, estimate: Array | None
) -> Carry[Covariances, Means]:
    zero = jnp.zeros_like(next_cov)
    columns = delta and Columns.at_the_end(delta, len(zero))
    covariances = Covariances(Later(zero, next_cov, zero, zero), columns, jnp.array(True))
    return Carry(covariances, Means(zero[0], zero[0], jnp.int32(-1), estimate))


def _watched(covariances: Covariances) -> Watched:
    values = covariances.later.n, covariances.later.cov
    return Watched(values, tuple(map(rounding_sizes, values)), covariances.settles)


def _context(problem: Problem, out: Outcome[Trace]) -> Context:
    diffuse = out.ahead.covariance.diffuse
    return Context(problem.constant, diffuse and Collapse.of(diffuse))


def _step(
    context: Context, keep: tuple[str, ...], later: Carry[Covariances, Means], row: Row
) -> tuple[Carry[Covariances, Means], Moments]:
    earlier, moments, _ = step_back(context, later, row)
    return earlier, moments.only(keep)


def pass_back(plan: Plan, problem: Problem, out: Outcome[Trace], keep: tuple[str, ...]) -> PassBack:
    covariance, evidence = out.ahead.covariance, out.ahead.evidence
    recursion = Recursion(
        partial(_step, _context(problem, out), keep),
        _knowing_nothing_later(covariance.cov, out.delta, evidence and evidence.estimate),
        *split_tables(out.records, problem.varying),
        reverse=True,
        pattern=out.records.epoch,
        watch=_watched,
        length=problem.length,
    )
    (covariances, means), moments = settling.run(plan, recursion)
    cov = covariances.later.cov + (
        0 if covariances.columns is None else jnp.sum(covariances.columns.move)
    )
    return PassBack(moments, means.lost_at, _is_broken(means.move, cov))


def with_fixed_lag(plan: Plan, problem: Problem, out: Outcome[Trace], lag: int) -> PassBack:
    """A short pass back to each step. Those within `lag` of the end share the last window."""
    last_start, context = problem.last - lag, _context(problem, out)

    def window(first: Array | int) -> tuple[Moments, Array]:
        cut = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=lag + 1)
        traces, varying = jax.tree.map(cut, (out.records, problem.varying))
        trace, now = jax.tree.map(lambda a: a[-1], (traces, varying))
        fields, own = context.constant | now | trace.linearized, trace.diffuse
        ahead = jax.jit(propagate)(trace.posterior, *transition(fields, trace))
        start = _knowing_nothing_later(ahead.cov, own and own.posterior, own and own.estimate)
        if own is not None:  # a collapse after the window's last step lies outside it
            ready = traces.diffuse.ready & (np.arange(lag + 1) < lag)
            traces = traces._replace(diffuse=traces.diffuse._replace(ready=ready))
        step = partial(_step, context, Moments._fields)
        back = Recursion(step, start, *split_tables(traces, varying), reverse=True)
        (_, means), moments = run_every_step(back)
        return moments, jnp.where(means.lost_at < 0, -1, first + means.lost_at)

    def first_of_window(later: Carry[None, Array], row: Row) -> tuple[Carry[None, Array], Moments]:
        moments, own = window(row.t)
        lost_at = jnp.where(own == row.t, own, later.means)
        return Carry(None, lost_at), jax.tree.map(lambda a: a[0], moments)

    def joined(early: Array, last: Array) -> Array:
        whole = jnp.concatenate([early, last])
        if problem.length is None:
            return whole
        return lax.dynamic_update_slice_in_dim(whole, last, last_start, 0)

    last, lost_at = window(last_start)
    steps = jnp.zeros(problem.steps - 1 - lag, bool)
    each = Recursion(first_of_window, Carry(None, lost_at), None, steps, reverse=True)
    if problem.length is not None:
        each = each._replace(length=jnp.asarray(last_start))
    (_, lost_at), early = settling.run(plan, each)
    return PassBack.of(jax.tree.map(joined, early, last), lost_at)


def _once(
    plan: Plan, problem: Problem, form: str, keep: tuple[str, ...], lag: int | None
) -> tuple[Outcome[Trace], PassBack]:
    needs = smoothers_needs(problem)._replace(observed=True, every_start=lag is not None)
    out = traced_pass(plan, problem, form, needs)
    if (traces := out.records).widening is not None:
        linear = traces.linearized._replace(Q=with_widening(traces.linearized.Q, traces.widening))
        out = out._replace(records=traces._replace(linearized=linear, widening=None))
    if lag is not None:
        return out, with_fixed_lag(plan, problem, out, lag)
    return out, pass_back(plan, problem, out, keep)


def _iterated(
    plan: Plan, problem: Problem, form: str, keep: tuple[str, ...], iterations: int
) -> tuple[Outcome[Trace], PassBack]:
    """Gauss-Newton steps on the whole path (Bell, 1994), or those of posterior linearisation."""
    moments, angles = ("mean", "cov"), problem.angles.state
    first, back = _once(plan, problem, form, moments, None)
    precisions = reciprocal(jax.vmap(diagonal)(back.moments.cov))

    def about(path: Iterate, cov: Array, keep: tuple[str, ...]) -> tuple[Outcome[Trace], PassBack]:
        varying = problem.varying._replace(point=path.point, point_cov=cov)
        return _once(plan, problem._replace(varying=varying), form, keep, None)

    def improved(found: tuple[Iterate, Array], _: None) -> tuple[tuple[Iterate, Array], None]:
        mean, cov, _ = about(*found, moments)[1].moments  # type: ignore[assignment]
        return (found[0].towards(mean, precisions, angles), cov), None

    found = Iterate.at(back.moments.mean), back.moments.cov
    if iterations > 2:
        found = flow.scan(improved, found, None, length=iterations - 2)[0]
    out, back = about(*found, keep)
    return out._replace(log_likelihood=first.log_likelihood), back


def smoothing_passes(
    plan: Plan, problem: Problem, form: str, keep: tuple[str, ...], lag: int | None = None
) -> tuple[Outcome[Trace], PassBack]:
    """A `lag` is shorter than the series. Under one, only the updates are iterated."""
    iterations = 1 if problem.functions is None or lag is not None else problem.functions.iterations
    if iterations > 1:
        out, back = _iterated(plan, problem, form, keep, iterations)
    else:
        out, back = _once(plan, problem, form, keep, lag)
    if back.moments.mean is None:
        return out, back
    mean = wrapped(back.moments.mean, problem.angles.state)
    return out, back._replace(moments=back.moments._replace(mean=mean))
