"""Forecasts beyond the end of a series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jkf._inference.arguments import read_arguments, read_form
from jkf._inference.gating import GateLike
from jkf._inference.running import answer
from jkf._inference.state import State
from jkf._linalg.products import as_mask
from jkf._loop.job import Job
from jkf._loop.plan import Plan
from jkf._model.arrays import as_count
from jkf._model.results import result
from jkf._model.status import Loss
from jkf._model.switching import DiscreteModel
from jkf._passes.forward import forward_pass, nothing
from jkf._passes.per_step import PER_STEP, expected_measurement
from jkf._passes.problem import Problem
from jkf._passes.totals import Verdict, worse
from jkf._steps.diffuse import leans_on_null
from jkf._steps.records import Step
from jkf._types import Numeric


@result
class Forecast:
    """What `forecast` returns. Row 0 is the first step after the data."""

    mean: Float[Array, "*batch ahead states"]
    """(steps, n): the expected state."""
    cov: Float[Array, "*batch ahead states states"]
    """(steps, n, n): the covariance of its error."""
    measurement_mean: Float[Array, "*batch ahead sensors"]
    """(steps, m): the expected measurement."""
    measurement_cov: Float[Array, "*batch ahead sensors sensors"]
    """(steps, m, m): the covariance of its error, measurement noise included."""
    status: Int[Array, "*batch"]
    """A `Status` for each series, of the data and the forecast together."""


class _Future(NamedTuple):
    mean: Array
    cov: Array
    measurement_mean: Array
    measurement_cov: Array
    doubtful: Array


def _record(step: Step) -> _Future:
    mean, cov = (PER_STEP[name](step) for name in ("predicted_mean", "predicted_cov"))
    s, diffuse = PER_STEP["innovation_cov"](step), step.gains.prior.diffuse
    doubtful = jnp.array(False) if diffuse is None else leans_on_null(diffuse, step.fields.H, s)
    return _Future(mean, cov, expected_measurement(step), s, doubtful)


def _job(form: str, steps: int, plan: Plan, problem: Problem) -> tuple[Forecast, Verdict]:
    """The future is steps whose measurements are missing."""
    y, observed, rows = problem.varying.y, problem.varying.observed, ((0, steps), (0, 0))
    varying = problem.varying._replace(
        y=jnp.pad(y, rows), observed=jnp.pad(as_mask(observed), rows)
    )
    past = jax.tree.map(lambda field: field[: problem.steps], varying)
    first = problem.last + 1
    future = jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, first, steps), varying)
    now = forward_pass(plan, problem._replace(varying=past), form, nothing)
    ahead = problem._replace(
        varying=future, start=now.ahead, status=now.status_ahead, screen=None, length=None
    )
    later = forward_pass(plan, ahead, form, _record)
    *moments, doubtful = later.records
    own = later.verdict.with_loss(
        Loss.DIFFUSE, jnp.any(doubtful), jnp.argmax(doubtful).astype(jnp.int32)
    )
    status = worse(now.verdict.status, own.status)
    new = status != now.verdict.status
    failed_step = jnp.where(new, first + own.failed_step, now.verdict.failed_step)
    verdict = Verdict(status, failed_step, now.verdict.losses | own.losses)
    return Forecast(*moments, status=status), verdict  # type: ignore[misc]


def forecast(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None = None,
    *,
    mask: Numeric | None = None,
    steps: int,
    form: str | None = None,
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    state: State | None = None,
) -> Forecast:
    """Filter `y`, then predict the states and measurements of the next `steps` steps.

    Inputs and per-step fields cover the data and the future: `T + steps` entries.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.forecast(model, [1.0, 2.0], steps=2).measurement_cov.ravel().round(4))
    [2.6 3.6]
    """
    steps = as_count("steps", steps)
    arguments = read_arguments(model, y, u, state, gate, robust=robust, mask=mask, ahead=steps)
    return answer(lambda form: Job(_job, form, steps), read_form(form, state), arguments)
