"""The fixed-interval smoother."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._inference import smoothing_step
from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.backward_pass import Needs, as_collapsed, epoch_pattern, leave_trace
from jkf._inference.forward_pass import Outcome, forward_pass, rounding_sizes
from jkf._inference.parallel import check_parallel, parallel_pass, parallel_pass_back
from jkf._inference.problem import Problem, announce, for_each_series
from jkf._inference.smoothing_step import Context, Means, Moments, Spreads
from jkf._inference.state import State
from jkf._inference.tally import Verdict, worse
from jkf._linalg import flow
from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Recursion, Runner, Watched, no_covariance_half, run_every_step
from jkf._model.arrays import as_count
from jkf._model.fields import Fields
from jkf._model.results import result
from jkf._model.status import Loss, Status
from jkf._steps.backward import Trace
from jkf._steps.diffuse_backward import Collapse, Columns
from jkf._steps.forward import worst
from jkf._steps.least_squares import Posterior
from jkf._steps.propagate import propagate
from jkf._steps.smoother import Later

_Inputs = tuple[Context, tuple[Trace, Fields]]


@result
class SmoothResult:
    """What `smooth` returns. Batch axes come first."""

    mean: Array
    """(T, n): the state at step t, given all measurements."""
    cov: Array
    """(T, n, n). Infinite along diffuse directions that no measurement fixes."""
    cross_cov: Any
    """(T - 1, n, n): entry t is cov(x[t + 1], x[t])."""
    log_likelihood: Array
    status: Array
    failed_step: Array


def traced_pass(run: Runner | None, form: str, problem: Problem, **more: bool) -> Outcome:
    """The filter's pass, with all that a smoother needs. Without a runner, it is parallel."""
    needs = Needs(state=True, smoothing=True, linearized=problem.functions is not None, **more)
    record = partial(leave_trace, needs)
    return forward_pass(run, problem, form, record) if run else parallel_pass(problem, form, record)


def _knowing_nothing_later(
    next_cov: Array, delta: Posterior | None, estimate: Array | None
) -> tuple[Spreads, Means]:
    zero = jnp.zeros_like(next_cov)
    columns = delta and Columns.at_the_end(delta, len(zero))
    spreads = Spreads(Later(zero, next_cov, zero, zero), columns, jnp.array(True))
    return spreads, Means(zero[0], zero[0], jnp.int32(-1), estimate)


def _watched(spreads: Spreads) -> Watched:
    values = spreads.later.n, spreads.later.cov
    return Watched(values, tuple(map(rounding_sizes, values)), spreads.settles)


def _inputs(problem: Problem, out: Outcome) -> _Inputs:
    """What every step of a pass back reads, and the rows that each reads."""
    diffuse = out.ahead.spread.diffuse
    context = Context(problem.constant, diffuse and Collapse.of(diffuse))
    return context, (out.records, problem.varying._replace(y=None))


def pass_back(run: Runner | None, problem: Problem, out: Outcome) -> tuple[Moments, Array]:
    """The smoothed moments, and the first step that has lost its digits, or -1."""
    (context, xs), (_, spread, evidence) = _inputs(problem, out), out.ahead
    if run is None:
        assert out.seams is not None
        return parallel_pass_back(context, spread.cov, out.seams, xs)
    delta = spread.diffuse and spread.diffuse.information.posterior
    start = _knowing_nothing_later(spread.cov, delta, evidence and evidence.estimate)
    halves = smoothing_step.covariance_half, smoothing_step.mean_half
    recursion = Recursion(
        *halves, epoch_pattern(problem), _watched, as_ordinary=delta and as_collapsed
    )
    _, means, moments = run(recursion, context, *start, xs, reverse=True)
    return moments, means.lost_at


