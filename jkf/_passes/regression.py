"""A diffuse prior as one regression on a whole series (Durbin and Koopman, section 5.7).

The filter takes δ as zero throughout. Its innovations are linear in δ, so the normal equations
give δ at the end. That program is a third the size of the one that estimates δ at every step, but
it gives no filtered states, and it flags any δ that the data do not fix well.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.products import LOG_2PI, dot, eps, mm, mv
from jkf._loop.plan import Plan
from jkf._loop.recursion import Carry, Recursion, Row, run_every_step
from jkf._model.fields import Fields
from jkf._model.status import Loss
from jkf._passes.forward import Outcome, forward_pass
from jkf._passes.problem import Problem
from jkf._passes.trace import Needs, leave_trace
from jkf._steps import backward, diffuse, diffuse_backward
from jkf._steps.anchor import anchored
from jkf._steps.backward import DiffuseTrace, Trace
from jkf._steps.least_squares import Posterior
from jkf._steps.records import Moments, Step
from jkf._types import ABSENT, DiffuseMatrix, DiffuseVector, Loading, Scalar


class _Filtered(NamedTuple):
    trace: Trace
    log_scale: Array


class _Normal(NamedTuple):
    """The normal equations of the steps so far, and the next state's loading on δ."""

    loading: Loading
    information: DiffuseMatrix
    evidence: DiffuseVector
    sizes: DiffuseVector


class _Residuals(NamedTuple):
    log_scale: Scalar
    squares: Scalar
    slope: DiffuseVector
    """Of the log-likelihood in δ. It is zero but for rounding."""


class _Moved(NamedTuple):
    innovation: Array
    mean: Array


def _record(needs: Needs, step: Step) -> _Filtered:
    return _Filtered(leave_trace(needs, step), step.gains.correction.log_scale)


def _add_rows(
    constant: Fields, carry: Carry[None, _Normal], row: Row
) -> tuple[Carry[None, _Normal], DiffuseTrace]:
    known, fields, trace = carry.means, constant | row.system, row.data
    seen = mm(fields.H, known.loading)
    rows = trace.precision.whiten(seen)
    updated = known.loading - mm(trace.gain, seen)
    following = mm(backward.transition(fields, trace), updated)
    normal = _Normal(
        following,
        known.information + mm(rows.T, rows),
        known.evidence + mv(seen.T, trace.precision.solve(trace.innovation)),
        known.sizes + diffuse.sizes_of_rows(fields.H, known.loading, following, trace.precision),
    )
    loading = ABSENT if trace.mean is None else updated
    return Carry(None, normal), DiffuseTrace(ABSENT, ABSENT, seen, loading)


def _at_estimate(
    delta: DiffuseVector, carry: Carry[None, _Residuals], row: Row
) -> tuple[Carry[None, _Residuals], _Moved]:
    trace = diffuse_backward.given_delta(row.data.trace, delta)
    pull = trace.precision.solve(trace.innovation)
    sums = _Residuals(
        carry.means.log_scale + row.data.log_scale,
        carry.means.squares + trace.precision.distance(trace.innovation),
        carry.means.slope + mv(trace.diffuse.seen.T, pull),
    )
    return Carry(None, sums), _Moved(trace.innovation, trace.mean)


@partial(jax.jit, static_argnums=(0, 2, 3), inline=True)  # the value and the score share a trace
def regressed_pass(plan: Plan, problem: Problem, form: str, needs: Needs) -> Outcome[Trace]:
    """The likelihood, and the filter's traces at the estimate of δ. `ahead` takes δ as zero."""
    constant, varying, length = problem.constant, problem.varying, problem.length
    first = anchored(problem.start.covariance, constant, varying, problem.steps, length)
    proper = problem._replace(start=Moments(problem.start.mean, first._replace(diffuse=ABSENT)))
    out = forward_pass(plan, proper, form, partial(_record, needs))

    loading, traces = first.diffuse.loading, out.records.trace
    zeros = jnp.zeros_like(loading[0])
    start = Carry(None, _Normal(loading, jnp.zeros_like(first.diffuse.change), zeros, zeros))
    step = partial(_add_rows, constant)
    (_, normal), of_delta = run_every_step(
        Recursion(step, start, varying.only({"F", "H"}), traces, length=length)
    )
    # With smaller pivots, the normal equations would lose half the digits.
    units = reciprocal(root(lax.stop_gradient(normal.sizes)))
    in_units = normal.information * units[:, None] * units[None, :]
    parts = ldl(in_units, zeros + eps(zeros) ** 0.45)
    delta_root = units[:, None] * parts.decorrelation.T * reciprocal(root(parts.pivots))[None, :]
    delta = mv(delta_root, mv(delta_root.T, normal.evidence))

    traces, start_of_sums = traces._replace(diffuse=of_delta), _Residuals(zeros[0], zeros[0], zeros)
    rows = out.records._replace(trace=traces)
    (_, sums), moved = run_every_step(
        Recursion(
            partial(_at_estimate, delta), Carry(None, start_of_sums), None, rows, length=length
        )
    )
    error, typical = mv(delta_root.T, sums.slope), 1 + sums.squares / problem.steps
    sound = jnp.all(parts.pivots > 0) & (dot(error, error) < eps(error) ** 0.9 * typical)
    log_volume = jnp.sum(jnp.log(units) + 0.5 * (LOG_2PI - jnp.log(parts.pivots)))
    void = ~jnp.isfinite(out.log_likelihood)
    return Outcome(
        out.ahead,
        jnp.where(void, out.log_likelihood, log_volume - 0.5 * (sums.log_scale + sums.squares)),
        out.verdict.with_loss(Loss.DIFFUSE, ~sound, problem.last),
        out.status_ahead,
        out.lingering,
        traces._replace(innovation=moved.innovation, mean=moved.mean),
        delta=Posterior(delta_root, ABSENT, ABSENT, ABSENT),
    )


def traced_pass(plan: Plan, problem: Problem, form: str, needs: Needs) -> Outcome[Trace]:
    """The pass forward that a pass back follows."""
    if plan.regresses:
        return regressed_pass(plan, problem, form, needs)
    return forward_pass(plan, problem, form, partial(leave_trace, needs))
