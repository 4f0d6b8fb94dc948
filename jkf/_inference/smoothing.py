"""The fixed-interval smoother."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.backward_pass import epoch_pattern, leave_trace
from jkf._inference.forward_pass import Outcome, forward_pass, rounding_sizes
from jkf._inference.parallel import check_parallel, parallel_pass, running_total
from jkf._inference.problem import Problem, conclude, for_each_series
from jkf._inference.state import State
from jkf._linalg.associative import Affine
from jkf._linalg.products import mv
from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Recursion, Runner, no_covariance_half, run_every_step
from jkf._model.arrays import as_count
from jkf._model.fields import Fields
from jkf._model.results import result
from jkf._steps import backward
from jkf._steps.forward import Coupling, predict_spread
from jkf._steps.gaussian import Spread, outer_flat, unbounded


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


@partial(jax.jit, static_argnums=0)
def _covariance_half(form: str, constant: Fields, later: Any, x: Any) -> Any:
    _, (trace, now) = x
    fields = constant | now | trace.linearized
    back = backward.adjoint(later[0], fields, trace)
    n, next_cov, next_flat_cov = later
    smoothed = backward.smooth_spread(form, n, next_cov, next_flat_cov, back, fields, trace)
    return (back.n, smoothed.cov, smoothed.flat_cov), (back, smoothed)


@jax.jit
def _mean_half(constant: Fields, later: Any, terms: Any, x: Any) -> Any:
    (r, next_move), (back, smoothed), (_, (trace, now)) = later, terms, x
    move = mv(smoothed.from_r, r) + mv(smoothed.from_next, next_move)
    _, r = backward.step_back(r, back, constant | now | trace.linearized, trace)
    cov, cross_cov = smoothed.cov, smoothed.cross_cov
    if smoothed.flat_cov is not None:
        cov = unbounded(cov, smoothed.flat_cov)
        cross_cov = unbounded(cross_cov, smoothed.flat_cross_cov)
    return (r, move + mv(trace.gain, trace.innovation)), (trace.mean + move, cov, cross_cov)


def _sizes(later: Any) -> Any:
    n, cov, flat_cov = later
    return rounding_sizes(n), rounding_sizes(cov), None if flat_cov is None else 0


def _in_parallel(form: str, constant: Fields, later: Any, zero: Any, xs: Any) -> Any:
    """Both recursions are affine in what comes from the next step, so each is a running total."""

    def step(later: Any, means: Any, x: Any) -> Any:
        spread, terms = _covariance_half(form, constant, later, (None, x))
        return spread, terms, *_mean_half(constant, means, terms, (None, x))

    def from_next(parts: Affine, last_cov: Array) -> tuple[Array, Array]:
        last = Affine(jnp.zeros_like(last_cov), zero[0], last_cov)
        joined = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), parts, last)
        return running_total(joined, reverse=True)[1:]

    (n, *_), (back, _), (r, _), _ = jax.vmap(partial(step, later, zero))(xs)
    r, n = from_next(Affine(back.closed_loop.mT, r, n), later[0])
    nothing = jnp.zeros_like(r), jnp.zeros_like(n)
    (_, cov, _), (_, smoothed), (_, move), _ = jax.vmap(step)(
        (n, nothing[1], None), (r, nothing[0]), xs
    )
    move, cov = from_next(Affine(smoothed.from_next, move, cov), later[1])
    return jax.vmap(step)((n, cov, None), (r, move), xs)[3]


def traced_pass(run: Runner | None, form: str, problem: Problem) -> Outcome:
    """The filter's pass, with all that a smoother needs. Without a runner, it is parallel."""
    record = partial(leave_trace, with_state=True, with_fields=problem.functions is not None)
    return forward_pass(run, problem, form, record) if run else parallel_pass(problem, form, record)


def _knowing_nothing_later(next_spread: Spread) -> tuple[Any, Any]:
    """Where a pass back starts: its spread and its means."""
    cov, _, flat = next_spread
    zero = jnp.zeros_like(cov)
    return (zero, cov, None if flat is None else outer_flat(flat)), (zero[0], zero[0])


def pass_back(run: Runner | None, form: str, problem: Problem, out: Outcome) -> Any:
    """The smoothed means, covariances and cross-covariances."""
    xs = (out.records, problem.varying._replace(y=None))
    inputs = (problem.constant, *_knowing_nothing_later(out.spread), xs)
    if run is None:
        return _in_parallel(form, *inputs)
    recursion = Recursion(
        partial(_covariance_half, form), _mean_half, epoch_pattern(problem), _sizes
    )
    return run(recursion, *inputs, reverse=True)[2]


def _with_fixed_lag(run: Runner, form: str, lag: int, problem: Problem, out: Outcome) -> Any:
    """A short pass back to each step. Those within `lag` of the end share the last window."""
    windows = len(problem.varying.y) - lag
    back = Recursion(partial(_covariance_half, form), _mean_half)

    def window(context: Any, first: Any) -> Any:
        constant, xs = context
        traces, varying = own = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, first, lag + 1), xs
        )
        trace, now = jax.tree.map(lambda a: a[-1], (traces, varying))
        fields = constant | now | trace.linearized
        coupling = None if trace.noise_gain is None else Coupling.of(trace.noise_gain, fields)
        start = _knowing_nothing_later(predict_spread(trace.posterior, fields, None, coupling))
        return run_every_step(back, constant, *start, own, reverse=True)[2]

    def first_of_window(context: Any, _: None, __: None, x: Any) -> tuple[None, Any]:
        return None, jax.tree.map(lambda a: a[0], window(context, x[0]))

    context = (problem.constant, (out.records, problem.varying._replace(y=None)))
    each = Recursion(no_covariance_half, first_of_window)
    early = run(each, context, None, None, jnp.zeros(windows - 1, bool))[2]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), early, window(context, windows - 1))


def _job(form: str, lag: int | None, run: Runner | None, problem: Problem) -> SmoothResult:
    out = traced_pass(run, form, problem)
    if run is None or lag is None or lag >= len(problem.varying.y) - 1:
        mean, cov, cross_cov = pass_back(run, form, problem, out)
    else:
        mean, cov, cross_cov = _with_fixed_lag(run, form, lag, problem, out)
    tally = out.tally
    return SmoothResult(
        mean, cov, cross_cov[:-1], tally.log_likelihood, tally.status, tally.failed_step
    )


@partial(jax.jit, static_argnames=("form", "parallel", "lag"))
def run_smoother(
    arguments: Arguments, form: str, parallel: bool = False, lag: int | None = None
) -> SmoothResult:
    job = partial(_job, form, lag)
    return for_each_series(partial(job, None) if parallel else partial(run_job, job), arguments)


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
    out = run_smoother(arguments, form, bool(parallel), lag)
    conclude(arguments.y, out.status, out.failed_step)
    return out