def _with_fixed_lag(run: Runner, lag: int, problem: Problem, out: Outcome) -> tuple[Moments, Array]:
    """A short pass back to each step. Those within `lag` of the end share the last window."""
    windows = len(problem.varying.y) - lag
    back = Recursion(smoothing_step.covariance_half, smoothing_step.mean_half)

    def window(inputs: _Inputs, first: Array | int) -> tuple[Moments, Array]:
        context, xs = inputs
        traces, varying = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, lag + 1), xs)
        trace, now = jax.tree.map(lambda a: a[-1], (traces, varying))
        fields, own = context.constant | now | trace.linearized, trace.diffuse
        ahead = propagate(trace.posterior, *smoothing_step.transition(fields, trace))
        start = _knowing_nothing_later(ahead.cov, own and own.posterior, own and own.estimate)
        if own is not None:  # a collapse after the window's last step lies outside it
            ready = traces.diffuse.ready & (np.arange(lag + 1) < lag)
            traces = traces._replace(diffuse=traces.diffuse._replace(ready=ready))
        _, means, moments = run_every_step(back, context, *start, (traces, varying), reverse=True)
        return moments, jnp.where(means.lost_at < 0, -1, first + means.lost_at)

    def first_of_window(
        inputs: _Inputs, lost_at: Array, _: None, x: tuple[Array, Array]
    ) -> tuple[Array, Moments]:
        moments, own = window(inputs, x[0])
        return jnp.where(own == x[0], own, lost_at), jax.tree.map(lambda a: a[0], moments)

    inputs, each = _inputs(problem, out), Recursion(no_covariance_half, first_of_window)
    last, lost_at = window(inputs, windows - 1)
    steps = jnp.zeros(windows - 1, bool)
    _, lost_at, early = run(each, inputs, None, lost_at, steps, reverse=True)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), early, last), lost_at


def judged(verdict: Verdict, moments: Moments, lost_at: Array) -> Verdict:
    """The filter's verdict, with that of the pass back, which carries any NaN to the first step."""
    broken = ~jnp.isfinite(jnp.sum(moments.mean[0])) | jnp.any(jnp.isnan(moments.cov[0]))
    verdict = verdict.with_loss(Loss.PASS_BACK, lost_at >= 0, lost_at)
    status = worse(verdict.status, worst((broken, Status.NOT_FINITE)))
    news = verdict._replace(status=status, failed_step=jnp.int32(0))
    return flow.select(status != verdict.status, news, verdict)


def _job(
    form: str, lag: int | None, run: Runner | None, problem: Problem
) -> tuple[SmoothResult, Array]:
    if run is None or lag is None or lag >= len(problem.varying.y) - 1:
        out = traced_pass(run, form, problem)
        moments, lost_at = pass_back(run, problem, out)
    else:
        out = traced_pass(run, form, problem, every_start=True)
        moments, lost_at = _with_fixed_lag(run, lag, problem, out)
    (mean, cov, cross_cov), verdict = moments, judged(out.verdict, moments, lost_at)
    return SmoothResult(
        mean, cov, cross_cov[:-1], out.log_likelihood, verdict.status, verdict.failed_step
    ), verdict.losses


@partial(jax.jit, static_argnames=("form", "parallel", "lag"))
def _run(
    arguments: Arguments, form: str, parallel: bool, lag: int | None
) -> tuple[SmoothResult, Array]:
    job = partial(_job, form, lag)
    return for_each_series(partial(job, None) if parallel else partial(run_job, job), arguments)


def run_smoother(arguments: Arguments, form: str) -> SmoothResult:
    return _run(arguments, form, False, None)[0]


def smooth(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    form: str | None = None,
    gate: Any = None,
    lag: int | None = None,
    parallel: bool = False,
    state: State | None = None,
) -> SmoothResult:
    """Estimate each state from all the measurements. The arguments are those of `filter`.

    With `lag`, step t uses only the measurements up to t + lag, at `lag` times the cost.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.smooth(model, [1.0, 2.0, 3.0]).mean[:, 0].round(4))
    [0.9231 1.7692 2.3846]
    """
    arguments = read_arguments(model, y, u, state, gate)
    form = read_form(form, state)
    lag = None if lag is None else as_count("lag", lag, least=0)
    if parallel and lag is not None:
        raise ValueError("parallel=True cannot be used with lag. Use parallel=False.")
    if parallel:
        check_parallel(arguments, form)
    out, losses = _run(arguments, form, bool(parallel), lag)
    announce(
        arguments.y,
        Verdict(out.status, out.failed_step, losses),
        out.mean.dtype,
        form,
        lambda form: _run(arguments, form, False, lag)[0].status,
        parallel=bool(parallel),
    )
    return out
