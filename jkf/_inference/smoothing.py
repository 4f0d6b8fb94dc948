"""The fixed-interval smoother."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.backward_pass import epoch_pattern, leave_trace
from jkf._inference.forward_pass import forward_pass, rounding_sizes
from jkf._inference.problem import (
    Arguments,
    Problem,
    conclude,
    for_each_series,
    read_arguments,
    read_form,
)
from jkf._inference.state import State
from jkf._linalg.products import mv
from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Recursion, Runner
from jkf._model.fields import Fields
from jkf._model.results import result
from jkf._steps import backward
from jkf._steps.backward import Trace
from jkf._steps.gaussian import outer_flat, unbounded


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
def _covariance_half(form: str, constant: Fields, later: Any, x: tuple[Trace, Fields]) -> Any:
    trace, fields = x[0], constant | x[1]
    back = backward.adjoint(later[0], fields, trace)
    smoothed = backward.smooth_spread(form, *later, back, fields, trace)
    return (back.n, smoothed.cov, smoothed.flat_cov), (back, smoothed)


@jax.jit
def _mean_half(constant: Fields, later: Any, terms: Any, x: tuple[Trace, Fields]) -> Any:
    (r, next_move), (back, smoothed), trace = later, terms, x[0]
    move = mv(smoothed.from_r, r) + mv(smoothed.from_next, next_move)
    _, r = backward.step_back(r, back, constant | x[1], trace)
    cov, cross_cov = smoothed.cov, smoothed.cross_cov
    if smoothed.flat_cov is not None:
        cov = unbounded(cov, smoothed.flat_cov)
        cross_cov = unbounded(cross_cov, smoothed.flat_cross_cov)
    return (r, move + mv(trace.gain, trace.innovation)), (trace.mean + move, cov, cross_cov)


def _sizes(later: Any) -> Any:
    n, cov, flat_cov = later
    return rounding_sizes(n), rounding_sizes(cov), None if flat_cov is None else 0


def _job(form: str, run: Runner, problem: Problem) -> SmoothResult:
    out = forward_pass(run, problem, form, partial(leave_trace, with_state=True))
    last, zero = out.spread, jnp.zeros_like(out.mean)
    later = (
        jnp.zeros_like(last.cov),
        last.cov,
        None if last.flat is None else outer_flat(last.flat),
    )
    xs = (out.records, problem.varying._replace(y=None))
    recursion = Recursion(
        partial(_covariance_half, form), _mean_half, epoch_pattern(problem), _sizes
    )
    mean, cov, cross_cov = run(recursion, problem.constant, later, (zero, zero), xs, reverse=True)[
        2
    ]
    tally = out.tally
    return SmoothResult(
        mean, cov, cross_cov[:-1], tally.log_likelihood, tally.status, tally.failed_step
    )


@partial(jax.jit, static_argnames="form")
def run_smoother(arguments: Arguments, form: str) -> SmoothResult:
    def solve(problem: Problem) -> SmoothResult:
        return run_job(partial(_job, form), problem)

    return for_each_series(solve, arguments)


def smooth(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    form: str | None = None,
    gate: Any = None,
    state: State | None = None,
) -> SmoothResult:
    """Estimate each state from all the measurements. The arguments are those of `filter`.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.smooth(model, [1.0, 2.0, 3.0]).mean[:, 0].round(4))
    [0.9231 1.7692 2.3846]
    """
    arguments = read_arguments(model, y, u, state, gate)
    out = run_smoother(arguments, read_form(form, state))
    conclude(arguments.y, out.status, out.failed_step)
    return out
